"""The Laplace approximation to the marginal likelihood: REML and ML."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design import Inverse, Precision
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.laplace import sums
from bayes_nbgam.laplace.determinants import determinant_slopes
from bayes_nbgam.laplace.mode import Mode, find_mode, settled
from bayes_nbgam.laplace.outer import Point
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.laplace.profiled import profiled
from bayes_nbgam.laplace.structured import Structured

# Within this distance, a tangent predicts the mode about as well as a sparse factorisation does.
_TANGENT_REACH = 0.02
# A Newton decrement that only a rough start leaves.
_FAR = 30.0


def _predicted(problem: Problem, x: Vector, penalty: Precision, near: Point) -> Vector:
    """Give the mode at x of the nearby point's quadratic model."""
    old, moved = near.mode, x[DISPERSION] - near.x[DISPERSION]
    if near.differenced and np.abs(x - near.x).max() < _TANGENT_REACH:
        return old.beta + near.slopes @ (x - near.x)
    # Dividing the likelihood by a new scale is the same as multiplying the penalty by it.
    precision = penalty * np.exp(problem.is_scaled * moved) + problem.ridge_penalty
    inverse = old.state._replace(precision=precision).inverse(problem.free)
    slope = 0.0 if problem.is_scaled else near.slopes[:, DISPERSION]
    guess = old.beta + slope * np.clip(moved, -1.0, 1.0)
    return guess - inverse @ ((precision - old.state.precision) @ guess)


def mode_near(
    problem: Problem, x: Vector, near: Point, tolerance: float, max_iter: int
) -> Mode | None:
    """Find the mode at x, starting from a prediction by the nearby point."""
    objective = problem.objective(penalty := problem.penalty(x), x[DISPERSION])
    for beta in (_predicted(problem, x, penalty, near), near.mode.state.beta):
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
        point = mode and self.at(x, mode, near)
        return point if point and np.isfinite(point.value + point.gradient.sum()) else None

    def within(self, steps: int) -> Self:
        """Allow the search for each mode no more than this many steps."""
        return replace(self, max_iter=min(self.max_iter, steps))

    @cached_property
    def _integrates_all(self) -> bool:
        free, design = self.problem.free, self.problem.design
        return bool(free.any() and (self.integrated == free).all() and not design.positivity)

    @cached_property
    def _n_flat(self) -> int:
        """The number of integrated coefficients with a flat prior."""
        return int((self.integrated & ~self.problem.penalties.penalised).sum())

    def _inverse(self, mode: Mode) -> Inverse | None:
        if self._integrates_all:
            return mode.inverse
        if not self.integrated.any():
            return None
        return self.problem.unbent(mode.state).inverse(self.integrated)

    def at(self, x: Vector, mode: Mode, near: Point | None = None) -> Point:
        """Evaluate at x, given the mode there."""
        inverse = self._inverse(mode)
        # A start from a sample is so far from the mode that the costly traces would add nothing.
        is_far = mode.converged and mode.decrement > max(_FAR, mode.state.blur**2)
        middle = inverse.selected if inverse and not is_far else None
        sensitivity = partial(sums.sensitivity, mode.beta, x[DISPERSION], middle)
        rows = self.problem.passes.total(sensitivity)
        if inverse and (prior := self.problem.coef_prior):
            *_, third = prior.terms(mode.beta, 3)
            bend = third * inverse.variances(prior.rows)
            rows = rows._replace(trace_beta=rows.trace_beta - prior.rows.T @ bend)
        return self._assemble(x, mode, inverse, rows, near)

    def at_fixed_weights(self, x: Vector, mode: Mode) -> Point:
        """Evaluate as if the information did not depend on the coefficients or the dispersion."""
        zeros = np.zeros(len(mode.step))
        return self._assemble(x, mode, self._inverse(mode), sums.Sensitivity(0, 0, zeros, 0, zeros))

    def _assemble(
        self,
        x: Vector,
        mode: Mode,
        inverse: Inverse | None,
        rows: sums.Sensitivity,
        near: Point | None = None,
    ) -> Point:
        problem, beta = self.problem, mode.beta
        multipliers, links, chain = problem.multipliers(x), problem.links, problem.chain
        structured = Structured(problem, x) if problem.design.is_structured else None
        others, curvature = structured.quadratic(beta) if structured else (0.0, 0.0)
        gradient, hessian, slopes, mixed = profiled(
            beta, problem.pulls(multipliers, beta), chain, rows, mode.inverse.__matmul__, others
        )
        hessian += curvature
        if structured and structured.is_stiff:
            hessian = structured.with_stiff_part(hessian, mode.state, beta)
        value = mode.value / self.gamma
        gradient, hessian = gradient / self.gamma, hessian / self.gamma

        weight_gradient, error, differenced = rows.trace_beta / 2, 0.0, None
        if inverse:
            # Traces and determinants lose digits to the greatest variance inflation factor.
            inflation = mode.state.scaling * inverse.diagonal()
            error = 1e-15 * float(inflation.max() + inflation @ problem.design.structured)
            logs = inverse.logdet - problem.penalties.log_determinant(multipliers, problem.free, x)
            value += (logs - self._n_flat * math.log(2 * math.pi / self.gamma)) / 2
            value += weight_gradient @ (beta - mode.state.beta)
            by_penalty, curvature = determinant_slopes(problem, multipliers, inverse)
            gradient += by_penalty @ chain + weight_gradient @ slopes
            gradient[DISPERSION] += rows.trace_t / 2
            curvature = links.T @ curvature @ links
            if structured:
                gradient += structured.determinant_slopes(inverse)
                differenced = structured.determinant_curvature(
                    mode.state, self.integrated, inverse, near and near.differenced
                )
                curvature = np.where(structured.is_differenced, differenced[1], curvature)
            hessian += curvature
        if prior := problem.hyper_prior:
            log_density, first, second = prior.terms(x, 2)
            value -= log_density.sum()
            gradient -= first @ prior.rows
            hessian -= (prior.rows.T * second) @ prior.rows
        noise = mode.state.noise + mode.decrement + error
        blur = mode.state.blur + min(error, 0.1)
        return Point(
            x,
            float(value),
            noise,
            gradient,
            hessian,
            mode,
            slopes,
            weight_gradient,
            blur,
            differenced,
            mixed,
            differenced is not None or bool(problem.design.positivity),
        )
