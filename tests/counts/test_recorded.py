"""The relatives of the Poisson against glmmTMB, pscl and mgcv, as `record.R` recorded them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_nbgam as bn

pytestmark = pytest.mark.filterwarnings("error")

HERE = Path(__file__).parent
ANSWERS = json.loads((HERE / "answers.json").read_text())


def cases(package):
    return [name for name, case in ANSWERS.items() if case["package"] == package]


def model_of(case):
    folders = (HERE, HERE.parent / "glmmtmb" / "data", HERE.parent / "reference" / "data")
    data = pd.read_csv(next(x for f in folders if (x := f / f"{case['data']}.csv").exists()))
    if case["family"].startswith("truncated"):
        data = data[data[case["formula"][0].split()[0]] > 0]
    return bn.Model(case["formula"], data, family=case["family"]), data


def assert_same_coefficients(fit, case):
    for part, coef in case["coef"].items():
        at = [x for x in fit.coef.index if (x.split("~")[0] if "~" in x else "mean") == part]
        assert_allclose((fit.coef[at] - coef) / case["se"][part], 0, atol=2e-3)
        assert_allclose(fit.se[at], case["se"][part], rtol=3e-3)
    assert len(fit.coef) == sum(map(len, case["coef"].values()))


@pytest.mark.parametrize("name", cases("glmmTMB"))
def test_laplace_is_glmmtmbs_maximum_likelihood(name):
    model, data = model_of(case := ANSWERS[name])
    fit = model.fit(method="Laplace")
    assert fit.converged
    assert fit.marginal_loglik == pytest.approx(case["loglik"], abs=1e-4)
    assert fit.marginal_aic == pytest.approx(case["aic"], abs=2e-4)
    assert_same_coefficients(fit, case)
    assert_allclose(fit.predict(data[:6], "link")["estimate"], case["link"], atol=1e-3)
    if case["sd"]:
        assert_allclose(fit.variance_components()["estimate"], case["sd"], rtol=2e-3)
    if "phi" in fit.family.parameters and "phi" not in case["coef"]:
        assert fit.phi == pytest.approx(case["sigma"], rel=1e-3)
    assert np.isnan([fit.theta, fit.alpha, fit.theta_se, fit.alpha_se]).all()


@pytest.mark.parametrize("name", cases("pscl"))
def test_two_part_poisson_models_are_pscls(name):
    model, data = model_of(case := ANSWERS[name])
    fit = model.fit()
    assert (fit.loglik, fit.aic) == pytest.approx((case["loglik"], case["aic"]), abs=1e-5)
    assert_same_coefficients(fit, case)
    assert_allclose(fit.fitted[:6], case["response"], rtol=1e-4)
    assert_allclose(fit.residuals("pearson")[:6], case["pearson"], atol=1e-4)
    got = fit.predict(data[:6], "probability", counts=range(4))
    assert_allclose(got, case["probability"], atol=5e-3)


def test_a_hurdle_poisson_gam_is_mgcvs_ziplss():
    model, data = model_of(case := ANSWERS["gamsim_hurdle"])
    fit = model.fit()
    assert_allclose(fit.edf, case["edf"], atol=0.01)
    link = fit.predict(data[:6], "link")
    assert_allclose(link["estimate"], case["link"], atol=1e-3)
    assert_allclose(link["se"], case["link_se"], rtol=5e-3)
