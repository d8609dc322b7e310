"""A family's expressions and their derivatives, evaluated on rows."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from bayes_nbgam.arrays import Broadcast, Matrix, Vector
from bayes_nbgam.calculus import CURVATURE, VALUE, Derivatives, Kernel, Key, Tensor, add
from bayes_nbgam.families.base import Family, Law

_ONE: Any = np.float64(1.0)
# A weak prior can put a mean beyond what a generator of 64-bit counts accepts.
_LARGEST_MEAN = 1e12
BY_DISPERSION: tuple[Key, ...] = (VALUE, (1,), (1, 1))
"""The derivatives in the log dispersion, which is a family's second predictor, by their order."""


@dataclass(frozen=True)
class Observed:
    """The response of some rows. `weight` multiplies a row's log density."""

    y: Vector
    size: Vector = _ONE
    weight: Vector | None = None
    censored: Vector | None = None

    @property
    def weights(self) -> Vector:
        """Each row's weight, given or not."""
        return np.ones(len(self.y)) if self.weight is None else self.weight

    def outcomes(self, family: Family) -> Vector:
        """Give the response as the family's law counts it: a proportion becomes its successes."""
        return np.rint(self.y * self.size) if family.has_trials else family.recorded(self.y)

    @cached_property
    def distinct(self) -> tuple[Vector, Broadcast, Vector]:
        """The distinct responses with their sizes, and the total weight of each."""
        y = self.y
        if np.ndim(self.size) == 0 and y.min() >= 0 and y.max() < 1e6:
            counts = y.astype(np.int64)
            if (counts == y).all():
                totals = np.bincount(counts, self.weight)
                seen = np.flatnonzero(totals)
                return seen.astype(float), self.size, totals[seen].astype(float)
        return y, self.size, self.weights


