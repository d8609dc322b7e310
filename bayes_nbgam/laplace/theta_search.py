"""UBRE and GCV at one theta, and the search for the theta with the lowest AIC."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import optimize

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING, hyperparameters
from bayes_nbgam.laplace import sums
from bayes_nbgam.laplace.descent import descend
from bayes_nbgam.laplace.gcv import prediction_error
from bayes_nbgam.laplace.mode import mode_at
from bayes_nbgam.laplace.outer import Bounds, Minimum
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.laplace.record import Settings
from bayes_nbgam.laplace.starts import off_plateau

# In log theta: the grid's widest step, and how closely the best value is found.
_SPACING, _PRECISION = 0.6, 2e-3
_TRIAL_TOLERANCE = 1e-4


def by_prediction_error(
    problem: Problem, x: Vector, beta: Vector, limits: Bounds, settings: Settings
) -> tuple[Minimum, list[float]]:
    """Minimise UBRE or GCV at the dispersion in x, and give the scores of the minima."""
    mode = mode_at(problem, x, beta, settings.tolerance, settings.max_iter)
    criterion = prediction_error(problem, x, mode, settings.gamma, settings.max_iter)
    found = descend(criterion, criterion.at(x, mode), limits.holding(x[DISPERSION]), settings)
    return found, [criterion.score(point.x, point.mode) for point in found.minima]


def _aic(problem: Problem, x: Vector, beta: Vector) -> float:
    """Give the AIC, with the edf from the expected information."""
    penalty = problem.penalty(x)
    data = problem.passes.total(partial(sums.quadratic, beta, x[DISPERSION], "expected"))
    inverse = problem.state(beta, penalty, data).inverse(problem.free)
    return 2 * (problem.edf(penalty, inverse) - data.loglik)


def by_aic(
    problem: Problem, x: Vector, beta: Vector, limits: Bounds, settings: Settings
) -> tuple[Minimum, list[float]]:
    """Choose theta by the lowest AIC: from a list, or by a grid and then Brent's method in a range.

    Brent's method is golden section, with parabolic steps where those help.
    """
    choices = np.sort(np.log(problem.design.family.theta_choices))
    rough = replace(settings, tolerance=max(settings.tolerance, _TRIAL_TOLERANCE), explore=False)
    trials: dict[float, tuple[float, Minimum]] = {}

    def aic(t: float) -> float:
        rho, start = x[SMOOTHING], beta
        if trials:
            near = trials[min(trials, key=lambda old: abs(old - t))][1].point
            # A long way off, a curve that was straight could bend again, but not from its plateau.
            far = abs(near.x[DISPERSION] - t) > 0.1
            rho = (off_plateau(problem, near.mode.state, near.x) if far else near.x)[SMOOTHING]
            start = near.mode.beta
        found, _ = by_prediction_error(problem, hyperparameters(rho, t), start, limits, rough)
        trials[t] = (_aic(problem, found.point.x, found.point.mode.beta), found)
        return trials[t][0]

    size = max(3, 1 + int(np.ceil((choices[-1] - choices[0]) / _SPACING)))
    grid = choices if len(choices) > 2 else np.linspace(choices[0], choices[1], size)
    best = int(np.argmin([aic(t) for t in grid]))
    if len(choices) == 2:
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, size - 1)]
        optimize.minimize_scalar(aic, bounds=bounds, options={"xatol": _PRECISION})
    point = min(trials.values(), key=lambda trial: trial[0])[1].point
    return by_prediction_error(problem, point.x, point.mode.beta, limits, settings)
