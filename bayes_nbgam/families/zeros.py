"""More, fewer or no zeros, for any family of counts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayes_nbgam.arrays import Broadcast, Vector
from bayes_nbgam.calculus import VALUE, Tensor
from bayes_nbgam.errors import ModelError
from bayes_nbgam.families.base import Family, Law
from bayes_nbgam.families.counts import CountFamily, NegativeBinomial
from bayes_nbgam.families.density import density_of
from bayes_nbgam.families.dispersions import Dispersion
from bayes_nbgam.families.special import at_least, log_any_event
from bayes_nbgam.families.zero_law import ZeroModified
from bayes_nbgam.saved import saved_as


@dataclass(frozen=True, repr=False)
class Wrapper(CountFamily):
    """The probability of each positive count is that under `counts`, times one factor."""

    link: str = field(init=False, metadata={"saved": False})
    counts: CountFamily

    prefix: ClassVar[str]
    added: ClassVar[tuple[str, ...]] = ("zero",)
    is_exponential = False

    def __post_init__(self) -> None:
        counts, wrapper = self.counts, type(self).__name__
        if not isinstance(counts, CountFamily) or counts.shapes:
            raise ModelError(
                f"{wrapper} takes a family of counts that has a likelihood and at most a "
                f"dispersion, such as bn.nb1() or a CountFamily of your own, not {counts!r}."
            )
        if isinstance(counts, Wrapper):
            raise ModelError(
                f"The zeros of {counts.name} are changed already. Give {wrapper} the plain family, "
                f"{counts.counts!r}. A truncated family with zeros added is a Hurdle."
            )
        kept = ("link", "links", "synonyms", "mean_range", "can_censor", "is_normalised")
        vars(self).update(
            {name: getattr(counts, name) for name in kept},
            name=self.prefix + counts.name,
            parameters=(*counts.parameters, *self.added),
        )

    def __repr__(self) -> str:
        return self.prefix + repr(self.counts)

    @property
    def dispersion_kind(self) -> Dispersion:
        return self.counts.dispersion_kind

    @property
    def theta_choices(self) -> tuple[float, ...]:
        return self.counts.theta_choices

    @property
    def theta_start(self) -> float | None:
        return self.counts.theta_start

    @property
    def special_cases(self) -> dict[str, str]:
        return {self.prefix + name: lost for name, lost in self.counts.special_cases.items()}

    def expressions_key(self) -> tuple[object, ...] | None:
        key = self.counts.expressions_key()
        return None if key is None else (type(self), key)

    def _own[T](self, others: Sequence[T]) -> Sequence[T]:
        """Leave out `zero`."""
        return others[: len(self.counts.parameters) - 1]

    def log_factor(self, log_mu: Tensor, *others: Tensor) -> Tensor:
        """Give the log of the factor."""
        raise NotImplementedError

    def parent(self, y: Tensor, log_mu: Tensor, *others: Tensor) -> Tensor:
        return self.counts.parent(y, log_mu, *self._own(others))

    def parent_tail(self, count: Tensor, log_mu: Tensor, *others: Tensor) -> Tensor:
        return self.counts.parent_tail(count, log_mu, *self._own(others))

    def normaliser(self, y: Tensor, size: Tensor, dispersion: Tensor) -> Tensor:
        return self.counts.normaliser(y, size, dispersion)

    def normaliser_at_zero(self, *others: Tensor) -> Tensor:
        return self.counts.normaliser_at_zero(*self._own(others))

    def mean(self, *predictors: Tensor) -> Tensor:
        log_mu = self.link_function.log_mean(predictors[0])
        return pt.exp(log_mu + self.log_factor(log_mu, *predictors[1:]))

    def variance(self, *predictors: Tensor) -> Tensor:
        mu, mean = self.link_function.mean(predictors[0]), self.mean(*predictors)
        ratio = self.counts.variance(predictors[0], *self._own(predictors[1:])) / mu
        return mean * at_least(pt.switch(mu > 0, ratio, 1.0) + (mu - mean), 0.0)

    def _certain_zero(self, dispersion: Broadcast) -> Broadcast:
        """Give the kernel of a zero whose probability is one."""
        zero, one = np.float64(0.0), np.float64(1.0)
        return -density_of(self).normaliser(zero, one, dispersion, (VALUE,))[VALUE]

    def is_valid(self, y: Vector) -> Vector:
        return self.counts.is_valid(y)

    def complaint(self, n_rows: float, n_zeros: float, n_ones: float) -> str | None:
        if self.added and n_zeros == 0:
            return (
                f"has no zeros, so {self.name} has no probability of a zero to estimate. Use "
                f"family='{self.counts.name}', or family='{Truncated.prefix}{self.counts.name}' if "
                "a zero could not have been recorded"
            )
        return self.counts.complaint(n_rows, n_zeros, n_ones)


@saved_as("zero-inflated")
@dataclass(frozen=True, repr=False)
class ZeroInflated(Wrapper):
    """A structural zero with probability expit(zero), and otherwise a count from `counts`.

    Examples
    --------
    >>> import bayes_nbgam as bn
    >>> ZeroInflated(bn.genpois())
    zigenpois(link='log')
    """

    prefix = "zi"

    @property
    def special_cases(self) -> dict[str, str]:
        return super().special_cases | {self.counts.name: "zero"}

    def log_factor(self, log_mu: Tensor, *others: Tensor) -> Tensor:
        return -pt.softplus(others[-1])

    def modified(self, y: Tensor, parent: Tensor, log_mu: Tensor, *others: Tensor) -> Tensor:
        zero, constant = others[-1], self.normaliser_at_zero(*others)
        # Once the counts' own zeros underflow, the powers of mu in the derivatives would overflow.
        log_odds = at_least(parent + constant - zero, -750.0)
        at_zero = pt.softplus(log_odds) - pt.softplus(-zero) - constant
        return pt.switch(y > 0, parent + self.log_factor(log_mu, *others), at_zero)

    def saturated(self, y: Vector, size: Vector, dispersion: Broadcast) -> Broadcast:
        positive = self.counts.saturated(y, size, dispersion)
        return np.where(y > 0, positive, self._certain_zero(dispersion))

    def law(self, mu: Vector, size: Vector, *others: Vector) -> Law:
        own = self._own(others)
        positive = special.expit(-others[-1]) * self.counts.law(mu, size, *own).sf(0)
        return ZeroModified(self.counts, mu, own, positive)


@dataclass(frozen=True, repr=False)
class _Positive(Wrapper):
    """Only the positive counts come from `counts`."""

    def log_factor(self, log_mu: Tensor, *others: Tensor) -> Tensor:
        """Give -log P(Y > 0) under the parent."""
        return -log_any_event(self.counts.log_rate(log_mu, *self._own(others)))

    def complaint(self, n_rows: float, n_zeros: float, n_ones: float) -> str | None:
        if n_ones and n_zeros + n_ones == n_rows:
            return (
                "is one in every row that is not zero, so the mean of the positive counts has no "
                "estimate. For zeros and ones, use family='binomial'"
            )
        return super().complaint(n_rows, n_zeros, n_ones)


@saved_as("truncated")
@dataclass(frozen=True, repr=False)
class Truncated(_Positive):
    """A count from `counts`, given that it is positive.

    Examples
    --------
    >>> import bayes_nbgam as bn
    >>> Truncated(bn.nb1(link="sqrt"))
    truncated_nb1(link='sqrt')
    """

    prefix, added = "truncated_", ()

    def __post_init__(self) -> None:
        super().__post_init__()
        hurdle = Hurdle.prefix + self.counts.name
        rule = f"positive counts under {self.name} (for data with zeros, use {hurdle})"
        vars(self)["requirement"] = rule

    def modified(self, y: Tensor, parent: Tensor, log_mu: Tensor, *others: Tensor) -> Tensor:
        return parent + self.log_factor(log_mu, *others)

    def is_valid(self, y: Vector) -> Vector:
        return super().is_valid(y) & (y > 0.5)

    def law(self, mu: Vector, size: Vector, *others: Vector) -> Law:
        return ZeroModified(self.counts, mu, others, np.ones(np.shape(mu)))


@saved_as("hurdle")
@dataclass(frozen=True, repr=False)
class Hurdle(_Positive):
    """A zero with probability expit(zero), and otherwise a positive count from `counts`.

    Examples
    --------
    >>> import bayes_nbgam as bn
    >>> Hurdle(bn.nb1())
    hurdle_nb1(link='log')
    """

    prefix = "hurdle_"

    def log_factor(self, log_mu: Tensor, *others: Tensor) -> Tensor:
        return super().log_factor(log_mu, *others) - pt.softplus(others[-1])

    def modified(self, y: Tensor, parent: Tensor, log_mu: Tensor, *others: Tensor) -> Tensor:
        at_zero = -pt.softplus(-others[-1]) - self.normaliser_at_zero(*others)
        return pt.switch(y > 0, parent + self.log_factor(log_mu, *others), at_zero)

    def saturated(self, y: Vector, size: Vector, dispersion: Broadcast) -> Broadcast:
        positive = super().saturated(np.maximum(y, 1.0), size, dispersion)
        return np.where(y > 0, positive, self._certain_zero(dispersion))

    def law(self, mu: Vector, size: Vector, *others: Vector) -> Law:
        return ZeroModified(self.counts, mu, self._own(others), special.expit(-others[-1]))


def _read_as(tag: str, wrapper: type[Wrapper]) -> None:
    """Open files in which a wrapper of NB2 has a tag of its own, and NB2's fields."""

    @saved_as(tag)
    @dataclass(frozen=True)
    class Flat(Family):
        theta: tuple[float, ...] = ()

        def __new__(cls, link: str, theta: tuple[float, ...] = ()) -> Any:
            return wrapper(NegativeBinomial(link, theta))


_read_as("zinb", ZeroInflated)
_read_as("hurdle_nb", Hurdle)
_read_as("truncated_nb", Truncated)
