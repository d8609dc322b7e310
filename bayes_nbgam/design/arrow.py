"""Arrowhead matrices, with a dense corner and a block-diagonal tail, and their inverses.

The tail holds a factor with very many levels, so that the cost is linear in them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from bayes_nbgam.arrays import Columns, Matrix, Vector


def inverse_root(matrix: Matrix) -> Matrix:
    """Give the inverse of the lower Cholesky factor, or raise LinAlgError."""
    if not len(matrix):
        return matrix
    lower, failed = lapack.dpotrf(matrix, lower=True, clean=True)
    if failed or not np.isfinite(lower[-1, -1]):
        raise np.linalg.LinAlgError("not positive definite")
    return lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]


def block_diagonal(blocks: Matrix) -> sparse.csr_array:
    """Make a sparse matrix of a stack of square blocks."""
    n = len(blocks)
    return sparse.csr_array(sparse.bsr_array((blocks, np.arange(n), np.arange(n + 1))))


def _block_times(blocks: Matrix, rows: Matrix) -> Matrix:
    n, q = blocks.shape[:2]
    if q == 1:
        return (rows.T * blocks[:, 0, 0]).T
    return (blocks @ rows.reshape(n, q, rows.size // (n * q))).reshape(rows.shape)


@dataclass(frozen=True)
class Arrow:
    """The matrix [[corner, edge'], [edge, blockdiag(blocks)]]."""

    corner: Matrix
    edge: Matrix
    blocks: Matrix

    @classmethod
    def zeros(cls, dense: int, groups: int, width: int) -> Self:
        """Make an empty matrix of this shape."""
        edge = np.zeros((groups * width, dense))
        return cls(np.zeros((dense, dense)), edge, np.zeros((groups, width, width)))

    def __add__(self, other: Self) -> "Arrow":
        return Arrow(self.corner + other.corner, self.edge + other.edge, self.blocks + other.blocks)

    def __mul__(self, factor: float) -> "Arrow":
        return Arrow(self.corner * factor, self.edge * factor, self.blocks * factor)

    def __matmul__(self, other: Matrix) -> Matrix:
        d = len(self.corner)
        if not len(self.edge):
            return self.corner @ other
        top = self.corner @ other[:d] + self.edge.T @ other[d:]
        return np.concatenate([top, self.edge @ other[:d] + _block_times(self.blocks, other[d:])])

    def diagonal(self) -> Vector:
        """Give the diagonal."""
        return np.concatenate([self.corner.diagonal(), self.blocks.diagonal(0, 1, 2).ravel()])

    def plus_diagonal(self, values: Vector) -> "Arrow":
        """Add to the diagonal."""
        d, (n, q, _) = len(self.corner), self.blocks.shape
        corner = self.corner.copy()
        corner.flat[:: d + 1] += values[:d]
        blocks = self.blocks + values[d:].reshape(n, q, 1) * np.eye(q) if n else self.blocks
        return Arrow(corner, self.edge, blocks)

    def restricted(self, kept: Vector) -> "Arrow":
        """Replace the rows and columns that are not kept by those of the identity."""
        if kept.all():
            return self
        d = len(self.corner)
        head, tail = kept[:d], kept[d:].reshape(self.blocks.shape[:2])
        return Arrow(
            self.corner * np.outer(head, head),
            self.edge * np.outer(tail, head),
            self.blocks * (tail[:, :, None] & tail[:, None, :]),
        ).plus_diagonal(~kept)

    def like(self, matrix: Matrix) -> "Arrow":
        """Take from a whole matrix the entries that this shape holds."""
        d, (n, q, _) = len(self.corner), self.blocks.shape
        at = d + np.arange(n * q).reshape(n, q)
        return Arrow(matrix[:d, :d], matrix[d:, :d], matrix[at[:, :, None], at[:, None, :]])

    def eliminated(self) -> tuple[Matrix, Matrix, Matrix, float]:
        """Give the Schur complement, C^-1 edge, C^-1 and log|C|, for the tail C."""
        if not len(self.edge):
            return self.corner, self.edge, self.blocks, 0.0
        if self.blocks.shape[1] == 1:
            if not (self.blocks > 0).all():
                raise np.linalg.LinAlgError("not positive definite")
            inverses, logdet = 1 / self.blocks, np.log(self.blocks).sum()
        else:
            lower = np.linalg.cholesky(self.blocks)
            roots = np.linalg.inv(lower)
            inverses, logdet = roots.mT @ roots, 2 * np.log(lower.diagonal(0, 1, 2)).sum()
        solved = _block_times(inverses, self.edge)
        return self.corner - self.edge.T @ solved, solved, inverses, float(logdet)

    def inverse(self, kept: Vector) -> "Inverse":
        """Invert the kept rows and columns, with zeros for the rest, or raise LinAlgError."""
        schur, solved, blocks, logdet = self.restricted(kept).eliminated()
        root = inverse_root(schur).T
        logdet -= 2 * float(np.log(root.diagonal()).sum())
        if len(solved):
            root = np.concatenate([root, -solved @ root])
            blocks = blocks * kept[len(schur) :].reshape(-1, blocks.shape[1], 1)
        return Inverse(root * kept[:, None], blocks, logdet)


@dataclass(frozen=True)
class Inverse:
    """V = root root' + blockdiag(0, blocks). `logdet` is that of the matrix that was inverted."""

    root: Matrix
    blocks: Matrix
    logdet: float = 0.0

    @property
    def dense_width(self) -> int:
        """The number of rows ahead of the blocks."""
        return len(self.root) - self.blocks.shape[0] * self.blocks.shape[1]

    def __matmul__(self, other: Matrix) -> Matrix:
        result = self.root @ (self.root.T @ other)
        if len(self.blocks):
            result[self.dense_width :] += _block_times(self.blocks, other[self.dense_width :])
        return result

    def scaled(self, factor: float) -> "Inverse":
        """Multiply by a positive number."""
        return Inverse(self.root * np.sqrt(factor), self.blocks * factor)

    def widened(self, columns: Matrix) -> "Inverse":
        """Add columns columns'."""
        return Inverse(np.hstack([self.root, columns]), self.blocks)

    @cached_property
    def selected(self) -> Arrow:
        """The entries of V that an Arrow holds, which are all that one row of data meets."""
        head, tail = self.root[: self.dense_width], self.root[self.dense_width :]
        stacked = tail.reshape(*self.blocks.shape[:2], self.root.shape[1])
        return Arrow(head @ head.T, tail @ head.T, self.blocks + stacked @ stacked.mT)

    def diagonal(self) -> Vector:
        """Give the diagonal."""
        return self.selected.diagonal()

    def squares_times(self, weights: Matrix) -> Matrix:
        """Give (V * V) @ weights, whose column j is the diagonal of V diag(weights[:, j]) V."""
        chosen, d = self.selected, self.dense_width
        result = Arrow(chosen.corner**2, chosen.edge**2, chosen.blocks**2) @ weights
        tail = self.root[d:]
        for j in np.flatnonzero(weights[d:].any(axis=0)):
            column = weights[d:, j]
            within = _block_times((chosen.blocks - self.blocks) ** 2, column)
            result[d:, j] += ((tail @ ((tail.T * column) @ tail)) * tail).sum(axis=1) - within
        return result

    @cached_property
    def _tail(self) -> sparse.csr_array:
        return block_diagonal(self.blocks)

    def variances(self, rows: Columns) -> Vector:
        """Give the diagonal of rows V rows'."""
        spread = rows @ self.root
        result = np.einsum("ij,ij->i", spread, spread)
        if len(self.blocks):
            tail = sparse.csr_array(rows[:, self.dense_width :])
            result += ((tail @ self._tail) * tail).sum(axis=1)
        return result

    def between(self, rows: Columns) -> Matrix:
        """Give rows V rows'."""
        spread = rows @ self.root
        result = spread @ spread.T
        if len(self.blocks):
            tail = sparse.csr_array(rows[:, self.dense_width :])
            result += (tail @ self._tail @ tail.T).toarray()
        return result

    def draw(self, n: int, rng: np.random.Generator) -> Matrix:
        """Draw n rows from N(0, V)."""
        result = self.root @ rng.standard_normal((self.root.shape[1], n))
        if len(self.blocks):
            values, vectors = np.linalg.eigh(self.blocks)
            roots = vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :]
            noise = rng.standard_normal((len(result) - self.dense_width, n))
            result[self.dense_width :] += _block_times(roots, noise)
        return result.T
