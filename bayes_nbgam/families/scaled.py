"""Families for measurements and rates, each with an estimated scale."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
import scipy

from bayes_nbgam.arrays import Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.families.base import Law, ScaledFamily
from bayes_nbgam.families.special import xlogy
from bayes_nbgam.saved import saved_as


@saved_as("gaussian")
@dataclass(frozen=True, repr=False)
class Gaussian(ScaledFamily):
    """Measurements with constant variance."""

    name = "gaussian"
    links = ("identity", "log", "inverse", "sqrt")
    mean_range = (-np.inf, np.inf)

    def unit_deviance(self, y: Tensor, eta: Tensor) -> Tensor:
        return pt.square(y - self.mean(eta))

    def unit_variance(self, mu: Tensor) -> Tensor:
        return pt.ones_like(mu)

    def law(self, mu: Vector, size: Vector, *others: Vector) -> Law:
        return scipy.stats.norm(mu, np.sqrt(np.exp(others[0]) / size))


@saved_as("gamma")
@dataclass(frozen=True, repr=False)
class Gamma(ScaledFamily):
    """Positive measurements with variance scale * mu**2."""

    name = "gamma"
    links = ("inverse", "log", "identity", "sqrt")
    requirement = "positive numbers"

    def unit_deviance(self, y: Tensor, eta: Tensor) -> Tensor:
        log_ratio = pt.log(y) - self.link_function.log_mean(eta)
        return 2 * (pt.expm1(log_ratio) - log_ratio)

    def unit_variance(self, mu: Tensor) -> Tensor:
        return mu * mu

    def normaliser(self, y: Tensor, size: Tensor, dispersion: Tensor) -> Tensor:
        shape = size * pt.exp(-dispersion)
        return shape * (pt.log(size) - dispersion - 1) - pt.gammaln(shape) - pt.log(y)

    def is_valid(self, y: Vector) -> Vector:
        return y > 0

    def law(self, mu: Vector, size: Vector, *others: Vector) -> Law:
        shape = size * np.exp(-others[0])
        return scipy.stats.gamma(shape, scale=mu / shape)


@saved_as("inverse_gaussian")
@dataclass(frozen=True, repr=False)
class InverseGaussian(ScaledFamily):
    """Positive measurements with variance scale * mu**3."""

    name = "inverse_gaussian"
    links = ("1/mu^2", "inverse", "log", "identity")
    requirement = "positive numbers"

    def unit_deviance(self, y: Tensor, eta: Tensor) -> Tensor:
        return pt.square(y * pt.exp(-self.link_function.log_mean(eta)) - 1) / y

    def unit_variance(self, mu: Tensor) -> Tensor:
        return mu * mu * mu

    def normaliser(self, y: Tensor, size: Tensor, dispersion: Tensor) -> Tensor:
        return super().normaliser(y, size, dispersion) - 1.5 * pt.log(y)

    def is_valid(self, y: Vector) -> Vector:
        return y > 0

    def law(self, mu: Vector, size: Vector, *others: Vector) -> Law:
        shape = size * np.exp(-others[0])
        return scipy.stats.invgauss(mu / shape, scale=shape)


@saved_as("quasipoisson")
@dataclass(frozen=True, repr=False)
class QuasiPoisson(ScaledFamily):
    """Counts or rates with variance scale * mu."""

    name = "quasipoisson"
    links = ("log", "sqrt", "identity")
    requirement = "numbers that are not negative"
    has_likelihood = False

    def unit_deviance(self, y: Tensor, eta: Tensor) -> Tensor:
        log_mu = self.link_function.log_mean(eta)
        return 2 * (xlogy(y, pt.log(y)) - y * log_mu - y + pt.exp(log_mu))

    def unit_variance(self, mu: Tensor) -> Tensor:
        return mu

    def is_valid(self, y: Vector) -> Vector:
        return y >= 0

    def complaint(self, n_rows: float, n_zeros: float, n_ones: float) -> str | None:
        return "is zero in every row, so no mean can be estimated" if n_zeros == n_rows else None

    def start_mean(self, y: Vector, size: Vector) -> Vector:
        return y + min(0.25, float(y.mean()) / 4 or 0.25)
