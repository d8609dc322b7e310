"""Fits against glmmTMB's recorded answers."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_nbgam as bn

WARNINGS = {
    "epilepsy_nb": "'Visit' is nearly zero, so its correlations are lost. Try (1 | subject).",
    "owls_slopes": "is +1. Try (1 | Nest) + (1 | Nest:FoodTreatment)",
    "ar1_nb": "no overdispersion",
    "salamanders_zinb": "2.39 higher where some coefficients are infinite",
}


def fitted(model, method):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return model.fit(method=method), [str(x.message) for x in caught]


def assert_same_components(fit, recorded):
    table = fit.variance_components()["estimate"]
    ours = {
        "sd": table[: len(fit.sp)],
        "cor": table.filter(regex=r"^(?!ou).*: cor"),
        "range": table.filter(like=": range"),
    }
    for kind, values in ours.items():
        expected = np.hstack([[], *(term.get(kind, []) for term in recorded)])
        assert_allclose(np.sort(values), np.sort(expected), rtol=2e-3, atol=1e-3)


def test_laplace_is_glmmtmbs_maximum_likelihood(any_case, answers, model, table):
    case, (fit, messages) = answers[any_case], fitted(model(any_case), "Laplace")
    recorded = case["ML"]
    assert fit.converged
    assert [WARNINGS[any_case] in text for text in messages] == [True] * (any_case in WARNINGS)
    assert fit.marginal_loglik == pytest.approx(recorded["loglik"], abs=1e-3)
    assert fit.marginal_aic == pytest.approx(recorded["aic"], abs=2e-3)
    assert_allclose((fit.coef - recorded["coef"]) / recorded["se"], 0, atol=1e-3)
    assert_allclose(fit.se, recorded["se"], rtol=3e-3)
    if case["family"] == "gaussian":
        assert fit.scale**0.5 == pytest.approx(recorded["sigma"], rel=1e-3)
    elif case["family"] in ("nb", "zinb", "hurdle_nb"):
        assert fit.alpha == pytest.approx(1 / recorded["sigma"], abs=1e-3)
    link = fit.predict(table(case["data"]).head(8), "link")
    assert_allclose(link["estimate"], recorded["link"], rtol=1e-5, atol=1e-3)
    assert_allclose(link["se"], recorded["link_se"], rtol=0.01)
    assert_same_components(fit, recorded["components"])


@pytest.mark.parametrize(
    "name",
    [
        *("cbpp", "sleep_slopes", "grouse", "epilepsy_nb", "seatbelts", "slope_binomial"),
        *("ar1_gaussian", "ou_nb", "two_slopes_nb", "crossed", "ar1_with_intercepts"),
    ],
)
def test_reml_is_glmmtmbs_where_both_integrate_the_same_coefficients(name, answers, model):
    recorded, (fit, _) = answers[name], fitted(model(name), "REML")
    assert fit.converged
    assert -fit.score == pytest.approx(recorded["REML"]["loglik"], abs=1e-3)
    assert_allclose((fit.coef - recorded["REML"]["coef"]) / recorded["REML"]["se"], 0, atol=1e-3)
    assert fit.marginal_loglik == pytest.approx(recorded["ML"]["loglik"], abs=1e-3)


@pytest.mark.parametrize("method", ["ML", "GCV.Cp", "perf"])
def test_the_marginal_likelihood_does_not_depend_on_the_method(method, answers, model):
    fit = model("cbpp").fit(method=method)
    assert fit.marginal_aic == pytest.approx(answers["cbpp"]["ML"]["aic"], abs=1e-4)


def test_a_mode_at_infinity_is_not_the_marginal_likelihood_of_another_method(answers, model):
    with pytest.warns(bn.BoundaryWarning, match="No finite estimate"):
        fit = model("salamanders_zinb").fit()
    assert fit.marginal_loglik == pytest.approx(
        answers["salamanders_zinb"]["ML"]["loglik"], abs=1e-3
    )
