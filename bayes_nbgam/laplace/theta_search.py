"""The two searches for theta that go with GCV: performance iteration, and the lowest AIC."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.laplace import sums
from bayes_nbgam.laplace.gcv import WorkingError, prediction_error
from bayes_nbgam.laplace.mode import Mode, damped_inverse, find_mode
from bayes_nbgam.laplace.outer import Minimum, minimise
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.laplace.record import Settings

_GRID = 10
_GOLDEN = (np.sqrt(5) - 1) / 2


def _held(limits: Matrix, t: float) -> Matrix:
    return np.column_stack([limits[:, :-1], [t, t]])


def _mode_at(problem: Problem, x: Vector, beta: Vector, settings: Settings) -> Mode:
    objective = problem.objective(problem.precisions(x).sum(axis=0), x[-1])
    return find_mode(
        objective, objective(beta), problem.free, settings.tolerance, settings.max_iter
    )


def by_prediction_error(
    problem: Problem, x: Vector, beta: Vector, limits: Matrix, settings: Settings
) -> tuple[Minimum, float]:
    """Minimise UBRE or GCV at the dispersion in x, and give the score."""
    mode = _mode_at(problem, x, beta, settings)
    criterion = prediction_error(problem, x, mode, settings.gamma, settings.max_iter)
    steps, watch = settings.max_iter * mode.converged, partial(settings.watch, "smoothness")
    found = minimise(
        criterion, criterion.at(x, mode), _held(limits, x[-1]), settings.tolerance, steps, watch
    )
    return found, criterion.score(found.point.x, found.point.mode)


def _fisher_edf(problem: Problem, x: Vector, beta: Vector) -> float:
    penalty = problem.precisions(x).sum(axis=0)
    inverse, _ = damped_inverse(
        problem.objective(penalty, x[-1], "expected")(beta), problem.free, 0.0
    )
    return float(problem.free.sum() - penalty @ inverse.diagonal())


def by_aic(
    problem: Problem, x: Vector, beta: Vector, limits: Matrix, settings: Settings
) -> tuple[Minimum, float]:
    """Choose theta by the lowest AIC: from a list, or by a grid and golden section in a range."""
    choices, first = np.log(problem.design.family.theta_choices), x[:-1]
    trials: dict[float, tuple[float, Minimum, float]] = {}

    def aic(t: float) -> float:
        nonlocal x, beta
        # A curve that was straight at the last theta lies on a plateau, and could not bend again.
        rho = np.minimum(x[:-1], first + 6)
        found, score = by_prediction_error(problem, np.append(rho, t), beta, limits, settings)
        x, beta = found.point.x, found.point.mode.beta
        loglik = problem.passes.total(partial(sums.log_likelihood, beta, t))
        trials[t] = (2 * _fisher_edf(problem, x, beta) - 2 * loglik, found, score)
        return trials[t][0]

    grid = np.sort(choices) if len(choices) > 2 else np.linspace(choices[0], choices[1], _GRID)
    best = int(np.argmin([aic(t) for t in grid]))
    if len(choices) == 2:
        x, beta = trials[grid[best]][1].point.x, trials[grid[best]][1].point.mode.beta
        _golden_section(aic, grid[max(best - 1, 0)], grid[min(best + 1, _GRID - 1)])
    return min(trials.values(), key=lambda trial: trial[0])[1:]


def _golden_section(function: Callable[[float], float], low: float, high: float) -> None:
    left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    at_left, at_right = function(left), function(right)
    while high - low > 1e-3:
        if at_left < at_right:
            high, right, at_right = right, left, at_left
            at_left = function(left := high - _GOLDEN * (high - low))
        else:
            low, left, at_left = left, right, at_right
            at_right = function(right := low + _GOLDEN * (high - low))


def _unit_pearson(problem: Problem, beta: Vector, edf: float) -> float:
    """Find the log theta in the family's range at which the Pearson scale is one."""
    low, high = np.log(problem.design.family.theta_choices)

    def excess(t: float) -> float:
        return problem.goodness(beta, t).pearson - (problem.n_rows - edf)

    if excess(high) <= 0:
        return float(high)
    return float(low if excess(low) >= 0 else optimize.brentq(excess, low, high, xtol=1e-10))


def by_performance_iteration(
    problem: Problem, x: Vector, beta: Vector, limits: Matrix, settings: Settings
) -> tuple[Minimum, float]:
    """Choose smoothness for the working model of each IRLS step (Gu 1992), then theta.

    The plain iteration can cycle. So when the steps stop shrinking, the smoothing parameters move
    only part of the way, and that part keeps falling until they settle.
    """
    searching, first = len(problem.design.family.theta_choices) == 2, x[:-1]
    known, share, changes = not (searching or problem.is_scaled), 1.0, [np.inf] * 3
    for iteration in range(1, settings.max_iter + 1):
        around = problem.objective(np.zeros(len(beta)), x[-1], "expected")(beta)
        pearson = problem.goodness(beta, x[-1]).pearson / np.exp(problem.is_scaled * x[-1])
        working = WorkingError(problem, pearson, known, settings.gamma, around=around)
        begin = np.append(np.minimum(x[:-1], first + 6), x[-1]) if iteration < 5 else x
        point = working.at(begin, working.mode(begin, None, settings.tolerance))
        found = minimise(working, point, _held(limits, x[-1]), settings.tolerance, 100)
        moved = x + share * (found.point.x - x)
        mode = working.mode(moved, None, settings.tolerance)
        objective, step = (
            problem.objective(problem.precisions(moved).sum(axis=0), x[-1]),
            mode.beta - beta,
        )
        change = float(np.sqrt(max(step @ (mode.state.hessian @ step), 0.0)))
        before = objective(beta)
        while objective(beta + step).value > before.value + before.noise:
            step /= 2
        beta = beta + step
        if searching:
            moved[-1] = _unit_pearson(problem, beta, working.parts(moved, mode)[1])
        change, x = max(change, abs(moved[-1] - x[-1])), moved
        settings.watch("performance iteration", beta, x[-1])
        if change < settings.tolerance:
            break
        if iteration > 8 and change > 0.8 * changes[-2]:
            share /= 2
        changes.append(change)
    reason = "converged" if change < settings.tolerance else "iteration limit"
    final = _mode_at(problem, x, beta, settings)
    remaining = (limits[0] < limits[1]) * change
    return Minimum(
        found.point._replace(x=x, mode=final), iteration, remaining, reason
    ), working.score(x, mode)
