"""The expected numbers are those of anova() in R, with MASS, mgcv and gnm."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_nbgam as bn

TEST = ["df", "statistic", "p_value"]


def last_test(*fits):
    return bn.anova(*fits)[TEST].iloc[-1]


def test_nb_fits_each_keep_their_own_theta_in_any_order(quine):
    small, large = quine.update("~ Eth").fit(), quine.fit()
    assert_allclose(last_test(large, small), [4, 10.9811081, 0.0267771556], rtol=1e-6)


def test_an_estimated_scale_gives_f_tests_on_the_largest_model(quine):
    formulas = ("~ Eth", "~ Eth + Age", "~ .")
    table = bn.anova(*(quine.update(f, family="quasipoisson").fit() for f in formulas))
    expected = [[3, 3.434304869, 0.0187658631], [1, 0.458294576, 0.4995391443]]
    assert_allclose(table[TEST][1:], expected, rtol=1e-4)


def test_smooths_are_tested_on_mgcvs_degrees_of_freedom():
    model = bn.Model("y ~ s(x1)", bn.load_dataset("gamsim"), family="gaussian")
    found = last_test(model.fit(), model.update("~ . + s(x2)").fit())
    assert_allclose(found, [8.90217888, 17.6618615, 2.45727808e-24], rtol=1e-3)


def test_a_nonlinear_term_counts_by_its_rank():
    formula = "Freq ~ origin + destination + Diag(origin, destination)"
    model = bn.Model(formula, bn.load_dataset("occupational_status"), family="poisson")
    found = last_test(model.fit(), model.update("~ . + MultHomog(origin, destination)").fit())
    assert_allclose(found, [7, 414.279365, 2.06399534e-85], rtol=1e-5)


def test_one_fit_gets_a_wald_test_of_each_term(quine):
    table = bn.anova(quine.update(family="poisson").fit())
    assert table["df"].to_dict() == {"Eth": 1, "Age": 3, "Sex": 1}
    assert_allclose(table["statistic"], [161.27866717, 126.88678875, 6.36991545], rtol=1e-6)


def test_a_parameter_on_its_boundary_halves_the_p_value(quine):
    fits = [quine.update(family=family).fit() for family in ("zinb", "poisson", "nb")]
    table = bn.anova(*fits)
    assert list(table.index) == ["poisson", "nb", "zinb"]
    ratios = 2 * np.diff(table["loglik"])
    assert_allclose(table["p_value"][1:], stats.chi2.sf(ratios, 1) / 2)


def test_no_overdispersion_gives_a_p_value_of_one():
    model = bn.Model("y ~ 1", {"y": np.random.default_rng(0).binomial(8, 0.5, 200)})
    with pytest.warns(bn.BoundaryWarning):
        fit = model.fit()
    assert last_test(model.update(family="poisson").fit(), fit)["p_value"] == 1


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"formula": "~ Lrn"}, {}, "is not nested in"),
        ({"family": "gaussian"}, {}, "is not nested in"),
        ({"family": "poisson"}, {"family": "zinb"}, "by one step"),
        ({"family": bn.negbin(1)}, {"family": bn.negbin(2)}, "is not nested in"),
        ({}, {"formula": ["~ .", "zero ~ Eth"], "family": "zinb"}, "no known distribution"),
        ({"subset": np.arange(146) > 0}, {}, "different rows \\(145 and 146\\)"),
        ({"priors": {"Eth": bn.Prior("Normal", mu=0, sigma=1)}}, {}, "with priors"),
    ],
)
@pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")
def test_anova_refuses_what_it_cannot_test(quine, first, second, message):
    fits = quine.update(**first).fit(), quine.update(**second).fit()
    with pytest.raises(bn.ModelError, match=message):
        bn.anova(*fits)


def test_fits_are_ranked_by_aic_with_akaike_weights(quine):
    small, large = quine.update("~ Eth").fit(), quine.fit()
    table = bn.compare({"small": small, "large": large})
    assert list(table.index) == ["large", "small"]
    assert_allclose(table["delta"], [0, 10.9811081 - 8], atol=1e-5)
    assert_allclose(table["weight"], [0.8162, 0.1838], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "quasipoisson"}, "quasi family"),
        ({"family": "gaussian"}, "probabilities and others densities"),
        ({"weights": np.full(146, 2)}, "different weights"),
        ({"formula": "I(Days + 1) ~ ."}, "different responses"),
        ({"censored": np.arange(146) == 3}, "different censoring"),
    ],
)
def test_compare_refuses_likelihoods_of_different_things(quine, options, message):
    with pytest.raises(bn.ModelError, match=message):
        bn.compare(quine.fit(), quine.update(**options).fit())


def test_compare_refuses_a_mix_and_a_single_model(gam, gam_draws):
    with pytest.raises(bn.UnsupportedError, match="cannot mix"):
        bn.compare(gam, gam_draws)
    with pytest.raises(bn.ModelError, match="two or more"):
        bn.compare(gam)


def test_categories_are_expanded_as_gnm_does():
    cases = pd.DataFrame({"x": [2, 1, 2, 1], "z": list("uvvu"), "p": list("acab")})
    table = bn.expand_categorical(cases, "p")
    assert table["count"].tolist() == [0, 1, 0, 0, 0, 1, 1, 0, 0, 1, 0, 0]
    assert "".join(table["z"][::3]) == "uvuv"
    assert table["id"].tolist() == list("111222333444")
    twice = pd.concat([cases, cases])
    assert bn.expand_categorical(twice, "p")["count"].tolist() == (2 * table["count"]).tolist()
    assert len(bn.expand_categorical(twice, "p", group=False)) == 24
    with pytest.raises(bn.DataError, match="must be new names"):
        bn.expand_categorical(cases, "p", count="x")


def test_an_unused_category_keeps_its_rows():
    cases = pd.DataFrame({"x": [1, 2, 1], "p": pd.Categorical(list("aca"), list("abc"))})
    assert bn.expand_categorical(cases, "p")["count"].tolist() == [2, 0, 0, 0, 0, 1]
