"""Cubic regression splines, with values at knots as coefficients: `cr`, `cs` and `cc`."""

from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.errors import FormulaError
from bayes_nbgam.smooths.basis import BasisSpec, Penalised, Traits
from bayes_nbgam.smooths.piecewise import Piecewise


class Cubic(Penalised):
    """A natural cubic spline with knots at quantiles of the distinct values."""

    @classmethod
    def train(cls, x: Matrix, spec: BasisSpec) -> Self:
        """Interpolate each unit vector at the knots."""
        knots = _knots(x, spec, cyclic=False)
        spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        functions = Piecewise.from_derivatives(spline, knots, 3)
        traits = Traits(interpolates=True, null_dimension=2)
        return cls(functions, (_curvature(spline, knots),), traits)


class ShrunkCubic(Penalised):
    """A cubic spline whose penalty can shrink it to zero (Marra and Wood 2011)."""

    @classmethod
    def train(cls, x: Matrix, spec: BasisSpec) -> Self:
        """Give two straight lines a tenth and a hundredth of the smallest positive eigenvalue."""
        plain = Cubic.train(x, spec)
        values, vectors = np.linalg.eigh(plain.penalties[0])
        # The two eigenvalues are equal, so a rule must choose the lines. The one that is shrunk
        # least passes through zero at the first knot. mgcv has the same two, in either order.
        first, second = vectors[0, :2] / np.linalg.norm(vectors[0, :2])
        vectors[:, :2] = vectors[:, :2] @ np.array([[-second, first], [first, second]])
        values[:2] = values[2] * np.array([0.01, 0.1])
        penalty = (vectors * values) @ vectors.T
        return cls(plain.functions, (penalty,), Traits(interpolates=True, null_dimension=0))


class CyclicCubic(Penalised):
    """A cubic spline whose ends match, up to the second derivative."""

    @classmethod
    def train(cls, x: Matrix, spec: BasisSpec) -> Self:
        """Interpolate each unit vector, with the last knot standing for the first."""
        knots = _knots(x, spec, cyclic=True)
        values = np.eye(len(knots) - 1)
        # SciPy's own wrapping can round a knot into the piece before it.
        spline = CubicSpline(
            knots, np.vstack([values, values[0]]), bc_type="periodic", extrapolate=True
        )
        functions = Piecewise.from_derivatives(spline, knots, 3, cyclic=True)
        traits = Traits(extrapolates=False, interpolates=True, null_dimension=1)
        return cls(functions, (_curvature(spline, knots),), traits)


def _knots(x: Matrix, spec: BasisSpec, cyclic: bool) -> Vector:
    spec.require_numbers(single=True)
    spec.refuse("xt")
    if spec.m != (2,):
        spec.refuse("m")
    given, values = spec.knots[0], np.unique(x)
    if cyclic and given is not None and len(given) == 2 and given[0] != given[1]:
        values, given = np.union1d(values, given), None
    k = spec.size(10, 4 if cyclic else 3, len(values) if given is None else None)
    if given is None:
        ranks = np.linspace(0, len(values) - 1, k)
        return np.asarray(np.interp(ranks, np.arange(len(values)), values))
    knots = np.unique(given)
    if len(knots) != k or len(given) != k:
        ends = ", or the two ends of the cycle" if cyclic else ""
        raise FormulaError(
            f"{spec.label} has k={k}, but {len(given)} knots of which {len(knots)} are distinct. "
            f"Give {k} distinct knots{ends}, or change k."
        )
    return knots


def _curvature(spline: CubicSpline, knots: Vector) -> Matrix:
    """Integrate products of second derivatives, which are linear between knots."""
    second, gaps = spline(knots, 2), np.diff(knots)[:, None]
    middle, change = (second[1:] + second[:-1]) / 2, np.diff(second, axis=0)
    return np.asarray(middle.T @ (gaps * middle) + change.T @ (gaps * change) / 12)
