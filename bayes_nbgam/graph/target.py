"""The exact log posterior in the sampler's coordinates, with its gradient."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design.passes import serial_blas
from bayes_nbgam.errors import ModelError
from bayes_nbgam.graph.conditional import Conditional
from bayes_nbgam.graph.defaults import Bayesian
from bayes_nbgam.graph.warps import Squash, Tails, fit_tails
from bayes_nbgam.laplace import sums
from bayes_nbgam.laplace.engine import marginal_of, point_of, solve, solve_from, solved
from bayes_nbgam.laplace.outer import Point
from bayes_nbgam.laplace.problem import ANCHOR, Problem
from bayes_nbgam.laplace.record import Estimate, Settings
from bayes_nbgam.laplace.starts import Start, inside_priors
from bayes_nbgam.priors.density import log_sd_map
from bayes_nbgam.specification import Specification

# The grid on which a hyperparameter's posterior is traced, in its conditional standard deviations.
_HALF_GRID = np.array([0.5, 1, 1.5, 2, 2.7, 3.5, 4.5, 6, 8, 11, 15])
_GRID = np.concatenate([-_HALF_GRID[::-1], [0], _HALF_GRID])


def reference_fit(spec: Specification, model: Bayesian) -> tuple[Problem, Estimate]:
    """Find the marginal mode of the log hyperparameters under all the priors."""
    problem = spec.problem(model.priors)
    settings = Settings("REML", np.full(spec.design.width, np.nan), tolerance=1e-3, max_iter=100)
    if (gauge := model.gauge) is None:
        estimate = solve(problem, spec.fixed, settings)
    else:
        x = gauge.x.copy()
        if problem.design.family.dispersion == "theta" and gauge.varied[-1]:
            x[-1] = min(x[-1], 8.0)
        beta = inside_priors(problem, gauge.beta, gauge.anchor / ANCHOR)
        estimate = solve_from(problem, Start(beta, x, gauge.pinned), settings)
    return solved(problem, estimate), estimate


@dataclass(frozen=True)
class _Weakening:
    """The information falls by the factor 1 - share + share * exp(sign * (t - t0)).

    That is exact for a scale, and for theta where all the means are equal.
    """

    t0: float
    share: float
    sign: float

    def __call__(self, t: float) -> tuple[float, float]:
        """Give the log of the factor, and its slope."""
        part = self.share * np.exp(self.sign * (t - self.t0))
        return np.log(1 - self.share + part), self.sign * part / (1 - self.share + part)


class Target:
    """The posterior of (z, u): z gives the log sds and log dispersion, and u the coefficients."""

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        bare = {
            name: prior and replace(prior, barrier=0.0)
            for name, prior in (
                ("coef_prior", problem.coef_prior),
                ("hyper_prior", problem.hyper_prior),
            )
        }
        self.problem = replace(problem, **bare)  # type: ignore[arg-type]
        penalties, free = problem.penalties, problem.free
        self._diagonals = penalties.diagonals * free
        self._penalised = np.flatnonzero(self._diagonals.any(axis=0))
        self._penalties = self._diagonals[:, self._penalised]
        self._links = np.column_stack(
            [penalties.links, np.full(len(penalties.fixed), -float(problem.is_scaled))]
        )
        with serial_blas(problem.design.dense_width):
            point = point_of(marginal_of(problem, "REML", 1.0), estimate)
            self._set_conditional(point, estimate)
            self._set_bounded_coefficients(point)
            self._set_hyperparameters(point, estimate.varied)
        self.size = int(estimate.varied.sum()) + self._conditional.size
        if not self.size:
            raise ModelError("Every parameter is fixed, so there is nothing to sample.")

    def _set_conditional(self, point: Point, estimate: Estimate) -> None:
        problem, mode, t = self.problem, point.mode, point.x[-1]
        reference = np.exp(self._links @ point.x + problem.penalties.fixed)
        penalty, tilt = reference @ self._diagonals, np.zeros(len(mode.beta))
        self._weakening = _Weakening(t, 1.0, 1.0)
        if estimate.varied[-1] and not problem.is_scaled:
            middle = mode.inverse.selected
            trace = problem.passes.total(partial(sums.sensitivity, mode.beta, t, middle)).trace_t
            edf = max(problem.free.sum() - penalty @ middle.diagonal(), 1e-6)
            share = float(np.clip(trace / edf, 0.02, 0.95))
            self._weakening = _Weakening(t, share, -1.0)
            tilt = penalty * mode.beta - mode.state.hessian @ point.slopes[:, -1] / share
        information = mode.state.information.plus_diagonal(problem.anchor)
        self._conditional = Conditional(
            information, self._diagonals, reference, mode.beta, tilt, problem.free
        )

    def _set_bounded_coefficients(self, point: Point) -> None:
        prior, self._squash_coef = self.problem.coef_prior, None
        if prior and len(prior.bounded):
            self._bounded = sparse.csr_array(prior.rows)[prior.bounded].toarray()
            units = np.zeros_like(self._bounded)
            units[np.arange(len(units)), prior.positions[prior.bounded]] = 1.0
            self._unbounded = self.problem.design.to_working(units)
            width = np.sqrt(point.mode.inverse.variances(self._bounded)) / 2
            self._squash_coef = Squash(*prior.bounds[:, prior.bounded], width)  # type: ignore[call-arg]

    def _set_hyperparameters(self, point: Point, varied: Vector) -> None:
        """Shape each coordinate to the posterior traced along it, with u at zero."""
        problem, k = self.problem, int(varied.sum())
        rows, shift = log_sd_map(problem.design, problem.penalties)
        leaders = problem.penalties.leaders
        to_y = np.vstack([rows[leaders], np.eye(len(varied))[-1]])
        y = (to_y @ point.x + np.append(shift[leaders], 0.0))[varied]
        self._to_x = np.linalg.inv(to_y)[:, varied]
        self._origin = point.x - self._to_x @ y
        values, vectors = np.linalg.eigh(self._to_x.T @ point.hessian @ self._to_x)
        precision = (vectors * np.maximum(values, 0.1)) @ vectors.T
        covariance, conditional = np.linalg.inv(precision), precision.diagonal() ** -0.5
        marginal, self._squash_hyper = np.sqrt(covariance.diagonal()), None
        if (prior := problem.hyper_prior) and len(prior.bounded):
            ends = np.zeros((2, len(varied)))
            ends[:, prior.positions] = prior.bounds
            self._squash_hyper = Squash(*ends[:, varied], marginal / 2)  # type: ignore[call-arg]
        self._mixing, self._tails = np.eye(k), Tails(np.outer([0, 1, 0, 0], np.ones(k)))
        if k:
            grids = np.outer(conditional, _GRID)
            points = np.zeros((k, len(_GRID), k + self._conditional.size))
            points[..., :k] = y + grids[..., None] * np.eye(k)[:, None]
            heights = self.evaluate(points.reshape(-1, points.shape[-1]))[2].reshape(grids.shape)
            weights = np.array([fit_tails(*pair) for pair in zip(grids, heights, strict=True)]).T
            weights[1:] *= marginal / conditional
            weights[0] += y
            self._tails = Tails(weights)
            self._mixing = np.linalg.cholesky(covariance / np.outer(marginal, marginal))

    def _forward(self, position: Vector) -> tuple[Vector, Vector, float, Any]:
        """Give beta, x, all of the log density but the likelihood, and its adjoint."""
        problem, k = self.problem, len(self._mixing)
        y, slope, bend = self._tails(self._mixing @ position[:k])
        if self._squash_hyper:
            y, squash_slope, squash_bend = self._squash_hyper(y)
            slope, bend = slope * squash_slope, bend + slope * squash_bend
        x = self._origin + self._to_x @ y
        precisions = np.exp(self._links @ x + problem.penalties.fixed)
        weakened, weakened_slope = self._weakening(x[-1])
        factor, tau = np.exp(weakened), np.exp(weakened / 2)
        plain, value, pull_back = self._conditional(
            position[k:], precisions * factor, tau, weakened
        )
        beta, value = plain, value + np.log(slope).sum()
        if self._squash_coef:
            inside, coef_slope, coef_bend = self._squash_coef(outside := self._bounded @ plain)
            beta, value = (
                plain + (inside - outside) @ self._unbounded,
                value + np.log(coef_slope).sum(),
            )
        penalty, shrunk = precisions @ self._penalties, beta[self._penalised]
        value += (np.log(penalty).sum() - penalty @ shrunk**2) / 2
        by_beta: Any = 0.0
        by_x: Any = 0.0
        if prior := problem.coef_prior:
            terms = prior.terms(beta, 1)
            value, by_beta = value + terms[0].sum(), prior.pull_back(terms[1])
        if prior := problem.hyper_prior:
            terms = prior.terms(x, 1)
            value, by_x = value + terms[0].sum(), prior.pull_back(terms[1])

        def adjoint(score: Vector, score_t: float) -> Vector:
            gradient = by_beta + score
            gradient[self._penalised] -= penalty * shrunk
            if self._squash_coef:
                gradient += (
                    (self._unbounded @ gradient) * (coef_slope - 1) + coef_bend
                ) @ self._bounded
            pulled = pull_back(gradient)
            through = pulled.precisions * precisions * factor
            by_hyper = (
                by_x
                + (through + precisions * (self._penalties @ (1 / penalty - shrunk**2)) / 2)
                @ self._links
            )
            by_weakened = through.sum() + pulled.tau * tau / 2 + pulled.tilt
            by_hyper[-1] += score_t + weakened_slope * by_weakened
            return np.concatenate(
                [((by_hyper @ self._to_x) * slope + bend) @ self._mixing, pulled.u]
            )

        return beta, x, value, adjoint

    def parameters(self, position: Any) -> Any:
        """Give the working coefficients, and after them the hyperparameters x."""
        return np.concatenate(self._forward(position)[:2])

    def density(self, position: Any, likelihood: Callable[[Any, Any], Any] | None = None) -> Any:
        """Give the gradient, and after it the log density up to a constant."""
        beta, x, value, adjoint = self._forward(position)
        loglik, score, score_t = (likelihood or self._over_rows)(beta, x[-1])
        return np.concatenate([adjoint(score, score_t), np.atleast_1d(value + loglik)])

    def _over_rows(self, beta: Vector, t: float) -> tuple[float, Vector, float]:
        return self.problem.passes.total(partial(sums.score, beta, t))

    def evaluate(
        self, positions: Matrix, n_scored: int | None = None
    ) -> tuple[Matrix, Matrix, Vector]:
        """Give beta and x at many positions, and the log density at the first `n_scored`.

        It takes one pass over the rows.
        """
        beta = np.zeros((len(positions), self.problem.design.width))
        x, value = np.zeros((len(positions), len(self._origin))), np.full(len(positions), -np.inf)
        with np.errstate(all="ignore"):
            for i, position in enumerate(positions):
                try:
                    beta[i], x[i], value[i], _ = self._forward(position)
                except np.linalg.LinAlgError:
                    continue
            likelihoods = partial(sums.log_likelihoods, beta[:n_scored], x[:n_scored, -1])
            value = value[:n_scored] + self.problem.passes.total(likelihoods)
        return beta, x, np.where(np.isnan(value), -np.inf, value)
