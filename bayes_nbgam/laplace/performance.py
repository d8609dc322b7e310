"""Performance iteration (Gu 1992): smoothness is chosen afresh for each step's working model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.laplace.gcv import PredictionError
from bayes_nbgam.laplace.mode import mode_at
from bayes_nbgam.laplace.outer import Bounds, Minimum, Point, minimise
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.laplace.record import Settings
from bayes_nbgam.laplace.starts import off_plateau
from bayes_nbgam.laplace.support import UNSUPPORTED, Support
from bayes_nbgam.laplace.working import working_mode

# For this many steps the weights are still far off, so a straight term gets to bend again.
_EARLY = 4
_LEAST_SHARE = 1 / 16


class _Choice(NamedTuple):
    """What the working model at some coefficients chooses, and how far off that is, in SEs."""

    found: Minimum
    distance: float
    edf: float
    score: float


@dataclass(frozen=True)
class _Iteration:
    problem: Problem
    limits: Bounds
    settings: Settings

    @property
    def searches_theta(self) -> bool:
        return len(self.problem.design.family.theta_choices) == 2

    def choose(self, x: Vector, beta: Vector, early: bool) -> _Choice:
        """Minimise GCV, or UBRE for a known scale, on the working model at beta."""
        problem, zeros, t = self.problem, self.problem.no_penalty, x[DISPERSION]
        around = problem.objective(zeros, t, "expected")(beta)._replace(value=0.0)
        pearson = problem.goodness(beta, t).pearson / np.exp(problem.is_scaled * t)
        known = not (self.searches_theta or problem.is_scaled)
        error = PredictionError(problem, pearson, known, self.settings.gamma)

        def criterion(x: Vector, *_: object) -> Point:
            return error.at_fixed_weights(x, working_mode(problem, around, zeros, x))

        start = criterion(off_plateau(problem, around, x) if early else x)
        found = minimise(criterion, start, self.limits.holding(t), self.settings.tolerance, 100)
        x, mode = found.point.x, found.point.mode
        step = mode.beta - beta
        distance = float(np.sqrt(max(step @ (around.information @ step), 0.0)))
        return _Choice(found, distance, error.parts(x, mode)[1], error.score(x, mode))

    def step(self, x: Vector, beta: Vector, goal: Vector, share: float) -> Vector:
        """Move a share of the way, or less if the penalised likelihood at x would fall."""
        problem, step = self.problem, share * (goal - beta)
        objective = problem.objective_at(x)
        before = objective(beta)
        for _ in range(50):
            if objective(beta + step).value <= before.value + before.noise:
                return beta + step
            step /= 2
        return beta

    def unit_pearson(self, beta: Vector, edf: float) -> float:
        """Find the log theta in the family's range at which the Pearson scale is one."""
        low, high = (end[DISPERSION] for end in self.limits)

        def excess(t: float) -> float:
            return self.problem.goodness(beta, t).pearson - (self.problem.n_rows - edf)

        if excess(high) <= 0:
            return float(high)
        return float(low if excess(low) >= 0 else optimize.brentq(excess, low, high, xtol=1e-10))


def by_performance_iteration(
    problem: Problem, x: Vector, beta: Vector, limits: Bounds, settings: Settings
) -> tuple[Minimum, list[float]]:
    """Alternate between smoothness for the working model, the coefficients, and theta.

    The plain iteration can cycle, so steps are shortened when they turn back. Convergence is
    judged by the whole step, so that short steps cannot fake it.
    """
    loop, share, last = _Iteration(problem, limits, settings), 1.0, np.zeros(len(beta))
    iteration, change = 0, np.inf
    support, n_unsupported, stop = Support(problem, x[DISPERSION]), 0, "iteration limit"
    while change >= settings.tolerance and iteration < settings.max_iter:
        iteration += 1
        choice = loop.choose(x, beta, iteration <= _EARLY)
        point, t = choice.found.point, x[DISPERSION]
        step = point.mode.beta - beta
        pull = point.mode.state.information @ last
        if iteration > _EARLY:
            turned = step @ pull < -0.5 * (last @ pull)
            share = max(share / 2, _LEAST_SHARE) if turned else min(1.0, 1.25 * share)
        x, last = point.x.copy(), step
        beta = loop.step(x, beta, point.mode.beta, share)
        if loop.searches_theta:
            x[DISPERSION] = loop.unit_pearson(beta, choice.edf)
        change = max(choice.distance, abs(x[DISPERSION] - t))
        settings.watch("performance iteration", beta, x[DISPERSION])
        if change < point.blur:
            change = 0.0
        elif support.is_lacking(point) and (n_unsupported := n_unsupported + 1) > support.allowance:
            stop = UNSUPPORTED
            break
    reason = choice.found.reason if change < settings.tolerance else stop
    remaining = np.maximum(choice.found.remaining, limits.varied * change)
    final = point._replace(
        x=x, mode=mode_at(problem, x, beta, settings.tolerance, settings.max_iter)
    )
    return Minimum(final, iteration, remaining, reason), [choice.score]
