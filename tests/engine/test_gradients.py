"""The criteria's gradients in the hyperparameters, against central differences."""

import numpy as np
import pytest

import bayes_nbgam as bn
from bayes_nbgam.laplace.engine import marginal_of, solve, solved
from bayes_nbgam.laplace.gcv import prediction_error
from bayes_nbgam.laplace.mode import mode_at
from bayes_nbgam.laplace.record import Settings
from bayes_nbgam.laplace.starts import off_plateau
from bayes_nbgam.laplace.working import WorkingCriterion

PRIORS = {
    "z": bn.Prior("StudentT", nu=3, mu=0, sigma=0.1),
    "s(x)": bn.Prior("HalfNormal", sigma=0.3),
    "theta": bn.Prior("Gamma", alpha=3, beta=1),
}
MODELS = {
    "nb": ("y ~ g + s(x) + s(z)", {}),
    "weighted tensor": ("y ~ te(x, z)", {"family": bn.nb(link="sqrt"), "weights": "w"}),
    "linked and selected": ("y ~ g + s(x, by=g, id=1, k=5)", {"select": True}),
    "gaussian": ("positive ~ s(x) + s(z)", {"family": "gaussian"}),
    "gamma": ("positive ~ s(x) + s(z)", {"family": bn.gamma(link="log"), "weights": "w"}),
    "negbin": ("y ~ s(x) + s(z)", {"family": bn.negbin(4)}),
    "poisson": ("y ~ te(x, z)", {"family": "poisson"}),
    "cloglog": ("binary ~ s(x) + s(z)", {"family": bn.binomial(link="cloglog")}),
    "zinb": (["inflated ~ s(x)", "theta ~ s(z, k=4)", "zero ~ s(z, k=5)"], {"family": "zinb"}),
    "nonlinear": ("y ~ s(x) + Exp(z)", {"family": bn.negbin(4)}),
    "nested smooth": ("y ~ -1 + Mult(g, s(x, k=6)) + z", {}),
    "priors": ("y ~ z + s(x)", {"priors": PRIORS}),
    "random tail": ("y ~ s(x) + s(many, bs='re')", {"family": bn.negbin(4)}),
    "correlated corner": ("y ~ s(x) + (x + z | some)", {}),
    "correlated tail": ("positive ~ s(z) + (x | many)", {"family": bn.gamma(link="log")}),
    "sparse tail": (
        ["inflated ~ s(z) + (x | many) + ou(x | g)", "zero ~ (1 | some)"],
        {"family": "zinb"},
    ),
    "scaled sparse tail": ("positive ~ s(z) + ou(x)", {"family": "gaussian"}),
    "curves tail": ("y ~ s(z) + s(x, some, bs='fs', k=4)", {}),
    "shapes": ("y ~ s(x, bs='cv') + s(z, bs='mpi')", {"family": bn.negbin(4)}),
    "convex": ("y ~ s(z, bs='cx') + s(x)", {"family": bn.negbin(4)}),
    "shape and tail": ("y ~ s(z, bs='micx') + s(x) + (1 | many)", {}),
    "adaptive": ("y ~ s(x, z, bs='ad', k=5, m=2)", {"family": bn.negbin(4)}),
    "deviations and tail": (
        "positive ~ s(g, x, bs='sz', k=4) + (1 | many)",
        {"family": "gaussian"},
    ),
    "zinb1": (["inflated ~ s(x)", "zero ~ s(z, k=5)"], {"family": "zinb1"}),
    "tweedie": ("I(positive * (inflated > 0)) ~ s(x) + s(z)", {"family": bn.tweedie(1.4)}),
    "beta": ("I(positive / (5 + positive)) ~ s(x) + s(z)", {"family": "betar"}),
    "modelled scale": (["positive ~ s(x)", "scale ~ s(z, k=5)"], {"family": "gaussian"}),
    "scaled shape": ("positive ~ s(z, bs='mpi') + s(x)", {"family": bn.gamma(link="log")}),
}
BY_ERROR = ["gaussian", "gamma", "negbin", "poisson", "cloglog", "nonlinear", "random tail"]
# In "shapes" UBRE takes an sp to zero, where rounding in the edf swamps a difference of 1e-4.
BY_ERROR += ["convex", "scaled shape", "adaptive"]
CASES = [(name, method) for name in MODELS for method in ("REML", "ML")]
CASES += [(name, "GCV.Cp") for name in BY_ERROR]


def away_from_the_minimum(rows, name, method):
    formula, options = MODELS[name]
    spec = bn.Model(formula, rows, **options)._spec
    settings = Settings(method, np.full(spec.design.width, np.nan), tolerance=1e-2, explore=False)
    estimate = solve(spec.problem(), spec.fixed, settings)
    problem = solved(spec.problem(), estimate)
    state = mode_at(problem, estimate.x, estimate.beta, 1e-2, settings.max_iter).state
    x = off_plateau(problem, state, estimate.x) + 0.3 * estimate.varied
    mode = mode_at(problem, x, estimate.beta, 1e-9, settings.max_iter)
    if method == "GCV.Cp":
        criterion = prediction_error(problem, x, mode, 1.3, 100)
    else:
        criterion = marginal_of(problem, method, 1.3)
    varied = np.flatnonzero(estimate.varied[: -1 if method == "GCV.Cp" else None])
    return criterion, criterion.at(x, mode), varied


@pytest.mark.parametrize(("name", "method"), CASES)
def test_the_gradient_is_the_slope_of_the_criterion(rows, name, method):
    criterion, point, varied = away_from_the_minimum(rows, name, method)
    for j in varied:
        step = 1e-4 * np.eye(len(point.x))[j]
        up, down = (criterion(point.x + side, point, 1e-9) for side in (step, -step))
        assert point.gradient[j] == pytest.approx((up.value - down.value) / 2e-4, 1e-5, 1e-6)


@pytest.mark.parametrize(
    ("name", "method"),
    [("nb", "REML"), ("nb", "ML"), ("priors", "REML"), ("gamma", "GCV.Cp"), ("curves tail", "ML")],
)
def test_the_working_model_touches_the_criterion(rows, name, method):
    criterion, point, _ = away_from_the_minimum(rows, name, method)
    copy = WorkingCriterion(criterion, point)(point.x, None, 1e-9)
    assert copy.value == pytest.approx(point.value, abs=1e-7)
    np.testing.assert_allclose(copy.gradient[:-1], point.gradient[:-1], atol=1e-7)


@pytest.mark.parametrize("name", ["random tail", "curves tail"])
def test_the_tail_cases_have_a_tail(rows, name):
    formula, options = MODELS[name]
    assert bn.Model(formula, rows, **options)._spec.design.groups[0] > 0
