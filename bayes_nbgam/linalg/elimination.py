"""A fixed schedule for a Cholesky factor that may leave out its smallest entries.

A sampler factorises at every step, and needs no exact factor, since any one changes variables.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.linalg.factor import Factor
from bayes_nbgam.linalg.sparse_symmetric import SparseSymmetric

# Each is the least share of its row's norm for which an entry that fills in is kept.
_THRESHOLDS = (0.0, 0.02, 0.04, 0.08, 0.16, 2.0)


@dataclass(frozen=True, eq=False)
class Elimination:
    """Entries are numbered pivots first, and then by column. All are in the eliminated `order`.

    Column j has the entries from `starts[j]`, and the `updates` from `ends[j]`. An update is a
    target, and the two entries whose product it loses.
    """

    order: Vector
    starts: Vector
    rows: Vector
    ends: Vector
    updates: Matrix
    is_exact: bool

    @property
    def columns(self) -> Vector:
        """Each entry's column."""
        every = np.arange(len(self.order))
        return np.append(every, np.repeat(every, np.diff(self.starts)))

    def lower(self, factor: Vector) -> sparse.csr_array:
        """Make a matrix of a factor, which holds one over each pivot."""
        n = len(self.order)
        values = np.append(1 / factor[:n], factor[n:])
        return sparse.csr_array((values, (self.rows, self.columns)), (n, n))

    @classmethod
    def within(cls, matrix: SparseSymmetric, budget: float) -> Self:
        """Keep the matrix's own entries, and as many of its factor's as `budget` updates allow."""
        from bayes_nbgam.linalg import loops

        plan, n = matrix.pattern.analysis, len(matrix)
        factor, norms = Factor(plan, matrix.values), np.sqrt(matrix.diagonal()[plan.order])
        rank, (rows, columns) = np.argsort(plan.order), matrix.where
        own = sparse.csc_array((np.ones(len(rows), bool), (rank[rows], rank[columns])), (n, n))
        for threshold in _THRESHOLDS:
            if threshold == 0 and plan.n_updates > budget:
                continue
            kept = sparse.csc_array(sparse.tril(own + factor.marks(threshold * norms), -1))
            kept.sort_indices()
            starts = n + kept.indptr.astype(np.int64)
            entries = np.append(np.arange(n), kept.indices)
            most = np.inf if threshold in (0, _THRESHOLDS[-1]) else budget
            ends, _ = loops.schedule(starts, entries, most, 0)
            if ends[-1] <= most:
                break
        ends, updates = loops.schedule(starts, entries, np.inf, ends[-1])
        # Numba need not test an unsigned index for a negative value.
        starts, entries, ends = (x.astype(np.uint32) for x in (starts, entries, ends))
        return cls(plan.order, starts, entries, ends, updates, threshold == 0)
