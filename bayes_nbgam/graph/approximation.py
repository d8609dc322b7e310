"""The Laplace approximation of a posterior, which sets the sampler's coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pytensor.tensor as pt

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Kernel, Tensor
from bayes_nbgam.design import serial_blas
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.graph.bijectors import fit_stretch, soft_clip, stretch
from bayes_nbgam.graph.conditionals import conditionals, made_definite
from bayes_nbgam.graph.defaults import PriorModel
from bayes_nbgam.graph.ops import opaque
from bayes_nbgam.graph.transforms import Conditional, Coordinates, SoftClipped, Stretched
from bayes_nbgam.graph.uncompiled import Uncompiled
from bayes_nbgam.graph.variables import Variables
from bayes_nbgam.laplace import sums
from bayes_nbgam.laplace.engine import marginal_of, point_of, solve, solve_from, solved
from bayes_nbgam.laplace.outer import Point
from bayes_nbgam.laplace.problem import RIDGE_SHARE, Problem
from bayes_nbgam.laplace.record import Estimate, Settings
from bayes_nbgam.laplace.starts import Start, inside_priors
from bayes_nbgam.priors import PriorDensity
from bayes_nbgam.priors.density import log_hyperparameter_map
from bayes_nbgam.specification import Specification

# The grid on which a hyperparameter's posterior is traced, in its conditional standard deviations.
_HALF_GRID = np.array([0.5, 1, 1.5, 2, 2.7, 3.5, 4.5, 6, 8, 11, 15])
_GRID = np.concatenate([-_HALF_GRID[::-1], [0], _HALF_GRID])
# These bounds only keep the reference off plateaus. They change the speed, and never the posterior.
_HIGHEST_LOG_THETA, _LEAST_CURVATURE, _SHARES = 8.0, 0.1, (0.02, 0.95)


def _reference_fit(spec: Specification, model: PriorModel) -> tuple[Problem, Estimate]:
    """Find the marginal mode of the log hyperparameters under all the priors."""
    problem = spec.problem(model.fittable)
    settings = Settings("REML", np.full(spec.design.width, np.nan), tolerance=1e-3, max_iter=100)
    if (given := model.identifying_fit) is None:
        estimate = solve(problem, spec.fixed, settings)
    else:
        x = given.x.copy()
        if problem.design.family.dispersion == "theta" and given.varied[DISPERSION]:
            x[DISPERSION] = min(x[DISPERSION], _HIGHEST_LOG_THETA)
        beta = inside_priors(problem, given.beta, given.ridge_penalty / RIDGE_SHARE)
        estimate = solve_from(problem, Start(beta, x, given.pinned), settings)
    return solved(problem, estimate), estimate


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
def _row_wise(function: Callable[..., tuple[Tensor, Tensor]], n_inputs: int) -> tuple[Kernel, ...]:
    """Give a bijector and the log of its slope, for NumPy's arrays."""
    return tuple(Kernel(lambda *x, i=i: function(*x)[i], n_inputs) for i in range(2))


def _ends(prior: PriorDensity | None, size: int) -> Matrix:
    """Give the lower and the upper end of the support of each parameter."""
    ends = np.outer([-np.inf, np.inf], np.ones(size))
    if prior:
        ends[:, prior.positions] = prior.bounds
    return ends


