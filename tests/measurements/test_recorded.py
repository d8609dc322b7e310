"""Tweedie, beta and modelled scales against mgcv and glmmTMB, as `record.R` recorded them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_nbgam as bn
from bayes_nbgam.families import Observed, density_of

pytestmark = pytest.mark.filterwarnings("error")

HERE = Path(__file__).parent
ANSWERS = json.loads((HERE / "answers.json").read_text())
DATA = pd.read_csv(HERE / "data.csv")
CURVES = " ~ g + s(x) + s(z)"

# The formula, the family, and the options of Model and of fit.
GAMS = {
    "tw": ("catch" + CURVES, bn.tw(), {}, {}),
    "tw_ml": ("catch" + CURVES, bn.tw(), {}, {"method": "ML"}),
    "tw_gamma": ("catch" + CURVES, bn.tw(), {}, {"gamma": 1.4}),
    "tw_sqrt": ("catch ~ g + s(x)", bn.tw(link="sqrt"), {}, {}),
    "tw_sites": ("claims ~ g + s(x) + s(site, bs='re')", bn.tw(), {}, {}),
    "tw_linear": ("catch ~ g + x", bn.tw(), {}, {"method": "ML"}),
    "tw_fixed": ("catch" + CURVES, bn.tw(1.3), {}, {}),
    "tw_weights": ("catch" + CURVES, bn.tw(), {"weights": "w"}, {}),
    "tweedie": ("catch" + CURVES, bn.tweedie(1.3), {}, {}),
    "tweedie_ml": ("catch" + CURVES, bn.tweedie(1.3), {}, {"method": "ML"}),
    "tweedie_gcv": ("catch" + CURVES, bn.tweedie(1.3), {}, {"method": "GCV.Cp"}),
    "betar": ("cover" + CURVES, bn.betar(), {}, {}),
    "betar_weights": ("cover" + CURVES, bn.betar(), {"weights": "w"}, {}),
    "betar_ml": ("cover" + CURVES, bn.betar(link="probit"), {}, {"method": "ML"}),
    "betar_cloglog": ("cover ~ g + s(x)", bn.betar(link="cloglog"), {}, {}),
    "betar_fixed": ("cover" + CURVES, bn.betar(5), {}, {}),
    "betar_eps": ("edges" + CURVES, bn.betar(eps=0.01), {}, {}),
}
SCALES = {
    "gaulss": (["height ~ g + s(x)", "scale ~ g + s(z) + s(site, bs='re')"], bn.gaussian()),
    "gammals": (["mass ~ g + s(x)", "scale ~ g + s(z)"], bn.gamma("log")),
}
MIXED = " ~ g + x + (1 | site)"
# The formulas, the family, and the sign of glmmTMB's dispersion against ours.
GLMMTMB = {
    "tmb_gaussian": (["height" + MIXED, "scale ~ g + z"], bn.gaussian(), 1),
    "tmb_gamma": (["mass" + MIXED, "scale ~ g + z"], bn.gamma("log"), -1),
    "tmb_beta": (["cover" + MIXED, "theta ~ g + z"], bn.betar(), 1),
    "tmb_tweedie": (["claims" + MIXED, "scale ~ g + z"], bn.tw(), 1),
    "tmb_tweedie_plain": (["claims ~ g + x", "scale ~ g + z"], bn.tw(), 1),
}


def assert_same_gam(fit, case):
    assert_allclose(fit.coef, case["coef"], atol=1e-4)
    assert_allclose(fit.edf, case["edf"], atol=2e-3)
    assert fit.score == pytest.approx(case["score"], abs=1e-4)
    assert_allclose(fit.predict(DATA[:8], "link")["estimate"], case["link"], atol=1e-4)
    if case["theta"]:
        estimated = fit.power if fit.family.name == "tweedie" else fit.theta
        assert estimated == pytest.approx(case["theta"], rel=1e-4)


@pytest.mark.parametrize("name", GAMS)
def test_a_gam_is_mgcvs(name):
    (formula, family, given, options), case = GAMS[name], ANSWERS[name]
    fit = bn.Model(formula, DATA, family=family, **given).fit(information="expected", **options)
    assert_same_gam(fit, case)
    assert_allclose(fit.se, case["se"], rtol=1e-3)
    assert_allclose(fit.predict(DATA[:8], "link")["se"], case["link_se"], rtol=1e-3)
    assert (fit.scale, fit.deviance) == pytest.approx((case["scale"], case["deviance"]), rel=1e-4)
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-3)
    assert fit.aic == pytest.approx(case["aic"], abs=0.05)


def test_exact_zeros_are_moved_as_in_mgcv_with_a_warning():
    with pytest.warns(bn.DataWarning, match=r"'edges' is exactly 0 in \d+ rows.*betar\(eps=\)"):
        fit = bn.Model("edges" + CURVES, DATA, family="betar").fit()
    assert_same_gam(fit, ANSWERS["betar_zeros"])
    assert fit.deviance > 0 > ANSWERS["betar_zeros"]["deviance"]


def test_a_tweedie_regression_has_gams_likelihood():
    fit = bn.Model("catch ~ g + x", DATA, family=bn.tweedie(1.3)).fit(method="ML")
    assert_allclose(fit.coef, ANSWERS["tweedie_linear"]["coef"], atol=1e-6)
    assert fit.loglik == pytest.approx(ANSWERS["tweedie_linear"]["loglik"], abs=1e-4)


def test_a_weighted_tweedie_regression_is_glms():
    fit, case = (
        bn.Model("catch ~ g + x", DATA, family=bn.tweedie(1.3), weights="w").fit(),
        ANSWERS["glm_weights"],
    )
    assert_allclose([fit.coef, fit.se], [case["coef"], case["se"]], rtol=1e-5)
    assert fit.scale == pytest.approx(case["scale"], rel=1e-6)


@pytest.mark.parametrize("name", SCALES)
def test_a_modelled_scale_is_mgcvs(name):
    (formulas, family), case = SCALES[name], ANSWERS[name]
    fit = bn.Model(formulas, DATA, family=family).fit()
    # gaulss models the log of the standard deviation, and we that of the variance.
    factor = np.repeat([1, 2 if name == "gaulss" else 1], 3)
    assert_allclose(fit.coef / factor, case["coef"], atol=1e-4)
    assert_allclose(fit.se / factor, case["se"], rtol=1e-3)
    assert_allclose(fit.edf, case["edf"], atol=2e-3)
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-3)


def test_a_modelled_tweedie_scale_is_twlss():
    fit, case = (
        bn.Model(["claims ~ g + x", "scale ~ g + z"], DATA, family="tw").fit(),
        ANSWERS["twlss"],
    )
    # The fifth of its coefficients is for the power.
    assert_allclose(fit.coef, np.delete(case["coef"], 4), atol=1e-4)
    assert_allclose(fit.se, np.delete(case["se"], 4), rtol=1e-3)
    assert (fit.loglik, fit.aic) == pytest.approx((case["loglik"], case["aic"]), abs=1e-4)


@pytest.mark.parametrize("name", GLMMTMB)
def test_laplace_is_glmmtmbs_maximum_likelihood(name):
    (formulas, family, sign), case = GLMMTMB[name], ANSWERS[name]
    fit = bn.Model(formulas, DATA, family=family).fit(method="Laplace")
    assert_allclose(fit.coef * np.repeat([1, sign], 4), case["coef"], atol=2e-4)
    assert_allclose(fit.se, case["se"], rtol=2e-3)
    found = fit.marginal_loglik, fit.marginal_aic
    assert found == pytest.approx((case["loglik"], case["aic"]), abs=1e-4)
    if case["power"]:
        assert fit.power == pytest.approx(case["power"], abs=1e-4)


def test_a_shared_tweedie_scale_is_glmmtmbs():
    fit = bn.Model("catch" + MIXED, DATA, family="tw").fit(method="Laplace")
    case = ANSWERS["tmb_tweedie_shared"]
    assert_allclose([*fit.coef, np.log(fit.scale)], case["coef"], atol=2e-4)
    assert fit.marginal_loglik == pytest.approx(case["loglik"], abs=1e-4)


def test_the_tweedie_density_is_ldtweedies():
    for p, rows in pd.DataFrame(ANSWERS["density"]).groupby("p"):
        y, mu, scale = (rows[name].to_numpy(float) for name in ("y", "mu", "scale"))
        predictors = [np.log(mu), np.log(scale), np.float64(p)]
        got = density_of(bn.tw()).log_density(Observed(y), predictors, ((),))[()]
        assert_allclose(got, rows["log_density"], rtol=1e-8)
