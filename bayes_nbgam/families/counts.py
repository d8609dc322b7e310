"""The contract of a family for counts, with the Poisson and negative binomial families."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
import scipy
from pytensor.gradient import disconnected_grad

from bayes_nbgam.arrays import Broadcast, Vector
from bayes_nbgam.calculus import SLOPE, VALUE, Tensor
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.families.base import Family, Law
from bayes_nbgam.families.density import Observed, density_of
from bayes_nbgam.families.special import at_least, at_most, log_rising_ratio, log_softplus
from bayes_nbgam.saved import saved_as

# The rule x = exp(t - exp(-t)) for an integrand on (0, inf) that falls at least exponentially.
_STEP = 0.07
_T = np.arange(-3.5, 13.0, _STEP)
_NODES = np.exp(_T - np.exp(-_T))
_WEIGHTS = _STEP * _NODES * (1 + np.exp(-_T))

# Beyond this theta / mu, SciPy's success probability loses more digits than the Poisson limit does.
POISSON_FROM = 1e8
# Below this log mean, the chance of a positive count is in proportion to the mean.
_RARE = -25.0
# How far from log(y) the log of a row's best mean is looked for.
_REACH = 40.0


@dataclass(frozen=True, repr=False)
class CountFamily(Family):
    """A family for counts, built on a parent density of the log mean.

    `others` holds the log dispersion, if there is one. `ZeroInflated`, `Hurdle` and `Truncated`
    take any such family.
    """

    links = ("log", "sqrt", "identity")
    requirement = "counts"
    is_discrete = True
    can_censor = True
    # If not, the likelihood's probabilities only nearly sum to one, and `law` rescales them.
    is_normalised: ClassVar[bool] = True

    @property
    def is_count(self) -> bool:
        return True

    @property
    def special_cases(self) -> dict[str, str]:
        """The families that this one becomes at one value of a parameter, and that parameter."""
        has_limit = self.dispersion and self.dispersion_kind.poisson_side
        return {Poisson.name: str(self.dispersion)} if has_limit else {}

    def parent(self, y: Tensor, log_mu: Tensor, *others: Tensor) -> Tensor:
        """Give the kernel before any change to the zeros."""
        raise NotImplementedError

    def excess(self, *others: Tensor) -> Tensor:
        """Give alpha in the parent's variance mu + alpha mu**2."""
        return 0.0

    def normaliser_at_zero(self, *others: Tensor) -> Tensor:
        """Give the normaliser of a count of zero. Where that is nought, it is quicker to say so."""
        return self.normaliser(pt.constant(0.0, dtype="float64"), 1.0, others[0] if others else 0.0)

    def log_rate(self, log_mu: Tensor, *others: Tensor) -> Tensor:
        """Give log(-log P(Y = 0)), in which truncation stays accurate for the smallest means."""
        inside = at_most(at_least(log_mu, _RARE), 100.0)
        log_zero = self.parent(0 * inside, inside, *others) + self.normaliser_at_zero(*others)
        return pt.log(-log_zero) + at_most(log_mu - _RARE, 0.0)

    def modified(self, y: Tensor, parent: Tensor, log_mu: Tensor, *others: Tensor) -> Tensor:
        """Turn the parent's log probability of y, or of y > 0 or more, into the family's."""
        return parent

    def kernel(self, y: Tensor, size: Tensor, *predictors: Tensor) -> Tensor:
        log_mu, others = self.link_function.log_mean(predictors[0]), predictors[1:]
        return self.modified(y, self.parent(y, log_mu, *others), log_mu, *others)

    def tail_kernel(self, y: Tensor, *predictors: Tensor) -> Tensor:
        log_mu, others = self.link_function.log_mean(predictors[0]), predictors[1:]
        count = at_least(y, 1.0)
        parent = self.parent_tail(count, log_mu, *others)
        return pt.switch(y > 0, self.modified(count, parent, log_mu, *others), 0.0)

    def _require_poisson_mixture(self, n_others: int) -> None:
        """Try the identity on which `parent_tail` rests, on the family's own law."""
        count, step, others = 3.0, 1e-4, [np.full(3, 0.4)] * n_others
        try:
            law = self.law(2.5 * np.exp([-step, 0.0, step]), np.ones(3), *others)
        except UnsupportedError:
            return
        low, _, high = law.sf(count - 1)
        if not np.isclose((high - low) / (2 * step), count * law.pmf(count)[1], rtol=1e-4):
            raise UnsupportedError(
                f"The {self.name} family is not a Poisson whose mean has a random multiplier, so "
                "`censored` needs its own upper tail. Write its method `parent_tail`."
            )

    def parent_tail(self, count: Tensor, log_mu: Tensor, *others: Tensor) -> Tensor:
        """Give the parent's log P(Y >= c) less the normaliser, for a count c above zero.

        Where Y is Poisson given a random multiplier of mu, dP(Y >= c) / d log(mu) = c P(Y = c).
        This integrates that, away from its peak at mu = c. Unlike the incomplete beta function,
        the integral has derivatives of every order in theta.
        """
        if type(self) not in (Poisson, NegativeBinomial):
            self._require_poisson_mixture(len(others))
        alpha = self.excess(*others)
        mu, below = pt.exp(at_most(log_mu, 300.0)), log_mu < pt.log(count)
        slope = (count - mu) / (1 + alpha * mu)
        curvature = mu / (1 + alpha * mu) * (1 + alpha * count) / (1 + alpha * mu)
        width = disconnected_grad(1 / (pt.abs(slope) + pt.sqrt(curvature) + 1))
        shape = (-1,) + (1,) * log_mu.ndim
        nodes = log_mu + pt.switch(below, -width, width) * _NODES.reshape(shape)
        edge = disconnected_grad(self.parent(count, log_mu, *others))
        # Where the integrand has underflowed, the powers of mu in its derivatives would overflow.
        matters = self.parent(count, nodes, *others) - edge > -50
        heights = matters * pt.exp(
            self.parent(count, pt.switch(matters, nodes, log_mu), *others) - edge
        )
        area = edge + pt.log(count * width * (heights * _WEIGHTS.reshape(shape)).sum(axis=0))
        constant = self.normaliser(count, 1.0, others[0] if others else 0.0)
        rest = pt.log1p(-pt.exp(pt.switch(below, -1.0, area + constant))) - constant
        return pt.switch(below, area, rest)

    def variance(self, *predictors: Tensor) -> Tensor:
        mu = self.link_function.mean(predictors[0])
        return mu + self.excess(*predictors[1:]) * mu * mu

    def saturated(self, y: Vector, size: Vector, dispersion: Broadcast) -> Broadcast:
        """Give the kernel at each row's best mean: y if `is_exponential`, or else by bisection."""
        if self.is_exponential:
            return super().saturated(y, size, dispersion)
        pairs = y + 1j * dispersion
        distinct, places = np.unique(pairs, return_inverse=True)
        rows, density = Observed(distinct.real), density_of(self)
        # No count is then a structural zero.
        others = [-700.0 if name == "zero" else distinct.imag for name in self.parameters[1:]]

        def kernel(log_mu: Vector, key: tuple[int, ...]) -> Vector:
            eta = self.link_function.apply(np.exp(log_mu))
            return density.kernel(rows, [eta, *others], (VALUE, SLOPE))[key]

        log_mu = np.log(np.maximum(rows.y, 1.0))
        for step in _REACH / 2.0 ** np.arange(1, 32):
            log_mu = log_mu + np.where(kernel(log_mu, SLOPE) < 0, -step, step)
        return kernel(log_mu, VALUE)[places].reshape(pairs.shape)

    def is_valid(self, y: Vector) -> Vector:
        return (y >= 0) & (np.abs(y - np.rint(y)) < 1e-8)

    def complaint(self, n_rows: float, n_zeros: float, n_ones: float) -> str | None:
        return "is zero in every row, so no mean can be estimated" if n_zeros == n_rows else None

    def start_mean(self, y: Vector, size: Vector) -> Vector:
        return y + 0.25


