"""Prediction error criteria: GCV, and UBRE where the scale is known."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import Arrow, Inverse, Precision
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.laplace import sums
from bayes_nbgam.laplace.marginal import mode_near
from bayes_nbgam.laplace.mode import Mode
from bayes_nbgam.laplace.outer import Point
from bayes_nbgam.laplace.problem import Problem

MAX_WIDTH = 4000
# In units of its own rounding error.
_LEAST_DEVIANCE = 1e3


@dataclass(frozen=True)
class PredictionError:
    """(D + 2 gamma edf) / 2 if the scale is known, and else n log(D / (n - gamma edf)**2) / 2.

    These rise with UBRE and GCV, on the scale of a log likelihood. The deviance D is twice the
    unpenalised objective plus `baseline`. The dispersion stays fixed. As in mgcv,
    the edf come from the expected information; if it is not linear, from the observed.
    """

    problem: Problem
    baseline: float
    known_scale: bool
    gamma: float
    max_iter: int = 100

    def __call__(self, x: Vector, near: Point, tolerance: float) -> Point | None:
        # The deviance is not stationary at the mode, so a loose mode would show in the value.
        mode = mode_near(self.problem, x, near, min(tolerance, 1e-4), self.max_iter)
        point = mode and self.at(x, mode)
        return point if point and np.isfinite(point.value) else None

    def within(self, steps: int) -> Self:
        """Allow the search for each mode no more than this many steps."""
        return replace(self, max_iter=min(self.max_iter, steps))

    def _smoother(self, mode: Mode) -> Inverse:
        """Invert the penalised information that defines the edf."""
        if (expected := mode.state.expected) is None:
            return mode.inverse
        return mode.state._replace(information=expected).inverse(self.problem.free)

    def parts(self, x: Vector, mode: Mode, smoother: Inverse | None = None) -> tuple[float, float]:
        """Give the deviance and the edf, at a mode that a `Point` holds."""
        penalty = self.problem.penalty(x)
        deviance = 2 * mode.value - penalty.quadratic(mode.beta) + self.baseline
        edf = self.problem.edf(penalty, smoother or self._smoother(mode))
        return max(float(deviance), 1e-300), float(edf)

    def score(self, x: Vector, mode: Mode) -> float:
        """Give the criterion as mgcv prints it."""
        (deviance, edf), n = self.parts(x, mode), self.problem.n_rows
        if self.known_scale:
            return (deviance + 2 * self.gamma * edf) / n - 1
        scale = float(np.exp(self.problem.is_scaled * x[DISPERSION]))
        return n * deviance * scale / (n - self.gamma * edf) ** 2

    def at(self, x: Vector, mode: Mode) -> Point:
        """Evaluate at x, given the mode there."""
        passes, beta, t = self.problem.passes, mode.beta, x[DISPERSION]
        if self.problem.design.positivity:
            expected = self.problem.unbent(mode.state).information
            mode = mode._replace(state=mode.state._replace(expected=expected))
        if not self.problem.design.is_linear:
            return self._assemble(
                x, mode, lambda P: passes.total(partial(sums.sensitivity, beta, t, P)).trace_beta
            )
        expected = passes.total(partial(sums.quadratic, beta, t, "expected")).information
        mode = mode._replace(state=mode.state._replace(expected=expected))
        return self._assemble(
            x, mode, lambda P: passes.total(partial(sums.expected_trace, beta, t, P))
        )

    def at_fixed_weights(self, x: Vector, mode: Mode) -> Point:
        """Evaluate as if the information did not depend on the coefficients."""
        return self._assemble(x, mode, None)

    def _assemble(
        self, x: Vector, mode: Mode, trace_slope: Callable[[Arrow], Vector] | None
    ) -> Point:
        """Differentiate twice in the log precisions (Wood 2008); a suffix gives the order."""
        problem, beta, each = self.problem, mode.beta, self.problem.precisions(x)
        links, penalty, smoother = problem.links, problem.penalty(x), self._smoother(mode)
        deviance, edf = self.parts(x, mode, smoother)

        total = each.sum(axis=0)
        parts = [penalty.part(row / np.where(total > 0, total, 1.0)) for row in each]
        for term in problem.penalties.overlapping:
            for j in term.numbers:
                alone = problem.multipliers(x) * (np.arange(len(each)) == j)
                parts[j] = Precision(each[j], blocks=problem.penalties.blocks(alone, problem.free))

        def times(vector: Vector) -> Matrix:
            return np.reshape([part @ vector for part in parts], each.shape)

        slopes = -(mode.inverse @ times(beta).T)
        deviance_1 = -2 * (penalty @ beta) @ slopes
        mixed = times(mode.inverse @ (penalty @ beta)) @ slopes
        deviance_2 = 2 * (slopes.T @ (mode.state.information @ slopes) + mixed + mixed.T)
        deviance_2 += np.diag(deviance_1)

        covariance = smoother @ np.eye(len(beta))
        sandwich = covariance @ (penalty @ covariance)
        rest, like = covariance - sandwich, mode.state.information.like
        edf_1, products = -each @ rest.diagonal(), each @ (covariance * rest) @ each.T
        for j, part in enumerate(parts):
            if np.any(part.entries) or any(block.any() for _, block in part.blocks):
                edf_1[j], product = -part.along(like(rest)).sum(), rest @ (part @ covariance)
                both = like((product + product.T) / 2)
                products[j] = products[:, j] = [other.along(both).sum() for other in parts]
        edf_2 = np.diag(edf_1) + 2 * products
        edf_slope = np.zeros(len(beta))
        if trace_slope:
            edf_slope = trace_slope(like(sandwich))
            edf_1 = edf_1 + edf_slope @ slopes

        n, gamma, noise = problem.n_rows, self.gamma, mode.state.noise + mode.decrement
        blur = mode.state.blur
        if self.known_scale:
            value, weight_gradient = deviance / 2 + gamma * edf, gamma * edf_slope
            gradient, hessian = deviance_1 / 2 + gamma * edf_1, deviance_2 / 2 + gamma * edf_2
        else:
            # The logarithm of an exact fit's deviance would be all rounding error.
            deviance += _LEAST_DEVIANCE * mode.state.noise
            rest = max(n - gamma * edf, 1e-300)
            value = n * (np.log(deviance) / 2 - np.log(rest))
            by_deviance, by_edf = deviance_1 / deviance, gamma * edf_1 / max(rest, 1e-9)
            gradient = n * (by_deviance / 2 + by_edf)
            weight_gradient = n * gamma * edf_slope / max(rest, 1e-9)
            hessian = (deviance_2 / deviance - np.outer(by_deviance, by_deviance)) / 2
            hessian = n * (hessian + gamma * edf_2 / max(rest, 1e-9) + np.outer(by_edf, by_edf))
            blur = max(blur, mode.state.noise / deviance)
            noise = noise * n / deviance + 1e-14 * abs(value)
        gradient, hessian = gradient @ links, links.T @ hessian @ links
        slopes = slopes @ links
        return Point(x, value, noise, gradient, hessian, mode, slopes, weight_gradient, blur)


def prediction_error(
    problem: Problem, x: Vector, mode: Mode, gamma: float, max_iter: int
) -> PredictionError:
    """Set up UBRE or GCV, as the family's scale is known or not."""
    beta, t = mode.beta, x[DISPERSION]
    deviance = problem.goodness(beta, t).deviance / np.exp(problem.is_scaled * t)
    baseline = deviance + 2 * problem.passes.total(partial(sums.log_likelihood, beta, t))
    return PredictionError(problem, float(baseline), not problem.is_scaled, gamma, max_iter)
