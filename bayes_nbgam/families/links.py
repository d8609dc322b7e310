"""Link functions: from a mean in NumPy, and back to it in PyTensor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayes_nbgam.arrays import Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.families.special import log_any_event, log_normal_cdf


@dataclass(frozen=True)
class Link:
    """A link, and its inverse as log(mu) and log(1 - mu), which keep their accuracy in the tails.

    Both are NaN outside the link's range. `unit_free` says that the linear predictor has no unit,
    so that one is a large effect whatever the response measures.
    """

    apply: Callable[[Vector], Vector]
    log_mean: Callable[[Tensor], Tensor]
    unit_free: bool = True
    _mean: Callable[[Tensor], Tensor] | None = None
    _log_complement: Callable[[Tensor], Tensor] | None = None

    def mean(self, eta: Tensor) -> Tensor:
        """Give mu."""
        return self._mean(eta) if self._mean else pt.exp(self.log_mean(eta))

    def log_complement(self, eta: Tensor) -> Tensor:
        """Give log(1 - mu)."""
        return self._log_complement(eta) if self._log_complement else pt.log1p(-self.mean(eta))


LINKS = {
    "log": Link(np.log, lambda eta: eta),
    "identity": Link(np.asarray, pt.log, False, lambda eta: eta),
    "sqrt": Link(np.sqrt, lambda eta: 2 * pt.log(eta), False, pt.square),
    "inverse": Link(np.reciprocal, lambda eta: -pt.log(eta), False, pt.reciprocal),
    "1/mu^2": Link(lambda mu: mu**-2.0, lambda eta: -pt.log(eta) / 2, False),
    "logit": Link(
        special.logit,
        lambda eta: -pt.softplus(-eta),
        _mean=pt.sigmoid,
        _log_complement=lambda eta: -pt.softplus(eta),
    ),
    "probit": Link(special.ndtri, log_normal_cdf, _log_complement=lambda eta: log_normal_cdf(-eta)),
    "cloglog": Link(
        lambda mu: np.log(-np.log1p(-mu)), log_any_event, _log_complement=lambda eta: -pt.exp(eta)
    ),
    "cauchit": Link(
        lambda mu: np.tan(np.pi * (mu - 0.5)), lambda eta: pt.log(0.5 + pt.arctan(eta) / np.pi)
    ),
}
