"""Counts that cannot support a model cost about as much as counts that can."""

import numpy as np
import pandas as pd
import pytest

import bayes_nbgam as bn
from bayes_nbgam.laplace.engine import solved
from bayes_nbgam.laplace.mode import mode_at, settled

CURVES = "y ~ g + s(x, by=g)"


def counts(n, seed=0, theta=3):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(n), "g": rng.integers(7, size=n).astype(str)})
    mean = np.exp(1 + np.sin(5 * data["x"]))
    return data.assign(y=rng.negative_binomial(theta, theta / (theta + mean)))


@pytest.mark.parametrize(
    ("n", "events", "family", "method"),
    [
        (40_000, 1, "nb", "REML"),
        (2000, 3, "nb", "ML"),
        (2000, 1, "zinb", "REML"),
        (2000, 1, "quasipoisson", "REML"),
        (2000, 3, "poisson", "GCV.Cp"),
        (2000, 1, "poisson", "perf"),
    ],
)
def test_a_few_events_end_in_a_warning_after_the_usual_work(n, events, family, method, counted):
    data = counts(n)
    sparse = data.assign(y=3 * (data.index < events))
    with pytest.warns(bn.ModelWarning) as caught:
        fit, passes = counted(bn.Model(CURVES, sparse, family=family), method=method)
    assert any("cannot support the curve" in str(item.message) for item in caught)
    assert not fit.converged
    assert passes < 60


def test_a_curve_over_a_run_of_zeros_still_converges():
    data = counts(1000).assign(y=lambda d: d["y"] * (d["x"] > 0.5))
    with pytest.warns(bn.BoundaryWarning, match="cannot support the curve"):
        assert bn.Model(CURVES, data).fit().converged


@pytest.mark.filterwarnings("ignore::bayes_nbgam.BoundaryWarning")
@pytest.mark.parametrize("seed", range(6))
def test_a_zero_part_that_is_not_needed_leaves_the_curve_alone(seed, counted):
    data = counts(400, seed, theta=1)
    fit, passes = counted(bn.Model("y ~ s(x)", data, family="zinb"))
    plain = bn.Model("y ~ s(x)", data).fit()
    assert fit.converged
    assert passes < 300
    assert fit.loglik > plain.loglik - 0.1
    band = plain.predict(data)
    assert fit.fitted.between(band["lower"], band["upper"]).all()
    assert "REML maximises" in str(fit.summary())


def test_reml_integrates_over_a_zero_part_that_is_well_determined():
    data = counts(1000).assign(y=lambda d: d["y"] * (d.index % 3 > 0))
    assert "REML maximises" not in str(bn.Model("y ~ s(x)", data, family="zinb").fit().summary())


def test_a_start_far_out_on_a_plateau_does_not_spring_back():
    data = counts(300).assign(y=lambda d: d["y"] * (d["g"] != "3"))
    with pytest.warns(bn.BoundaryWarning, match="No finite estimate"):
        fit = bn.Model("y ~ g + s(x)", data).fit()
    problem = solved(fit._spec.problem(), estimate := fit._fitted.estimate)
    far = estimate.beta + problem.design.to_working(-60.0 * (problem.design.names == "g[3]"))
    objective, rough = problem.objective_at(estimate.x), mode_at(problem, estimate.x, far, 0.1, 50)
    assert objective(rough.beta).value > rough.value + 1
    mode = settled(problem, objective, rough, 50)
    assert objective(mode.beta).value == pytest.approx(mode.value, abs=1e-3)
