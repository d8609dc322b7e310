"""Negative binomial families with more, fewer or no zeros."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayes_nbgam.arrays import Broadcast, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.families.base import Law
from bayes_nbgam.families.counts import NegativeBinomial
from bayes_nbgam.families.special import log_any_event, log_softplus
from bayes_nbgam.saved import saved_as


class ZeroModified:
    """A count law whose positive counts are the parent's, rescaled to have this probability."""

    def __init__(self, parent: Any, positive: Vector) -> None:
        self._parent, self._positive = parent, positive
        self._factor = positive / np.maximum(parent.sf(0), 1e-300)

    def pmf(self, count: Broadcast) -> Vector:
        """Give P(Y = count)."""
        return np.where(count == 0, 1 - self._positive, self._factor * self._parent.pmf(count))

    def sf(self, count: Broadcast) -> Vector:
        """Give P(Y > count)."""
        return np.where(count < 0, 1.0, self._factor * self._parent.sf(count))

    def cdf(self, count: Broadcast) -> Vector:
        """Give P(Y <= count)."""
        return 1 - self.sf(count)

    def ppf(self, probability: Broadcast) -> Vector:
        """Give the least count whose distribution function reaches the probability."""
        with np.errstate(divide="ignore"):
            count = self._parent.isf(np.clip((1 - probability) / self._factor, 1e-300, 1.0))
        return np.where(1 - probability >= self._positive, 0.0, np.maximum(count, 1.0))

    def rvs(self, random_state: np.random.Generator) -> Vector:
        """Draw counts. Inversion is slow, so it only replaces the parent's zeros."""
        shape = self._factor.shape
        counts = np.asarray(self._parent.rvs(size=shape, random_state=random_state), dtype=float)
        positive = random_state.random(shape) < self._positive
        redo = positive & (counts == 0)
        theta, success = (np.broadcast_to(value, shape)[redo] for value in self._parent.args)
        law = self._parent.dist
        tail = (1 - random_state.random(len(theta))) * law.sf(0, theta, success)
        counts[redo] = np.fmax(law.isf(np.maximum(tail, 1e-300), theta, success), 1.0)
        return np.where(positive, counts, 0.0)


@dataclass(frozen=True, repr=False)
class _Modified(NegativeBinomial):
    """The probability of each positive count is the parent's times one factor."""

    is_exponential = False

    def log_factor(self, log_mu: Tensor, *others: Tensor) -> Tensor:
        raise NotImplementedError

    def mean(self, *predictors: Tensor) -> Tensor:
        log_mu = self.link_function.log_mean(predictors[0])
        return pt.exp(log_mu + self.log_factor(log_mu, *predictors[1:]))

    def variance(self, *predictors: Tensor) -> Tensor:
        mu, mean = self.link_function.mean(predictors[0]), self.mean(*predictors)
        return mean * (1 + mu * (1 + self.excess(predictors[1])) - mean)

    def complaint(self, n_rows: float, n_zeros: float, n_ones: float) -> str | None:
        if "zero" in self.parameters and n_zeros == 0:
            return (
                f"has no zeros, so {self.name} has no probability of a zero to estimate. Use "
                "family='nb', or family='truncated_nb' if a zero could not have been recorded"
            )
        return super().complaint(n_rows, n_zeros, n_ones)


@saved_as("zinb")
@dataclass(frozen=True, repr=False)
class ZeroInflated(_Modified):
    """A structural zero with probability expit(zero), and otherwise NB2."""

    name = "zinb"
    parameters = ("mean", "theta", "zero")

    def log_factor(self, log_mu: Tensor, *others: Tensor) -> Tensor:
        return -pt.softplus(others[1])

    def modified(self, y: Tensor, parent: Tensor, log_mu: Tensor, *others: Tensor) -> Tensor:
        at_zero = pt.softplus(parent - others[1]) - pt.softplus(-others[1])
        return pt.switch(y > 0, parent + self.log_factor(log_mu, *others), at_zero)

    def law(self, mu: Vector, size: Vector, *others: Vector) -> Law:
        parent = super().law(mu, size, others[0])
        return ZeroModified(parent, special.expit(-others[1]) * parent.sf(0))


@saved_as("truncated_nb")
@dataclass(frozen=True, repr=False)
class Truncated(_Modified):
    """NB2, given that the count is positive."""

    name = "truncated_nb"
    requirement = "positive counts under truncated_nb (for data with zeros, use hurdle_nb)"

    def log_factor(self, log_mu: Tensor, *others: Tensor) -> Tensor:
        """Give -log P(Y > 0) under the parent."""
        return -log_any_event(others[0] + log_softplus(log_mu - others[0]))

    def modified(self, y: Tensor, parent: Tensor, log_mu: Tensor, *others: Tensor) -> Tensor:
        return parent + self.log_factor(log_mu, *others)

    def saturated(self, y: Vector, size: Vector, dispersion: Broadcast) -> Broadcast:
        """Find by bisection the mu at which the truncated mean is y."""
        theta, count = np.exp(dispersion), np.maximum(y, 2.0)
        low, high = np.full(len(y), -40.0), np.log(count)
        for _ in range(40):
            log_mu = (low + high) / 2
            rate = np.log1p(np.exp(log_mu) / theta)
            log_positive = np.log(-np.expm1(-theta * rate))
            above = log_mu - log_positive > np.log(count)
            low, high = np.where(above, low, log_mu), np.where(above, log_mu, high)
        return np.where(y > 1, y * log_mu - (y + theta) * rate - log_positive, 0.0)

    def is_valid(self, y: Vector) -> Vector:
        return super().is_valid(y) & (y > 0.5)

    def complaint(self, n_rows: float, n_zeros: float, n_ones: float) -> str | None:
        if n_ones and n_zeros + n_ones == n_rows:
            return (
                "is one in every row that is not zero, so the mean of the positive counts has no "
                "estimate. For zeros and ones, use family='binomial'"
            )
        return super().complaint(n_rows, n_zeros, n_ones)

    def law(self, mu: Vector, size: Vector, *others: Vector) -> Law:
        return ZeroModified(super().law(mu, size, others[0]), np.ones(np.shape(mu)))


@saved_as("hurdle_nb")
@dataclass(frozen=True, repr=False)
class Hurdle(Truncated):
    """A zero with probability expit(zero), and otherwise truncated NB2."""

    name = "hurdle_nb"
    parameters = ("mean", "theta", "zero")
    requirement = "counts"

    def log_factor(self, log_mu: Tensor, *others: Tensor) -> Tensor:
        return super().log_factor(log_mu, *others) - pt.softplus(others[1])

    def modified(self, y: Tensor, parent: Tensor, log_mu: Tensor, *others: Tensor) -> Tensor:
        return pt.switch(y > 0, parent + self.log_factor(log_mu, *others), -pt.softplus(-others[1]))

    def is_valid(self, y: Vector) -> Vector:
        return NegativeBinomial.is_valid(self, y)

    def law(self, mu: Vector, size: Vector, *others: Vector) -> Law:
        parent = NegativeBinomial.law(self, mu, size, others[0])
        return ZeroModified(parent, special.expit(-others[1]))
