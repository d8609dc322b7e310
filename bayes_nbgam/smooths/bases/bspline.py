"""B-splines with difference penalties (`ps`, `cp`) or derivative penalties (`bs`)."""

from typing import Self

import numpy as np
from scipy.interpolate import BSpline

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.errors import DataError, FormulaError
from bayes_nbgam.smooths.basis import BasisSpec, Penalised, Traits
from bayes_nbgam.smooths.piecewise import Piecewise


class PSpline(Penalised):
    """Evenly spaced B-splines with a difference penalty (Eilers and Marx 1996)."""

    @classmethod
    def train(cls, x: Matrix, spec: BasisSpec) -> Self:
        """Read `m` as the degree less one, and the order of the differences."""
        degree, order = _difference_orders(spec)
        k = _size(x, spec, max(degree, order) + 1)
        knots = _knots(x, spec, k, degree)
        spline = BSpline(knots, np.eye(k), degree)
        functions = Piecewise.from_derivatives(spline, knots[degree : k + 1], degree)
        differences = np.diff(np.eye(k), order, axis=0)
        return cls(functions, (differences.T @ differences,), Traits(null_dimension=order))


class CyclicPSpline(Penalised):
    """A P-spline whose functions and differences wrap around."""

    @classmethod
    def train(cls, x: Matrix, spec: BasisSpec) -> Self:
        """Continue the knots periodically, and add up the B-splines that coincide."""
        degree, order = _difference_orders(spec)
        k = _size(x, spec, max(degree, order + 1, 2))
        breaks = _given_knots(spec, (2, k + 1))
        if breaks is None or len(breaks) == 2:
            ends = x if breaks is None else breaks
            breaks = np.linspace(ends.min(), ends.max(), k + 1)
        _require_cover(x, spec, breaks[0], breaks[-1])
        period = breaks[-1] - breaks[0]
        knots = np.r_[breaks[k - degree : k] - period, breaks, breaks[1 : degree + 1] + period]
        spline = BSpline(knots, np.eye(k)[(np.arange(k + degree) - degree) % k], degree)
        functions = Piecewise.from_derivatives(spline, breaks, degree, cyclic=True)
        differences = np.diff(np.eye(k)[np.arange(k + order) % k], order, axis=0)
        traits = Traits(extrapolates=False, null_dimension=min(order, 1))
        return cls(functions, (differences.T @ differences,), traits)


class DerivativeBSpline(Penalised):
    """B-splines with integrated squared derivatives as penalties (Wood 2017)."""

    @classmethod
    def train(cls, x: Matrix, spec: BasisSpec) -> Self:
        """Read `m` as the degree, and then the order of each penalised derivative."""
        given = spec.orders()
        degree = given[0] if given and given[0] is not None else 3
        orders = [max(degree - 1, 0) if m is None else m for m in given[1:] or (None,)]
        if max(orders) > degree:
            raise FormulaError(
                f"{spec.label} has m={spec.m}, but a spline of degree {degree} has no derivative "
                f"of order {max(orders)}. Write m=c(degree, order) with order at most degree."
            )
        k = _size(x, spec, max(degree + 1, 2))
        knots = _knots_for_derivatives(x, spec, k, degree)
        breaks = knots[degree : k + 1]
        spline = BSpline(knots, np.eye(k), degree)
        nodes, weights = np.polynomial.legendre.leggauss(degree + 1)
        halves = np.diff(breaks)[:, None] / 2
        # Measuring from the first break keeps the nodes exact when the covariate is far from 0.
        local = BSpline(knots - breaks[0], np.eye(k), degree)
        points = ((breaks[:-1, None] - breaks[0]) + halves * (nodes + 1)).ravel()
        roots = [np.sqrt(halves * weights).reshape(-1, 1) * local(points, m) for m in orders]
        return cls(
            Piecewise.from_derivatives(spline, breaks, degree),
            tuple(root.T @ root for root in roots),
            Traits(null_dimension=min(orders)),
        )


def _difference_orders(spec: BasisSpec) -> tuple[int, int]:
    if len(spec.m) > 2:
        raise FormulaError(f"{spec.label} has m={spec.m}. Give at most two orders, as m=c(2, 2).")
    first, second = (2 if m is None else m for m in (spec.orders() * 2 or (2, 2))[:2])
    return first + 1, second


def _size(x: Matrix, spec: BasisSpec, least: int) -> int:
    spec.require_numbers(single=True)
    spec.refuse("xt")
    return spec.size(10, least, len(np.unique(x)) if spec.knots[0] is None else None)


def _given_knots(spec: BasisSpec, lengths: tuple[int, int]) -> Vector | None:
    given = spec.knots[0]
    if given is None:
        return None
    knots = np.unique(given)
    if len(given) not in lengths or len(knots) < len(given):
        raise FormulaError(
            f"{spec.label} has {len(given)} knots, of which {len(knots)} are distinct. "
            f"Give the two ends of the range, or {lengths[1]} distinct knots."
        )
    return knots


def _knots(x: Matrix, spec: BasisSpec, k: int, degree: int) -> Vector:
    """Give the user's knots, or even ones over a range that is widened by 0.1% at each end."""
    given = _given_knots(spec, (2, k + degree + 1))
    if given is not None and len(given) > 2:
        _require_cover(x, spec, given[degree], given[k])
        return given
    low, high = (x.min(), x.max()) if given is None else given
    _require_cover(x, spec, low, high)
    margin = (high - low) / 1000
    gap = (high - low + 2 * margin) / (k - degree)
    return np.asarray(low - margin + gap * np.arange(-degree, k + 1))


def _knots_for_derivatives(x: Matrix, spec: BasisSpec, k: int, degree: int) -> Vector:
    """Also take four knots: the penalty spans the outer two, and the other knots the inner two."""
    given = spec.knots[0]
    if given is None or len(given) != 4 or k + degree + 1 == 4:
        return _knots(x, spec, k, degree)
    low, first, last, high = np.sort(given)
    if not low < first < last < high or k < degree + 3:
        raise FormulaError(
            f"{spec.label} has k={k} and the four knots {given.tolist()}. They must be distinct, "
            f"and k at least {degree + 3}."
        )
    _require_cover(x, spec, low, high)
    beyond = (high - low) / (k - degree) * np.arange(degree + 1)
    return np.r_[low - beyond[::-1], np.linspace(first, last, k - degree - 1), high + beyond]


def _require_cover(x: Matrix, spec: BasisSpec, low: float, high: float) -> None:
    if x.min() < low or x.max() > high:
        raise DataError(
            f"The knots of {spec.label} cover {low:g} to {high:g}, but '{spec.covariates[0]}' "
            f"runs from {x.min():g} to {x.max():g}. Widen the knots."
        )
