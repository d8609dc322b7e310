"""Data that a model passes through, or misses by very little."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_nbgam as bn
from bayes_nbgam.checks.exact_data import require_residual_variation

pytestmark = pytest.mark.filterwarnings("error")

X, G = np.arange(1.0, 101), np.arange(100) % 4
NOISE = np.random.default_rng(1).normal(size=100)
EXACT = [
    ("y ~ Exp(1 + x)", np.exp(-X / 10), "gaussian"),
    ("y ~ x", 2 + 3 * X, "gaussian"),
    ("y ~ x", 5 + 0 * X, "gaussian"),
    ("y ~ s(x, bs='ps')", X**2, "gaussian"),
    ("y ~ g + Mult(g, x)", (1 + G) * X, "gaussian"),
    ("y ~ x", 1 / (1 + X), "gamma"),
    ("y ~ s(x)", np.exp(X / 30), bn.gamma(link="log")),
    ("y ~ x", (1 + X) ** -0.5, "inverse_gaussian"),
]


def model(formula, y, family="gaussian", **options):
    return bn.Model(formula, {"x": X, "g": G.astype(str), "y": y}, family=family, **options)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("formula", "y", "family"), [*EXACT, ("y ~ s(x)", np.exp(X / 30), "quasipoisson")]
)
def test_an_exact_fit_takes_about_the_work_of_a_noisy_one(formula, y, family, unit, counted):
    fit, passes = counted(model(formula, unit * y, family))
    _, usual = counted(model(formula, unit * y * np.exp(0.05 * NOISE), family))
    assert fit.converged
    assert_allclose(fit.fitted, unit * y, rtol=1e-9)
    assert passes < 2 * usual


@pytest.mark.parametrize("method", ["ML", "GCV.Cp", "perf"])
def test_every_criterion_finds_a_line_that_a_smooth_holds_exactly(method, counted):
    fit, passes = counted(model("y ~ s(x)", 2 + 3 * X), method=method)
    assert fit.converged
    assert fit.edf_total == pytest.approx(2, abs=0.01)
    assert passes < 40


@pytest.mark.parametrize("size", [1e-6, 1e-9, 1e-12])
def test_faint_noise_on_a_large_mean_gives_the_errors_of_least_squares(size):
    plain = model("y ~ x", NOISE).fit()
    fit = model("y ~ x", 1e9 * (1 + size * NOISE)).fit()
    assert_allclose(fit.se, 1e9 * size * plain.se, rtol=1e-3)
    assert fit.loglik == pytest.approx(plain.loglik - 100 * np.log(1e9 * size), abs=0.05)


def test_a_random_effect_on_faint_noise_has_the_error_of_its_group_means_or_a_warning():
    fit = model("y ~ (1 | g)", G**2 + 1e-4 * NOISE).fit()
    assert fit.se["Intercept"] == pytest.approx(np.std([0, 1, 4, 9], ddof=1) / 2, rel=1e-3)
    for size in (1e-7, 0):
        with pytest.warns(bn.BoundaryWarning, match="Next to no variation"):
            assert model("y ~ (1 | g)", G**2 + size * NOISE).fit().converged


def test_rounding_error_is_not_significant_and_the_summary_says_that_the_fit_is_exact():
    fit = model("y ~ x + g", 0.1 + X / 3).fit()
    assert (fit.coef.abs() < fit.se)[["g[1]", "g[2]", "g[3]"]].all()
    assert "The fit is exact" in str(fit.summary())
    assert "exact" not in str(model("y ~ x", X + 1e-6 * NOISE).fit().summary())


@pytest.mark.parametrize(
    ("formula", "y", "family"), [*EXACT, ("y ~ x + (1 | g)", X + G**2, "gaussian")]
)
def test_sampling_exact_data_is_refused(formula, y, family):
    with pytest.raises(bn.DataError, match="No residual variation is left"):
        model(formula, y, family).sample()


def test_noise_a_bounded_scale_or_a_saturated_model_leaves_something_to_sample():
    bounded = {"scale": bn.Prior("Uniform", lower=0.1, upper=1)}
    for each in (
        model("y ~ x", X + 1e-6 * NOISE),
        model("y ~ x", X, priors=bounded),
        model("y ~ factor(x)", NOISE),
    ):
        require_residual_variation(each._spec)
    with pytest.raises(bn.DataError):
        model("y ~ x", X, priors={"scale": bn.Prior("HalfNormal", sigma=1)}).sample()
