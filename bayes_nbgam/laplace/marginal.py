"""The Laplace approximation to the marginal likelihood: REML and ML."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import Inverse
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.laplace import sums
from bayes_nbgam.laplace.mode import Mode, find_mode, settled
from bayes_nbgam.laplace.outer import Point
from bayes_nbgam.laplace.problem import Problem


def mode_near(
    problem: Problem, x: Vector, near: Point, tolerance: float, max_iter: int
) -> Mode | None:
    """Find the mode at x, starting from that of the nearby point's quadratic model."""
    penalty, old = problem.penalty(x), near.mode
    objective, moved = problem.objective(penalty, x[DISPERSION]), x[DISPERSION] - near.x[DISPERSION]
    # Dividing the likelihood by a new scale is the same as multiplying the penalty by it.
    precision = penalty * np.exp(problem.is_scaled * moved) + problem.ridge_penalty
    inverse = old.state._replace(precision=precision).inverse(problem.free)
    slope = 0.0 if problem.is_scaled else near.slopes[:, DISPERSION]
    guess = old.beta + slope * np.clip(moved, -1.0, 1.0)
    guess -= inverse @ ((precision - old.state.precision) * guess)
    for beta in (guess, old.state.beta):
        if np.isfinite((state := objective(beta)).value):
            mode = find_mode(objective, state, problem.free, tolerance, max_iter)
            mode = settled(problem, objective, mode, max_iter)
            if mode.converged or mode.at_edge:
                return mode if mode.converged else None
    return None


@dataclass(frozen=True)
class Marginal:
    """(-loglik + b'Sb/2) / gamma + log|H + S| / 2 - log|S|+ / 2, at the mode b (Wood 2011).

    The determinant is over the coefficients that are `integrated`: all for REML, and the
    penalised ones for ML. The gradient is exact. The Hessian holds the weights in H fixed.
    """

    problem: Problem
    integrated: Vector
    gamma: float = 1.0
    max_iter: int = 100

    def __call__(self, x: Vector, near: Point, tolerance: float) -> Point | None:
        if not self.problem.allows(x):
            return None
        mode = mode_near(self.problem, x, near, tolerance, self.max_iter)
        point = mode and self.at(x, mode)
        return point if point and np.isfinite(point.value + point.gradient.sum()) else None

    def within(self, steps: int) -> Self:
        """Allow the search for each mode no more than this many steps."""
        return replace(self, max_iter=min(self.max_iter, steps))

    def _inverse(self, mode: Mode) -> Inverse | None:
        if not self.integrated.any():
            return None
        if (self.integrated == self.problem.free).all():
            return mode.inverse
        return mode.state.inverse(self.integrated)

    def at(self, x: Vector, mode: Mode) -> Point:
        """Evaluate at x, given the mode there."""
        inverse = self._inverse(mode)
        middle = inverse.selected if inverse else None
        sensitivity = partial(sums.sensitivity, mode.beta, x[DISPERSION], middle)
        rows = self.problem.passes.total(sensitivity)
        if inverse and (prior := self.problem.coef_prior):
            *_, third = prior.terms(mode.beta, 3)
            bend = third * inverse.variances(prior.rows)
            rows = rows._replace(trace_beta=rows.trace_beta - prior.rows.T @ bend)
        return self._assemble(x, mode, inverse, rows)

    def at_fixed_weights(self, x: Vector, mode: Mode) -> Point:
        """Evaluate as if the information did not depend on the coefficients or the dispersion."""
        zeros = np.zeros(len(mode.step))
        return self._assemble(x, mode, self._inverse(mode), sums.Sensitivity(0, 0, zeros, 0, zeros))

    def _assemble(
        self, x: Vector, mode: Mode, inverse: Inverse | None, rows: sums.Sensitivity
    ) -> Point:
        """Differentiate through the mode: d beta / dx = -(H + S)^-1 times the mixed derivative."""
        problem, beta, each = self.problem, mode.beta, self.problem.precisions(x)
        links = np.column_stack([problem.penalties.links, np.zeros(len(each))])
        chain = links.copy()
        chain[:, DISPERSION] = -float(problem.is_scaled)

        mixed = (each * beta).T @ chain
        mixed[:, DISPERSION] += rows.information_t
        slopes = -(mode.inverse @ mixed)
        sizes = each @ beta**2 / 2
        gradient = sizes @ chain
        gradient[DISPERSION] -= rows.score_t
        hessian = (chain.T * sizes) @ chain + mixed.T @ slopes
        hessian[DISPERSION, DISPERSION] += rows.information_tt
        value = mode.value / self.gamma
        gradient, hessian = gradient / self.gamma, hessian / self.gamma

        weight_gradient, error = rows.trace_beta / 2, 0.0
        if inverse:
            # Traces and determinants lose digits to the greatest variance inflation factor.
            error = 1e-15 * float((mode.state.scaling * inverse.diagonal()).max())
            determinants, by_penalty, curvature = self._log_determinants(inverse, each)
            value += determinants + weight_gradient @ (beta - mode.state.beta)
            gradient += by_penalty @ chain + weight_gradient @ slopes
            gradient[DISPERSION] += rows.trace_t / 2
            hessian += links.T @ curvature @ links
        if prior := problem.hyper_prior:
            log_density, first, second = prior.terms(x, 2)
            value -= log_density.sum()
            gradient -= first @ prior.rows
            hessian -= (prior.rows.T * second) @ prior.rows
        noise = mode.state.noise + mode.decrement + error
        blur = mode.state.blur + min(error, 0.1)
        return Point(x, float(value), noise, gradient, hessian, mode, slopes, weight_gradient, blur)

    def _log_determinants(self, inverse: Inverse, each: Matrix) -> tuple[float, Vector, Matrix]:
        """Give (log|H + S| - log|S|+) / 2, and two derivatives in each penalty's log precision."""
        total = each.sum(axis=0)
        penalised = total > 0
        shares = each[:, penalised] / total[penalised]
        flat = self.integrated & ~penalised
        value = inverse.logdet - np.log(total[penalised]).sum()
        value -= flat.sum() * np.log(2 * np.pi / self.gamma)
        slope = each @ inverse.diagonal() - shares.sum(axis=1)
        curvature = np.diag(slope) - each @ inverse.squares_times(each.T) + shares @ shares.T
        return value / 2, slope / 2, curvature / 2
