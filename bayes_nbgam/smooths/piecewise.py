"""Piecewise polynomials, the form in which every spline of one covariate is evaluated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import factorial

import numpy as np
from scipy.sparse import csr_array

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.saved import saved_as


@saved_as("piecewise functions")
@dataclass(frozen=True)
class Piecewise:
    """Functions that are polynomial between breaks.

    `table[i, p]` holds the coefficients of `(x - breaks[i - 1]) ** p` on the piece that ends at
    `breaks[i]`. The first and last pieces are unbounded, and the first is about `breaks[0]`.
    """

    breaks: Vector
    table: Matrix
    cyclic: bool = False

    @classmethod
    def from_derivatives(
        cls,
        spline: Callable[[Vector, int], Matrix],
        breaks: Vector,
        degree: int,
        cyclic: bool = False,
    ) -> "Piecewise":
        """Tabulate a right-continuous `spline(x, derivative)`, with straight lines outside."""
        origins = np.r_[breaks[0], breaks]
        table = np.stack([spline(origins, p) / factorial(p) for p in range(degree + 1)], axis=1)
        table[[0, -1], 2:] = 0.0
        return cls(breaks, table, cyclic)

    def columns(self, x: Matrix) -> Matrix:
        piece, offset = self._locate(x[:, 0])
        pieces, order, width = self.table.shape
        powers = np.empty((len(piece), order))
        index = np.empty((len(piece), order), dtype=np.int32)
        powers[:, 0] = 1.0
        index[:, 0] = piece * order
        for p in range(1, order):
            np.multiply(powers[:, p - 1], offset, out=powers[:, p])
            np.add(index[:, 0], p, out=index[:, p])
        # A sparse product gathers and sums in one compiled loop, with no large temporary.
        starts = np.arange(0, powers.size + 1, order, dtype=np.int32)
        picker = csr_array((powers.ravel(), index.ravel(), starts), (len(piece), pieces * order))
        return np.asarray(picker @ self.table.reshape(-1, width))

    def sums(self, x: Matrix) -> Vector:
        """Sum the columns over rows, from the moments of `x` within each piece."""
        piece, offset = self._locate(x[:, 0])
        pieces, order, width = self.table.shape
        moments = np.empty((pieces, order))
        power = np.ones_like(offset)
        for p in range(order):
            moments[:, p] = np.bincount(piece, power, pieces)
            power *= offset
        return np.asarray(moments.ravel() @ self.table.reshape(-1, width))

    def combine(self, weights: Matrix) -> "Piecewise":
        """Take linear combinations of the functions."""
        pieces, order, width = self.table.shape
        table = self.table.reshape(-1, width) @ weights
        return replace(self, table=table.reshape(pieces, order, -1))

    def _locate(self, x: Vector) -> tuple[Vector, Vector]:
        low, high = self.breaks[0], self.breaks[-1]
        if self.cyclic and len(x) and not low <= x.min() <= x.max() <= high:
            x = np.where((x < low) | (x > high), low + (x - low) % (high - low), x)
        piece = self._search(x)
        return piece, x - self.breaks.take(piece - 1, mode="clip")

    def _cell(self, x: Vector) -> Vector:
        """Place values on a regular grid that is much finer than the breaks."""
        low, high, cells = self.breaks[0], self.breaks[-1], 16 * len(self.breaks)
        with np.errstate(invalid="ignore"):
            return ((np.clip(x, low, high) - low) * (cells / (high - low))).astype(np.intp)

    @cached_property
    def _breaks_before_cell(self) -> Vector:
        cells = self._cell(self.breaks)
        return np.searchsorted(cells, np.arange(cells[-1] + 1))

    def _search(self, x: Vector) -> Vector:
        """Count the breaks up to each value. Bisection is slow, so only shared cells get it."""
        if len(x) < 4096:
            return np.searchsorted(self.breaks, x, side="right")
        piece = self._breaks_before_cell.take(self._cell(x), mode="clip")
        past = np.flatnonzero(x >= self.breaks.take(piece))
        piece[past] = np.searchsorted(self.breaks, x[past], side="right")
        return piece
