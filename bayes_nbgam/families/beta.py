"""The beta family, for proportions that are measured and not counted, such as cover."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pytensor
import pytensor.tensor as pt
import scipy
from scipy import special

from bayes_nbgam.arrays import Broadcast, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.errors import ModelError
from bayes_nbgam.families.base import Family, Law
from bayes_nbgam.families.dispersions import Dispersion
from bayes_nbgam.saved import saved_as

_EPS = 100 * 2.0**-52
_PRECISION = Dispersion(
    "theta",
    "variance = mu (1 - mu) / (1 + theta)",
    prior=("LogNormal", (("mu", 2.0), ("sigma", 3.0))),
    typical=2.0,
)


@saved_as("family.betar")
@dataclass(frozen=True, repr=False)
class Beta(Family):
    """Shapes mu theta and (1 - mu) theta (Ferrari and Cribari-Neto 2004).

    `theta` is fixed if positive, and otherwise minus a start, if any.
    """

    theta: float = 0.0
    eps: float = _EPS

    name = "betar"
    links = ("logit", "probit", "cloglog", "cauchit")
    parameters = ("mean", "theta")
    synonyms = ("phi", "precision", "kappa", "disp", "scale")
    requirement = "proportions from 0 to 1 (divide a percentage by 100)"
    mean_range = (0.0, 1.0)
    is_linear_in_response = False

    def __repr__(self) -> str:
        theta = f"theta={self.theta}, " if self.theta else ""
        return f"betar({theta}link={self.link!r}{'' if self.eps == _EPS else f', eps={self.eps}'})"

    @property
    def dispersion_kind(self) -> Dispersion:
        return _PRECISION

    @property
    def theta_choices(self) -> tuple[float, ...]:
        return (self.theta,) if self.theta > 0 else ()

    @property
    def theta_start(self) -> float | None:
        return -self.theta if self.theta < 0 else None

    def expressions_key(self) -> tuple[object, ...]:
        return type(self), self.link, self.eps

    def _logs(self, y: Tensor) -> tuple[Tensor, Tensor]:
        y = pt.clip(y, np.float64(self.eps), np.float64(1 - self.eps))
        return pt.log(y), pt.log1p(-y)

    def _log_shapes(self, eta: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        return self.link_function.log_mean(eta) + t, self.link_function.log_complement(eta) + t

    def kernel(self, y: Tensor, size: Tensor, *predictors: Tensor) -> Tensor:
        # Gamma(1 + a) / a stays finite, with its derivatives, where the shape a underflows.
        first, second = (
            pt.exp(log_shape) * log_y + log_shape - pt.gammaln(1 + pt.exp(log_shape))
            for log_shape, log_y in zip(self._log_shapes(*predictors), self._logs(y), strict=True)
        )
        return first + second

    def normaliser(self, y: Tensor, size: Tensor, dispersion: Tensor) -> Tensor:
        return pt.gammaln(pt.exp(dispersion)) - pt.add(*self._logs(y))

    def information(self, size: Tensor, *predictors: Tensor) -> Tensor:
        first, second = (
            pytensor.grad(x, predictors[0]) ** 2 * (1 + pt.exp(2 * x) * pt.tri_gamma(1 + pt.exp(x)))
            for x in self._log_shapes(*predictors)
        )
        return first + second

    def variance(self, *predictors: Tensor) -> Tensor:
        return pt.exp(pt.add(*self._log_shapes(predictors[0], 0.0)) - pt.softplus(predictors[1]))

    def saturated(self, y: Vector, size: Vector, dispersion: Broadcast) -> Broadcast:
        """Find by bisection the mean, between y and a half, under which logit(y) is expected."""
        y, theta = self.recorded(y), np.exp(dispersion)
        wanted = special.logit(y)
        low, high = np.minimum(wanted, 0.0), np.maximum(wanted, 0.0)
        for _ in range(32):
            eta = (low + high) / 2
            a, b = theta * special.expit(eta), theta * special.expit(-eta)
            above = special.digamma(a) - special.digamma(b) > wanted
            low, high = np.where(above, low, eta), np.where(above, eta, high)
        return a * np.log(y) + b * np.log1p(-y) - special.gammaln(a) - special.gammaln(b)

    def is_valid(self, y: Vector) -> Vector:
        return (y >= 0) & (y <= 1)

    def recorded(self, y: Vector) -> Vector:
        return np.clip(y, self.eps, 1 - self.eps)

    def complaint(self, n_rows: float, n_zeros: float, n_ones: float) -> str | None:
        if n_zeros + n_ones < n_rows:
            return None
        return "is 0 or 1 in every row, which a beta variable never is. Use family='binomial'"

    def caution(self, n_rows: float, n_zeros: float, n_ones: float) -> str | None:
        if not (n_zeros or n_ones) or self.eps != _EPS:
            return None
        return (
            f"is exactly 0 in {n_zeros:g} rows and 1 in {n_ones:g}, which a beta variable never "
            f"is. As in mgcv they are moved inwards by eps={self.eps:.2g}, where they weigh "
            "heavily on the fit. Set betar(eps=) to about half the least amount that could be "
            "recorded, or use family='quasibinomial'"
        )

    def start_mean(self, y: Vector, size: Vector) -> Vector:
        mean = float(self.recorded(y).mean())
        return 0.9 * y + 0.1 * mean

    def law(self, mu: Vector, size: Vector, *others: Vector) -> Law:
        theta = np.exp(np.minimum(others[0], 35.0))
        return scipy.stats.beta(*(np.maximum(x * theta, 1e-300) for x in (mu, 1 - mu)))


def betar(theta: float | None = None, link: str = "logit", eps: float = _EPS) -> Family:
    """Proportions between 0 and 1, with variance ``mu * (1 - mu) / (1 + theta)``.

    Parameters
    ----------
    theta
        The precision: estimated if None or zero, and fixed if positive. If negative, it is
        estimated starting from ``-theta``.
    link
        "logit", "probit", "cloglog" or "cauchit".
    eps
        The likelihood takes a response below `eps` as `eps`, and one above ``1 - eps`` as that.
        An exact 0 or 1 brings a warning unless you choose `eps`, since the fit depends on it.

    Examples
    --------
    >>> betar(eps=0.005)
    betar(link='logit', eps=0.005)
    """
    theta = 0.0 if theta is None else theta
    if not isinstance(theta, Real) or not np.isfinite(theta):
        raise ModelError(f"theta must be one finite number, not {theta!r}.")
    if not isinstance(eps, Real) or not 1e-16 <= eps < 0.5:
        raise ModelError(f"eps must be a number from 1e-16 to below 0.5, not {eps!r}.")
    return Beta(link, float(theta), float(eps))
