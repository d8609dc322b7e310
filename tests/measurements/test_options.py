"""Equivalent formulations of the Tweedie, beta and scale models, and what they refuse."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_nbgam as bn

pytestmark = pytest.mark.filterwarnings("error")

DATA = pd.read_csv(Path(__file__).with_name("data.csv"))


def test_a_change_of_unit_leaves_the_power_and_the_slopes():
    fit, other = (bn.Model(f"I({c} * catch) ~ g + s(x)", DATA, family="tw").fit() for c in (1, 1e6))
    assert other.power == pytest.approx(fit.power, abs=1e-5)
    assert_allclose(other.fitted, 1e6 * fit.fitted, rtol=1e-3)


def test_an_offset_in_the_scale_is_a_precision_weight():
    weighted = bn.Model("catch ~ g + x", DATA, family=bn.tweedie(1.3), weights="w")
    offset = bn.Model(["catch ~ g + x", "scale ~ offset(-log(w))"], DATA, family=bn.tw(1.3))
    first, second = weighted.fit(method="Laplace"), offset.fit(method="Laplace")
    assert_allclose(second.coef, [*first.coef, np.log(first.scale)], atol=1e-5)
    assert second.loglik == pytest.approx(first.loglik)


def test_a_scale_for_each_group_is_its_variance():
    fit = bn.Model(["height ~ g", "scale ~ g"], DATA, family="gaussian").fit(method="ML")
    wanted = DATA.groupby("g")["height"].transform("var", ddof=0)
    assert_allclose(fit.predict(kind="scale")["estimate"], wanted, rtol=1e-6)


def test_one_minus_the_cover_turns_the_curve_over():
    fit, other = (
        bn.Model(f"{y} ~ s(x)", DATA, family="betar").fit() for y in ("cover", "I(1 - cover)")
    )
    assert_allclose(other.fitted, 1 - fit.fitted, atol=1e-5)
    assert other.theta == pytest.approx(fit.theta, rel=1e-4)


def test_a_power_at_its_limit_is_warned_of():
    with pytest.warns(bn.BoundaryWarning, match="power stopped at its limit, 1.2"):
        assert bn.Model("catch ~ x", DATA, family=bn.tw(a=1.1, b=1.2)).fit().power == pytest.approx(
            1.2
        )


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("height ~ x", "tw", "'height' must hold numbers that are not negative"),
        ("I(100 * cover) ~ x", "betar", "divide a percentage by 100"),
        ("I(1 * (x > z)) ~ x", "betar", "Use family='binomial'"),
        (["catch ~ x", "power ~ z"], "tw", "power"),
        (["catch ~ x", "scale ~ z"], "quasipoisson", "likelihood"),
        (["w ~ x", "scale ~ z"], "poisson", "scale"),
    ],
)
def test_a_model_that_the_family_cannot_take_is_refused(formula, family, message):
    with pytest.raises(bn.ModelError, match=message):
        bn.Model(formula, DATA, family=family)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bn.tweedie(1), "Use family='quasipoisson'"),
        (lambda: bn.tweedie(2.5), "at most 2"),
        (lambda: bn.tw(3), "theta is the power"),
        (lambda: bn.tw(a=1.8, b=1.2), "1 < a < b < 2"),
        (lambda: bn.betar(eps=0.5), "below 0.5"),
    ],
)
def test_a_bad_argument_is_refused(make, message):
    with pytest.raises(bn.ModelError, match=message):
        make()


@pytest.mark.parametrize(
    ("formula", "family", "reason"),
    [
        ("cover ~ s(x)", bn.betar(5), "the betar family"),
        ("catch ~ s(x)", "tw", "an estimated power"),
        (["height ~ s(x)", "scale ~ z"], "gaussian", "a formula for scale"),
    ],
)
def test_gcv_is_refused_for_what_it_cannot_estimate(formula, family, reason):
    with pytest.raises(bn.UnsupportedError, match=reason):
        bn.Model(formula, DATA, family=family).fit(method="GCV.Cp")


def test_a_prior_that_bounds_the_power_acts_as_its_limits():
    prior = {"power": bn.Prior("Uniform", lower=1.2, upper=1.3)}
    with pytest.warns(bn.BoundaryWarning, match="limit"):
        wanted = bn.Model("catch ~ x", DATA, family=bn.tw(a=1.2, b=1.3)).fit()
    fit = bn.Model("catch ~ x", DATA, family="tw", priors=prior).fit()
    assert (fit.power, fit.loglik) == pytest.approx((wanted.power, wanted.loglik), abs=1e-4)


def test_fits_that_move_the_responses_differently_are_not_compared():
    fits = (bn.Model("edges ~ x", DATA, family=bn.betar(eps=eps)).fit() for eps in (0.01, 0.1))
    with pytest.raises(bn.DataError, match="different responses"):
        bn.compare(*fits)
