"""The order of elimination for a sparse pattern, and the pattern of its factor.

QDLDL orders and factorises the leading coefficients. Crossed effects fill the rest of the factor
in, so those trailing coefficients go to LAPACK as one dense block.
"""

import threading
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Vector
from bayes_nbgam.errors import ModelError

MAX_TRAILING = 10_000
MAX_ENTRIES = 50_000_000
# QDLDL cannot order a matrix without factorising it, so it gets none whose envelope costs more.
_MOST_ENVELOPE_WORK = 3e11
# LAPACK does this many operations in the time of one in a sparse loop.
_DENSE_SPEED = 25.0


def _too_large(size: int) -> ModelError:
    return ModelError(
        f"The {size:,} coefficients of the random and spatial effects are too tightly linked for "
        f"sparse algebra. Its limits are {MAX_TRAILING:,} coefficients that all depend on each "
        f"other, as the smaller of two crossed factors comes to, and {MAX_ENTRIES:,} entries in "
        "the Cholesky factor. Merge levels, or drop a term."
    )


def _envelope_work(graph: sparse.csr_array) -> float:
    """Bound the operations of a factorisation, by those in the reverse Cuthill-McKee order."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    n = graph.shape[0]
    if n**3 / 3 < _MOST_ENVELOPE_WORK / 100:
        return n**3 / 3
    place = np.argsort(reverse_cuthill_mckee(sparse.csr_matrix(graph), symmetric_mode=True))
    first = np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
    heights = np.cumsum(np.bincount(first, minlength=n) - 1)
    return float(np.square(heights, dtype=float).sum())


class Analysis:
    """How to factorise matrices of one pattern, with the `trailing` coefficients last and dense.

    `graph` has each stored entry's number, counted from one. The factor's sparse columns are laid
    out as `loops` describes.
    """

    def __init__(self, graph: sparse.csr_array, trailing: Vector) -> None:
        import qdldl

        from bayes_nbgam.linalg import loops

        self._graph, size = graph, graph.shape[0]
        leading = np.setdiff1d(np.arange(size), trailing)
        self.n_leading = n = len(leading)
        self._upper: Any = sparse.csc_matrix(sparse.triu(graph[leading][:, leading]), dtype=float)
        self._upper.sort_indices()
        self._sources = self._upper.data.astype(np.int64) - 1
        self._upper.data[:] = 0.0
        self._upper.data[self._upper.indptr[1:] - 1] = 1.0
        self._solver, self._lock = qdldl.Solver(self._upper, upper=True), threading.Lock()
        lower, _, order = self._solver.factors()
        self.order = np.concatenate([leading[order], trailing]).astype(np.int64)
        counts = np.diff(lower.indptr)
        border = sparse.csc_array((len(trailing), n), dtype=bool)
        if len(trailing):
            parents = np.where(counts > 0, np.append(lower.indices, 0)[lower.indptr[:-1]], -1)
            own = graph[trailing][:, self.order[:n]]
            given = (np.asarray(x, np.int64) for x in (parents, own.indptr, own.indices))
            ends, columns = loops.border_rows(*given, min(MAX_ENTRIES, n * len(trailing)))
            marks = np.ones(len(columns), bool)
            border = sparse.csc_array(sparse.csr_array((marks, columns, ends), border.shape))
        if lower.nnz + border.nnz >= MAX_ENTRIES:
            raise _too_large(size)
        self.starts = lower.indptr.astype(np.int64) + border.indptr
        self.borders = self.starts[:-1] + counts
        self.inner = np.arange(lower.nnz) + np.repeat(border.indptr[:-1], counts)
        self.rows = np.full(self.starts[-1], -1, np.int32)
        self.rows[self.inner] = lower.indices
        self.rows[self.rows < 0] = n + border.indices

    def __len__(self) -> int:
        return len(self.order)

    @cached_property
    def work(self) -> float:
        """The time of one factorisation, in operations of a sparse loop."""
        dense = (len(self) - self.n_leading) ** 3 / 3 / _DENSE_SPEED
        return float(np.square(np.diff(self.starts), dtype=float).sum() + dense)

    @property
    def n_updates(self) -> float:
        """The number of products that one factorisation subtracts."""
        counts = np.append(np.diff(self.starts), np.arange(len(self) - self.n_leading))
        return float((counts * (counts + 1.0)).sum() / 2)

    @cached_property
    def places(self) -> Vector:
        """Each stored entry's place: in the sparse columns, their diagonal, or the dense block."""
        graph, n, size, nnz = self._graph, self.n_leading, len(self), len(self.rows)
        rank = np.argsort(self.order)
        ends = np.repeat(rank, np.diff(graph.indptr)), rank[graph.indices]
        i, j = np.maximum(*ends), np.minimum(*ends)
        keys = np.repeat(np.arange(n) * size, np.diff(self.starts)) + self.rows
        sparse_place = np.where(i == j, nnz + j, np.searchsorted(keys, j * size + i))
        return np.where(j < n, sparse_place, nnz + n + (j - n) * (size - n) + i - n)

    def leading_factor(self, values: Vector) -> tuple[Vector, Vector]:
        """Give the entries of L and D for the leading coefficients alone."""
        with self._lock:
            self._upper.data[:] = values[self._sources]
            self._solver.update(self._upper, upper=True)
            lower, pivots, _ = self._solver.factors()
        return lower.data, pivots


def _most_linked(graph: sparse.csr_array) -> Vector:
    """Choose coefficients with many links, enough to leave the rest safe to give to QDLDL."""
    ranked, count = np.argsort(-np.diff(graph.indptr), kind="stable"), 0
    while _envelope_work(graph[rest := np.sort(ranked[count:])][:, rest]) > _MOST_ENVELOPE_WORK / (
        30 if count else 1
    ):
        if count == MAX_TRAILING:
            raise _too_large(len(ranked))
        count = min(max(int(1.15 * count), 200), MAX_TRAILING, len(ranked) - 1)
    return ranked[:count]


def analyse(graph: sparse.csr_array) -> Analysis:
    """Order a pattern, and split off the dense block that saves most time, or refuse it."""
    first = Analysis(graph, _most_linked(graph))
    n, size = first.n_leading, len(first)
    before = np.cumsum(np.square(np.diff(first.starts), dtype=float))
    widths = size - 1.0 - np.arange(n)
    work = np.where(widths <= MAX_TRAILING, before + widths**3 / 3 / _DENSE_SPEED, np.inf)
    cut = int(work.argmin()) + 1
    if first.work < max(2 * work[cut - 1], 1e6):
        return first
    return min(first, Analysis(graph, first.order[cut:]), key=lambda item: item.work)
