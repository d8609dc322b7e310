"""Low-rank bases from any kernel, by the eigenvectors of Wood (2003)."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.saved import saved_as
from bayes_nbgam.smooths.bases.knots import require_spread
from bayes_nbgam.smooths.basis import BasisSpec
from bayes_nbgam.smooths.eigen import dominant_eigenpairs

_CELLS_IN_CACHE = 1 << 15


class Kernel(Protocol):
    """A function of pairs of points, and the functions that its penalty leaves alone."""

    def between(self, x: Matrix, knots: Matrix) -> Matrix:
        """Evaluate the kernel, with a row for each point and a column for each knot."""

    def trend(self, x: Matrix) -> Matrix:
        """Evaluate the unpenalised functions."""


def _parts(n_rows: int, n_knots: int) -> list[slice]:
    step = max(16, _CELLS_IN_CACHE // n_knots)
    return [slice(start, start + step) for start in range(0, n_rows, step)]


@saved_as("kernel functions")
@dataclass(frozen=True)
class Expansion:
    """Combinations of a kernel at knots and of its trend, in coordinates about a centre."""

    kernel: Kernel
    centre: Vector
    knots: Matrix
    weights: Matrix

    def columns(self, x: Matrix) -> Matrix:
        """Evaluate the functions once for each distinct row, a few at a time."""
        x, inverse = np.unique(x - self.centre, axis=0, return_inverse=True)
        size = len(self.knots)
        result = self.kernel.trend(x) @ self.weights[size:]
        for rows in _parts(len(x), size):
            result[rows] += self.kernel.between(x[rows], self.knots) @ self.weights[:size]
        return np.asarray(result[inverse.ravel()])

    def combine(self, weights: Matrix) -> "Expansion":
        """Take linear combinations of the functions."""
        return replace(self, weights=self.weights @ weights)


def default_size(null: int, dimension: int) -> int:
    """Give mgcv's default k, beside this many unpenalised functions."""
    return null + (10, 30, 100)[min(dimension, 3) - 1]


def low_rank(
    kernel: Kernel, centre: Vector, knots: Matrix, k: int, spec: BasisSpec, is_definite: bool
) -> tuple[Expansion, Matrix]:
    """Give `k` functions, with the trend last, and their penalty.

    Unless the kernel `is_definite`, its weights must be orthogonal to the trend at the knots.
    """
    knots = knots - centre
    trend = kernel.trend(knots)
    size, null = trend.shape
    require_spread(trend, spec)
    matrix = np.empty((size, size))
    for rows in _parts(size, size):
        matrix[rows, : rows.stop] = kernel.between(knots[rows], knots[: rows.stop])
        matrix[: rows.start, rows] = matrix[rows, : rows.start].T
    if is_definite:
        values, weights = dominant_eigenpairs(matrix.dot, size, k - null)
        penalty = np.diag(values)
    else:
        if k < size:
            values, vectors = dominant_eigenpairs(matrix.dot, size, k)
            matrix = np.diag(values)
        else:
            vectors = np.eye(size)
        # Any basis of these gives the same fit. Householder's gives mgcv's scale for sp.
        free = np.linalg.qr(vectors.T @ trend, mode="complete")[0][:, null:]
        weights, penalty = vectors @ free, free.T @ matrix @ free
    functions = Expansion(kernel, centre, knots, block_diag(weights, np.eye(null)))
    return functions, np.pad(penalty, (0, null))
