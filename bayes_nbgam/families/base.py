"""The contract of a family."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import pytensor.tensor as pt

from bayes_nbgam.arrays import Broadcast, Vector
from bayes_nbgam.calculus import Tensor, kernel_of
from bayes_nbgam.errors import ModelError, UnsupportedError, suggestion
from bayes_nbgam.families.dispersions import THETA, Dispersion
from bayes_nbgam.families.links import LINKS, Link


class Law(Protocol):
    """What is asked of a frozen SciPy distribution, with parameters for each row."""

    def cdf(self, y: Broadcast, /) -> Vector: ...
    def sf(self, y: Broadcast, /) -> Vector: ...
    def pmf(self, y: Broadcast, /) -> Vector: ...
    def ppf(self, p: Broadcast, /) -> Vector: ...
    def rvs(self, *, random_state: np.random.Generator) -> Vector: ...


class Shape(NamedTuple):
    """A further parameter that all rows share, such as Tweedie's power. It has no link.

    It is estimated between `lower` and `upper`, from `start`, or is fixed if those are equal.
    """

    name: str
    start: float
    lower: float
    upper: float

    @property
    def is_fixed(self) -> bool:
        """Whether it is given, and not estimated."""
        return self.lower == self.upper

    def is_at_limit(self, value: float) -> bool:
        """Tell whether an estimate has stopped at one of the limits."""
        return not self.lower + 1e-9 < value < self.upper - 1e-9


@dataclass(frozen=True, repr=False)
class Family:
    """A distribution of the response, written once, in PyTensor, on the predictors' scale.

    A row's log density is `kernel + normaliser`. Methods take the predictors in the order of
    `parameters`: the mean's on its link scale, the dispersion on the log scale, `zero` as a
    logit, and last any `shapes`. `size` is a binomial's trials or a precision weight, and is
    otherwise one. `synonyms` are other programs' names for the dispersion, in a formula.
    """

    link: str

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    parameters: ClassVar[tuple[str, ...]] = ("mean",)
    synonyms: ClassVar[tuple[str, ...]] = ()
    requirement: ClassVar[str] = "numbers"
    mean_range: ClassVar[tuple[float, float]] = (0.0, np.inf)
    is_discrete: ClassVar[bool] = False
    # A continuous response may still be exactly zero, with a probability that is its density there.
    has_atom_at_zero: ClassVar[bool] = False
    has_likelihood: ClassVar[bool] = True
    has_trials: ClassVar[bool] = False
    can_censor: ClassVar[bool] = False
    # With a kernel linear in y, the expected information is the observed one at y = mean.
    is_exponential: ClassVar[bool] = True
    # An exponential family in some function of y gives its own `information` and `saturated`.
    is_linear_in_response: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.link not in self.links:
            hint = suggestion(self.link, self.links)
            raise ModelError(f"The {self.name} family has no link {self.link!r}. {hint}")

    def __repr__(self) -> str:
        return f"{self.name}(link={self.link!r})"

    @property
    def link_function(self) -> Link:
        """The link of the mean."""
        return LINKS[self.link]

    @property
    def predictor_range(self) -> tuple[float, float]:
        """The ends of the linear predictors that give a valid mean."""
        with np.errstate(all="ignore"):
            low, high = np.sort(self.link_function.apply(np.array(self.mean_range)))
        # A normal mean has no range, and the cauchit link's infinities come out as 1e16.
        is_open = np.isinf(self.mean_range).all() or low < -1e15 < 1e15 < high
        return (-np.inf, np.inf) if is_open else (low, high)

    @property
    def dispersion(self) -> str | None:
        """The name of the dispersion parameter, such as "theta" or "scale", if there is one."""
        return self.parameters[1] if self.parameters[1:2] not in ((), ("zero",)) else None

    @property
    def dispersion_kind(self) -> Dispersion:
        """What the engines know of a dispersion that is not a shared scale."""
        if self.dispersion == "theta":
            return THETA
        return Dispersion(str(self.dispersion), sign=1 if self.is_scaled else -1)

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """The last of `parameters`, if they can have no formula. `normaliser` takes them too."""
        return ()

    @property
    def estimated_shapes(self) -> tuple[Shape, ...]:
        """The shapes that are not fixed."""
        return tuple(shape for shape in self.shapes if not shape.is_fixed)

    @property
    def shape_starts(self) -> tuple[float, ...]:
        """The shapes' fixed or starting values."""
        return tuple(shape.start for shape in self.shapes)

    @property
    def theta_choices(self) -> tuple[float, ...]:
        """One fixed theta, the two ends of a range, a longer list, or nothing if estimated."""
        return ()

    @property
    def is_count(self) -> bool:
        """Whether the response is a count with no upper bound, as those that `can_censor` are."""
        return self.can_censor

    @property
    def is_scaled(self) -> bool:
        """Whether the dispersion is a scale."""
        return self.dispersion == "scale"

    @property
    def has_precision_weights(self) -> bool:
        """Whether a row's weight divides its scale, and is not the number of times it occurred."""
        return self.is_scaled

    @property
    def has_marginal_scale(self) -> bool:
        """Whether a fit reports the scale that REML or ML finds, and not Pearson's estimate."""
        return False

    @property
    def fixed_log_dispersion(self) -> float:
        """The log dispersion where none is sampled: that of a fixed theta, or else zero."""
        return float(np.log(self.theta_choices[0])) if self.theta_choices else 0.0

    @property
    def theta_start(self) -> float | None:
        """The user's starting value for an estimated theta."""
        return None

    def expressions_key(self) -> tuple[object, ...] | None:
        """Give what is equal for families whose expressions are the same, or None if unsure.

        A built-in family's theta or shape is a predictor, and no part of its expressions. Any field
        of another family may be.
        """
        is_ours = type(self).__module__.startswith(f"{__package__}.")
        return (type(self), self.link) if is_ours or vars(self).keys() == {"link"} else None

    def kernel(self, y: Tensor, size: Tensor, *predictors: Tensor) -> Tensor:
        """Give the part of the log density that depends on the mean."""
        raise NotImplementedError

    def normaliser(self, y: Tensor, size: Tensor, dispersion: Tensor) -> Tensor:
        """Give the rest, which is summed over distinct responses."""
        raise NotImplementedError

    def tail_kernel(self, y: Tensor, *predictors: Tensor) -> Tensor:
        """Give log P(Y >= y) less the normaliser, where `can_censor`."""
        raise NotImplementedError

    def mean(self, *predictors: Tensor) -> Tensor:
        """Give the expected response."""
        return self.link_function.mean(predictors[0])

    def variance(self, *predictors: Tensor) -> Tensor:
        """Give the variance of the response at a size of one."""
        raise NotImplementedError

    def information(self, size: Tensor, *predictors: Tensor) -> Tensor:
        """Give the expected information in the mean's predictor, unless `is_linear_in_response`."""
        raise NotImplementedError

    def saturated(self, y: Vector, size: Vector, dispersion: Broadcast) -> Broadcast:
        """Give the kernel at the best mean for each row alone, which the deviance starts from.

        That mean is y if `is_exponential`. Any other family has no deviance until it gives this.
        """
        if not self.is_exponential or len(self.parameters) > 2:
            return np.nan
        low, high = self.mean_range
        eta = self.link_function.apply(y + 1e-15 * (y == low) - 1e-15 * (y == high))
        predictors = (eta, dispersion)[: len(self.parameters)]
        return kernel_of(self.kernel, 2 + len(predictors)).value(y, size, *predictors)

    def is_valid(self, y: Vector) -> Vector:
        """Mark the responses that meet `requirement`."""
        return np.isfinite(y)

    def complaint(self, n_rows: float, n_zeros: float, n_ones: float) -> str | None:
        """Say why a response with this many zeros and ones cannot be modelled, if so."""
        return None

    def caution(self, n_rows: float, n_zeros: float, n_ones: float) -> str | None:
        """Say why the fit of such a response may mislead, if so."""
        return None

    def has_mass_at(self, y: Vector) -> Vector:
        """Mark the responses whose density is a probability. The next lower such is y - 1."""
        return self.is_discrete | (self.has_atom_at_zero & (y == 0))

    def recorded(self, y: Vector) -> Vector:
        """Give the response as the density takes it, where that moves some values."""
        return y

    def start_mean(self, y: Vector, size: Vector) -> Vector:
        """Give means near the response that every link of the family accepts."""
        return y if self.link == "identity" else np.where(y > 0, y, np.abs(y).mean() / 10)

    def law(self, mu: Vector, size: Vector, *others: Vector) -> Law:
        """Give the response's distribution, as a frozen one of SciPy's, for numeric predictors.

        `mu` is the inverse link of the first. A binomial's law is of successes.
        """
        raise UnsupportedError(
            f"The {self.name} family gives a mean and a variance but no distribution, so it "
            "cannot describe new observations. For overdispersed counts use family='nb'."
        )


