"""A criterion on the quadratic model of the likelihood, which needs no pass over the rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design import Precision
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.laplace.mode import NO_DAMPING, Mode
from bayes_nbgam.laplace.outer import LONGEST, PATIENCE, Bounds, Point, minimise
from bayes_nbgam.laplace.problem import Problem, State


class SmoothnessCriterion(Protocol):
    """A criterion for the smoothing parameters."""

    @property
    def problem(self) -> Problem: ...

    def __call__(self, x: Vector, near: Point, tolerance: float) -> Point | None: ...

    def within(self, steps: int) -> Self:
        """Allow the search for each mode no more than this many steps."""

    def at_fixed_weights(self, x: Vector, mode: Mode) -> Point:
        """Evaluate as if the information did not depend on the coefficients or the dispersion."""


def working_mode(problem: Problem, around: State, old_penalty: Precision, x: Vector) -> Mode:
    """Minimise the quadratic model at `around`, with the penalty at x in place of its own."""
    penalty, information = problem.penalty(x), around.information
    precision, slope = penalty + problem.ridge_penalty, around.gradient - old_penalty @ around.beta
    inverse, damping = around._replace(precision=precision).damped_inverse(problem.free, 0.0)
    # Solving for the penalised coefficients, not for their change, keeps the digits of those that
    # a huge penalty holds near zero.
    base = np.where(penalty.diagonal > 0, 0.0, around.beta)
    beta = base - inverse @ (slope + information @ (base - around.beta))
    away = beta - around.beta
    value = around.value + away @ (slope + information @ away / 2)
    value += (penalty.quadratic(beta) - old_penalty.quadratic(around.beta)) / 2
    zeros = np.zeros(len(beta))
    state = around._replace(beta=beta, value=value, gradient=zeros, precision=precision)
    return Mode(state, inverse, zeros, 0.0, 0, damping <= NO_DAMPING)


@dataclass(frozen=True)
class WorkingCriterion:
    """`exact` on the working model at `centre`, where it has the same value and gradient."""

    exact: SmoothnessCriterion
    centre: Point

    @cached_property
    def _penalty(self) -> Precision:
        return self.exact.problem.penalty(self.centre.x)

    def __call__(self, x: Vector, near: Point | None, tolerance: float) -> Point | None:
        problem, centre = self.exact.problem, self.centre
        if not problem.allows(x):
            return None
        mode = working_mode(problem, centre.mode.state, self._penalty, x)
        point = self.exact.at_fixed_weights(x, mode)
        value = point.value + centre.weight_gradient @ (mode.beta - centre.mode.state.beta)
        gradient = point.gradient + centre.weight_gradient @ point.slopes
        valid = mode.converged and np.isfinite(value + gradient.sum())
        return point._replace(value=value, gradient=gradient) if valid else None


def working_optimum(
    exact: SmoothnessCriterion, limits: Bounds, tolerance: float, point: Point
) -> Vector | None:
    """Give the working model's best smoothing parameters, and a Newton step in the dispersion.

    With many rows the working model is nearly exact, so one such step does the work of several.
    """
    working = WorkingCriterion(exact, point)
    if (start := working(point.x, None, tolerance)) is None:
        return None
    held = limits.holding(point.x[DISPERSION])
    x = minimise(working, start, held, tolerance / 4, PATIENCE - 1).point.x.copy()
    if limits.varied[DISPERSION]:
        moved = np.clip(x - point.x, -1.0, 1.0)
        slope = point.gradient[DISPERSION] + point.hessian[DISPERSION] @ moved
        curvature = point.hessian[DISPERSION, DISPERSION]
        if abs(slope) >= curvature * LONGEST / 8:
            return None
        x[DISPERSION] -= slope / curvature
    return np.clip(x, *limits)
