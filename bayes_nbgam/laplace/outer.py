"""Newton's method for the hyperparameters, with exact gradients and an approximate Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING, hyperparameters
from bayes_nbgam.laplace.mode import Mode

LONGEST = 5.0
_DIFFERENCE = 1e-4
# Past this many steps, the working Hessian is not good enough, and differences replace it.
PATIENCE = 20
# A longer step says little of the curvature at its end.
_SECANT_REACH = 0.7

EDGE = "the estimate is at the edge of the valid parameters"


class Point(NamedTuple):
    """A criterion at x. `slopes` is d beta / dx; `noise` bounds the error of `value`.

    `weight_gradient` is the criterion's derivative in the coefficients, through the weights alone.
    A scaled gradient under `blur` cannot be told from zero. `differenced` has the costly part of
    the Hessian, and the x at which it was taken, for points close by to borrow. `mixed` is the
    derivative in x of the coefficients' gradient. A Hessian that `is_rough` gains from secants.
    """

    x: Vector
    value: float
    noise: float
    gradient: Vector
    hessian: Matrix
    mode: Mode
    slopes: Matrix
    weight_gradient: Vector
    blur: float = 0.0
    differenced: tuple[Vector, Matrix] | None = None
    mixed: Matrix | None = None
    is_rough: bool = False


type Criterion = Callable[[Vector, Point, float], Point | None]
"""Evaluate at x, starting from a nearby point, with this inner tolerance. None means failure."""


class Minimum(NamedTuple):
    """Where the search stopped, and the scaled gradient of each parameter that could still move.

    `first` is the minimum that was reached first, if it was left for a lower one.
    """

    point: Point
    iterations: int
    remaining: Vector
    reason: str
    first: Point | None = None

    @property
    def minima(self) -> list[Point]:
        """The first minimum, if it was left, and the one that is kept."""
        return [self.first, self.point] if self.first else [self.point]


class Bounds(NamedTuple):
    """Bounds on x. A hyperparameter whose two bounds are equal stays fixed."""

    lower: Vector
    upper: Vector

    @property
    def varied(self) -> Vector:
        """The mask of the hyperparameters that may move."""
        return self.lower < self.upper

    def holding(self, t: float) -> "Bounds":
        """Fix the log dispersion."""
        return Bounds(*(hyperparameters(end[SMOOTHING], t) for end in self))


def differenced_hessian(
    criterion: Criterion, point: Point, varied: Vector, tolerance: float
) -> Matrix:
    """Differentiate the exact gradient, by forward differences or else backward ones."""
    hessian = point.hessian.copy()
    for j in np.flatnonzero(varied):
        for length in (_DIFFERENCE, -_DIFFERENCE):
            moved = criterion(point.x + length * np.eye(len(point.x))[j], point, tolerance / 100)
            if moved is not None:
                hessian[:, j] = (moved.gradient - point.gradient) / length
                break
    return (hessian + hessian.T) / 2


def _newton_step(gradient: Vector, hessian: Matrix, active: Vector) -> Vector:
    """Step downhill along each eigenvector, whatever the sign of its curvature."""
    values, vectors = np.linalg.eigh(hessian[np.ix_(active, active)])
    values = np.maximum(np.abs(values), 1e-14 * np.abs(values).max() + 1e-300)
    longest = LONGEST / np.abs(vectors).max(axis=0)
    step = np.zeros(len(gradient))
    step[active] = vectors @ np.clip(-(gradient[active] @ vectors) / values, -longest, longest)
    return step / max(1.0, np.abs(step).max() / LONGEST)


def _extrapolated(step: Vector, last: Vector, point: Point) -> Vector:
    """Lengthen the step along an asymptote.

    Where a parameter's best value is infinite, the criterion falls as exp(-x), and every Newton
    step has length one.
    """
    curvature = point.hessian.diagonal()
    falls_as_exp = np.abs(point.gradient + curvature) < 0.15 * curvature
    steady = (np.abs(step - 1) < 0.15) & falls_as_exp & (last > 0.8)
    return np.where(steady, LONGEST, step)


def _learnt(missing: Matrix, old: Point, new: Point) -> Matrix:
    """Update what the approximate Hessian lacks, by Powell's symmetric secant formula.

    With few rows for each effect, the weights move enough to make Newton's steps too short.
    """
    step = new.x - old.x
    if not 1e-9 < np.abs(step).max() < _SECANT_REACH:
        return 0 * missing
    rest = new.gradient - old.gradient - ((old.hessian + new.hessian) / 2 + missing) @ step
    weights = np.abs(new.hessian.diagonal()) * step
    weights /= weights @ step + 1e-300
    both = np.outer(rest, weights)
    return missing + both + both.T - (rest @ step) * np.outer(weights, weights)


def _attempt(criterion: Criterion, point: Point, x: Vector, tolerance: float) -> Point | None:
    gain = abs(float(point.gradient @ (x - point.x)))
    trial = criterion(x, point, max(tolerance, min(gain / 100, 0.1)))
    return trial if trial and trial.value <= point.value + point.noise + trial.noise else None


def _line_search(
    criterion: Criterion, point: Point, step: Vector, limits: Bounds, tolerance: float
) -> Point | None:
    length = 1.0
    while length > 1e-9:
        x = np.clip(point.x + length * step, *limits)
        if trial := _attempt(criterion, point, x, tolerance):
            return trial
        length /= 2 if length > 0.2 else 4
    return None


def minimise(
    criterion: Criterion,
    point: Point,
    limits: Bounds,
    tolerance: float,
    max_iter: int,
    watch: Callable[[Vector, float], None] | None = None,
    propose: Callable[[Point], Vector | None] | None = None,
    max_failures: float = np.inf,
) -> Minimum:
    """Minimise within the bounds, by Newton's method on the parameters that are not held at one.

    The points of `propose` are tried ahead of Newton's, until one of them fails. The search gives
    up once the criterion has failed `max_failures` times.
    """
    varied, last, exact = limits.varied, np.zeros(len(point.x)), False
    iteration, failures, missing = 0, 0, np.zeros_like(point.hessian)

    def counted(x: Vector, near: Point, tolerance: float) -> Point | None:
        nonlocal failures
        trial = criterion(x, near, tolerance) if failures < max_failures else None
        failures += trial is None
        return trial

    while True:
        held = np.where(point.gradient > 0, point.x <= limits.lower, point.x >= limits.upper)
        curvature = np.abs(point.hessian.diagonal())
        remaining = ~held * np.abs(point.gradient) / np.sqrt(np.maximum(curvature, 1.0))
        goal = max(tolerance, point.blur)
        if remaining.max() < goal:
            if point.mode.decrement < goal**2:
                return Minimum(point, iteration, remaining, "converged")
            refined = counted(point.x, point, tolerance)
            if refined is None or refined.mode.iterations == 0:
                return Minimum(refined or point, iteration, remaining, "converged")
            point = refined
            continue
        if iteration >= max_iter:
            return Minimum(point, iteration, remaining, "iteration limit")
        if failures >= max_failures:
            return Minimum(point, iteration, remaining, EDGE)
        active = varied & ~held & ((remaining >= goal) | (curvature > 100 * goal))
        exact = exact or iteration >= PATIENCE
        trial = None
        if propose and iteration < PATIENCE / 2 and (x := propose(point)) is not None:
            trial = _attempt(counted, point, x, tolerance)
            propose = propose if trial else None
        if trial is None:
            hessian = point.hessian + missing
            if exact:
                hessian = differenced_hessian(counted, point, active, tolerance)
            step = _extrapolated(_newton_step(point.gradient, hessian, active), last, point)
            trial = _line_search(counted, point, step, limits, tolerance)
        if trial is None and exact and failures < max_failures:
            return Minimum(point, iteration, remaining, "no step improves the criterion")
        if trial is None:
            exact, point = True, counted(point.x, point, tolerance) or point
            continue
        if trial.is_rough:
            missing = _learnt(missing, point, trial)
        last, point, iteration = trial.x - point.x, trial, iteration + 1
        if watch:
            watch(point.mode.beta, point.x[DISPERSION])