@dataclass(frozen=True, repr=False)
class ScaledFamily(Family):
    """A family whose kernel is -size * deviance / (2 * scale).

    One that has `shapes` takes them last in `unit_deviance` and `unit_variance`.
    """

    parameters: ClassVar[tuple[str, ...]] = ("mean", "scale")

    def unit_deviance(self, y: Tensor, eta: Tensor) -> Tensor:
        """Give one row's deviance."""
        raise NotImplementedError

    def unit_variance(self, mu: Tensor) -> Tensor:
        """Give the variance function."""
        raise NotImplementedError

    def kernel(self, y: Tensor, size: Tensor, *predictors: Tensor) -> Tensor:
        eta, log_scale, *shapes = predictors
        return self.unit_deviance(y, eta, *shapes) * (size * (-0.5 * pt.exp(-log_scale)))

    def normaliser(self, y: Tensor, size: Tensor, dispersion: Tensor) -> Tensor:
        # A quasi family keeps this normal form, which makes the extended quasi-likelihood.
        return (pt.log(size) - dispersion - np.log(2 * np.pi)) / 2

    def variance(self, *predictors: Tensor) -> Tensor:
        return pt.exp(predictors[1]) * self.unit_variance(self.mean(*predictors), *predictors[2:])

    def saturated(self, y: Vector, size: Vector, dispersion: Broadcast) -> Broadcast:
        return 0.0
