"""The Laplace approximation of a posterior, which sets the sampler's coordinates."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pytensor.tensor as pt

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Kernel, Tensor
from bayes_nbgam.design import Arrow, serial_blas
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.graph.bijectors import soft_clip
from bayes_nbgam.graph.boundary import (
    Edges,
    Fold,
    clear_of_edges,
    edges_in_reach,
    fold_of,
    has_edge,
)
from bayes_nbgam.graph.components import Components
from bayes_nbgam.graph.conditionals import conditionals, made_definite
from bayes_nbgam.graph.defaults import PriorModel
from bayes_nbgam.graph.hyperparameter_map import HyperparameterMap, floored, traced_map
from bayes_nbgam.graph.increments import straightened
from bayes_nbgam.graph.marginals import TwoModes
from bayes_nbgam.graph.ops import opaque
from bayes_nbgam.graph.shape_coordinates import with_shapes_apart, with_shapes_in_coef
from bayes_nbgam.graph.sparse_reference import FOR_NUTS, Budget, SparseReference
from bayes_nbgam.graph.transforms import Conditional, Coordinates, SoftClipped
from bayes_nbgam.graph.uncompiled import Uncompiled
from bayes_nbgam.graph.variables import SHAPE
from bayes_nbgam.laplace import sums
from bayes_nbgam.laplace.engine import marginal_of, point_of, solve, solve_from, solved
from bayes_nbgam.laplace.outer import Point, differenced_hessian
from bayes_nbgam.laplace.problem import RIDGE_SHARE, Problem
from bayes_nbgam.laplace.record import Estimate, Settings
from bayes_nbgam.laplace.starts import Start, inside_priors
from bayes_nbgam.priors import PriorDensity
from bayes_nbgam.priors.density import log_hyperparameter_map
from bayes_nbgam.specification import Specification

# These bounds only keep the reference off plateaus. They change the speed, and never the posterior.
_HIGHEST_LOG_PRECISION, _SHARES = 8.0, (0.02, 0.95)


def _reference_fit(spec: Specification, model: PriorModel) -> tuple[Problem, Problem, Estimate]:
    """Find the marginal mode of the log hyperparameters under all the priors.

    Give the exact problem, and the one solved, which may have a barrier at the link's edge.
    """
    problem = spec.problem(model.fittable)
    settings = Settings("REML", np.full(spec.design.width, np.nan), tolerance=1e-3, max_iter=100)

    def refit(posed: Problem, given: Estimate | None) -> Estimate:
        if (given := given or model.identifying_fit) is None:
            return solve(posed, spec.fixed, settings)
        x = given.x.copy()
        if not posed.is_scaled and given.varied[DISPERSION]:
            kind = posed.design.family.dispersion_kind
            x[DISPERSION] = kind.capped(x[DISPERSION], _HIGHEST_LOG_PRECISION)
        beta = inside_priors(problem, given.beta, given.ridge_penalty / RIDGE_SHARE)
        return solve_from(posed, Start(beta, x, given.pinned), settings)

    edges = None
    if has_edge(spec.design):
        # A search that presses against the edge is slow, so only a rough one looks for it.
        rough = replace(settings, tolerance=0.1, max_iter=8, explore=False)
        edges = edges_in_reach(problem, pilot := solve(problem, spec.fixed, rough))
    within, estimate = (
        clear_of_edges(problem, edges, pilot, refit) if edges else (problem, refit(problem, None))
    )
    return solved(problem, estimate), solved(within, estimate), estimate


@dataclass(frozen=True)
class InformationLoss:
    """The factor f = 1 - share + share exp(sign (t - t0)) by which H falls at a log dispersion t.

    That is exact for a scale, and for theta where all the means are equal.
    """

    t0: float
    share: float
    sign: float

    def __call__(self, t: Tensor) -> Tensor:
        moved = pt.exp(opaque(self.sign) * (t - opaque(self.t0)))
        return opaque(1 - self.share) + opaque(self.share) * moved


@cache
def _soft_clip_kernels() -> tuple[Kernel, ...]:
    """Give `soft_clip` and the log of its slope, for NumPy's arrays."""
    return tuple(Kernel(lambda *x, i=i: soft_clip(*x)[i], 4) for i in range(2))


def _ends(prior: PriorDensity | None, size: int) -> Matrix:
    """Give the lower and the upper end of the support of each parameter."""
    ends = np.outer([-np.inf, np.inf], np.ones(size))
    if prior:
        ends[:, prior.positions] = prior.bounds
    return ends