def _y_log_y(y: Vector) -> Vector:
    """Give zero at zero, as SciPy's `xlogy` does more slowly."""
    return y * np.log(np.maximum(y, 1e-300))


@saved_as("poisson")
@dataclass(frozen=True, repr=False)
class Poisson(CountFamily):
    """Counts whose variance is their mean."""

    name = "poisson"

    def parent(self, y: Tensor, log_mu: Tensor, *others: Tensor) -> Tensor:
        return y * log_mu - pt.exp(at_most(log_mu, 705.0))

    def normaliser(self, y: Tensor, size: Tensor, dispersion: Tensor) -> Tensor:
        return -pt.gammaln(y + 1)

    def normaliser_at_zero(self, *others: Tensor) -> Tensor:
        return 0.0

    def log_rate(self, log_mu: Tensor, *others: Tensor) -> Tensor:
        return log_mu

    def saturated(self, y: Vector, size: Vector, dispersion: Broadcast) -> Broadcast:
        return _y_log_y(y) - y

    def law(self, mu: Vector, size: Vector, *others: Vector) -> Law:
        return scipy.stats.poisson(mu)


@saved_as("nb")
@dataclass(frozen=True, repr=False)
class NegativeBinomial(CountFamily):
    """NB2: counts with variance mu + mu**2 / theta."""

    theta: tuple[float, ...] = ()

    name = "nb"
    parameters: ClassVar[tuple[str, ...]] = ("mean", "theta")

    def __repr__(self) -> str:
        theta = self.theta[0] if len(self.theta) == 1 else self.theta
        return f"{self.name}({f'theta={theta}, ' if self.theta else ''}link={self.link!r})"

    @property
    def theta_choices(self) -> tuple[float, ...]:
        return () if self.theta_start else self.theta

    @property
    def theta_start(self) -> float | None:
        return -self.theta[0] if self.theta and self.theta[0] < 0 else None

    def parent(self, y: Tensor, log_mu: Tensor, *others: Tensor) -> Tensor:
        return y * log_mu - (y + pt.exp(others[0])) * pt.softplus(log_mu - others[0])

    def excess(self, *others: Tensor) -> Tensor:
        return pt.exp(-others[0])

    def normaliser(self, y: Tensor, size: Tensor, dispersion: Tensor) -> Tensor:
        return log_rising_ratio(y, dispersion) - pt.gammaln(y + 1)

    def normaliser_at_zero(self, *others: Tensor) -> Tensor:
        return 0.0

    def log_rate(self, log_mu: Tensor, *others: Tensor) -> Tensor:
        return others[0] + log_softplus(log_mu - others[0])

    def saturated(self, y: Vector, size: Vector, dispersion: Broadcast) -> Broadcast:
        theta = np.exp(dispersion)
        return _y_log_y(y) - (y + theta) * np.log1p(y / theta)

    def law(self, mu: Vector, size: Vector, *others: Vector) -> Law:
        theta = np.minimum(np.exp(np.minimum(others[0], 700.0)), np.maximum(mu * POISSON_FROM, 1e3))
        return scipy.stats.nbinom(theta, theta / (theta + mu))
