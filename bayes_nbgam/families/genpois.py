"""Consul's generalized Poisson, for counts that vary less or more than a Poisson's."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayes_nbgam.arrays import Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.families.base import Family, Law
from bayes_nbgam.families.counts import CountFamily, Poisson
from bayes_nbgam.families.dispersions import Dispersion
from bayes_nbgam.families.genpois_law import GeneralizedPoissonLaw
from bayes_nbgam.families.special import at_most
from bayes_nbgam.saved import saved_as

_PHI = Dispersion("phi", "variance = mu * phi", sign=1)


@saved_as("genpois")
@dataclass(frozen=True, repr=False)
class GeneralizedPoisson(CountFamily):
    """Counts with variance mu phi (Consul and Famoye 1992).

    P(y) = a (a + b y)**(y - 1) exp(-a - b y) / y!, for a = mu / sqrt(phi) and
    b = 1 - 1 / sqrt(phi). It is zero where a + b y is not positive, as can be if phi is below one.
    """

    name = "genpois"
    parameters = ("mean", "phi")
    is_exponential = False
    is_normalised = False
    can_censor = False

    @property
    def dispersion_kind(self) -> Dispersion:
        return _PHI

    @property
    def special_cases(self) -> dict[str, str]:
        return {Poisson.name: "phi"}

    def parent(self, y: Tensor, log_mu: Tensor, *others: Tensor) -> Tensor:
        log_a = self.log_rate(log_mu, *others)
        a = pt.exp(at_most(log_a, 705.0))
        shift = -y * pt.expm1(-others[0] / 2)
        # Dividing by a constant of its own size keeps the sum's powers, in derivatives, in range.
        unit = disconnected_grad(a + pt.abs(shift) + 1e-305)
        share = a / unit + shift / unit
        is_possible = share > 0
        log_sum = pt.log(pt.switch(is_possible, share, 1.0)) + pt.log(unit)
        positive = pt.switch(is_possible, log_a + (y - 1) * log_sum, -np.inf)
        return pt.switch(y > 0, positive, 0.0) - a - shift

    def normaliser(self, y: Tensor, size: Tensor, dispersion: Tensor) -> Tensor:
        return -pt.gammaln(y + 1)

    def normaliser_at_zero(self, *others: Tensor) -> Tensor:
        return 0.0

    def log_rate(self, log_mu: Tensor, *others: Tensor) -> Tensor:
        return log_mu - others[0] / 2

    def variance(self, *predictors: Tensor) -> Tensor:
        return self.link_function.mean(predictors[0]) * pt.exp(predictors[1])

    def law(self, mu: Vector, size: Vector, *others: Vector) -> Law:
        return GeneralizedPoissonLaw(mu, np.exp(np.clip(others[0], -60.0, 60.0)))


def genpois(link: str = "log") -> Family:
    """Generalized Poisson counts, with variance ``mu * phi``: underdispersed if `phi` is below one.

    This is glmmTMB's ``genpois``, whose ``sigma`` is `phi`. A formula ``"phi ~ ..."`` models its
    logarithm, as ``dispformula`` does. With `phi` below one, no count reaches
    ``mu / (1 - sqrt(phi))``, and the probabilities only nearly sum to one.

    Parameters
    ----------
    link
        "log", "sqrt" or "identity".

    Examples
    --------
    >>> genpois()
    genpois(link='log')
    """
    return GeneralizedPoisson(link)
