"""The NB2 analysis of Zwilling (2013), and R's diagnostics for generalized linear models."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_cases import answers, table
from scipy import stats

import bayes_nbgam as bn

pytestmark = pytest.mark.filterwarnings("error")

MODELS = {
    "nb": ("y", "nb", None),
    "nb_weighted": ("y", "nb", "w"),
    "poisson": ("p", "poisson", None),
    "quasipoisson": ("y", "quasipoisson", None),
    "binomial": ("cbind(y, p + 1)", "binomial", None),
    "gamma": ("v", bn.gamma("log"), "w"),
}
each_model = pytest.mark.parametrize("name", MODELS)


@cache
def fitted(name):
    response, family, weights = MODELS[name]
    model = bn.Model(f"{response} ~ x + g", table("mixed"), family=family, weights=weights)
    return model.fit(information="expected"), answers()[name]


def test_titanic_without_the_second_class_dummy_gives_the_published_figures():
    data = table("titanic").assign(third=lambda d: (d["class"] == "3").astype(int))
    fit = bn.Model("survived ~ age + sex + third + offset(log(cases))", data).fit()
    assert_allclose(fit.coef, [0.365058, -0.614273, -0.917076, -0.729812], rtol=1e-5)
    got = [fit.alpha, fit.loglik, fit.deviance, fit.pearson, fit.aic_hilbe, fit.bic_hilbe]
    assert_allclose(got, [0.133933, -44.3705, 11.7129, 8.68622, 8.06175, -8.1664], rtol=1e-5)


def test_titanic_gives_the_published_rate_ratios():
    fit = bn.Model("survived ~ age + sex + class + offset(log(cases))", table("titanic")).fit()
    ratios = fit.coef_table(exponentiate=True)
    assert_allclose(ratios["estimate"][1:], [0.511691, 0.375255, 0.687555, 0.403708], atol=1e-6)
    assert_allclose(ratios["se"], ratios["estimate"] * fit.se)


def test_intervals_cover_simulated_truth_at_their_rate():
    rng, covered, estimates = np.random.default_rng(0), [], []
    truth = np.array([2, 0.75, -1.25, 0.5])
    for _ in range(100):
        a, b = rng.normal(size=(2, 5000))
        y = rng.negative_binomial(2, 2 / (2 + np.exp(2 + 0.75 * a - 1.25 * b)))
        fit = bn.Model("y ~ a + b", {"y": y, "a": a, "b": b}).fit()
        got = fit.coef_table(dispersion=True).drop("theta")
        covered.append((got["lower"] < truth) & (truth < got["upper"]))
        estimates.append(got["estimate"])
    assert_allclose(np.mean(estimates, axis=0), truth, atol=0.005)
    assert 0.92 <= np.mean(covered) <= 0.98


@each_model
def test_tests_and_goodness_match_r(name):
    fit, want = fitted(name)
    assert_allclose(fit.coef, want["coef"], rtol=1e-5, atol=1e-6)
    assert_allclose(fit.se, want["se"], rtol=1e-5)
    assert_allclose(fit.coef_table()["p_value"], want["p_value"], rtol=1e-3)
    assert fit.null_deviance == pytest.approx(want["null_deviance"])
    if name != "gamma":  # There R's AIC, unlike its errors, takes weights as frequencies.
        assert fit.aic == pytest.approx(want["aic"] or np.nan, nan_ok=True)


@each_model
def test_residuals_leverage_and_cooks_distance_match_r(name):
    fit, want = fitted(name)
    for kind in ("deviance", "pearson", "working", "response"):
        assert_allclose(fit.residuals(kind)[:12], want[kind], rtol=1e-5, atol=1e-7, err_msg=kind)
    assert_allclose(fit.leverage[:12], want["leverage"], rtol=1e-5)
    assert_allclose(fit.cooks_distance[:12], want["cooks"], rtol=1e-4)


@each_model
def test_profile_intervals_match_confint(name):
    fit, want = fitted(name)
    got = fit.coef_table(interval="profile")[["lower", "upper"]]
    assert_allclose(got, want["profile"], atol=1e-4)


@each_model
def test_sandwich_and_clustered_errors_match_r(name):
    fit, want = fitted(name)
    assert_allclose(fit.coef_table(robust=True)["se"], want["sandwich"], rtol=1e-5)
    for cluster in ("id", table("mixed")["id"], table("mixed")["id"].tolist()):
        assert_allclose(fit.coef_table(cluster=cluster)["se"], want["clustered"], rtol=1e-5)


@pytest.mark.parametrize("cluster", ["idd", 3, [1, 2], ["a"] * 600, [None, 1, 2] * 200])
def test_bad_clusters_are_refused(cluster):
    with pytest.raises(bn.ModelError, match="cluster|idd"):
        fitted("nb")[0].sandwich(cluster)


def test_clusters_follow_the_rows_that_were_kept():
    data = table("mixed")
    holed = data.assign(x=data["x"].mask(data.index % 7 == 0))
    want = bn.Model("y ~ x", holed.dropna()).fit().sandwich("id")
    fit = bn.Model("y ~ x", holed).fit()
    for cluster in ("id", holed["id"], holed["id"].to_numpy()):
        assert_allclose(fit.sandwich(cluster), want)


def test_the_likelihood_drops_by_the_cutoff_at_the_ends_of_a_joint_profile():
    model = bn.Model("Days ~ Eth + Age", table("quine"))
    fit = model.fit()
    ends = fit.coef_table(interval="profile", dispersion=True)[["lower", "upper"]]
    held = [model.update(constrain="Eth", constrain_to=x) for x in ends.loc["Eth[N]"]]
    held += [model.update(family=bn.nb(x)) for x in ends.loc["theta"]]
    drops = [2 * (fit.loglik - other.fit().loglik) for other in held]
    assert_allclose(drops, stats.chi2.ppf(0.95, 1), rtol=1e-4)


def test_quantile_residuals_are_normal_under_the_true_family_alone():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    data = {"x": x, "y": rng.negative_binomial(1, 1 / (1 + np.exp(x)))}
    right, wrong = (
        stats.kstest(bn.Model("y ~ x", data, family=name).fit().residuals("quantile"), "norm")
        for name in ("nb", "poisson")
    )
    assert wrong.pvalue < 1e-4 < 0.05 < right.pvalue


def test_a_factor_gets_the_quasi_variances_of_qvcalc():
    fit = bn.Model("Days ~ Age + Eth", table("quine")).fit(information="expected")
    got = fit.contrasts("Age")[["estimate", "se", "quasi_se", "quasi_var"]]
    assert_allclose(got, answers()["factor_quasi"]["table"], atol=1e-4)
