"""Arrowhead matrices, with a dense corner and a block-diagonal or sparse tail, and their inverses.

The tail holds the terms with very many coefficients, so that the cost is about linear in them.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from bayes_nbgam.arrays import Columns, Matrix, Vector
from bayes_nbgam.linalg import BlockDiagonal, SparseInverse, SparseSymmetric

type Tail = BlockDiagonal | SparseSymmetric


def _from_file(saved: Any) -> Any:
    """Read a tail. Older files hold its blocks as a bare array."""
    return BlockDiagonal(saved) if isinstance(saved, np.ndarray) else saved


_SAVED = {"saved_as": "blocks", "read_by": _from_file}


def inverse_root(matrix: Matrix) -> Matrix:
    """Give the inverse of the lower Cholesky factor, or raise LinAlgError."""
    if not len(matrix):
        return matrix
    lower, failed = lapack.dpotrf(matrix, lower=True, clean=True)
    if failed or not np.isfinite(lower[-1, -1]):
        raise np.linalg.LinAlgError("not positive definite")
    return lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]


@dataclass(frozen=True)
class Arrow:
    """The matrix [[corner, edge'], [edge, tail]]."""

    corner: Matrix
    edge: Matrix
    tail: Tail = field(metadata=_SAVED)

    @classmethod
    def zeros(cls, dense: int, groups: int, width: int) -> Self:
        """Make an empty matrix with a block-diagonal tail."""
        blocks = BlockDiagonal(np.zeros((groups, width, width)))
        return cls(np.zeros((dense, dense)), np.zeros((groups * width, dense)), blocks)

    def __add__(self, other: Self) -> "Arrow":
        tail = self.tail.like(self.tail.values + other.tail.values)
        return Arrow(self.corner + other.corner, self.edge + other.edge, tail)

    def __mul__(self, factor: float) -> "Arrow":
        tail = self.tail.like(self.tail.values * factor)
        return Arrow(self.corner * factor, self.edge * factor, tail)

    def __matmul__(self, other: Matrix) -> Matrix:
        d = len(self.corner)
        if not len(self.edge):
            return self.corner @ other
        top = self.corner @ other[:d] + self.edge.T @ other[d:]
        return np.concatenate([top, self.edge @ other[:d] + self.tail @ other[d:]])

    def entrywise(self, other: Self) -> "Arrow":
        """Multiply entry by entry."""
        tail = self.tail.like(self.tail.values * other.tail.values)
        return Arrow(self.corner * other.corner, self.edge * other.edge, tail)

    def diagonal(self) -> Vector:
        """Give the diagonal."""
        if not len(self.edge):
            return self.corner.diagonal().copy()
        return np.concatenate([self.corner.diagonal(), self.tail.diagonal()])

    def plus_diagonal(self, values: Vector) -> "Arrow":
        """Add to the diagonal."""
        d, corner = len(self.corner), self.corner.copy()
        corner.flat[:: d + 1] += values[:d]
        tail = self.tail.plus_diagonal(values[d:]) if len(self.edge) else self.tail
        return Arrow(corner, self.edge, tail)

    def restricted(self, kept: Vector) -> "Arrow":
        """Replace the rows and columns that are not kept by those of the identity."""
        if kept.all():
            return self
        (head, tail), (rows, columns) = np.split(kept, [len(self.corner)]), self.tail.where
        return Arrow(
            self.corner * np.outer(head, head),
            self.edge * np.outer(tail, head),
            self.tail.like(self.tail.values * (tail[rows] & tail[columns])),
        ).plus_diagonal(~kept)

    def like(self, matrix: Matrix) -> "Arrow":
        """Take from a whole matrix the entries that this shape holds."""
        d = len(self.corner)
        return Arrow(
            matrix[:d, :d], matrix[d:, :d], self.tail.like(matrix[d:, d:][self.tail.where])
        )

    def eliminated(self, kept: Vector) -> tuple[Matrix, Matrix, Any, float]:
        """Give the Schur complement, C^-1 edge, C^-1 and log|C|, for the kept part's tail C."""
        corner, edge, head = self.corner, self.edge, kept[: len(self.corner)]
        if not head.all():
            corner, edge = corner * np.outer(head, head) + np.diag(~head), edge * head
        if not len(edge):
            return corner, edge, self.tail, 0.0
        inverse, logdet = self.tail.inverse(kept[len(head) :])
        solved = inverse @ edge
        return corner - edge.T @ solved, solved, inverse, logdet

    def inverse(self, kept: Vector) -> "Inverse":
        """Invert the kept rows and columns, with zeros for the rest, or raise LinAlgError."""
        schur, solved, tail, logdet = self.eliminated(kept)
        root = inverse_root(schur).T
        logdet -= 2 * float(np.log(root.diagonal()).sum())
        if len(solved):
            root = np.concatenate([root, -solved @ root])
        return Inverse(root * kept[:, None], tail, logdet)


@dataclass(frozen=True)
class Inverse:
    """V = root root' + blockdiag(0, tail). `logdet` is that of the matrix that was inverted."""

    root: Matrix
    tail: BlockDiagonal | SparseInverse = field(metadata=_SAVED)
    logdet: float = 0.0

    @cached_property
    def dense_width(self) -> int:
        """The number of rows ahead of the tail."""
        return len(self.root) - len(self.tail)

    @property
    def _has_tail(self) -> bool:
        return self.dense_width < len(self.root)

    def __matmul__(self, other: Matrix) -> Matrix:
        result = self.root @ (self.root.T @ other)
        if self._has_tail:
            result[self.dense_width :] += self.tail @ other[self.dense_width :]
        return result

    def scaled(self, factor: float) -> "Inverse":
        """Multiply by a positive number."""
        return Inverse(self.root * np.sqrt(factor), self.tail.scaled(factor))

    def widened(self, columns: Matrix) -> "Inverse":
        """Add columns columns'."""
        return Inverse(np.hstack([self.root, columns]), self.tail)

    def without(self, held: Vector) -> "Inverse":
        """Put zeros in some rows and columns."""
        return Inverse(self.root * ~held[:, None], self.tail.without(held[self.dense_width :]))

    @cached_property
    def selected(self) -> Arrow:
        """The entries of V that an Arrow holds, which are all that one row of data meets."""
        head, tail = self.root[: self.dense_width], self.root[self.dense_width :]
        if not len(tail):
            return Arrow(head @ head.T, np.zeros((0, len(head))), self.tail.selected)
        return Arrow(head @ head.T, tail @ head.T, self.tail.selected.plus_outer(tail))

    def diagonal(self) -> Vector:
        """Give the diagonal."""
        return self.selected.diagonal()

    def squares_times(self, weights: Matrix) -> Matrix:
        """Give (V * V) @ weights, whose column j is the diagonal of V diag(weights[:, j]) V.

        The weights must be zero on a sparse tail.
        """
        chosen, d = self.selected, self.dense_width
        if not self._has_tail:
            return chosen.corner**2 @ weights
        result, tail = chosen.entrywise(chosen) @ weights, self.root[d:]
        for j in np.flatnonzero(weights[d:].any(axis=0)):
            assert isinstance(self.tail, BlockDiagonal)
            column = weights[d:, j]
            within = self.tail.like((chosen.tail.values - self.tail.values) ** 2) @ column
            result[d:, j] += ((tail @ ((tail.T * column) @ tail)) * tail).sum(axis=1) - within
        return result

    def variances(self, rows: Columns) -> Vector:
        """Give the diagonal of rows V rows'."""
        spread = rows @ self.root
        result = np.einsum("ij,ij->i", spread, spread)
        if self._has_tail:
            result += self.tail.variances(sparse.csr_array(rows[:, self.dense_width :]))
        return result

    def between(self, rows: Columns) -> Matrix:
        """Give rows V rows'."""
        spread = rows @ self.root
        result = spread @ spread.T
        if self._has_tail:
            result += self.tail.between(sparse.csr_array(rows[:, self.dense_width :]))
        return result

    def draw(self, n: int, rng: np.random.Generator) -> Matrix:
        """Draw n rows from N(0, V)."""
        result = self.root @ rng.standard_normal((self.root.shape[1], n))
        if self._has_tail:
            result[self.dense_width :] += self.tail.draw(n, rng)
        return result.T
