"""A sparse symmetric matrix, and its inverse under linear constraints."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.linalg.factor import Factor
from bayes_nbgam.linalg.pattern import Pattern

# Dense work goes this many numbers at a time.
_BATCH_CELLS = 4_000_000
# A row with more entries than this is quicker to solve for than to look up pair by pair.
_MOST_LOOKED_UP = 40


@dataclass(frozen=True, eq=False)
class SparseSymmetric:
    """A value for each entry of a pattern."""

    pattern: Pattern
    values: Vector

    def __len__(self) -> int:
        return len(self.pattern)

    def __matmul__(self, other: Matrix) -> Matrix:
        return self.pattern.matrix(self.values) @ other

    @property
    def where(self) -> tuple[Vector, Vector]:
        """The row and the column of each value."""
        return self.pattern.rows, self.pattern.columns

    @property
    def mirror(self) -> Vector:
        """The place of each value's image across the diagonal."""
        return self.pattern.mirror

    def locate(self, rows: Vector, columns: Vector) -> Vector:
        """Give the places of these entries among the values, and -1 for any that is not held."""
        return self.pattern.locate(rows, columns)

    def like(self, values: Vector) -> Self:
        """Put other values in the same places."""
        return type(self)(self.pattern, values)

    def diagonal(self) -> Vector:
        """Give the diagonal."""
        return self.values[self.pattern.diagonal]

    def plus_diagonal(self, values: Vector) -> Self:
        """Add to the diagonal."""
        result = self.values.copy()
        result[self.pattern.diagonal] += values
        return self.like(result)

    def plus_outer(self, root: Matrix, sign: float = 1.0) -> Self:
        """Add the entries of root root' that the pattern holds."""
        (rows, columns), result = self.where, self.values.copy()
        batch = _BATCH_CELLS // max(root.shape[1], 1)
        for start in range(0, len(rows) if root.size else 0, batch):
            at = slice(start, start + batch)
            result[at] += sign * np.einsum("ij,ij->i", root[rows[at]], root[columns[at]])
        return self.like(result)

    def inverse(self, kept: Vector) -> tuple["SparseInverse", float]:
        """Invert the kept part, and give its log determinant, or raise LinAlgError."""
        result = SparseInverse(self, kept, kept)
        return result, result.log_determinant


class _Parts(NamedTuple):
    """V = K^-1 - less less' + more more'. `gain @ x` is what a draw x has along `less`."""

    factor: Factor
    less: Matrix
    more: Matrix
    gain: Matrix
    log_determinant: float


