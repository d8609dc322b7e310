"""Take the engine's Newton steps for a batch of responses together.

It serves the fits that go smoothly. Any other is marked as unsettled, and left to `engine.solve`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector, times
from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING, hyperparameters
from bayes_nbgam.laplace import basins, starts
from bayes_nbgam.laplace.batch_marginal import BatchMarginal, Points
from bayes_nbgam.laplace.batch_sums import Batch, inverted
from bayes_nbgam.laplace.engine import hyper_limits
from bayes_nbgam.laplace.outer import Bounds, extrapolated, newton_step, progress_of
from bayes_nbgam.laplace.problem import RIDGE_SHARE, Problem
from bayes_nbgam.laplace.record import Settings
from bayes_nbgam.laplace.support import WILD_SE

# The products of all pairs of columns are kept, so neither they nor the rows may be too many.
MOST_WIDTH, _MOST_PRODUCTS = 60, 25_000_000
# The steps that take their smoothness from a scan, that trust the working Hessian, and in all.
_SCANNED, _PATIENCE, _MOST_STEPS = 2, 10, 40
# A scan can leap to a plateau past a very shallow dip, so the least gain must count.
_TIE = 1e-7
# Log smoothing parameters about the one that halves the edf. The last is as good as infinite.
_GRID = np.append(np.arange(-12.0, 12.1, 0.5), 18.0)


def can_batch(problem: Problem, settings: Settings) -> bool:
    """Tell whether a problem has counts, one linear predictor and diagonal penalties alone."""
    design, penalties, width = problem.design, problem.penalties, problem.design.width
    family, n_products = design.family, problem.passes.rows.n_rows * width * (width + 1) / 2
    is_plain = family.is_count and family.link == "log" and family.is_exponential
    obstacles = (
        family.is_scaled or family.shapes or len(family.theta_choices) > 1,
        len(design.nodes) > 1 or not design.is_linear or design.response.is_censored,
        penalties.dependent or penalties.overlapping or problem.coef_prior or problem.hyper_prior,
        width > MOST_WIDTH or n_products > _MOST_PRODUCTS or not problem.free.any(),
        settings.gamma != 1 or not settings.explore,
        settings.method != "REML" and (settings.method != "ML" or penalties.labels),
    )
    return is_plain and not any(obstacles)


class Solved(NamedTuple):
    """Where each response stopped, after how many steps, and whether that is its minimum."""

    criterion: BatchMarginal
    points: Points
    steps: Vector
    is_settled: Vector
    varied: Vector


@dataclass(frozen=True)
class _Search:
    """`middle` has each response's starting x, about which its `limits` lie."""

    criterion: BatchMarginal
    settings: Settings
    middle: Matrix
    limits: Bounds

    def _limits(self, points: Points) -> Bounds:
        return Bounds(*(end[points.at] for end in self.limits))

    @cached_property
    def _mean_squares(self) -> Matrix:
        """What turns a covariance into each smooth's mean variance over the rows."""
        problem, matrix = self.criterion.problem, self.criterion.batch.columns.matrix
        own = [
            np.isin(np.flatnonzero(problem.free), x.positions) for x, _ in problem.design.smooths
        ]
        return np.array([(matrix.T @ matrix * np.outer(x, x)).ravel() / len(matrix) for x in own])

    def _is_hopeful(self, points: Points) -> Vector:
        """Mark the points that have a mode, and at which the data hold the smooths in."""
        is_finite = np.isfinite(points.value)
        if not self.criterion.problem.penalties.n_free:
            return is_finite
        variances = points.inverse.reshape(len(points.at), -1) @ self._mean_squares.T
        return is_finite & (variances.max(axis=1) < WILD_SE**2)

    def _line(self, points: Points, x: Matrix, j: int) -> tuple[Matrix, Vector]:
        """Give the working criterion at rho[j] on the grid, less that at x; and x's place there."""
        base = x.copy()
        base[:, j] = self.middle[points.at, j]
        place = x[:, j] - base[:, j]
        shifts = np.column_stack([np.tile(_GRID, (len(x), 1)), place])
        values = self.criterion.along(points, base, j, shifts)
        return values[:, :-1] - values[:, -1:], place

    def _scanned(self, points: Points) -> Matrix:
        """Move each smoothing parameter in turn to the best place on its grid."""
        x, curvature = points.x.copy(), np.abs(points.hessian[:, DISPERSION, DISPERSION])
        for j in range(x.shape[1] - 1):
            values, place = self._line(points, x, j)
            x[:, j] += (values.min(axis=1) < 0) * (_GRID[values.argmin(axis=1)] - place)
        x[:, DISPERSION] -= np.clip(points.gradient[:, DISPERSION] / (curvature + 1e-300), -2, 2)
        return x - points.x

    def _newton(self, points: Points, active: Matrix, last: Matrix, is_exact: bool) -> Matrix:
        hessian, varied = points.hessian, self.limits.varied[0]
        if is_exact:
            hessian = self.criterion.exact_hessian(points, varied)
        hessian = np.where(active[:, None] & active[..., None], hessian, np.eye(len(varied)))
        step = active * newton_step(active * points.gradient, hessian)
        return extrapolated(step, last, points.gradient, points.hessian)

    def _line_search(self, points: Points, step: Matrix, tries: int) -> Vector:
        """Move the points as far along their steps as lowers them, and mark those that moved."""
        todo, has_moved = np.arange(len(step)), np.zeros(len(step), dtype=bool)
        for length in 0.4 ** np.arange(tries):
            old = points.take(todo)
            x = np.clip(old.x + length * step[todo], *self._limits(old))
            gain = np.abs(np.vecdot(old.gradient, x - old.x))
            new = self.criterion(x, old, np.clip(np.sqrt(gain) / 20, self.settings.tolerance, 0.1))
            slack = old.noise + new.noise + old.decrement + new.decrement
            is_lower = np.isfinite(new.value) & (new.value <= old.value + slack)
            points.put(todo[is_lower], new.take(is_lower))
            has_moved[todo[is_lower]] = True
            if not len(todo := todo[~is_lower]):
                break
        return has_moved

    def descend(self, points: Points, n_scanned: int) -> tuple[Vector, Vector]:
        """Move the points to their nearest minima. Give their steps, and mark those that arrive."""
        goal, n = self.settings.tolerance, len(points.at)
        steps, is_settled, last = np.zeros(n, int), np.zeros(n, bool), np.zeros_like(points.x)
        todo = np.flatnonzero(self._is_hopeful(points))
        for iteration in range(min(_MOST_STEPS, self.settings.max_iter)):
            own = points.take(todo)
            remaining, active = progress_of(
                own.x, own.gradient, own.hessian, self._limits(own), goal
            )
            is_settled[todo] = (remaining.max(axis=1) < goal) & (own.decrement < goal**2)
            own, active, todo = own.take(left := ~is_settled[todo]), active[left], todo[left]
            if not len(todo):
                break
            if iteration < n_scanned:
                goes_on = self._line_search(own, self._scanned(own), 1) | True
            else:
                step = self._newton(own, active, last[todo], iteration >= _PATIENCE)
                goes_on = self._line_search(own, step, 6)
            last[todo], steps[todo] = own.x - points.x[todo], iteration + 1
            points.put(todo, own)
            todo = todo[goes_on & self._is_hopeful(own)]
        return steps, is_settled

    def _other_basin(self, points: Points, j: int) -> tuple[Vector, Matrix]:
        """Find the points that have another dip along rho[j] which could be lower, and its x."""
        problem, (values, place) = self.criterion.problem, self._line(points, points.x, j)
        padded = np.pad(values, ((0, 0), (1, 1)), constant_values=np.inf)
        is_dip = (values <= padded[:, :-2]) & (values <= padded[:, 2:])
        straight = basins.STRAIGHT / 2
        is_new = np.abs(np.minimum(_GRID, straight) - np.minimum(place, straight)[:, None]) > 1
        is_rival = (is_new & (values < basins.working_error(problem))) | (values < -_TIE)
        values = np.where(is_dip & is_rival, values, np.inf)
        x, found = points.x.copy(), np.flatnonzero(np.isfinite(values.min(axis=1)))
        x[:, j] += _GRID[values.argmin(axis=1)] - place
        return found, x[found]

    def explore(self, points: Points, is_settled: Vector) -> None:
        """Move settled points on to lower minima, as `lowest_basin` does."""
        todo = np.flatnonzero(is_settled)
        for _ in range(basins.ROUNDS):
            before = points.value.copy()
            for j in range(points.x.shape[1] - 1) if len(todo) else ():
                found, x = self._other_basin(points.take(todo), j)
                if len(at := todo[found]):
                    rivals = self.criterion(x, points.take(at), np.full(len(at), 1e-2))
                    arrives = self.descend(rivals, 0)[1]
                    is_lower = rivals.value < points.value[at] - _TIE
                    points.put(at[is_lower], rivals.take(is_lower))
                    is_settled[at[is_lower]] = arrives[is_lower]
            todo = np.flatnonzero(is_settled & (points.value < before))


