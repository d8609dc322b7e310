"""Prediction error criteria: GCV, and UBRE where the scale is known."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.laplace import sums
from bayes_nbgam.laplace.marginal import mode_near
from bayes_nbgam.laplace.mode import Mode, find_mode
from bayes_nbgam.laplace.outer import Point
from bayes_nbgam.laplace.problem import Problem, State

MAX_WIDTH = 4000


@dataclass(frozen=True)
class PredictionError:
    """(D + 2 gamma edf) / 2 if the scale is known, and else n log(D / (n - gamma edf)**2) / 2.

    These rise with UBRE and GCV, on the scale of a log likelihood. The deviance D is twice the
    unpenalised objective plus `baseline`. The dispersion, the last of x, stays fixed.
    """

    problem: Problem
    baseline: float
    known_scale: bool
    gamma: float
    max_iter: int = 100

    def __call__(self, x: Vector, near: Point, tolerance: float) -> Point | None:
        # The deviance is not stationary at the mode, so a loose mode would show in the value.
        mode = self.mode(x, near, min(tolerance, 1e-4))
        point = mode and self.at(x, mode)
        return point if point and np.isfinite(point.value) else None

    def mode(self, x: Vector, near: Point, tolerance: float) -> Mode | None:
        """Find the coefficients at x."""
        return mode_near(self.problem, x, near, tolerance, self.max_iter)

    def edf_slope(self, x: Vector, mode: Mode, sandwich: Vector) -> Vector:
        """Differentiate the edf in the coefficients, through the weights."""
        middle = mode.state.information.like(sandwich)
        return self.problem.passes.total(
            partial(sums.sensitivity, mode.beta, x[-1], middle)
        ).trace_beta

    def parts(self, x: Vector, mode: Mode) -> tuple[float, float]:
        """Give the deviance and the edf."""
        penalty = self.problem.precisions(x).sum(axis=0)
        deviance = 2 * mode.value - penalty @ mode.beta**2 + self.baseline
        edf = self.problem.free.sum() - penalty @ mode.inverse.diagonal()
        return max(float(deviance), 1e-300), float(edf)

    def score(self, x: Vector, mode: Mode) -> float:
        """Give the criterion as mgcv prints it."""
        (deviance, edf), n = self.parts(x, mode), self.problem.n_rows
        if self.known_scale:
            return (deviance + 2 * self.gamma * edf) / n - 1
        return (
            n
            * deviance
            * float(np.exp(self.problem.is_scaled * x[-1]))
            / (n - self.gamma * edf) ** 2
        )

    def at(self, x: Vector, mode: Mode) -> Point:
        """Evaluate at x, given the mode there."""
        problem, beta, each = self.problem, mode.beta, self.problem.precisions(x)
        links = np.column_stack([problem.penalties.links, np.zeros(len(each))])
        penalty, covariance = each.sum(axis=0), mode.inverse @ np.eye(len(beta))
        sandwich = (covariance * penalty) @ covariance
        deviance, edf = self.parts(x, mode)

        slopes = -covariance @ (each * beta).T
        deviance_1 = -2 * (penalty * beta) @ slopes
        mixed = (each * (covariance @ (penalty * beta))) @ slopes
        deviance_2 = 2 * (slopes.T @ (mode.state.information @ slopes) + mixed + mixed.T)
        deviance_2 += np.diag(deviance_1)
        edf_1 = each @ (sandwich.diagonal() - covariance.diagonal())
        edf_2 = np.diag(edf_1) + 2 * each @ (covariance * (covariance - sandwich)) @ each.T
        edf_1 = edf_1 + self.edf_slope(x, mode, sandwich) @ slopes

        n, gamma, noise = problem.n_rows, self.gamma, mode.state.noise + mode.decrement
        if self.known_scale:
            value = deviance / 2 + gamma * edf
            gradient, hessian = deviance_1 / 2 + gamma * edf_1, deviance_2 / 2 + gamma * edf_2
        else:
            rest = max(n - gamma * edf, 1e-300)
            value = n * (np.log(deviance) / 2 - np.log(rest))
            by_deviance, by_edf = deviance_1 / deviance, gamma * edf_1 / max(rest, 1e-9)
            gradient = n * (by_deviance / 2 + by_edf)
            hessian = (deviance_2 / deviance - np.outer(by_deviance, by_deviance)) / 2
            hessian = n * (hessian + gamma * edf_2 / max(rest, 1e-9) + np.outer(by_edf, by_edf))
            noise = noise * n / deviance + 1e-14 * abs(value)
        return Point(
            x, value, noise, gradient @ links, links.T @ hessian @ links, mode, slopes @ links
        )


def prediction_error(
    problem: Problem, x: Vector, mode: Mode, gamma: float, max_iter: int
) -> PredictionError:
    """Set up UBRE or GCV, as the family's scale is known or not."""
    beta, t = mode.beta, x[-1]
    deviance = problem.goodness(beta, t).deviance / np.exp(problem.is_scaled * t)
    baseline = deviance + 2 * problem.passes.total(partial(sums.log_likelihood, beta, t))
    return PredictionError(problem, float(baseline), not problem.is_scaled, gamma, max_iter)


@dataclass(frozen=True)
class WorkingError(PredictionError):
    """The same criteria for the linear model of one IRLS step, taken at the state `around`."""

    around: State | None = None

    @cached_property
    def _around(self) -> State:
        assert self.around is not None
        return self.around

    def mode(self, x: Vector, near: Point | None, tolerance: float) -> Mode:
        around, penalty = self._around, self.problem.precisions(x).sum(axis=0)

        def objective(beta: Vector) -> State:
            away = beta - around.beta
            gradient = around.gradient + around.information @ away
            value = (away @ (around.gradient + gradient) + penalty @ beta**2) / 2
            precision = penalty + self.problem.anchor
            return State(
                beta, value, around.noise, gradient + penalty * beta, around.information, precision
            )

        return find_mode(objective, objective(around.beta), self.problem.free, tolerance, 5)

    def edf_slope(self, x: Vector, mode: Mode, sandwich: Vector) -> Vector:
        return np.zeros(len(sandwich))
