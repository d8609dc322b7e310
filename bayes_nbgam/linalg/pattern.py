"""Where a sparse symmetric matrix has entries."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.linalg.analysis import Analysis, analyse

# Sums come back from Dask's workers with a copy of the pattern, which must not be analysed again.
_KNOWN: "WeakValueDictionary[bytes, Pattern]" = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Pattern:
    """The entries of both triangles and the whole diagonal, by row, as in a CSR matrix.

    A matrix of this pattern is inverted on the space where `constraints @ x` is zero. Each
    constraint has a pin: a coefficient that would remove a null vector if it were held at zero.
    """

    starts: Vector
    columns: Vector
    constraints: sparse.csr_array
    pins: Vector

    @classmethod
    def of(
        cls, size: int, rows: Vector, columns: Vector, constraints: tuple[Any, Vector] | None = None
    ) -> Self:
        """Hold these entries, their mirror images and the diagonal."""
        every = np.arange(size)
        where = np.concatenate([rows, columns, every]), np.concatenate([columns, rows, every])
        graph = sparse.csr_array((np.ones(len(where[0]), bool), where), (size, size))
        graph.sum_duplicates()
        matrix, pins = constraints or (np.zeros((0, size)), every[:0])
        return cls(graph.indptr, graph.indices, sparse.csr_array(matrix), np.asarray(pins))

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __reduce__(self) -> tuple[Any, ...]:
        _KNOWN.setdefault(self._digest, self)
        return _known, (self._digest, self.starts, self.columns, self.constraints, self.pins)

    @cached_property
    def _digest(self) -> bytes:
        held = self.constraints
        parts = (self.starts, self.columns, held.data, held.indices, held.indptr, self.pins)
        return hashlib.sha256(b"|".join(part.tobytes() for part in parts)).digest()

    @cached_property
    def rows(self) -> Vector:
        """Each entry's row."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    @cached_property
    def diagonal(self) -> Vector:
        """The entries on the diagonal."""
        return np.flatnonzero(self.rows == self.columns)

    @cached_property
    def mirror(self) -> Vector:
        """Each entry's image across the diagonal."""
        return self.locate(self.columns, self.rows)

    @cached_property
    def _keys(self) -> Vector:
        return self.rows * len(self) + self.columns

    def locate(self, rows: Vector, columns: Vector) -> Vector:
        """Give the numbers of these entries, and -1 for any that is not held."""
        keys = rows.astype(np.int64) * len(self) + columns
        found = np.searchsorted(self._keys, keys)
        return np.where(self._keys[found] == keys, found, -1)

    @cached_property
    def _normals(self) -> Matrix:
        return np.linalg.inv((self.constraints @ self.constraints.T).toarray())

    def projected(self, vector: Vector) -> Vector:
        """Give the nearest vector that meets the constraints."""
        return vector - (self._normals @ (self.constraints @ vector)) @ self.constraints

    def matrix(self, values: Vector) -> sparse.csr_array:
        """Fill the pattern with values."""
        return sparse.csr_array((values, self.columns, self.starts), (len(self), len(self)))

    @cached_property
    def analysis(self) -> Analysis:
        """The plan of a factorisation, made once."""
        return analyse(self.matrix(np.arange(1, len(self.columns) + 1)))


def _known(digest: bytes, *fields: Any) -> Pattern:
    return _KNOWN.setdefault(digest, Pattern(*fields))
