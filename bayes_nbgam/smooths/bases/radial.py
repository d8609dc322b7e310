"""The thin plate kernel and its polynomials (Wood 2003), in one dimension and in several."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from math import comb, factorial, gamma, pi

import numpy as np
from scipy.spatial.distance import cdist

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.saved import saved_as
from bayes_nbgam.smooths.piecewise import Piecewise

_CELLS_IN_CACHE = 1 << 16


def polynomials(x: Matrix, order: int) -> Matrix:
    """Evaluate the monomials of total degree below `order`, the constant first."""
    return np.asarray(np.prod(x[:, None, :] ** np.array(_powers(x.shape[1], order)), axis=2))


def _powers(dimension: int, order: int) -> list[tuple[int, ...]]:
    if dimension == 0:
        return [()]
    return [(*rest, p) for p in range(order) for rest in _powers(dimension - 1, order - p)]


def _constant(dimension: int, order: int) -> float:
    """Give the constant of the thin plate kernel, as in Wood (2017), section 5.5.1."""
    half = dimension // 2
    if dimension % 2:
        return float(
            gamma(dimension / 2 - order) / (4**order * pi ** (dimension / 2) * factorial(order - 1))
        )
    divisor = 2 ** (2 * order - 1) * pi**half * factorial(order - 1) * factorial(order - half)
    return float((-1) ** (order + 1 + half) / divisor)


def kernel(x: Matrix, knots: Matrix, order: int) -> Matrix:
    """Evaluate `c r^(2m - d)`, times `log r` for even `d`, between rows and knots."""
    dimension = x.shape[1]
    squared = cdist(x, knots, "sqeuclidean")
    if dimension % 2:
        values = np.sqrt(squared)
        values *= _constant(dimension, order)
    else:
        values = np.log(np.maximum(squared, np.finfo(float).tiny))
        values *= _constant(dimension, order) / 2
    for _ in range((2 * order - dimension) // 2):
        values *= squared
    return np.asarray(values)


def line_taylor(knots: Vector, order: int, terms: int) -> Callable[[Matrix], Matrix]:
    """Map weights to Taylor coefficients, just right of each sorted knot, of `kernel @ weights`.

    In one dimension, expanding `|x - knot|^(2m - 1)` leaves only cumulative sums over the knots.
    """
    degree = 2 * order - 1
    powers = np.vander(knots, degree + 1, increasing=True).T.copy()
    factors = np.zeros((terms, *powers.shape))
    for p, r in product(range(terms), range(degree + 1)):
        if p + r <= degree:
            count = (-1) ** r * comb(degree, p) * comb(degree - p, r)
            factors[p, r] = 2 * _constant(1, order) * count * powers[degree - p - r]

    def expand(weights: Matrix) -> Matrix:
        moments = np.cumsum(powers[:, None] * weights.T, axis=2)
        moments -= moments[..., -1:] / 2
        return np.einsum("prn,rwn->pwn", factors, moments).mT

    return expand


def line_functions(knots: Vector, centre: float, weights: Matrix, order: int) -> Piecewise:
    """Tabulate `[kernel @ weights, polynomials]` for sorted knots on a line."""
    shifted = knots - centre
    width = weights.shape[1]
    table = np.zeros((len(knots) + 1, 2 * order, width + order))
    table[1:, :, :width] = line_taylor(shifted, order, 2 * order)(weights).swapaxes(0, 1)
    for power in range(order):
        for p in range(power + 1):
            table[1:, p, width + power] = comb(power, p) * shifted ** (power - p)
    # The weights are orthogonal to the polynomials, so high powers vanish outside the knots.
    table[0] = table[1]
    table[[0, -1], order:] = 0.0
    return Piecewise(knots, table)


@saved_as("radial functions")
@dataclass(frozen=True)
class Radial:
    """Combinations of kernels at knots and of polynomials, in coordinates about a centre."""

    centre: Vector
    knots: Matrix
    order: int
    weights: Matrix

    def columns(self, x: Matrix) -> Matrix:
        """Evaluate the functions, a few rows at a time."""
        x = x - self.centre
        size = len(self.knots)
        result = polynomials(x, self.order) @ self.weights[size:]
        step = max(16, _CELLS_IN_CACHE // size)
        for start in range(0, len(x), step):
            rows = slice(start, start + step)
            result[rows] += kernel(x[rows], self.knots, self.order) @ self.weights[:size]
        return np.asarray(result)

    def combine(self, weights: Matrix) -> "Radial":
        """Take linear combinations of the functions."""
        return replace(self, weights=self.weights @ weights)
