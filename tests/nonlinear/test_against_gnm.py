"""Published nonlinear models, and their contrasts, against gnm and qvcalc."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference_cases import answers, load_case, model_of

import bayes_nbgam as bn

pytestmark = pytest.mark.filterwarnings("error")

MODELS = {
    "yaish": ("yaish", "Freq ~ educ*orig + educ*dest + Mult(Exp(educ), orig:dest)"),
    "mental_health": ("mental_health", "count ~ SES + MHS + Mult(SES, MHS)"),
    "friend": ("friend", "Freq ~ r + c + Diag(r, c) + MultHomog(r, c)"),
    "wheat": (
        "wheat",
        "yield ~ year + interaction(tillage, summerCrop, manure, N) + "
        "instances(Mult(year, interaction(tillage, summerCrop, manure, N)), 2)",
    ),
    "one_exponential": ("decay", "y ~ -1 + Exp(1 + x)"),
    "two_exponentials": ("decay", "y ~ -1 + instances(Exp(1 + x), 2)"),
    "erikson": (
        "erikson",
        "Freq ~ country:origin + country:destination + "
        "Mult(Exp(country), Topo(origin, destination, spec=level))",
    ),
}
QUASI = ["estimate", "se", "quasi_se", "quasi_var"]


@cache
def model(name):
    file, formula = MODELS[name]
    data = pd.read_csv(Path(__file__).with_name(f"{file}.csv"), dtype=str)
    for column in data:
        numeric = column in ("Freq", "count", "yield", "x", "y")
        kind = float if numeric else pd.CategoricalDtype(data[column].unique())
        data[column] = data[column].astype(kind)
    if file == "wheat":
        data["tillage"] = data["tillage"].map({"T": "deep", "t": "shallow"})
        data["summerCrop"] = data["summerCrop"].map({"S": "yes", "s": "no"})
        data["manure"] = data["manure"].map({"M": "yes", "m": "no"})
        data["N"] = data["N"].map({"0": "none", "n": "low", "N": "high"})
    family = "gaussian" if file in ("wheat", "decay") else "poisson"
    level = np.array(answers()["erikson"]["level"])
    return bn.Model(formula, data, family=family, functions={"level": level})


@cache
def unidiff():
    return model_of(load_case("gnm_cautres")).fit()


@pytest.mark.parametrize("name", MODELS)
def test_deviance_and_rank_match_from_any_seed(name):
    for seed in range(3):
        fit = model(name).fit(seed=seed)
        assert fit.deviance == pytest.approx(answers()[name]["deviance"], rel=1e-6)
        assert fit.df_resid == answers()[name]["df_resid"]


def test_unidiff_gives_the_published_contrasts():
    names = unidiff().pick("Mult(Exp(.), class:vote).election")
    assert names == [f"Mult(Exp(.), class:vote).election[{i}]" for i in "1234"]
    first, last = unidiff().contrasts(names), unidiff().contrasts(names, ref="last")
    assert_allclose(first["estimate"], [0, 0.6817, 0.4494, 0.3618], atol=1e-4)
    assert_allclose(last["estimate"], [-0.3618, 0.3199, 0.0875, 0], atol=1e-4)
    for got in (first, last):
        assert_allclose(got["quasi_se"], [0.2285, 0.0740, 0.0948, 0.1093], atol=1e-4)
    for ref in ("4", 3, names[3], [0, 0, 0, 2]):
        assert_allclose(unidiff().contrasts(names, ref=ref), last)


@pytest.mark.parametrize(("ref", "name"), [("first", "yaish_contrasts"), ("mean", "yaish_mean")])
def test_quasi_variances_and_their_worst_errors_match(ref, name):
    got = model("yaish").fit().contrasts("[.]educ", ref)
    assert_allclose(got[QUASI], answers()[name]["table"], atol=1e-3)
    assert_allclose(got.attrs["worst_error"], answers()[name]["worst"], atol=1e-3)


def test_scaled_contrasts_match():
    fit = model("mental_health").fit()
    share = model("mental_health").frame.groupby("SES", observed=True)["count"].sum() / 1660
    for name, got in {
        "health_unit": fit.contrasts("[.]SES", "mean", scale="unit"),
        "health_weighted": fit.contrasts("[.]SES", share, scale=share, scale_ref=share),
    }.items():
        estimate, se = np.array(answers()[name]["table"]).T
        assert_allclose(got["estimate"] * np.sign(got["estimate"] @ estimate), estimate, atol=1e-5)
        assert_allclose(got["se"], se, atol=1e-5)


def test_scaled_contrasts_have_the_same_sign_from_any_seed():
    fits = [model("mental_health").fit(seed=seed) for seed in range(6)]
    scores = [fit.contrasts("[.]SES", "mean", scale="unit")["estimate"] for fit in fits]
    assert_allclose(scores, [scores[0]] * 6, atol=1e-6)


def test_contrasts_that_are_not_estimable_are_refused():
    fit = model("mental_health").fit()
    with pytest.raises(bn.ModelError, match="not estimable.*scale='unit'"):
        fit.contrasts("[.]SES")
    with pytest.raises(bn.ModelError, match="not estimable"):
        fit.contrasts("SES")


@pytest.mark.parametrize(
    "options",
    [
        *({"ref": ref} for ref in ("9", 9, None, [1, 2], ["a"] * 4, [0] * 4, 1.5)),
        *({"scale": scale} for scale in ("units", [1, 2], [-1, 1, 1, 1], ["a"] * 4)),
        {"scale_ref": "mean"},
    ],
)
def test_bad_references_and_scales_are_refused(options):
    with pytest.raises(bn.ModelError, match=next(iter(options))):
        unidiff().contrasts("class:vote).election", **options)


def test_only_identified_parameters_have_standard_errors():
    se = unidiff().se
    assert se.filter(like="Mult").isna().all()
    fit = model_of(load_case("gnm_dref")).fit()
    assert fit.se.filter(like="delta").isna().all()
    assert fit.se.filter(like="origin|destination").notna().sum() == 5


def test_leverages_come_from_the_local_design():
    fit, want = model_of(load_case("gnm_homogeneous")).fit(), answers()["homogeneous"]
    assert_allclose(fit.leverage[:12], want["leverage"], atol=1e-5)
    assert_allclose(fit.residuals("pearson")[:12], want["pearson"], atol=1e-5)
    assert np.isnan(fit.cooks_distance[0])
