"""Profile-likelihood intervals. Smoothing parameters stay put, except under "Laplace"."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace

import numpy as np
from scipy import optimize

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design import Precision, serial_blas
from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING, hyperparameters
from bayes_nbgam.inference.covariance import Inference
from bayes_nbgam.laplace import sums
from bayes_nbgam.laplace.engine import full_criterion, hyper_limits, solved
from bayes_nbgam.laplace.fixed_effects import FullMarginal
from bayes_nbgam.laplace.marginal import Marginal
from bayes_nbgam.laplace.mode import find_mode
from bayes_nbgam.laplace.outer import Bounds, Point, minimise
from bayes_nbgam.laplace.problem import Problem, State
from bayes_nbgam.laplace.record import Estimate
from bayes_nbgam.specification import Specification

# The precision of the penalty that holds a coefficient, in units of its own.
_HOLDING_PRECISION = 1e7
# An end that lies more than this many standard errors away is reported as infinite.
_FURTHEST = 2.0**7


@dataclass(frozen=True)
class _Held(Problem):
    """A problem with `row @ beta` held at `goal` by the penalty (row @ beta - goal)^2 / 2.

    The user's coefficient mixes several working ones, so it cannot simply be marked as fixed.
    """

    row: Vector = field(default_factory=lambda: np.zeros(0))
    goal: float = 0.0

    def state(
        self, beta: Vector, penalty: Precision, data: sums.Quadratic, priors: bool = True
    ) -> State:
        state, d = super().state(beta, penalty, data, priors), self.design.dense_width
        gap, corner = self.row @ beta - self.goal, np.outer(self.row[:d], self.row[:d])
        return state._replace(
            value=state.value + gap**2 / 2,
            gradient=state.gradient + gap * self.row,
            information=replace(state.information, corner=state.information.corner + corner),
        )


def _end(drop: Callable[[float], float], cutoff: float) -> float:
    """Find how many standard errors away the log likelihood has dropped by cutoff**2 / 2."""

    def excess(distance: float) -> float:
        return float(np.sqrt(2 * np.clip(drop(distance), 0.0, 1e6)) - cutoff)

    near, far = 0.0, cutoff
    while excess(far) < 0:
        near, far = far, 1.5 * far
        if far > _FURTHEST:
            return np.inf
    return float(optimize.brentq(excess, near, far, xtol=1e-7))


class Profile:
    """Refit with one parameter held. Theta is refitted too if the information is observed."""

    def __init__(self, spec: Specification, estimate: Estimate, inference: Inference) -> None:
        self._problem, self._beta = solved(spec.problem(), estimate), estimate.beta
        self._x = hyperparameters(estimate.x[SMOOTHING], inference.dispersion)
        self._limits = Bounds(self._x, self._x)
        joint = inference.kind == "observed" and not self._problem.is_scaled
        if joint and estimate.varied[DISPERSION]:
            ends = hyper_limits(self._problem, self._x)
            rho = estimate.x[SMOOTHING]
            self._limits = Bounds(*(hyperparameters(rho, end[DISPERSION]) for end in ends))

    def _best(self, problem: Problem, beta: Vector, x: Vector, limits: Bounds) -> Point | None:
        """Maximise the likelihood within `limits`, from this start or else from the estimate."""
        objective = problem.objective_at(x)
        for start in (beta, self._beta):
            if np.isfinite((state := objective(start)).value):
                criterion = Marginal(problem, np.zeros(len(beta), dtype=bool))
                mode = find_mode(objective, state, problem.free, 1e-5, 200)
                return minimise(criterion, criterion.at(x, mode), limits, 1e-5, 100).point
        return None

    def _interval(self, value_at: Callable[[float], float], cutoff: float) -> Vector:
        with serial_blas(self._problem.design.dense_width):
            best = value_at(0.0)
            below = _end(lambda z: value_at(-z) - best, cutoff)
            return np.array([-below, _end(lambda z: value_at(z) - best, cutoff)])

    def coefficient(self, row: Vector, toward: Vector, cutoff: float) -> Vector:
        """Give the interval for `row @ beta`; `toward` is its covariance with the coefficients."""
        centre, se = float(row @ self._beta), float(np.sqrt(row @ toward))
        # With no finite estimate the SE is huge, while the profile changes over a few units.
        unit = 1.0 if se > 100 and self._problem.design.family.link_function.unit_free else se
        weight = np.sqrt(_HOLDING_PRECISION) / unit
        own = {item.name: getattr(self._problem, item.name) for item in fields(self._problem)}

        def value_at(z: float) -> float:
            held = _Held(**own, row=row * weight, goal=(centre + z * unit) * weight)
            point = self._best(held, self._beta + z * unit * toward / se**2, self._x, self._limits)
            return point.value if point else np.inf

        return centre + unit * self._interval(value_at, cutoff)

    def log_dispersion(self, se: float, cutoff: float) -> Vector:
        """Give the interval for the log dispersion."""
        unit, ends = min(se, 0.5), self._problem.design.family.dispersion_kind.log_range(-20, 35)

        def value_at(z: float) -> float:
            x = hyperparameters(self._x[SMOOTHING], np.clip(self._x[DISPERSION] + z * unit, *ends))
            point = self._best(self._problem, self._beta, x, Bounds(x, x))
            return point.value if point else np.inf

        return self._x[DISPERSION] + unit * self._interval(value_at, cutoff)


class MarginalProfile(Profile):
    """Maximise the marginal likelihood over all its parameters but one."""

    def __init__(self, spec: Specification, estimate: Estimate, inference: Inference) -> None:
        super().__init__(spec, estimate, inference)
        with serial_blas(spec.design.dense_width):
            self._criterion, point = full_criterion(self._problem, estimate)
        inner = self._criterion.inner
        self._point, self._x = inner.at(estimate.x, point.mode), estimate.x

    def _along(self, criterion: FullMarginal, j: int, unit: float, cutoff: float) -> Vector:
        """Give the interval for outer parameter j, in these units about its estimate."""
        centre = criterion.extended(self._point)
        limits = criterion.limits(hyper_limits(self._problem, self._x))
        known, is_held = {0.0: centre}, np.arange(len(centre.x)) == j

        def value_at(z: float) -> float:
            near = known[min(known, key=lambda done: abs(done - z))]
            x = np.where(is_held, centre.x + z * unit, near.x)
            if (start := criterion(x, near, 1e-3)) is None:
                return np.inf
            held = Bounds(*(np.where(is_held, x, end) for end in limits))
            known[z] = minimise(criterion, start, held, 1e-3, 50, max_failures=20).point
            return known[z].value

        return self._interval(value_at, cutoff)

    def coefficient(self, row: Vector, toward: Vector, cutoff: float) -> Vector:
        criterion, se = self._criterion, float(np.sqrt(row @ toward))
        moves = row @ criterion.directions
        if np.square(moves[criterion.lost]).sum() > 1e-3 * moves @ moves:
            # It has no finite estimate, so no curvature to steer by.
            return np.full(2, np.nan)
        # Turn the directions so that only the first moves this coefficient.
        n = criterion.shapes.start
        kept = criterion.directions[:, :n][:, ~criterion.lost[:n]]
        kept = kept @ np.linalg.qr((row @ kept)[:, None], "complete").Q
        kept = np.hstack([kept, criterion.directions[:, n:]])
        turned = replace(criterion, directions=kept, lost=np.zeros(kept.shape[1], dtype=bool))
        ends = self._along(turned, turned.z.start, se / (row @ kept[:, 0]), cutoff)
        return row @ self._beta + se * ends

    def log_dispersion(self, se: float, cutoff: float) -> Vector:
        unit, last = min(se, 0.5), len(self._x) + len(self._criterion.lost) - 1
        return self._x[DISPERSION] + unit * self._along(self._criterion, last, unit, cutoff)
