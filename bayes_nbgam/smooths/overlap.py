"""Penalties that no coordinates make diagonal together: weights on the squares of contrasts."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, sparse

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.saved import saved_as


@saved_as("overlapping penalties")
@dataclass(frozen=True, eq=False)
class Overlap:
    """Penalty j is C' diag(weights[j]) C, for the `contrasts` C.

    An unpenalised coefficient has a column of zeros in C, and the other columns are independent.
    """

    contrasts: sparse.csr_array
    weights: Matrix

    @classmethod
    def of_diagonals(cls, diagonals: Matrix) -> Self:
        """Write diagonal penalties in this form."""
        at = diagonals.any(axis=0)
        return cls(sparse.eye_array(len(at), format="csr")[at], diagonals[:, at])

    @classmethod
    def of_matrices(cls, penalties: list[Matrix]) -> Self:
        """Write any penalties in this form, by their eigenvectors."""
        contrasts, weights = [], []
        for penalty in penalties:
            values, vectors = np.linalg.eigh(penalty)
            kept = values > 1e-13 * values[-1]
            contrasts.append(vectors.T[kept])
            weights.append(values[kept])
        return cls(sparse.csr_array(np.vstack(contrasts)), linalg.block_diag(*weights))

    @property
    def diagonals(self) -> Matrix:
        """The diagonal of each penalty."""
        return np.asarray(self.weights @ self.contrasts.power(2))

    def matrix(self, weights: Matrix) -> Matrix:
        """Give C' diag(weights) C."""
        return np.asarray(((self.contrasts.T * weights) @ self.contrasts).toarray())

    def beside(self, other: "Overlap") -> "Overlap":
        """Add more penalties on the same coefficients."""
        contrasts = sparse.csr_array(sparse.vstack([self.contrasts, other.contrasts]))
        return Overlap(contrasts, linalg.block_diag(self.weights, other.weights))

    def under(self, transform: Matrix, n_free: int) -> "Overlap":
        """Give the penalties on new coefficients: those of `transform`, then some with none."""
        contrasts = sparse.csr_array(self.contrasts @ transform)
        contrasts.resize((contrasts.shape[0], contrasts.shape[1] + n_free))
        return Overlap(contrasts, self.weights)

    def separated(self, null_dimension: int | None) -> tuple[Matrix, "Overlap"]:
        """Give a transform with the null space last, and the penalties under it.

        The others are the old coefficients, less a few, made orthogonal to the null space. So the
        contrasts stay as sparse as they were.
        """
        total = self.matrix((self.weights / self.weights.max(axis=1, keepdims=True)).sum(axis=0))
        if (null_dimension or 0) and np.sum(free := total.diagonal() == 0) == null_dimension:
            null = np.eye(len(total))[:, free]
        else:
            values, vectors = np.linalg.eigh(total)
            count = np.sum(values < 1e-13 * values[-1])
            null = vectors[:, : count if null_dimension is None else null_dimension]
        kept = np.sort(linalg.qr(null.T, mode="r", pivoting=True)[1][null.shape[1] :])
        picked = np.eye(len(total))[:, kept]
        return np.hstack([picked - null @ null[kept].T, null]), self.under(picked, null.shape[1])
