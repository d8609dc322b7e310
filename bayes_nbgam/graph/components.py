"""The prior precision as a sum of fixed sparse matrices, each times one number that is sampled."""

from typing import Any

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design import Penalties
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.smooths.dependence import NUMPY, Algebra


class Components:
    """The numbers are each penalty's multiplier, and then those of the dependent terms' entries.

    Each of the latter is a weight, times the roots of the multipliers of a row and of a column.
    """

    def __init__(self, penalties: Penalties) -> None:
        self._penalties, diagonals = penalties, penalties.diagonals
        n, self._width = diagonals.shape
        coupling = penalties.coupling
        self.is_coupled = penalties.penalised & (~coupling.is_independent if coupling else False)
        counted = self.is_coupled & ~penalties.pins
        self.is_coupled |= penalties.overlapped
        numbers, at = np.nonzero(diagonals * ~self.is_coupled)
        parts, kinds = [(at, at, numbers, diagonals[numbers, at])], [np.zeros((3, 0), int)]
        owners, roots, first = diagonals.argmax(axis=0), np.sqrt(diagonals.max(axis=0)), 0
        for term, count in zip(
            penalties.dependent, coupling.counts if coupling else (), strict=True
        ):
            if (np.count_nonzero(diagonals[:, term.positions], axis=0) > 1).any():
                raise UnsupportedError(f"{term.label} has penalties that overlap. Use fit().")
            rows, columns, weights, values = term.dependence.entries
            rows, columns = term.positions[rows], term.positions[columns]
            ends = np.sort([owners[rows], owners[columns]], axis=0)
            kind, number = np.unique([first + weights, *ends], axis=1, return_inverse=True)
            number = n + sum(x.shape[1] for x in kinds) + number.ravel()
            parts.append((rows, columns, number, values * roots[rows] * roots[columns]))
            kinds, first = [*kinds, kind], first + count
        for own in penalties.overlapping:
            for j, weights in zip(own.numbers, own.overlap.weights, strict=True):
                part = sparse.coo_array(own.overlap.matrix(weights))
                parts.append((own.at[part.row], own.at[part.col], np.full(part.nnz, j), part.data))
        self._kinds = np.hstack(kinds)
        self._rows, self._columns, self._numbers, self._values = map(
            np.concatenate, zip(*parts, strict=True)
        )
        self._ranks = np.bincount(owners[counted], minlength=n).astype(float)
        self._log_scales = 2 * np.log(roots[counted]).sum()

    def __len__(self) -> int:
        return len(self._penalties.labels) + self._kinds.shape[1]

    @property
    def links(self) -> sparse.csr_array:
        """The entries of S."""
        where, marks = (self._rows, self._columns), self._values != 0
        return sparse.csr_array((marks, where), (self._width,) * 2)

    def on(self, rows: Vector, columns: Vector) -> sparse.csr_array:
        """Give the matrix that takes the numbers to these entries of S, which are distinct."""
        keys, own = rows * self._width + columns, self._rows * self._width + self._columns
        order = np.argsort(keys := np.where(rows < 0, -1, keys))
        at = order[np.minimum(np.searchsorted(keys, own, sorter=order), len(keys) - 1)]
        kept = (keys[at] == own) & (self._values != 0)
        where = (at[kept], self._numbers[kept])
        return sparse.csr_array((self._values[kept], where), (len(keys), len(self)))

    def off_diagonal(self, at: Vector) -> sparse.csr_array | None:
        """Do so for a block of S, row by row, less its diagonal; None if no penalties overlap."""
        if not self._penalties.overlapping:
            return None
        rows, columns = np.repeat(at, len(at)), np.tile(at, len(at))
        return self.on(np.where((rows == columns) | (columns < 0), -1, rows), columns)

    def _by_term(self, psi: Any, algebra: Algebra) -> list[tuple[Any, Any]]:
        first, terms = self._penalties.n_variances, self._penalties.dependent
        places = [np.arange(x.parameters.start, x.parameters.stop) - first for x in terms]
        if len(terms) == 1:
            return [(terms[0].dependence, psi)]
        pairs = zip(terms, places, strict=True)
        return [(term.dependence, psi[algebra.fixed(at)]) for term, at in pairs]

    def of(self, multipliers: Any, psi: Any, algebra: Algebra = NUMPY) -> Any:
        """Give the numbers."""
        if not self._penalties.dependent:
            return multipliers
        xp, (kind, left, right) = algebra.xp, map(algebra.fixed, self._kinds)
        weights = [item.weights(own, algebra) for item, own in self._by_term(psi, algebra)]
        roots, joined = xp.sqrt(multipliers), xp.concatenate(weights)
        return xp.concatenate([multipliers, joined[kind] * roots[left] * roots[right]])

    def log_determinant(self, multipliers: Any, psi: Any, algebra: Algebra = NUMPY) -> Any:
        """Give log|S|+ for the terms with a dependence."""
        own = (item.log_determinant(x, algebra) for item, x in self._by_term(psi, algebra))
        logs = (algebra.fixed(self._ranks) * algebra.xp.log(multipliers)).sum()
        return sum(own, logs + algebra.fixed(self._log_scales))
