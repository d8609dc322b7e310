"""Zero-inflated, hurdle, truncated and censored counts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference_cases import answers, table
from scipy import special

import bayes_nbgam as bn

pytestmark = pytest.mark.filterwarnings("error")


def nb_draws(rng, mu, theta):
    return rng.negative_binomial(theta, theta / (theta + mu))


@pytest.mark.parametrize("family", ["zinb", "hurdle_nb"])
def test_predictions_match_pscl(family):
    data, want = table("biochemists"), answers()[family]
    fit = bn.Model(["art ~ fem + ment", "zero ~ ment"], data, family=family).fit()
    for kind in ("response", "count"):
        assert_allclose(fit.predict(data[:12], kind)["estimate"], want[kind], rtol=1e-4)
    assert_allclose(fit.residuals("pearson")[:12], want["pearson"], rtol=1e-4)
    zero = special.expit(fit.coef["zero~Intercept"] + fit.coef["zero~ment"] * data["ment"])
    assert_allclose(fit.predict(kind="zero")["estimate"], zero)
    assert_allclose(fit.predict(kind="theta")["estimate"], fit.theta)
    assert_allclose(fit.predict(data[:12], "probability", counts=range(300)).sum(axis=1), 1)


@pytest.mark.parametrize("family", ["zinb", "hurdle_nb"])
def test_count_probabilities_match_pscl(family):
    data = table("biochemists")
    fit = bn.Model(["art ~ fem + ment", "zero ~ ment"], data, family=family).fit()
    got = fit.predict(data[:12], "probability", counts=range(5))
    assert_allclose(got, answers()[family]["probability"], rtol=1e-4)


@pytest.mark.parametrize("family", ["poisson", "nb", "zinb", "hurdle_nb", "truncated_nb"])
def test_censored_fit_recovers_the_truth_where_ignoring_censoring_does_not(family):
    rng = np.random.default_rng(2)
    x = rng.normal(size=1500)
    mu = np.exp(1.5 + 0.6 * x)
    y = rng.poisson(mu) if family == "poisson" else nb_draws(rng, mu, 3)
    data = pd.DataFrame({"x": x, "y": y})
    if family in ("hurdle_nb", "truncated_nb"):
        data = data[y > 0]
    if family in ("zinb", "hurdle_nb"):
        data = data.assign(y=data["y"] * (rng.random(len(data)) > 0.3))
    data = data.assign(y=np.minimum(data["y"], 8), capped=data["y"] >= 8)
    fit = bn.Model("y ~ x", data, family=family, censored="capped").fit()
    assert (np.abs(fit.coef[:2] - [1.5, 0.6]) < 3 * fit.se[:2]).all()
    if family != "poisson":
        assert abs(fit.theta - 3) < 3 * fit.theta_se
    assert bn.Model("y ~ x", data, family="poisson").fit().coef["x"] < 0.45
    for kind in ("deviance", "pearson", "quantile"):
        assert np.isfinite(fit.residuals(kind)).all()
    assert np.square(fit.residuals()).sum() == pytest.approx(fit.deviance)


def test_a_censored_zero_says_nothing():
    data = table("quine").assign(flag=False)
    more = pd.concat([data, data[:9].assign(Days=0, flag=True)])
    fit, want = bn.Model("Days ~ Eth", more, censored="flag").fit(), bn.Model("Days ~ Eth", data)
    assert_allclose(fit.coef, want.fit().coef, rtol=1e-6)
    assert fit.loglik == pytest.approx(want.fit().loglik)


def test_smooths_in_the_mean_zero_and_theta_are_recovered():
    rng = np.random.default_rng(0)
    a, b, c = rng.random((3, 4000))
    truth = {
        "count": np.exp(2 + np.sin(2 * np.pi * a)),
        "zero": special.expit(-1 + 1.2 * np.cos(2 * np.pi * b)),
        "theta": np.exp(1 + np.sin(2 * np.pi * c)),
    }
    y = nb_draws(rng, truth["count"], truth["theta"]) * (rng.random(4000) > truth["zero"])
    formula = ["y ~ s(a, bs='cr')", "zero ~ s(b, bs='cr')", "theta ~ s(c, bs='cr')"]
    fit = bn.Model(formula, {"y": y, "a": a, "b": b, "c": c}, family="zinb").fit()
    assert fit.method == "REML"
    assert (fit.smooth_table()["p_value"] < 1e-6).all()
    for kind, values in truth.items():
        got = fit.predict(kind=kind)
        assert np.corrcoef(got["estimate"], values)[0, 1] > 0.97
        assert ((got["lower"] < values) & (values < got["upper"])).mean() > 0.85


@pytest.mark.parametrize("family", ["nb", "zinb", "hurdle_nb", "truncated_nb"])
def test_deviance_is_not_negative_in_any_row(family):
    data = table("biochemists_positive" if family == "truncated_nb" else "biochemists")
    formula = ["art ~ ment", "zero ~ ment"] if family in ("zinb", "hurdle_nb") else "art ~ ment"
    fit = bn.Model(formula, data, family=family).fit()
    assert np.square(fit.residuals()).sum() == pytest.approx(fit.deviance)
    assert 0 < fit.deviance < fit.null_deviance


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, 0, 3, 2], {"family": "truncated_nb"}, "positive counts.*hurdle_nb.*row 1 is 0"),
        ([1, 4, 3, 2], {"family": "zinb"}, "has no zeros.*family='nb'"),
        ([1, 4, 3, 2], {"family": "hurdle_nb"}, "has no zeros"),
        ([1, 4, 3, 2], {"censored": [True] * 4}, "All 4 rows are censored"),
        ([1, 4, 3, 2], {"censored": [0, 2, 1, 0]}, "0 or 1.*row 1 is 2"),
        ([1, 4, 3, 2], {"censored": [0, 1, 1, 0], "family": "gamma"}, "for count families"),
        ([1, 4, 3, 2], {"weights": [1, -1, 1, 1]}, "weights must be zero or more"),
        ([1, 4, 3, 2], {"weights": [0, 0, 0, 0]}, "weight.*of zero"),
        ([1, 1, 1, 1], {"family": "truncated_nb"}, "is one in every"),
        ([1, 0, 1, 0], {"family": "hurdle_nb"}, "is one in every"),
        ([1, 0, 3, 2], {"family": "gamma"}, "positive numbers.*row 1"),
        ([1, 0, 3, 1], {"family": "binomial"}, "proportions.*cbind"),
        ([1, 4, 3, 2], {"family": "wishart"}, "no family.*Valid names"),
        ([1, 4, 3, 2], {"family": "gama"}, "Did you mean 'gamma'"),
    ],
)
def test_data_that_a_family_cannot_model_are_refused(y, options, message):
    with pytest.raises(bn.ModelError, match=message):
        bn.Model("y ~ 1", {"y": y}, **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: bn.nb("big"),
        lambda: bn.nb([1, 2]),
        lambda: bn.nb(link="logit"),
        lambda: bn.nb(link=["log"]),
        lambda: bn.negbin(0),
        lambda: bn.negbin((5, 1)),
        lambda: bn.negbin(np.nan),
    ],
)
def test_bad_family_arguments_are_refused(make):
    with pytest.raises(bn.ModelError, match="theta|link"):
        make()


def test_a_negative_theta_is_a_start_and_a_positive_one_is_fixed():
    fits = [bn.Model("Days ~ Eth", table("quine"), family=bn.nb(x)).fit() for x in (None, -50, 50)]
    assert [fit.theta for fit in fits[1:]] == pytest.approx([fits[0].theta, 50])
    assert np.isnan(fits[2].theta_se)
