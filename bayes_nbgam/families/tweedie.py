"""Tweedie's family, for amounts that are zero or positive, such as biomass, rain and claims."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pytensor.tensor as pt

from bayes_nbgam.arrays import Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.errors import ModelError
from bayes_nbgam.families.base import Family, Law, ScaledFamily, Shape
from bayes_nbgam.families.compound_poisson import CompoundPoisson
from bayes_nbgam.families.scaled import Gamma
from bayes_nbgam.families.tweedie_series import LOWEST_PEAK, log_series
from bayes_nbgam.saved import saved_as


@saved_as("family.tweedie")
@dataclass(frozen=True, repr=False)
class Tweedie(ScaledFamily):
    """Variance scale * mu**power. Three fields make the power's `Shape`.

    `is_tw` tells R's two families apart. At a fixed power they still differ in the scale that they
    report, and in what a weight means.
    """

    start: float = 1.5
    lower: float = 1.01
    upper: float = 1.99
    is_tw: bool = True

    name = "tweedie"
    links = ("log", "sqrt", "identity", "inverse")
    parameters = ("mean", "scale", "power")
    synonyms = ("phi", "disp")
    requirement = "numbers that are not negative"
    has_atom_at_zero = True

    def __repr__(self) -> str:
        if self.lower == self.upper:
            return f"{'tw(theta' if self.is_tw else 'tweedie(p'}={self.start}, link={self.link!r})"
        is_usual = (self.lower, self.upper) == (Tweedie.lower, Tweedie.upper)
        return f"tw(link={self.link!r}{'' if is_usual else f', a={self.lower}, b={self.upper}'})"

    @property
    def has_precision_weights(self) -> bool:
        return not self.is_tw

    @property
    def has_marginal_scale(self) -> bool:
        return self.is_tw

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return (Shape("power", self.start, self.lower, self.upper),)

    def unit_deviance(self, y: Tensor, eta: Tensor, *shapes: Tensor) -> Tensor:
        (p,), log_mu = shapes, self.link_function.log_mean(eta)
        own = pt.switch(y > 0, pt.exp((2 - p) * _log_if_positive(y)), 0.0)
        cross = y * pt.exp((1 - p) * pt.switch(y > 0, log_mu, 0.0))
        return 2 * ((cross - own) / (p - 1) + (pt.exp((2 - p) * log_mu) - own) / (2 - p))

    def unit_variance(self, mu: Tensor, *shapes: Tensor) -> Tensor:
        return mu ** shapes[0]

    def normaliser(self, y: Tensor, size: Tensor, dispersion: Tensor, *shapes: Tensor) -> Tensor:
        (p,), log_y = shapes, _log_if_positive(y)
        log_peak = (2 - p) * log_y + (pt.log(size) - pt.log(2 - p) - dispersion)
        series = log_series(pt.switch(y > 0, log_peak, LOWEST_PEAK), (2 - p) / (p - 1))
        return pt.switch(y > 0, series - log_y, 0.0)

    def is_valid(self, y: Vector) -> Vector:
        return y >= 0

    def complaint(self, n_rows: float, n_zeros: float, n_ones: float) -> str | None:
        return "is zero in every row, so no mean can be estimated" if n_zeros == n_rows else None

    def start_mean(self, y: Vector, size: Vector) -> Vector:
        return y + (float(y.mean()) / 10 or 0.1)

    def law(self, mu: Vector, size: Vector, *others: Vector) -> Law:
        # A normal approximation may scatter the power beyond its range.
        return CompoundPoisson(mu, np.exp(others[0]) / size, np.clip(others[1], 1 + 1e-6, 2 - 1e-6))


def _log_if_positive(y: Tensor) -> Tensor:
    return pt.log(pt.switch(y > 0, y, 1.0))


def _number(name: str, value: object) -> float:
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ModelError(f"{name} must be one finite number, not {value!r}.")
    return float(value)


def tweedie(p: float | None = None, link: str = "log") -> Family:
    """Amounts that may be zero, with variance ``scale * mu**p``, as mgcv's ``Tweedie``.

    With `p` given, weights are precisions, such as exposures.

    Parameters
    ----------
    p
        The power, above 1 and at most 2, which is the gamma family. If None it is estimated, as by
        `tw`.
    link
        "log", "sqrt", "identity" or "inverse".

    Examples
    --------
    >>> tweedie(1.5)
    tweedie(p=1.5, link='log')
    """
    if p is None:
        return tw(link=link)
    if not 1 < (power := _number("Tweedie's power", p)) <= 2:
        nearest = {0.0: "gaussian", 1.0: "quasipoisson", 3.0: "inverse_gaussian"}.get(power)
        advice = f"Use family={nearest!r}." if nearest else "To estimate it, use family='tw'."
        raise ModelError(f"Tweedie's power must be above 1 and at most 2, not {p}. {advice}")
    return Gamma(link) if power == 2 else Tweedie(link, power, power, power, is_tw=False)


def tw(theta: float | None = None, link: str = "log", a: float = 1.01, b: float = 1.99) -> Family:
    """Amounts that may be zero, with variance ``scale * mu**power`` and the power estimated.

    As in mgcv and glmmTMB, weights are frequencies. For an exposure ``w`` that divides the
    variance, add the formula ``"scale ~ offset(-log(w))"``.

    Parameters
    ----------
    theta
        The power: estimated if None or zero, and fixed if positive. If negative, it is estimated
        starting from ``-theta``.
    link
        "log", "sqrt", "identity" or "inverse".
    a, b
        The least and the greatest power, between 1 and 2.

    Examples
    --------
    >>> tw(a=1.2, b=1.8)
    tw(link='log', a=1.2, b=1.8)
    """
    a, b, given = _number("a", a), _number("b", b), _number("theta", 0 if theta is None else theta)
    if not 1 < a < b < 2:
        raise ModelError(f"tw() needs limits with 1 < a < b < 2, not a={a} and b={b}.")
    if given and not a <= abs(given) <= b:
        raise ModelError(
            f"In tw(), theta is the power, so it must lie between a={a} and b={b}, or be minus "
            f"such a number to start from. It is {theta}."
        )
    if given > 0:
        return Tweedie(link, given, given, given)
    return Tweedie(link, -given or (a + b) / 2, a, b)
