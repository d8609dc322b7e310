"""The negative binomial whose variance is in proportion to its mean."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
import scipy

from bayes_nbgam.arrays import Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.families.base import Family, Law
from bayes_nbgam.families.counts import POISSON_FROM, CountFamily, NegativeBinomial
from bayes_nbgam.families.dispersions import Dispersion
from bayes_nbgam.families.special import (
    at_least,
    at_most,
    log_rising_ratio_of_count,
    log_softplus_ratio,
)
from bayes_nbgam.saved import saved_as

_PHI = Dispersion("phi", "variance = mu * (1 + phi)", sign=1, excess_power=1)


@saved_as("nb1")
@dataclass(frozen=True, repr=False)
class NegativeBinomial1(CountFamily):
    """NB1: counts with variance mu (1 + phi). In each row it is NB2 with theta = mu / phi."""

    name = "nb1"
    parameters = ("mean", "phi")
    is_exponential = False

    @property
    def dispersion_kind(self) -> Dispersion:
        return _PHI

    def parent(self, y: Tensor, log_mu: Tensor, *others: Tensor) -> Tensor:
        rate = pt.exp(at_most(self.log_rate(log_mu, *others), 705.0))
        return y * log_mu - rate + log_rising_ratio_of_count(y, log_mu - others[0])

    def normaliser(self, y: Tensor, size: Tensor, dispersion: Tensor) -> Tensor:
        return -y * pt.softplus(dispersion) - pt.gammaln(y + 1)

    def normaliser_at_zero(self, *others: Tensor) -> Tensor:
        return 0.0

    def log_rate(self, log_mu: Tensor, *others: Tensor) -> Tensor:
        return log_mu + log_softplus_ratio(others[0])

    def parent_tail(self, count: Tensor, log_mu: Tensor, *others: Tensor) -> Tensor:
        # Below this theta the tail is in proportion to it, and above, it is as good as Poisson's.
        log_theta = at_most(at_least(log_mu - others[0], -30.0), 60.0)
        rise = at_most(log_mu - others[0] + 30.0, 0.0)
        tail = NegativeBinomial("log").parent_tail(count, log_mu - rise, log_theta)
        tail += log_rising_ratio_of_count(count, log_theta) + rise
        return tail + count * pt.softplus(others[0])

    def variance(self, *predictors: Tensor) -> Tensor:
        return self.link_function.mean(predictors[0]) * (1 + pt.exp(predictors[1]))

    def law(self, mu: Vector, size: Vector, *others: Vector) -> Law:
        success = 1 / (1 + np.exp(np.clip(others[0], -np.log(POISSON_FROM), 700.0)))
        return scipy.stats.nbinom(np.maximum(mu * success / (1 - success), 1e-300), success)


def nb1(link: str = "log") -> Family:
    """Negative binomial (NB1) counts, with variance ``mu * (1 + phi)``.

    This is glmmTMB's ``nbinom1``, whose ``sigma`` is `phi`. A formula ``"phi ~ ..."`` models its
    logarithm, as ``dispformula`` does.

    Parameters
    ----------
    link
        "log", "sqrt" or "identity".

    Examples
    --------
    >>> nb1()
    nb1(link='log')
    """
    return NegativeBinomial1(link)
