"""Families for proportions."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
import scipy
from scipy import special

from bayes_nbgam.arrays import Broadcast, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.families.base import Family, Law, ScaledFamily
from bayes_nbgam.families.special import xlogy
from bayes_nbgam.saved import saved_as

# The deviance of Wedderburn's family is infinite at 0 and 1. R's gnm reports it with this shift.
_WEDDERBURN_SHIFT = 0.0005


@dataclass(frozen=True, repr=False)
class _Proportion(Family):
    links = ("logit", "probit", "cloglog", "cauchit", "log", "identity")
    requirement = "proportions from 0 to 1 (for counts, write cbind(successes, failures))"
    mean_range = (0.0, 1.0)
    has_trials = True

    def bernoulli(self, y: Tensor, eta: Tensor) -> Tensor:
        link = self.link_function
        return y * link.log_mean(eta) + (1 - y) * link.log_complement(eta)

    def is_valid(self, y: Vector) -> Vector:
        return (y >= 0) & (y <= 1)

    def complaint(self, n_rows: float, n_zeros: float, n_ones: float) -> str | None:
        lacking = "successes" if n_zeros == n_rows else "failures" if n_ones == n_rows else None
        return lacking and f"has no {lacking}, so no mean can be estimated"

    def start_mean(self, y: Vector, size: Vector) -> Vector:
        return (size * y + 0.5) / (size + 1)


@saved_as("binomial")
@dataclass(frozen=True, repr=False)
class Binomial(_Proportion):
    """The share of successes in `size` trials."""

    name = "binomial"
    is_discrete = True

    def kernel(self, y: Tensor, size: Tensor, *predictors: Tensor) -> Tensor:
        return size * self.bernoulli(y, predictors[0])

    def normaliser(self, y: Tensor, size: Tensor, dispersion: Tensor) -> Tensor:
        return pt.gammaln(size + 1) - pt.gammaln(size * y + 1) - pt.gammaln(size * (1 - y) + 1)

    def variance(self, *predictors: Tensor) -> Tensor:
        link = self.link_function
        return pt.exp(link.log_mean(predictors[0]) + link.log_complement(predictors[0]))

    def saturated(self, y: Vector, size: Vector, dispersion: Broadcast) -> Broadcast:
        return size * (special.xlogy(y, y) + special.xlogy(1 - y, 1 - y))

    def law(self, mu: Vector, size: Vector, *others: Vector) -> Law:
        return scipy.stats.binom(np.rint(size).astype(int), mu)


@saved_as("quasibinomial")
@dataclass(frozen=True, repr=False)
class QuasiBinomial(_Proportion, ScaledFamily):
    """Proportions with variance scale * mu (1 - mu) / size."""

    name = "quasibinomial"
    has_likelihood = False

    def unit_deviance(self, y: Tensor, eta: Tensor) -> Tensor:
        return 2 * (xlogy(y, pt.log(y)) + xlogy(1 - y, pt.log1p(-y)) - self.bernoulli(y, eta))

    def unit_variance(self, mu: Tensor) -> Tensor:
        return mu * (1 - mu)


@saved_as("wedderburn")
@dataclass(frozen=True, repr=False)
class Wedderburn(QuasiBinomial):
    """Proportions with variance scale * (mu (1 - mu))**2 (Wedderburn 1974)."""

    name = "wedderburn"

    def unit_deviance(self, y: Tensor, eta: Tensor) -> Tensor:
        link = self.link_function
        log_odds = link.log_mean(eta) - link.log_complement(eta)
        observed = pt.log((y + _WEDDERBURN_SHIFT) / (1 - y + _WEDDERBURN_SHIFT))
        ratios = y * pt.exp(-log_odds) + (1 - y) * pt.exp(log_odds)
        return 2 * (ratios - 1 + (2 * y - 1) * (observed - log_odds))

    def unit_variance(self, mu: Tensor) -> Tensor:
        return pt.square(mu * (1 - mu))

    def start_mean(self, y: Vector, size: Vector) -> Vector:
        return (y + 0.01) / 1.02
