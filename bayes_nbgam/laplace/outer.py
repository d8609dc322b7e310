"""Newton's method for the hyperparameters, with exact gradients and an approximate Hessian."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector, times
from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING, hyperparameters
from bayes_nbgam.laplace.mode import Mode
from bayes_nbgam.laplace.roots import Root, path_in_roots

LONGEST = 5.0
_DIFFERENCE = 1e-4
# Past this many steps, the working Hessian is not good enough, and differences replace it.
PATIENCE = 20
# A longer step says little of the curvature at its end.
_SECANT_REACH = 0.7
# The gain that may be left along an asymptote, and the scaled gradient from which roots serve best.
_LITTLE_LEFT, _NEAR = 0.1, 3.0
# Far from its minimum, a criterion of many effects is nearly straight, and Newton overshoots.
_LONGEST_FAR = 1.5
# A trial that is worse by less than this may have only just missed a ridge.
_RIDGE = 1.0
# On a ridge that is flat to rounding, this many steps gain nothing, and this scaled gradient stays.
_STALLED_STEPS, _STALLED = 5, 1e-3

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


def newton_step(gradient: Matrix, hessian: Matrix) -> Matrix:
    """Step downhill along each eigenvector, whatever the sign of its curvature."""
    values, vectors = np.linalg.eigh(hessian)
    values = np.maximum(np.abs(values), 1e-14 * np.abs(values).max(-1, keepdims=True) + 1e-300)
    longest = LONGEST / np.abs(vectors).max(axis=-2)
    step = times(vectors, np.clip(-times(vectors.mT, gradient) / values, -longest, longest))
    return step / np.maximum(1.0, np.abs(step).max(-1, keepdims=True) / LONGEST)


def extrapolated(step: Matrix, last: Matrix, gradient: Matrix, hessian: Matrix) -> Matrix:
    """Lengthen the step along an asymptote.

    Where a parameter's best value is infinite, the criterion falls as exp(-x), and every Newton
    step has length one.
    """
    curvature = np.linalg.diagonal(hessian)
    falls_as_exp = np.abs(gradient + curvature) < 0.15 * curvature
    steady = (np.abs(step - 1) < 0.15) & falls_as_exp & (last > 0.8)
    return np.where(steady, LONGEST, step)


def progress_of(
    x: Matrix, gradient: Matrix, hessian: Matrix, limits: Bounds, goal: float
) -> tuple[Matrix, Matrix]:
    """Scale the gradient of each parameter that no bound holds, and mark those worth moving."""
    held = np.where(gradient > 0, x <= limits.lower, x >= limits.upper)
    curvature = np.abs(np.linalg.diagonal(hessian))
    remaining = ~held * np.abs(gradient) / np.sqrt(np.maximum(curvature, 1.0))
    return remaining, limits.varied & ~held & ((remaining >= goal) | (curvature > 100 * goal))


def _onwards(old: Point, new: Point, tolerance: float) -> Vector | None:
    """Give a long step in the direction of the last, if the slope along that fell as exp(-x).

    This finds the asymptotes that a rough Hessian hides, and those of several parameters at once.
    """
    last = new.x - old.x
    if not 0.1 < (length := np.abs(last).max()) < LONGEST / 2:
        return None
    direction = np.rint(last / length)
    before, after = -old.gradient @ direction, -new.gradient @ direction
    if not (tolerance < after < min(before, _LITTLE_LEFT)):
        return None
    return LONGEST * direction if abs(np.log(before / after) / length - 1) < 0.2 else None


def _straight(x: Vector, step: Vector, length: float) -> Vector:
    return x + length * step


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


def _attempt(
    criterion: Criterion, point: Point, x: Vector, tolerance: float, limits: Bounds | None = None
) -> Point | None:
    gain = abs(float(point.gradient @ (x - point.x)))
    trial = criterion(x, point, max(tolerance, min(gain / 100, 0.1)))
    if trial and limits and trial.is_rough and point.value < trial.value < point.value + _RIDGE:
        # A straight step leaves a curved ridge by a little, and a damped one from there returns.
        free, x = limits.varied & (x != point.x), x.copy()
        hessian = trial.hessian[np.ix_(free, free)] + np.eye(free.sum())
        x[free] += newton_step(trial.gradient[free], hessian) if free.any() else 0.0
        trial = criterion(np.clip(x, *limits), trial, max(tolerance, min(gain / 100, 0.1)))
    return trial if trial and trial.value <= point.value + point.noise + trial.noise else None


def _line_search(
    criterion: Criterion,
    point: Point,
    path: Callable[[float], Vector],
    limits: Bounds,
    tolerance: float,
    shortest: float = 1e-9,
) -> Point | None:
    length = 1.0
    while length > shortest:
        x = np.clip(path(length), *limits)
        if trial := _attempt(criterion, point, x, tolerance, limits if length > 0.2 else None):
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
    roots: tuple[Root, ...] = (),
    is_known: Callable[[Point], bool] | None = None,
) -> Minimum:
    """Minimise within the bounds, by Newton's method on the parameters that are not held at one.

    The points of `propose` are tried ahead of Newton's, until one of them fails. The search gives
    up once the criterion has failed `max_failures` times. Near the end, steps are straight in any
    `roots` whose parameters may all move. It stops early at a point that `is_known`.
    """
    varied, last, exact = limits.varied, np.zeros(len(point.x)), False
    iteration, failures, missing = 0, 0, np.zeros_like(point.hessian)
    values = [point.value]
    roots, leap = tuple(root for root in roots if varied[root.at].all()), None

    def counted(x: Vector, near: Point, tolerance: float) -> Point | None:
        nonlocal failures
        trial = criterion(x, near, tolerance) if failures < max_failures else None
        failures += trial is None
        return trial

    while True:
        goal = max(tolerance, point.blur)
        remaining, active = progress_of(point.x, point.gradient, point.hessian, limits, goal)
        if remaining.max() < goal:
            if point.mode.decrement < goal**2:
                return Minimum(point, iteration, remaining, "converged")
            refined = counted(point.x, point, tolerance)
            if refined is None or refined.mode.iterations == 0:
                return Minimum(refined or point, iteration, remaining, "converged")
            point = refined
            continue
        if is_known and is_known(point):
            return Minimum(point, iteration, remaining, "converged")
        gain = values[-1 - _STALLED_STEPS] - point.value if iteration >= _STALLED_STEPS else np.inf
        if point.differenced and gain < goal + point.noise and remaining.max() < _STALLED:
            return Minimum(point, iteration, remaining, "converged")
        if iteration >= max_iter:
            return Minimum(point, iteration, remaining, "iteration limit")
        if failures >= max_failures:
            return Minimum(point, iteration, remaining, EDGE)
        exact = exact or iteration >= PATIENCE
        trial = None
        if propose and iteration < PATIENCE / 2 and (x := propose(point)) is not None:
            trial = _attempt(counted, point, x, tolerance)
            propose = propose if trial else None
        if trial is None and leap is not None:
            trial = _attempt(counted, point, np.clip(point.x + leap, *limits), tolerance, limits)
        if trial is None:
            hessian = point.hessian + missing
            if exact:
                hessian = differenced_hessian(counted, point, active, tolerance)
            if roots and remaining.max() < _NEAR:
                path = path_in_roots(roots, point.x, point.gradient, hessian, active, newton_step)
                trial = _line_search(counted, point, path, limits, tolerance, 1e-2)
        if trial is None:
            step = np.zeros(len(point.x))
            step[active] = newton_step(point.gradient[active], hessian[np.ix_(active, active)])
            if point.differenced and remaining.max() > _NEAR:
                step /= max(1.0, np.abs(step).max() / _LONGEST_FAR)
            path = partial(
                _straight, point.x, extrapolated(step, last, point.gradient, point.hessian)
            )
            trial = _line_search(counted, point, path, limits, tolerance)
        if trial is None and exact and failures < max_failures:
            return Minimum(point, iteration, remaining, "no step improves the criterion")
        if trial is None:
            leap = None
            exact, point = True, counted(point.x, point, tolerance) or point
            continue
        if trial.is_rough:
            missing, leap = _learnt(missing, point, trial), _onwards(point, trial, goal)
        last, point, iteration = trial.x - point.x, trial, iteration + 1
        values.append(point.value)
        if watch:
            watch(point.mode.beta, point.x[DISPERSION])
