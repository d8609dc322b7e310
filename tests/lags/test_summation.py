"""Smooths of matrices, against mgcv and against formulations that need no matrix."""

import numpy as np
import pytest
from lags.lag_cases import ANSWERS, city, fit_of, fitted, rows_of
from numpy.testing import assert_allclose

import bayes_nbgam as bn

CURVES = [name for name, case in ANSWERS.items() if "curve" in case]
# mgcv's score counts the function of the lag alone, which the sum makes a second intercept.
WHOLE = ["signal", "linear", "plain_sum", "constant_sums", "zero_sums", "surface_ml", "anova"]


@pytest.mark.parametrize("name", ANSWERS)
def test_the_fit_is_that_of_mgcv(name):
    fit, case = fitted(name), ANSWERS[name]
    link = fit.predict(rows_of(city(), slice(None, None, 70)), kind="link")
    assert fit.converged
    # mgcv stops a little short where the criterion is flat.
    assert_allclose((link["estimate"] - case["link"]) / case["se"], 0, atol=0.05)
    assert_allclose(link["se"], case["se"], rtol=0.02)
    assert fit.edf_total == pytest.approx(case["edf"], abs=0.05)
    assert fit.deviance == pytest.approx(case["deviance"], rel=1e-4)


@pytest.mark.parametrize("name", WHOLE)
def test_the_score_and_p_values_are_those_of_mgcv(name):
    fit, case = fitted(name), ANSWERS[name]
    assert fit.score == pytest.approx(case["score"], abs=0.01)
    assert_allclose(fit.smooth_table()["p_value"], case["p_value"], rtol=0.03, atol=1e-5)


@pytest.mark.parametrize("name", CURVES)
def test_the_curve_before_summing_and_its_sp_are_those_of_mgcv(name):
    fit, case = fitted(name), ANSWERS[name]
    curve = fit.smooth_estimates(fit.smooth_table().index[-1], n=7)
    assert_allclose(curve["estimate"], case["curve"]["estimate"], atol=1e-5)
    assert_allclose(curve["se"], case["curve"]["se"], rtol=1e-3)
    assert_allclose(fit.sp, case["sp"], rtol=0.01)


def test_the_order_of_two_surfaces_does_not_matter():
    swapped = fit_of("death ~ s(day, k=8) + te(o3, lag, k=c(6, 5)) + te(temp, lag, k=c(6, 5))")
    assert_allclose(swapped.fitted, fitted("two_surfaces").fitted, rtol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_a_term_is_the_weighted_sum_of_its_curve(seed):
    rng = np.random.default_rng(seed)
    width, bs = rng.integers(2, 7), ["tp", "cr", "ps", "cc", "ts", "bs"][seed]
    grid = np.linspace(0, 1, 21)
    at, weights = rng.integers(21, size=(80, width)), rng.normal(size=(80, width))
    y = (np.sin(6 * grid[at]) * weights).sum(axis=1) + rng.normal(0, 0.3, 80)
    fit = fit_of(f"y ~ s(x, by=w, bs='{bs}')", {"y": y, "x": grid[at], "w": weights}, "gaussian")
    curve = fit.smooth_estimates(n=21)["estimate"].to_numpy()
    assert_allclose(fit.fitted, fit.coef["Intercept"] + (curve[at] * weights).sum(axis=1), 1e-8)


@pytest.mark.filterwarnings("error::bayes_nbgam.ModelWarning")
@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("te(temp, now, k=4)", "te(temp, wide, k=4)"),
        ("te(temp, lag, by=summer, k=4)", "te(temp, lag, by=summers, k=4)"),
        ("s(col(o3), by=o3, k=5)", "s(lag, by=o3, k=5)"),
        ("s(lag, by=(temp > 20) * (temp - 20), k=4)", "s(lag, by=pmax(temp - 20, 0), k=4)"),
        ("s(lag, by=ifelse(temp > 20, temp - 20, 0), k=4)", "s(lag, by=pmax(temp - 20, 0), k=4)"),
        ("s(lag, by=o3, k=8, fx=TRUE)", "o3"),
    ],
)
def test_two_spellings_give_one_fit(term, same):
    assert_allclose(fit_of(f"death ~ {term}").fitted, fit_of(f"death ~ {same}").fitted, rtol=1e-6)


def test_a_factor_by_gives_each_level_the_fit_of_its_own_rows():
    data = city() | {"half": np.where(city()["day"] % 2, "odd", "even")}
    knots = {"temp": [-20, 10, 30]}
    both = fit_of("death ~ half + te(temp, lag, by=half, k=3, fx=TRUE)", data, knots=knots)
    odd = fit_of(
        "death ~ te(temp, lag, k=3, fx=TRUE)", data, knots=knots, subset=data["day"] % 2 > 0
    )
    assert_allclose(both.fitted[::2], odd.fitted, rtol=1e-7)


def test_a_sum_has_concurvity_as_in_mgcv_and_no_k_index():
    checks = fitted("plain_sum").check()
    found = checks.concurvity.loc["s(temp)", ["worst", "observed"]]
    assert_allclose(found, ANSWERS["plain_sum"]["concurvity"], atol=1e-4)
    assert checks.basis["k_index"].isna().tolist() == [False, True]


def test_a_cell_beyond_the_range_is_warned_of():
    new = rows_of(city(), [0, 1])
    new["temp"][1, 5] = 60
    with pytest.warns(bn.ExtrapolationWarning, match="'temp' .* in 1 row"):
        fitted("surface").predict(new)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("te(temp, wave)", r"te\(temp,wave\) .* 'temp' has 8, 'wave' has 40. Give them equally"),
        ("s(day, by=o3)", r"s\(day\) has by=o3.* s\(col\(o3\), by=o3\)"),
        ("s(lag)", r"s\(lag\) sums to the same number .* s\(lag, by=x\)"),
        ("s(lag, by=o3)", r"s\(lag\) asks for k=10.* Use k=8"),
        ("s(temp, bs='re')", r"s\(temp\) is a random effect.* bs='fs'"),
        ("offset(temp)", r"offset\(rowSums\(temp\)\)"),
        ("factor(temp)", "'temp' is a matrix of 8 columns, so it cannot be a factor"),
    ],
)
def test_a_term_that_cannot_be_summed_is_named_with_its_fix(term, message):
    with pytest.raises(bn.ModelError, match=message):
        bn.Model(f"death ~ {term}", city())
