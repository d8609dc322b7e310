import json

import pytest

import bayes_nbgam as bn
from bayes_nbgam.cli import main
from bayes_nbgam.contracts import Hurdle, Truncated, ZeroInflated
from bayes_nbgam.families import as_family

NAMES = {
    bn.nb(): "nbinom2 negativebinomial NB2 negbinomial negative.binomial NegativeBinomial negbin "
    "nbreg nbinomial glm.nb negative_binomial nbinom2()",
    bn.nb(1): "geometric",
    bn.zinb(): "ZINB zero_inflated_negbinomial zero_inflated_negativebinomial "
    "ZeroInflatedNegativeBinomialP",
    bn.hurdle_nb(): "hurdle_negbinomial hurdle_negativebinomial hurdle-nb",
    bn.truncated_nb(): "truncated_nbinom2 tnbreg ztnb TruncatedLFNegativeBinomialP",
    bn.poisson(): "Poisson",
    bn.zipoisson(): "zip ZIP zero_inflated_poisson ZeroInflatedPoisson",
    bn.hurdle_poisson(): "HurdlePoisson",
    bn.truncated_poisson(): "ztp ztpoisson pospoisson tpoisson TruncatedLFPoisson",
    bn.nb1(): "nbinom1 NB1 nbinom1()",
    bn.zinb1(): "zinbinom1 zero_inflated_nb1",
    bn.genpois(): "genpois() GeneralizedPoisson",
    Truncated(bn.nb1()): "truncated_nbinom1 truncated_nb1",
    Hurdle(bn.nb1()): "hurdle_nbinom1 hurdle_nb1",
    Truncated(bn.genpois()): "truncated_genpois",
    Hurdle(bn.genpois()): "hurdle_genpois",
    ZeroInflated(bn.genpois()): "zigenpois ZeroInflatedGeneralizedPoisson",
    bn.zinb(1): "zigeometric",
    bn.quasipoisson(): "quasi-Poisson",
    bn.binomial(): "bernoulli Binomial",
    bn.gaussian(): "normal",
    bn.gamma(): "Gamma",
    bn.inverse_gaussian(): "inverse.gaussian InverseGaussian igaussian wald",
}


def refusal(name):
    with pytest.raises(bn.ModelError, match="no family") as error:
        as_family(name)
    return str(error.value)


@pytest.mark.parametrize("family", NAMES, ids=repr)
def test_the_names_of_other_programs_mean_our_families(family):
    assert {repr(as_family(name)) for name in NAMES[family].split()} == {repr(family)}


@pytest.mark.parametrize(
    ("name", "nearest"),
    [
        ("ziP", "hurdle_poisson"),
        ("ziplss", "hurdle_poisson"),
        ("ocat", "binomial"),
        ("ocat(R=4)", "binomial"),
        ("compois", "genpois"),
        ("truncated_compois", "genpois"),
        ("scat", "gaussian"),
        ("multinom", "poisson"),
        ("cox.ph", "poisson"),
        ("betabinomial", "binomial"),
        ("nbinom12", "nb1"),
    ],
)
def test_a_family_that_we_lack_is_refused_by_name_with_the_nearest(name, nearest):
    with pytest.raises(bn.UnsupportedError) as error:
        as_family(name)
    assert repr(name) in str(error.value)
    assert f"The nearest here is '{nearest}'" in str(error.value)


@pytest.mark.parametrize("name", ["nb(2)", "negbinomal", "neg binomial 3", "zizipoisson"])
def test_a_name_for_counts_is_answered_with_families_for_counts_only(name):
    message = refusal(name)
    assert "'poisson'" in message
    assert "'binomial'" not in message


@pytest.mark.parametrize(
    "name", ["betabinomial", "zero_inflated_binomial", "multinomial", "lognormal"]
)
def test_another_distribution_is_not_called_a_misspelling(name):
    assert "Did you mean" not in refusal(name)


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("ngebinomial", "nb"),
        ("nbinon2", "nb"),
        ("poison", "poisson"),
        ("binomal", "binomial"),
        ("binom", "binomial"),
    ],
)
def test_a_misspelling_gets_the_family_that_was_meant(name, meant):
    assert f"Did you mean '{meant}'?" in refusal(name)


@pytest.mark.parametrize(
    ("flags", "theta"),
    [(["nbinom2"], 1.157165), (["negbin"], 1.157165), (["NB2", "--theta", "3"], 3)],
)
def test_the_command_line_takes_the_same_names(tmp_path, capsys, flags, theta):
    bn.load_dataset("quine").to_csv(path := tmp_path / "quine.csv")
    assert main(["fit", str(path), "Days ~ Eth", "--json", "--family", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["theta"] == pytest.approx(theta, rel=1e-5)