def _start(batch: Batch, integrates: bool) -> tuple[BatchMarginal, Matrix]:
    """Fit the log of counts that are drawn halfway to one rate. Give the criterion, and x."""
    columns, problem, y = batch.columns, batch.columns.problem, batch.y
    exposure = np.exp(columns.offset - columns.offset.max())
    weights = np.ones((1, y.shape[1])) if batch.weights is None else batch.weights
    means = exposure * (np.vecdot(weights, y) / (weights @ exposure))[:, None]
    targets, weights = np.log((y + means) / 2) - columns.offset, weights * means / (1 + means)
    information, t = columns.gram(weights), starts.given_dispersion(problem.design.family)
    diagonal = np.zeros((len(y), len(problem.free)))
    diagonal[:, problem.free] = np.linalg.diagonal(information)
    x = np.column_stack([starts.starting_variances(problem, diagonal, t), np.full(len(y), t)])
    ridge = (RIDGE_SHARE * diagonal * ~problem.penalties.penalised)[:, problem.free]
    draft = BatchMarginal(batch, integrates, ridge, 0 * ridge)
    inverse, _ = inverted(information, draft.penalty(x) + ridge)
    return replace(draft, centre=times(inverse, (weights * targets) @ columns.matrix)), x


@np.errstate(all="ignore")
def solve_batch(batch: Batch, settings: Settings) -> Solved:
    """Estimate everything, for a problem that `can_batch`."""
    (criterion, x), problem = _start(batch, settings.method == "REML"), batch.columns.problem
    about = hyper_limits(problem, hyperparameters(0 * x[0, SMOOTHING], x[0, DISPERSION]))
    shift = x * (np.arange(x.shape[1]) < x.shape[1] - 1)
    search = _Search(criterion, settings, x, Bounds(*(end + shift for end in about)))
    points = criterion.mode(np.arange(len(x)), x, criterion.centre, np.full(len(x), 1.0))
    steps, is_settled = search.descend(points, _SCANNED * bool(problem.penalties.n_free))
    search.explore(points, is_settled)
    return Solved(criterion, points, steps, is_settled, about.varied)