@dataclass(frozen=True, eq=False)
class SparseInverse:
    """`scale` times the inverse of a matrix's `kept` part, and zero outside what is `shown`.

    The matrix need be positive definite only where its pattern's constraints hold. So the pins get
    more precision before it is factorised. Kriging then imposes the constraints (Rue and Held
    2005), and Woodbury's identity takes that precision out again.
    """

    matrix: SparseSymmetric
    kept: Vector
    shown: Vector
    scale: float = 1.0

    def __len__(self) -> int:
        return len(self.matrix)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_parts"}

    @cached_property
    def _parts(self) -> _Parts:
        pattern, kept, values = self.matrix.pattern, self.kept, self.matrix.values.copy()
        if not kept.all():
            values *= kept[pattern.rows] & kept[pattern.columns]
            values[pattern.diagonal] += ~kept
        active = np.flatnonzero(kept[pattern.pins])
        pins = pattern.pins[active]
        extra = np.abs(values[pattern.diagonal[pins]])
        # An island has no precision of its own.
        extra[extra == 0] = np.abs(values[pattern.diagonal]).mean()
        values[pattern.diagonal[pins]] += extra
        factor = Factor(pattern.analysis, values)
        if not len(pins):
            none = np.zeros((len(self), 0))
            return _Parts(factor, none, none, none.T, factor.log_determinant)
        rows, units = pattern.constraints[active].toarray() * kept, np.zeros((len(self), len(pins)))
        units[pins, np.arange(len(pins))] = np.sqrt(extra)
        along, pinned = np.hsplit(factor.solve(np.hstack([rows.T, units])), 2)
        first = np.linalg.cholesky(rows @ along)
        gain, less = (_over(first, x) for x in (rows, along.T))
        pinned = pinned - less.T @ (gain @ pinned)
        second = np.linalg.cholesky(np.eye(len(pins)) - units.T @ pinned)
        logs = 2 * float(np.log(first.diagonal() * second.diagonal()).sum())
        return _Parts(
            factor, less.T, _over(second, pinned.T).T, gain, factor.log_determinant + logs
        )

    @property
    def log_determinant(self) -> float:
        """That of the matrix. Under constraints C, it normalises a density on delta(Cx) dx."""
        return self._parts.log_determinant

    def solve(self, other: Matrix) -> Matrix:
        """Multiply a vector or a matrix."""
        factor, less, more, *_ = self._parts
        columns = other.reshape(len(other), other.size // len(other)) * self.shown[:, None]
        result = factor.solve(columns)
        if less.size:
            result += more @ (more.T @ columns) - less @ (less.T @ columns)
        result *= self.scale * self.shown[:, None]
        return result.reshape(other.shape)

    __matmul__ = solve

    def _changed(self, **changes: Any) -> Self:
        result = replace(self, **changes)
        vars(result)["_parts"] = self._parts
        return result

    def scaled(self, factor: float) -> Self:
        """Multiply by a positive number."""
        return self._changed(scale=self.scale * factor)

    def without(self, held: Vector) -> Self:
        """Put zeros in some rows and columns."""
        return self._changed(shown=self.shown & ~held)

    @cached_property
    def selected(self) -> SparseSymmetric:
        """The entries that the matrix has too."""
        (factor, less, more, *_), (rows, columns) = self._parts, self.matrix.where
        whole = self.matrix.like(factor.selected()).plus_outer(less, -1.0).plus_outer(more)
        shown = 1.0 if self.shown.all() else self.shown[rows] & self.shown[columns]
        return whole.like(whole.values * (self.scale * shown))

    def diagonal(self) -> Vector:
        """Give the diagonal."""
        return self.selected.diagonal()

    def variances(self, rows: sparse.csr_array) -> Vector:
        """Give the diagonal of rows V rows'."""
        counts = np.diff(rows.indptr)
        is_solved = counts > _MOST_LOOKED_UP
        owners = np.repeat(np.arange(len(counts)), counts)
        repeats = (counts * ~is_solved)[owners]
        left = np.repeat(np.arange(rows.nnz), repeats)
        offsets = rows.indptr[owners] - (np.cumsum(repeats) - repeats)
        right = np.arange(len(left)) + offsets[left]
        at = self.matrix.locate(rows.indices[left], rows.indices[right])
        products = rows.data[left] * rows.data[right]
        is_solved[owners[left[(at < 0) & (products != 0)]]] = True
        result = np.zeros(len(counts))
        result += np.bincount(owners[left], products * self.selected.values[at], len(counts))
        solved, batch = np.flatnonzero(is_solved), max(1, _BATCH_CELLS // len(self))
        for start in range(0, len(solved), batch):
            columns = rows[solved[start : start + batch]].toarray().T
            result[solved[start : start + batch]] = np.einsum("ij,ij->j", columns, self @ columns)
        return np.maximum(result, 0.0)

    def between(self, rows: sparse.csr_array) -> Matrix:
        """Give rows V rows'."""
        result, used = np.zeros((rows.shape[0],) * 2), np.flatnonzero(np.diff(rows.indptr))
        batch = max(1, _BATCH_CELLS // len(self))
        for start in range(0, len(used), batch):
            at = used[start : start + batch]
            result[:, at] = rows @ (self @ rows[at].toarray().T)
        return result

    def draw(self, n: int, rng: np.random.Generator) -> Matrix:
        """Draw n columns from N(0, V)."""
        factor, less, more, gain, _ = self._parts
        x = factor.colour(rng.standard_normal((len(self), n)))
        x += more @ rng.standard_normal((more.shape[1], n)) - less @ (gain @ x)
        return x * (np.sqrt(self.scale) * self.shown[:, None])


def _over(lower: Matrix, rows: Matrix) -> Matrix:
    return linalg.solve_triangular(lower, rows, lower=True, check_finite=False)


def factorise(matrix: Any, constraints: tuple[Any, Vector] | None = None) -> SparseInverse:
    """Invert a SciPy matrix, under constraints with their pins, or raise LinAlgError."""
    entries = sparse.coo_array(matrix)
    pattern = Pattern.of(entries.shape[0], entries.row, entries.col, constraints)
    values = np.bincount(pattern.locate(entries.row, entries.col), entries.data, len(pattern.rows))
    return SparseSymmetric(pattern, values).inverse(np.ones(len(pattern), bool))[0]