class Approximation:
    """A map from standard normal coordinates to parameters, under which they are near a posterior.

    The hyperparameters y are the log standard deviations that vary freely, any psi, and then the
    log dispersion if it is sampled.
    `hyperparameters` has their coordinates, and `coefficients` the rest, given y.
    """

    def __init__(self, spec: Specification, model: PriorModel, budget: Budget = FOR_NUTS) -> None:
        self.components = Components(spec.penalties) if spec.design.structured.any() else None
        self.variables, self._fixed = model.variables(spec), model.fixed
        self.problem, within, estimate = _reference_fit(spec, model)
        self.mode, self._varied = estimate.beta, estimate.varied
        with serial_blas(spec.design.dense_width):
            point = point_of(criterion := marginal_of(within, "REML", 1.0), estimate)
            if self.components and estimate.converged:
                hessian = differenced_hessian(criterion, point, estimate.varied, 1e-6)
                point = point._replace(hessian=hessian)
            self.loss, self.coefficients = self._conditionals(point, budget)
            self.fold = self._fold(
                edges_in_reach(within, estimate), point.mode.state.hessian, model
            )
            self._to_coefficients = self._uncompiled_map()
            self.hyperparameters = self._hyperparameter_map(point)
        self.size = len(self.widths) + int(self.problem.free.sum())

    def _fold(self, edges: Edges | None, hessian: Arrow, model: PriorModel) -> Fold | None:
        if not edges or not self.coefficients:
            return None
        # A move across a prior's own bound would leave part of its support out of reach.
        movable = np.ones(len(self.mode), dtype=bool)
        for item in model.priors:
            if item.target == "coef" and np.isfinite(item.prior.bounds).any():
                movable[item.positions] = False
        places = {name: self.variables.positions[name] for name in self.coefficients}
        return fold_of(self.problem.design, edges, places, movable, self.mode, hessian)

    def folded(self, name: str, coordinates: Coordinates) -> Coordinates:
        """Keep the means valid, if this is the variable that does so."""
        return self.fold.of(coordinates) if self.fold and self.fold.name == name else coordinates

    def _conditionals(
        self, point: Point, budget: Budget
    ) -> tuple[InformationLoss, dict[str, Coordinates]]:
        """Take H and r at the reference. But for a scale, f's share is |tr(V dH/dt)| / edf."""
        problem, mode, t, free = self.problem, point.mode, point.x[DISPERSION], self.problem.free
        diagonals = problem.penalties.diagonals * free
        penalty, slope = problem.penalty(point.x), np.zeros(len(free))
        # Where the dispersion has a formula, t is only what that started from.
        loss = InformationLoss(t, float(not problem.design.models_dispersion), 1.0)
        if self._varied[DISPERSION] and not problem.is_scaled:
            middle = mode.inverse.selected
            trace = problem.passes.total(partial(sums.sensitivity, mode.beta, t, middle)).trace_t
            edf = max(problem.edf(penalty, mode.inverse), 1e-6)
            sign = float(problem.design.family.dispersion_kind.sign)
            loss = InformationLoss(t, float(np.clip(-sign * trace / edf, *_SHARES)), sign)
            moved = mode.state.hessian @ point.slopes[:, DISPERSION]
            slope = penalty @ mode.beta + sign * moved / loss.share
        elif problem.is_scaled and problem.design.shapes.any():
            # A shape moves with the scale, though no other coefficient would.
            slope = mode.state.hessian @ point.slopes[:, DISPERSION]
        information = problem.unbent(mode.state).information.plus_diagonal(problem.ridge_penalty)
        if self.components:
            # An effect for each row meets each negative weight alone, which no ridge would suit.
            information += problem.passes.total(partial(sums.negative_information, mode.beta, t))
        pull = np.zeros(len(free))
        if (gauge := self.variables.gauge) is not None:
            pinned, d = self.variables.pinned, problem.design.dense_width
            moves = np.eye(d)
            moves[pinned[:d]] = gauge[:, :d]
            corner, edge = moves.T @ information.corner @ moves, information.edge @ moves
            information = replace(information, corner=corner, edge=edge)
            pull, slope = mode.state.gradient[pinned] @ gauge, slope + slope[pinned] @ gauge
        hessian = made_definite(information, penalty.diagonal, free).restricted(free)
        target = np.array([penalty.added_to(hessian) @ (mode.beta * free) - pull, slope])
        design, positions, reference = problem.design, self.variables.positions, None
        if self.components:
            reference = SparseReference(design, self.components, self._numbers(point.x), budget)
        joined = with_shapes_in_coef(positions)
        blocks = Components(problem.penalties) if problem.penalties.overlapping else None
        found = conditionals(
            design, joined, hessian, target, mode.beta, diagonals, reference, blocks
        )
        found = with_shapes_apart(found, len(positions.get(SHAPE, ())))
        return loss, straightened(found, problem, mode.state, positions)

    def _numbers(self, x: Vector) -> Vector:
        """Give the parent that sets S in the coordinates of `smooth_coef`."""
        multipliers, psi = self.problem.multipliers(x), x[self.problem.penalties.psi]
        return self.components.of(multipliers, psi) if self.components else multipliers

    def _uncompiled_map(self) -> Uncompiled:
        """Make a function of u, t and the precisions, for the variables and their log Jacobian."""
        u, t, precisions = pt.dvector(), pt.dscalar(), pt.dvector()
        ends, factor = _ends(self.problem.coef_prior, len(self.mode)), self.loss(t)
        values, total, stop = list[Tensor](), pt.constant(0.0, dtype="float64"), 0
        for name, part in self.coefficients.items():
            own, parents = ends[:, self.variables.positions[name]], [factor, precisions]
            if isinstance(part, Conditional):
                parents = [factor, *values]
                if np.isfinite(own).any():
                    part = SoftClipped(part, part.deviations / 2)
                    parents += map(opaque, own)
            start, stop = stop, stop + part.shape[0]
            value, log_jacobian = self.folded(name, part).map(u[start:stop], *parents)
            values, total = [*values, value], total + log_jacobian
        return Uncompiled([u, t, precisions], [total, *values])

    def _hyperparameter_map(self, point: Point) -> HyperparameterMap:
        to_y, shift = log_hyperparameter_map(self.problem.design, self.problem.penalties)
        y = (to_y @ point.x + shift)[self._varied]
        self._to_x = np.linalg.inv(to_y)[:, self._varied]
        self._origin = point.x - self._to_x @ y
        precision = floored(self._to_x.T @ point.hessian @ self._to_x)
        self.widths = np.sqrt(np.linalg.inv(precision).diagonal()) / 2
        tilt, reach = np.zeros(len(y)), 8 * self.widths
        ends = _ends(self.problem.hyper_prior, len(self._varied))
        if self.components and not np.isfinite(ends).any():
            # With thousands of effects, holding H fixed would move the mode by several deviations.
            steps = np.diag(self.widths / 10)
            rises = self._log_posterior(y + steps) - self._log_posterior(y - steps)
            tilt = np.nan_to_num(rises / steps.diagonal() / 2, posinf=0, neginf=0)

        def log_posterior(points: Matrix) -> Vector:
            return self._log_posterior(points) - np.clip(points - y, -reach, reach) @ tilt

        return traced_map(log_posterior, y, precision, self._varied[DISPERSION])

    def _log_posterior(self, y: Matrix) -> Vector:
        """Give the Laplace marginal posterior of each row of y."""
        return self._evaluate(y, np.zeros((len(y), self.problem.free.sum())), None)[2]

    @property
    def two_modes(self) -> dict[str, TwoModes]:
        """The log standard deviations that have two modes, by their penalties' labels."""
        penalties, found = self.problem.penalties, {}
        ends = _ends(self.problem.hyper_prior, len(self._varied))
        for j, leader in enumerate(penalties.leaders):
            if modes := self.hyperparameters.traces[j].modes():
                clip = _soft_clip_kernels()[0].value
                lower, valley, upper = clip(np.array(modes[:3]), *ends[:, j], self.widths[j])
                found[penalties.labels[leader]] = TwoModes(lower, valley, upper, modes.share)
        return found

    def _evaluate(
        self, y: Matrix, u: Matrix, n_scored: int | None
    ) -> tuple[Matrix, Matrix, Vector]:
        """Give beta, x and log p(data, beta, y) + log|d beta / du|, for rows of y and u."""
        problem, log_density = self.problem, np.zeros(len(y))
        if np.isfinite(
            ends := _ends(problem.hyper_prior, len(self._varied))[:, self._varied]
        ).any():
            y, log_slopes = (part.value(y, *ends, self.widths) for part in _soft_clip_kernels())
            log_density += log_slopes.sum(axis=1)
        x, user = self._origin + y @ self._to_x.T, np.tile(self._fixed, (len(y), 1))
        places = [self.variables.positions[name] for name in self.coefficients]
        with np.errstate(all="ignore"):
            for i, row in enumerate(user):
                numbers = self._numbers(x[i])
                log_jacobian, *values = self._to_coefficients(u[i], x[i, DISPERSION], numbers)
                log_density[i] += log_jacobian
                for at, value in zip(places, values, strict=True):
                    row[at] = value
            beta = self.variables.completed(user)
            scored = beta[:n_scored], x[:n_scored]
            log_density = log_density[:n_scored] + list(map(self._log_prior, *scored))
            log_density += problem.passes.total(
                partial(sums.log_likelihoods, scored[0], scored[1][:, DISPERSION])
            )
        return beta, x, np.where(np.isnan(log_density), -np.inf, log_density)

    def _log_prior(self, beta: Vector, x: Vector) -> float:
        """Give (log|S|+ - beta' S beta) / 2, plus the log densities of the other priors."""
        problem, penalties = self.problem, self.problem.penalties
        logs = penalties.log_determinant(problem.multipliers(x), problem.free, x)
        total = (logs - problem.penalty(x).quadratic(beta)) / 2
        for prior, value in ((problem.coef_prior, beta), (problem.hyper_prior, x)):
            if prior:
                total += prior.exact.terms(value, 0).sum()
        return float(total)

    def evaluate(self, positions: Matrix, n_scored: int) -> tuple[Matrix, Matrix, Vector]:
        """Give the working coefficients and x at each position, in one pass over the rows.

        Also give the exact log posterior of the first `n_scored`, up to a constant.
        """
        k = len(self.widths)
        y, log_jacobian = self.hyperparameters.in_numpy(positions[:, :k])
        with serial_blas(self.problem.design.dense_width):
            beta, x, log_density = self._evaluate(y, positions[:, k:], n_scored)
        return beta, x, log_density + log_jacobian[:n_scored]
