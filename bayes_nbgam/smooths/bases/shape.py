"""P-splines that are monotone, convex or concave (Pya and Wood 2015).

A B-spline on even knots is monotone if its coefficients are, and convex if they are. So the first
or second differences of the coefficients are exponentials, of parameters that follow a random walk.
"""

from typing import ClassVar, Self

import numpy as np
from scipy.interpolate import BSpline

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.errors import DataError, FormulaError
from bayes_nbgam.smooths.basis import BasisSpec, Penalised, Traits
from bayes_nbgam.smooths.piecewise import Piecewise


class _Shaped(Penalised):
    """The signs of the slope and of the curvature, with zero for one that is free."""

    slope: ClassVar[int] = 0
    bend: ClassVar[int] = 0

    @classmethod
    def train(cls, x: Matrix, spec: BasisSpec) -> Self:
        """Read `m` as the degree less one."""
        spec.require_numbers(single=True)
        spec.refuse("xt")
        if len(spec.m) > 1 or any(m is not None and (m < 0 or m % 1) for m in spec.m):
            raise FormulaError(f"{spec.label} has m={spec.m}. Give one whole number, as m=2.")
        degree = 1 + int(2 if not spec.m or spec.m[0] is None else spec.m[0])
        k = spec.size(10, max(degree + 1, 4), len(np.unique(x)))
        low, high = _ends(x, spec)
        breaks = np.linspace(low, high, k - degree + 1)
        beyond = (high - low) / (k - degree) * np.arange(1, degree + 1)
        knots = np.r_[low - beyond[::-1], breaks, high + beyond]
        spline = BSpline(knots, cls._coefficients(k), degree)
        functions = Piecewise.from_derivatives(spline, breaks, degree)
        # With a curvature, the second function is a straight line, and no part of the walk.
        first = 2 if cls.bend else 1
        differences = np.diff(np.eye(k)[first:], axis=0)
        penalty = differences.T @ differences
        # This puts sp on the scale of scam, which measures the centred columns.
        columns = functions.columns(x)[:, 1:]
        size = np.abs(columns - spec.mean(columns)).sum(axis=1).max()
        penalty *= size**2 / np.abs(penalty).sum(axis=0).max()
        positive = k - 1 if cls.slope else k - 2
        return cls(functions, (penalty,), Traits(positive=positive))

    @classmethod
    def _coefficients(cls, k: int) -> Matrix:
        """Give the B-spline coefficients of the constant, and then of a unit of each difference."""
        i, j = np.indices((k, k))
        if not cls.bend:
            return np.where(j == 0, 1.0, cls.slope * (i >= j))
        ramps = cls.bend * np.maximum(i - j + 1.0, 0.0)
        ramps[:, 0] = 1.0
        # The ramps grow away from the end at which a monotone curve is flattest.
        return ramps[::-1] if cls.slope * cls.bend < 0 else ramps


def _ends(x: Matrix, spec: BasisSpec) -> tuple[float, float]:
    if (given := spec.knots[0]) is None:
        return float(x.min()), float(x.max())
    if len(given) != 2:
        raise FormulaError(
            f"{spec.label} has {len(given)} knots, but its shape needs even ones. Give only the "
            "two ends of their range, and set their number by k."
        )
    if x.min() < given.min() or x.max() > given.max():
        raise DataError(
            f"The knots of {spec.label} cover {given.min():g} to {given.max():g}, but "
            f"'{spec.covariates[0]}' runs from {x.min():g} to {x.max():g}. Widen the knots."
        )
    return float(given.min()), float(given.max())


def _shaped(slope: int, bend: int) -> type[_Shaped]:
    return type("Shaped", (_Shaped,), {"slope": slope, "bend": bend})


SHAPES = {
    "mpi": _shaped(1, 0),
    "mpd": _shaped(-1, 0),
    "cx": _shaped(0, 1),
    "cv": _shaped(0, -1),
    "micx": _shaped(1, 1),
    "micv": _shaped(1, -1),
    "mdcx": _shaped(-1, 1),
    "mdcv": _shaped(-1, -1),
}
