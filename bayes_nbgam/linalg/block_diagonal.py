"""A symmetric block-diagonal matrix, whose inverse is another."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Matrix, Vector

# Up to this width, loops over a block's entries are quicker than a call of LAPACK for each block.
_NARROW = 6


def _inverted(blocks: Matrix) -> tuple[Matrix, float]:
    """Invert a stack of blocks, and sum their log determinants, or raise LinAlgError."""
    if blocks.shape[1] > _NARROW:
        lower = np.linalg.cholesky(blocks)
        roots = np.linalg.inv(lower)
        return roots.mT @ roots, 2 * float(np.log(lower.diagonal(0, 1, 2)).sum())
    swept, logdet = np.array(blocks.T, order="C"), 0.0
    for k in range(len(swept)):
        pivot = swept[k, k].copy()
        if not (pivot > 0).all():
            raise np.linalg.LinAlgError("not positive definite")
        column = swept[k] / pivot
        swept -= swept[k][:, None] * column
        swept[k], swept[:, k], swept[k, k] = column, column, -1 / pivot
        logdet += float(np.log(pivot).sum())
    return np.ascontiguousarray(-swept.T), logdet


def _times(blocks: Matrix, rows: Matrix) -> Matrix:
    n, q = blocks.shape[:2]
    if q == 1:
        return (rows.T * blocks[:, 0, 0]).T
    return (blocks @ rows.reshape(n, q, rows.size // (n * q))).reshape(rows.shape)


@dataclass(frozen=True, eq=False)
class BlockDiagonal:
    """A stack of square blocks of one width."""

    values: Matrix

    def __len__(self) -> int:
        return self.values.shape[0] * self.values.shape[1]

    def __matmul__(self, other: Matrix) -> Matrix:
        return _times(self.values, other)

    @property
    def where(self) -> tuple[Matrix, Matrix]:
        """The row and the column of each value, ready to broadcast."""
        at = np.arange(len(self)).reshape(self.values.shape[:2])
        return at[:, :, None], at[:, None, :]

    @property
    def mirror(self) -> Vector:
        """The flat place of each value's image across the diagonal."""
        return self.locate(*self.where[::-1]).ravel()

    def locate(self, rows: Vector, columns: Vector) -> Vector:
        """Give the flat places of entries that lie in the blocks."""
        width = self.values.shape[1]
        return rows * width + columns % width

    def like(self, values: Matrix) -> Self:
        """Put other values in the same places."""
        return type(self)(values)

    def diagonal(self) -> Vector:
        """Give the diagonal."""
        return self.values.diagonal(0, 1, 2).ravel()

    def plus_diagonal(self, values: Vector) -> Self:
        """Add to the diagonal."""
        (n, q, _), result = self.values.shape, self.values.copy()
        result.reshape(n, q * q)[:, :: q + 1] += values.reshape(n, q)
        return self.like(result)

    def plus_outer(self, root: Matrix) -> Self:
        """Add the entries of root root' that lie in the blocks."""
        stacked = root.reshape(*self.values.shape[:2], root.shape[1])
        return self.like(self.values + stacked @ stacked.mT)

    def without(self, held: Vector) -> Self:
        """Put zeros in some rows and columns."""
        rows, columns = self.where
        return self.like(self.values * ~(held[rows] | held[columns]))

    def inverse(self, kept: Vector) -> tuple[Self, float]:
        """Invert the kept part, and give its log determinant, or raise LinAlgError."""
        if kept.all():
            values, logdet = _inverted(self.values)
            return self.like(values), logdet
        values, logdet = _inverted(self.without(~kept).plus_diagonal(~kept).values)
        return self.like(values).without(~kept), logdet

    def scaled(self, factor: float) -> Self:
        """Multiply by a number."""
        return self.like(self.values * factor)

    @property
    def selected(self) -> Self:
        """The entries that its inverse has too, which are all of them."""
        return self

    @cached_property
    def _sparse(self) -> sparse.csr_array:
        n = len(self.values)
        return sparse.csr_array(sparse.bsr_array((self.values, np.arange(n), np.arange(n + 1))))

    def variances(self, rows: sparse.csr_array) -> Vector:
        """Give the diagonal of rows V rows'."""
        return ((rows @ self._sparse) * rows).sum(axis=1)

    def between(self, rows: sparse.csr_array) -> Matrix:
        """Give rows V rows'."""
        return (rows @ self._sparse @ rows.T).toarray()

    def draw(self, n: int, rng: np.random.Generator) -> Matrix:
        """Draw n columns from N(0, V)."""
        values, vectors = np.linalg.eigh(self.values)
        roots = vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :]
        return _times(roots, rng.standard_normal((len(self), n)))
