"""Compiled loops over a sparse factor. Importing this file imports Numba.

The factor is unit lower triangular, and is stored by column without its diagonal. Only its first
`len(starts) - 1` columns are sparse. Their rows beyond those are the border.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from bayes_nbgam.arrays import Matrix, Vector


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile at the first call, and keep the code on disk if any folder can be written to."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


@compiled
def border_rows(
    parents: Vector, starts: Vector, columns: Vector, most: int
) -> tuple[Vector, Vector]:
    """Give the pattern of the border, row by row, from the matrix's own and the elimination tree.

    It stops short at `most` entries.
    """
    found, ends = np.empty(most, np.int32), np.full(len(starts), most)
    seen, n = np.full(len(parents), -1), 0
    for i in range(len(starts) - 1):
        ends[i] = n
        for p in range(starts[i], starts[i + 1]):
            j = columns[p]
            while j >= 0 and seen[j] != i and n < most:
                found[n], seen[j] = j, i
                j, n = parents[j], n + 1
    ends[-1] = n
    return ends, found[:n].copy()


@compiled
def eliminate_border(
    starts: Vector, borders: Vector, rows: Vector, values: Vector, pivots: Vector, schur: Matrix
) -> None:
    """Turn the matrix's border into the factor's, and take its part out of the lower `schur`."""
    n = len(pivots)
    for j in range(n):
        first, end = borders[j], starts[j + 1]
        for p in range(starts[j], first):
            q = borders[rows[p]]
            for b in range(first, end):
                while rows[q] != rows[b]:
                    q += 1
                values[q] -= values[p] * values[b]
        for b in range(first, end):
            share = values[b] / pivots[j]
            for c in range(b, end):
                schur[rows[c] - n, rows[b] - n] -= share * values[c]
            values[b] = share


@compiled
def forward(starts: Vector, rows: Vector, values: Vector, x: Matrix) -> None:
    """Solve L y = x in place."""
    for j in range(len(starts) - 1):
        for p in range(starts[j], starts[j + 1]):
            i, value = rows[p], values[p]
            for k in range(x.shape[1]):
                x[i, k] -= value * x[j, k]


@compiled
def backward(starts: Vector, rows: Vector, values: Vector, x: Matrix) -> None:
    """Solve L' y = x in place."""
    for j in range(len(starts) - 2, -1, -1):
        for p in range(starts[j], starts[j + 1]):
            i, value = rows[p], values[p]
            for k in range(x.shape[1]):
                x[j, k] -= value * x[i, k]


@compiled
def takahashi(
    starts: Vector, borders: Vector, rows: Vector, values: Vector, pivots: Vector, trailing: Matrix
) -> Vector:
    """Give the inverse Z on the factor's pattern, and then its diagonal, from its lower `trailing`.

    Below the diagonal, column j of Z is -Z l for column l of L (Takahashi, Fagan and Chen 1973).
    """
    n, nnz = len(pivots), len(values)
    z, x, y = np.empty(nnz + n), np.zeros(n + len(trailing)), np.zeros(n + len(trailing))
    for j in range(n - 1, -1, -1):
        first, end = starts[j], starts[j + 1]
        for p in range(first, end):
            x[rows[p]], y[rows[p]] = values[p], 0.0
        for p in range(first, borders[j]):
            k, value = rows[p], values[p]
            total = z[nnz + k] * value
            # Rows outside column j have x = 0, and their y is never read.
            for q in range(starts[k], starts[k + 1]):
                i = np.uint32(rows[q])
                total += z[q] * x[i]
                y[i] += z[q] * value
            y[k] += total
        for p in range(borders[j], end):
            k = rows[p]
            y[k] += trailing[k - n, k - n] * values[p]
            for q in range(p + 1, end):
                entry = trailing[rows[q] - n, k - n]
                y[k] += entry * values[q]
                y[rows[q]] += entry * values[p]
        total = 1 / pivots[j]
        for p in range(first, end):
            z[p], x[rows[p]] = -y[rows[p]], 0.0
            total -= z[p] * values[p]
        z[nnz + j] = total
    return z


@compiled
def schedule(starts: Vector, rows: Vector, most: float, room: int) -> tuple[Vector, Matrix]:
    """Count the updates of an `Elimination` by column, up to `most`, and list the first `room`."""
    n, count = len(starts) - 1, 0
    ends, updates, entry = np.zeros(n + 1, np.int64), np.empty((room, 3), np.uint32), np.full(n, -1)
    for j in range(n):
        for p in range(starts[j], starts[j + 1]):
            entry[rows[p]] = p
        for p in range(starts[j], starts[j + 1] if count <= most else 0):
            k = rows[p]
            # The place before a column's first entry stands for its pivot.
            for q in range(starts[k] - 1, starts[k + 1]):
                target = q if q >= starts[k] else k
                if entry[rows[target]] >= starts[j]:
                    if count < room:
                        updates[count, 0], updates[count, 1] = target, entry[rows[target]]
                        updates[count, 2] = p
                    count += 1
        ends[j + 1] = count
    return ends, updates
