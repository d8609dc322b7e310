"""Intervals for a hyperparameter near the edge of its range, from the criterion's profile.

There the criterion is flat in the logarithm, so a Wald interval runs from zero to infinity.
Positions on a profile are -u / 2, for u a penalty's log precision or that of the dispersion, such
as log theta: up to a constant, the log of a standard deviation. For a parameter of dependence, u
is its logit psi.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate, optimize

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import serial_blas
from bayes_nbgam.design.hyperparameters import DISPERSION, hyperparameters
from bayes_nbgam.inference.covariance import Inference
from bayes_nbgam.inference.reordering import with_plain_correlation
from bayes_nbgam.laplace.engine import criterion_of, full_criterion, hyper_limits, point_of, solved
from bayes_nbgam.laplace.fixed_effects import FullMarginal
from bayes_nbgam.laplace.marginal import Marginal
from bayes_nbgam.laplace.outer import Bounds, Point, minimise
from bayes_nbgam.laplace.record import LAPLACE, Estimate
from bayes_nbgam.laplace.support import Support, n_events
from bayes_nbgam.specification import Specification

type Trace = Matrix
"""One side of a profile, outwards from the estimate: rows of position, rise and slope.

A last position of infinity says that the profile has levelled off.
"""

_TOLERANCE = 5e-3
# A step aims to add this much to the root of twice the rise.
_STRIDE = 0.6
# This far below its shoulder, a variance is as good as zero; this far above, as good as infinite.
_BELOW, _ABOVE = 4.0, 10.0
# Past this logit a correlation has little room left; this share of its limit is as good as there.
_LOGIT_SHOULDER, _LOGIT_END = 4.0, 0.7
_MOST_TRIALS = 80
# Newton steps for one mode, and for one side of a profile for each hyperparameter.
_MOST_STEPS, _ALLOWANCE = 15, 50
_FEWEST_EVENTS = 10


@dataclass
class _InPrecisions:
    """A criterion in u, for x = shear @ u, so that holding a variance leaves the scale free.

    It fails once its `steps` are spent, as they are where a predictor runs off to infinity.
    """

    criterion: Marginal | FullMarginal
    shear: Matrix
    steps: int = 0

    def of(self, point: Point) -> Point:
        return point._replace(
            x=np.linalg.solve(self.shear, point.x),
            gradient=point.gradient @ self.shear,
            hessian=self.shear.T @ point.hessian @ self.shear,
        )

    def __call__(self, u: Vector, near: Point, tolerance: float) -> Point | None:
        if self.steps <= 0:
            return None
        point = self.criterion(self.shear @ u, near._replace(x=self.shear @ near.x), tolerance)
        # Beyond a prior's support it fails at once.
        lost = 1 if self.criterion.problem.hyper_prior else _MOST_STEPS
        self.steps -= 1 + point.mode.iterations if point else lost
        return point and self.of(point)._replace(x=u)


def _shoulders(spec: Specification, inference: Inference) -> Vector:
    """Give the u past which each hyperparameter has little effect.

    There a penalty leaves at most one degree of freedom, and 1 / theta is about its standard error.
    """
    diagonals = spec.penalties.links.T @ spec.penalties.diagonals
    variances = np.divide(1, diagonals, out=np.zeros_like(diagonals), where=diagonals > 0)
    precisions = variances @ np.abs(inference.information.diagonal())
    precisions[spec.penalties.psi] = np.inf
    theta = np.inf if spec.design.family.is_scaled else np.sqrt(inference.squared_means / 2)
    return np.log(np.maximum(hyperparameters(precisions, theta), 1e-300))


def _next_step(root: float, slope: float) -> float:
    """Choose a step as if the root of twice the rise were a power of the standard deviation."""
    if root**2 / 2 < _TOLERANCE:
        return 2.0 if root < 0.03 else 1.0
    return float(min(1.0, np.log1p(_STRIDE / root) * root**2 / max(slope, 1e-12)))


class HyperProfile:
    """A marginal likelihood with one hyperparameter held, and the others at their best.

    With `pair`, that parameter stands for the plain correlation where it had the partial one.
    """

    def __init__(
        self, spec: Specification, estimate: Estimate, inference: Inference, pair: int | None = None
    ) -> None:
        problem = solved(spec.problem(), estimate)
        if pair is not None:
            penalties, x = with_plain_correlation(problem.penalties, estimate.x, pair)
            problem, estimate = replace(problem, penalties=penalties), replace(estimate, x=x)
        self._varied, self._shoulders = estimate.varied, _shoulders(spec, inference)
        marginal: Marginal | FullMarginal = (plain := criterion_of(problem, estimate))
        with serial_blas(spec.design.dense_width):
            if estimate.method == LAPLACE and spec.penalties.labels:
                marginal, best = full_criterion(problem, estimate)
                self._varied = marginal.joined(self._varied, ~marginal.lost)
                self._shoulders = marginal.joined(self._shoulders, np.inf)
            else:
                best = point_of(plain, estimate)
        shear = np.eye(len(best.x))
        shear[: spec.penalties.n_variances, DISPERSION] = problem.is_scaled
        self._is_turned = inference.poisson_side < 0
        shear[DISPERSION, DISPERSION] = -1 if self._is_turned else 1
        self._problem, self._criterion = problem, _InPrecisions(marginal.within(_MOST_STEPS), shear)
        self._is_logit = np.zeros(len(best.x), dtype=bool)
        self._is_logit[spec.penalties.psi] = True
        self._best = self._criterion.of(best)
        is_hopeless = n_events(problem) < _FEWEST_EVENTS < problem.n_rows / 2
        is_hopeless |= Support(problem, estimate.x[DISPERSION]).is_lacking(best)
        self._allowance = 0 if is_hopeless else _ALLOWANCE * (2 + int(self._varied.sum()))

    def _limits(self, u: Vector) -> Bounds:
        if isinstance(marginal := self._criterion.criterion, FullMarginal):
            low, high = marginal.limits(hyper_limits(self._problem, marginal.hyperparameters(u)))
        else:
            low, high = hyper_limits(self._problem, u)
        if self._is_turned:
            low[DISPERSION], high[DISPERSION] = -high[DISPERSION], -low[DISPERSION]
        return Bounds(low, high)

    def _descended(self, u: Vector, near: Point, j: int) -> Point | None:
        moving = self._varied & (np.arange(len(u)) != j)
        limits = Bounds(*(np.where(moving, end, u) for end in self._limits(u)))
        start = self._criterion(u, near, _TOLERANCE)
        if start is None:
            return None
        return minimise(self._criterion, start, limits, _TOLERANCE, 50, max_failures=20).point

    def _held(self, j: int, position: float, near: Point) -> Point | None:
        is_held = np.arange(len(near.x)) == j
        point = self._descended(np.where(is_held, -2 * position, near.x), near, j)
        if point is None:
            return None
        # Another variance at zero may now want to grow, by a slope too slight to start a descent.
        outwards = np.where(self._is_logit & (point.x < 0), -1, 1)
        shoulders = np.where(self._is_logit, _LOGIT_SHOULDER, self._shoulders)
        stuck = self._varied & ~is_held & (outwards * point.x > shoulders + 2)
        stuck &= outwards * point.gradient > 0
        if stuck.any():
            freed = self._descended(np.where(stuck, outwards * shoulders, point.x), point, j)
            return freed if freed and freed.value < point.value else point
        return point

    def _course(self, j: int, sign: int) -> tuple[float, float]:
        """Give the first step of a walk, which crosses any plateau, and where the walk ends."""
        position, shoulder = -self._best.x[j] / 2, -self._shoulders[j] / 2
        if self._is_logit[j]:
            end = -_LOGIT_END * self._limits(self._best.x)[int(sign < 0)][j] / 2
            return max(1.0, -sign * position - _LOGIT_SHOULDER / 2), end
        if sign > 0:
            return max(1.0, shoulder - position), max(position, shoulder) + _ABOVE
        return 1.0, shoulder - _BELOW

    def _walk(self, j: int, sign: int, cutoff: float) -> Iterator[tuple[float, float, float]]:
        """Step outwards until the root of twice the rise passes the cutoff."""
        point, root, (step, end) = self._best, 0.0, self._course(j, sign)
        position = -point.x[j] / 2
        self._criterion.steps = self._allowance
        yield position, 0.0, 0.0
        for _ in range(_MOST_TRIALS):
            if sign * (position - end) >= 0:
                yield sign * np.inf, root**2 / 2, 0.0
                return
            trial = self._held(j, position + sign * step, point)
            if self._criterion.steps <= 0:
                return
            rise = max(trial.value - self._best.value, 0.0) if trial else np.inf
            # A long step is for crossing a plateau. Up a slope it would spoil the interpolation.
            if trial is None or np.sqrt(2 * rise) > root + (1.5 if step <= 1 else 0.5) * _STRIDE:
                step = max(step / 2, step - 1)
                if step > 1e-3:
                    continue
                if self._problem.hyper_prior:
                    # The prior's support ends here.
                    yield position + sign * step, np.inf, 0.0
                return
            point, position, root = trial, position + sign * step, np.sqrt(2 * rise)
            slope = -2 * trial.gradient[j]
            yield position, rise, slope
            if root >= cutoff:
                return
            step = _next_step(root, sign * slope)
            if self._is_logit[j] and sign * position > _ABOVE / 2:
                # The logit of an ou term is then in proportion to one over its range.
                step *= position * sign / 4

    def rise_at_zero(self, j: int) -> float:
        """Give the rise where variance j is as good as zero, or infinity if it cannot be had."""
        self._criterion.steps = self._allowance
        with serial_blas(self._problem.design.dense_width):
            point = self._held(j, -self._shoulders[j] / 2 - _BELOW, self._best)
        return point.value - self._best.value if point else np.inf

    def traces(self, j: int, cutoff: float) -> tuple[Trace, Trace]:
        """Follow hyperparameter j down and up. A higher cutoff only adds rows to the same ones."""
        j = DISPERSION % len(self._varied) if j == self._problem.penalties.n_free else j
        with serial_blas(self._problem.design.dense_width):
            down, up = (np.array(list(self._walk(j, sign, cutoff))) for sign in (-1, 1))
        return down, up


def crossing(trace: Trace, cutoff: float) -> float:
    """Give the position at which the rise is cutoff**2 / 2, or NaN if the trace stops short."""
    beyond = np.flatnonzero(trace[:, 1] >= cutoff**2 / 2)
    if not len(beyond):
        return float(trace[-1, 0]) if np.isinf(trace[-1, 0]) else np.nan
    pair = trace[beyond[0] - 1 : beyond[0] + 1]
    if np.isinf(pair[1, 1]):
        return float(pair[0, 0])
    curve = interpolate.CubicHermiteSpline(*pair[np.argsort(pair[:, 0])].T)
    return float(optimize.brentq(lambda at: curve(at) - cutoff**2 / 2, *pair[:, 0]))
