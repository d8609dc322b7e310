"""Splines on the sphere (Wahba 1981; Wendelberger 1981): `sos`."""

from dataclasses import dataclass
from math import factorial
from typing import Self

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.errors import DataError, FormulaError
from bayes_nbgam.saved import saved_as
from bayes_nbgam.smooths.bases.duchon import Power
from bayes_nbgam.smooths.bases.kernels import low_rank
from bayes_nbgam.smooths.bases.knots import choose_knots
from bayes_nbgam.smooths.basis import BasisSpec, Penalised, Traits
from bayes_nbgam.smooths.options import whole_number

_EMBEDDED = {-1: Power(2, 2), -2: Power(1, 1)}
# Wahba's q_m is A a(W) + C c(W) + b(W). These are a, c and b, from the highest power down.
_WAHBA = {
    1: ((2, 0), (-1,), (1,)),
    2: ((6, -2, 0), (-3, 0), (3, 1 / 2)),
    3: ((20, -12, 0, 0), (-10, 8 / 3, 0), (10, -1, 1 / 3)),
    4: ((70, -60, 6, 0, 0), (-35, 55 / 3, 0, 0), (35, -25 / 2, -1 / 3, 1 / 4)),
}
_TINY = 1e-300


def directions(x: Matrix) -> Matrix:
    """Turn latitude and longitude, in degrees, into points on the unit sphere."""
    latitude, longitude = np.radians(x).T
    ring = np.cos(latitude)
    return np.column_stack([ring * np.sin(longitude), ring * np.cos(longitude), np.sin(latitude)])


@saved_as("spherical kernel")
@dataclass(frozen=True)
class Spherical:
    """The kernel for mgcv's `m`, in W = (1 - cos(angle)) / 2, or else in the chord."""

    order: int

    def between(self, x: Matrix, knots: Matrix) -> Matrix:
        if self.order in _EMBEDDED:
            values = _EMBEDDED[self.order].between(directions(x), directions(knots))
            return values / (8 * np.pi) if self.order == -1 else values
        w = np.clip(cdist(directions(x) / 2, directions(knots) / 2, "sqeuclidean"), _TINY, 1.0)
        if self.order == 0:
            return np.asarray((special.spence(w) + 1 - np.pi**2 / 6) / (4 * np.pi))
        root, (a, c, b) = np.sqrt(w), (np.polyval(part, w) for part in _WAHBA[self.order])
        q = np.log1p(1 / root) * a + 2 * root * c + b
        return np.asarray((q - 1 / (self.order + 1)) / (2 * np.pi * factorial(self.order)))

    def trend(self, x: Matrix) -> Matrix:
        if self.order in _EMBEDDED:
            return _EMBEDDED[self.order].trend(directions(x))
        return np.ones((len(x), 1))


class SphericalSpline(Penalised):
    """A smooth of latitude and longitude with no edge and no pole."""

    @classmethod
    def train(cls, x: Matrix, spec: BasisSpec) -> Self:
        """Keep the kernel's dominant eigenvectors, each with unit spread over the rows."""
        _require_degrees(x, spec)
        if len(spec.m) > 1:
            raise FormulaError(f"{spec.label} has m={spec.m}. Give one order, from -2 to 4.")
        kernel = Spherical(whole_number(spec.label, "m", (*spec.m, 0)[0] or 0, -2, 4))
        null = kernel.trend(x[:1]).shape[1]
        k = spec.size(50, null + 1, None)
        knots = choose_knots(x, spec, k)
        # A pole has many longitudes, and the date line two.
        spec.size(k, null + 1, len(np.unique(directions(knots).round(12), axis=0)))
        functions, penalty = low_rank(kernel, np.zeros(2), knots, k, spec, is_definite=False)
        columns, n = functions.columns(x), spec.counts.sum()
        spread = np.sqrt(spec.mean((columns - spec.mean(columns)) ** 2) * n / (n - 1))
        spread[-null] = 1.0
        traits = Traits(extrapolates=False, null_dimension=null, on_sphere=True)
        penalty = penalty / np.outer(spread, spread)
        return cls(functions.combine(np.diag(1 / spread)), (penalty,), traits)


def _require_degrees(x: Matrix, spec: BasisSpec) -> None:
    spec.require_numbers()
    if x.shape[1] != 2:
        raise FormulaError(
            f"{spec.label} gives bs='sos' {x.shape[1]} covariate{'s' * (x.shape[1] > 1)}. It takes "
            "latitude and then longitude, in degrees; in a tensor product, add d=c(2, 1)."
        )
    if np.abs(x[:, 0]).max() > 90 + 1e-9:
        raise DataError(
            f"{spec.label} takes '{spec.covariates[0]}' as a latitude, but it runs from "
            f"{x[:, 0].min():g} to {x[:, 0].max():g}. Put latitude first, in degrees up to 90."
        )