class Density:
    """The kernels of one family and link. Keys count the family's parameters from zero.

    As in R, the deviance and Pearson's residuals are not divided by a scale. They are if it
    `is_standardised`, which suits a scale that differs among the rows.
    """

    def __init__(self, family: Family, is_standardised: bool = False) -> None:
        self.family, self.n = family, len(family.parameters)
        self._keeps_scale = family.is_scaled and not is_standardised
        self._first_shape = self.n - len(family.shapes)

    @cached_property
    def _kernel(self) -> Kernel:
        return Kernel(lambda *x: self.family.kernel(*x[self.n :], *x[: self.n]), self.n + 2)

    @cached_property
    def tail(self) -> Kernel:
        """The kernel of a censored row, of the predictors and then the count."""
        return Kernel(lambda *x: self.family.tail_kernel(*x[self.n :], *x[: self.n]), self.n + 1)

    @cached_property
    def _normaliser(self) -> Kernel:
        def normaliser(_: Tensor, dispersion: Tensor, *rest: Tensor) -> Tensor:
            *shapes, y, size = rest
            return self.family.normaliser(y, size, dispersion, *shapes)

        return Kernel(normaliser, 4 + len(self.family.shapes))

    @cached_property
    def _information(self) -> Kernel:
        return Kernel(self.family.information, self.n + 1)

    @cached_property
    def mean(self) -> Kernel:
        """The expected response, of the predictors."""
        return Kernel(self.family.mean, self.n)

    @cached_property
    def variance(self) -> Kernel:
        """The variance at a size of one, of the predictors."""
        return Kernel(self.family.variance, self.n)

    @cached_property
    def inverse_link(self) -> Kernel:
        """Mu, of the mean's predictor."""
        return Kernel(self.family.link_function.mean, 1)

    def _log_dispersion(self, predictors: Sequence[Broadcast]) -> Broadcast:
        return predictors[1] if self.family.dispersion else 0.0

    def kernel(
        self, rows: Observed, predictors: Sequence[Broadcast], keys: tuple[Key, ...]
    ) -> Derivatives:
        """Differentiate each row's kernel, without its weight."""
        derivs = self._kernel(keys, *predictors, rows.y, rows.size)
        if rows.censored is not None and rows.censored.any():
            at = rows.censored
            y, *full = np.broadcast_arrays(rows.y, *predictors)
            tail = self.tail(keys, *(x[..., at].ravel() for x in full), y[..., at].ravel())
            for key in keys:
                derivs[key] = np.array(np.broadcast_to(derivs.get(key, 0.0), y.shape))
                derivs[key][..., at] = tail[key].reshape(*y.shape[:-1], -1) if key in tail else 0.0
        return derivs

    def normaliser(
        self,
        y: Broadcast,
        size: Broadcast,
        dispersion: Broadcast,
        keys: tuple[Key, ...],
        shapes: Sequence[Broadcast] = (),
    ) -> Derivatives:
        """Differentiate each row's normaliser, without its weight."""
        wanted = tuple(key for key in keys if set(key) <= set(range(1, 2 + len(shapes))))
        return self._normaliser(wanted, 0.0, dispersion, *shapes, y, size)

    def normaliser_total(self, rows: Observed, dispersion: float, order: int) -> Vector:
        """Sum the normaliser and its derivatives in a dispersion that all rows share."""
        y, size, weight = rows.distinct
        keys = BY_DISPERSION[: order + 1]
        derivs = self._normaliser(keys, 0.0, np.float64(dispersion), y, size)
        return np.array([(weight * derivs.get(key, 0.0)).sum() for key in keys])

    def log_density(
        self, rows: Observed, predictors: Sequence[Broadcast], keys: tuple[Key, ...]
    ) -> Derivatives:
        """Differentiate each row's whole log density, without its weight."""
        dispersion, shapes = self._log_dispersion(predictors), predictors[self._first_shape :]
        normaliser = self.normaliser(rows.y, rows.size, dispersion, keys, shapes)
        return add([self.kernel(rows, predictors, keys), normaliser])

    def information(self, size: Broadcast, predictors: Sequence[Broadcast]) -> Vector:
        """Give the expected information in the mean's predictor: the observed one at y = mu."""
        if not self.family.is_linear_in_response:
            return self._information.value(size, *predictors)
        mean = self.mean.value(*predictors)
        return -self._kernel((CURVATURE,), *predictors, mean, size)[CURVATURE]

    def deviance(self, rows: Observed, predictors: Sequence[Broadcast]) -> Vector:
        """Give each row's weighted deviance."""
        dispersion = self._log_dispersion(predictors)
        best = self.family.saturated(rows.y, rows.size, dispersion)
        if rows.censored is not None:
            certain = -self.normaliser(rows.y, rows.size, dispersion, (VALUE,))[VALUE]
            best = np.where(rows.censored, certain, best)
        scale = np.exp(dispersion) if self._keeps_scale else 1.0
        return 2 * scale * rows.weights * (best - self.kernel(rows, predictors, (VALUE,))[VALUE])

    def pearson(self, rows: Observed, predictors: Sequence[Broadcast]) -> Vector:
        """Give the Pearson residuals."""
        scale = np.exp(self._log_dispersion(predictors)) if self._keeps_scale else 1.0
        variance = np.maximum(self.variance.value(*predictors) / scale, 1e-300)
        residuals = rows.y - self.mean.value(*predictors)
        return residuals * np.sqrt(rows.weights * rows.size / variance)

    def law(self, size: Any, predictors: Sequence[Broadcast]) -> Law:
        """Give the distribution of the response."""
        mu, *others = np.broadcast_arrays(self.inverse_link.value(predictors[0]), *predictors[1:])
        return self.family.law(mu, size, *others)

    def draw(
        self, size: Vector, predictors: Sequence[Broadcast], rng: np.random.Generator
    ) -> Matrix:
        """Draw a response for each value of the predictors; NaN where the mean is invalid."""
        family = self.family
        with np.errstate(all="ignore"):
            mu = self.inverse_link.value(predictors[0])
            mu, *others = np.broadcast_arrays(mu, *predictors[1:])
            low, high = family.mean_range
            valid = (mu >= low) & (mu <= high)
            largest = _LARGEST_MEAN if family.is_discrete else 1e100
            mu = np.clip(np.where(valid, mu, 0.5), 1e-100 if low == 0 else -largest, largest)
            if family.dispersion and not family.is_scaled:
                others[0] = np.clip(others[0], *family.dispersion_kind.drawn)
            draws = family.law(mu, size, *others).rvs(random_state=rng)
        return np.where(valid, draws, np.nan)


@dataclass(frozen=True)
class _Keyed:
    """A family under a key, since its fields may be neither hashed nor compared."""

    key: Hashable
    family: Family = field(compare=False)


@lru_cache(maxsize=128)
def _density(keyed: _Keyed) -> Density:
    return Density(keyed.family)


@lru_cache(maxsize=32)
def _standardised(density: Density) -> Density:
    return Density(density.family, is_standardised=True)


def density_of(family: Family, has_dispersion_formula: bool = False) -> Density:
    """Give a family's kernels, which all families with the same expressions share."""
    key = family.expressions_key()
    density = _density(_Keyed(id(family) if key is None else key, family))
    return _standardised(density) if has_dispersion_formula and family.is_scaled else density