class Approximation:
    """A map from standard normal coordinates to parameters, under which they are near a posterior.

    The hyperparameters y are the log standard deviations that vary freely, then the log dispersion
    if it is sampled. Each has a coordinate, shaped to its posterior as traced along its own axis.
    `coefficients` has the rest, given y.
    """

    def __init__(self, spec: Specification, model: PriorModel) -> None:
        self.variables, self._fixed = Variables(spec, model.pinned), model.fixed
        self.problem, estimate = _reference_fit(spec, model)
        self.mode, self._varied = estimate.beta, estimate.varied
        with serial_blas(spec.design.dense_width):
            point = point_of(marginal_of(self.problem, "REML", 1.0), estimate)
            self.loss, self.coefficients = self._conditionals(point)
            self._to_coefficients = self._uncompiled_map()
            self._trace_hyperparameters(point)
        self.size = len(self._correlation) + int(self.problem.free.sum())

    def _conditionals(self, point: Point) -> tuple[InformationLoss, dict[str, Coordinates]]:
        """Take H and r at the reference. For theta, the share of f is tr(V dH/dt) / edf."""
        problem, mode, t, free = self.problem, point.mode, point.x[DISPERSION], self.problem.free
        diagonals = problem.penalties.diagonals * free
        penalty, slope = problem.multipliers(point.x) @ diagonals, np.zeros(len(free))
        loss = InformationLoss(t, 1.0, 1.0)
        if self._varied[DISPERSION] and not problem.is_scaled:
            middle = mode.inverse.selected
            trace = problem.passes.total(partial(sums.sensitivity, mode.beta, t, middle)).trace_t
            edf = max(free.sum() - penalty @ middle.diagonal(), 1e-6)
            loss = InformationLoss(t, float(np.clip(trace / edf, *_SHARES)), -1.0)
            slope = (
                penalty * mode.beta - mode.state.hessian @ point.slopes[:, DISPERSION] / loss.share
            )
        information = mode.state.information.plus_diagonal(problem.ridge_penalty)
        hessian = made_definite(information, penalty, free).restricted(free)
        target = np.array([hessian.plus_diagonal(penalty) @ (mode.beta * free), slope])
        positions = self.variables.positions
        return loss, conditionals(problem.design, positions, hessian, target, mode.beta, diagonals)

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
            value, log_jacobian = part.map(u[start:stop], *parents)
            values, total = [*values, value], total + log_jacobian
        return Uncompiled([u, t, precisions], [total, *values])

    def _trace_hyperparameters(self, point: Point) -> None:
        """Match each y's quantiles along its own axis, widened from conditional to marginal."""
        problem, varied, k = self.problem, self._varied, int(self._varied.sum())
        to_y, shift = log_hyperparameter_map(problem.design, problem.penalties)
        y = (to_y @ point.x + shift)[varied]
        self._to_x = np.linalg.inv(to_y)[:, varied]
        self._origin = point.x - self._to_x @ y
        values, vectors = np.linalg.eigh(self._to_x.T @ point.hessian @ self._to_x)
        precision = (vectors * np.maximum(values, _LEAST_CURVATURE)) @ vectors.T
        covariance, conditional = np.linalg.inv(precision), precision.diagonal() ** -0.5
        marginal = np.sqrt(covariance.diagonal())
        self._correlation = covariance / np.outer(marginal, marginal)
        self.widths, self._weights = marginal / 2, np.zeros((4, k))
        if k:
            grids, size = np.outer(conditional, _GRID), int(problem.free.sum())
            points = (y + grids[..., None] * np.eye(k)[:, None]).reshape(-1, k)
            heights = self._evaluate(points, np.zeros((len(points), size)), None)[2]
            pairs = zip(grids, heights.reshape(grids.shape), strict=True)
            self._weights = np.array([fit_stretch(*pair) for pair in pairs]).T
            self._weights[1:] *= marginal / conditional
            self._weights[0] += y

    def hyperparameters(self, at: slice | int) -> Stretched:
        """Give the coordinates of some of y, which ignore its correlation with the rest."""
        if isinstance(at, int):
            return Stretched(self._weights[:, at])
        return Stretched(self._weights[:, at], np.linalg.cholesky(self._correlation[at, at]))

    def _evaluate(
        self, y: Matrix, u: Matrix, n_scored: int | None
    ) -> tuple[Matrix, Matrix, Vector]:
        """Give beta, x and log p(data, beta, y) + log|d beta / du|, for rows of y and u."""
        problem, log_density = self.problem, np.zeros(len(y))
        if np.isfinite(
            ends := _ends(problem.hyper_prior, len(self._varied))[:, self._varied]
        ).any():
            y, log_slopes = (part.value(y, *ends, self.widths) for part in _row_wise(soft_clip, 4))
            log_density += log_slopes.sum(axis=1)
        x, user = self._origin + y @ self._to_x.T, np.tile(self._fixed, (len(y), 1))
        places = [self.variables.positions[name] for name in self.coefficients]
        with np.errstate(all="ignore"):
            precisions = problem.multipliers(x)
            for i, row in enumerate(user):
                log_jacobian, *values = self._to_coefficients(u[i], x[i, DISPERSION], precisions[i])
                log_density[i] += log_jacobian
                for at, value in zip(places, values, strict=True):
                    row[at] = value
            beta = problem.design.to_working(user)
            scored = beta[:n_scored], x[:n_scored]
            log_density = log_density[:n_scored] + list(map(self._log_prior, *scored))
            log_density += problem.passes.total(
                partial(sums.log_likelihoods, scored[0], scored[1][:, DISPERSION])
            )
        return beta, x, np.where(np.isnan(log_density), -np.inf, log_density)

    def _log_prior(self, beta: Vector, x: Vector) -> float:
        """Give (log|S|+ - beta' S beta) / 2, plus the log densities of the other priors."""
        problem = self.problem
        at = problem.penalties.penalised & problem.free
        penalty = (problem.multipliers(x) @ problem.penalties.diagonals)[at]
        total = (np.log(penalty).sum() - penalty @ beta[at] ** 2) / 2
        for prior, value in ((problem.coef_prior, beta), (problem.hyper_prior, x)):
            if prior:
                total += prior.exact.terms(value, 0).sum()
        return float(total)

    def evaluate(self, positions: Matrix, n_scored: int) -> tuple[Matrix, Matrix, Vector]:
        """Give the working coefficients and x at each position, in one pass over the rows.

        Also give the exact log posterior of the first `n_scored`, up to a constant.
        """
        k = len(self._correlation)
        z = positions[:, :k] @ np.linalg.cholesky(self._correlation).T
        y, log_slopes = (part.value(z, *self._weights) for part in _row_wise(stretch, 5))
        with serial_blas(self.problem.design.dense_width):
            beta, x, log_density = self._evaluate(y, positions[:, k:], n_scored)
        return beta, x, log_density + log_slopes.sum(axis=1)[:n_scored]
