"""Terms whose penalties cannot be diagonal together, and so give S a dense block."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, sparse

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.smooths.overlap import Overlap


@dataclass(frozen=True, eq=False)
class Overlapping:
    """A term's penalties, which are `numbers` among the model's, on the coefficients `at`.

    Together they have full rank there. Methods take the multipliers of all the model's penalties.
    """

    label: str
    numbers: Vector
    at: Vector
    overlap: Overlap

    @classmethod
    def of(
        cls, label: str, positions: Vector, whole: Overlap, acting: list[int], first: int
    ) -> Self:
        """Keep the penalties that are `acting`, and number them from `first`."""
        weights = whole.weights[acting]
        used = weights.any(axis=0)
        kept = whole.diagonals[acting].any(axis=0)
        contrasts = whole.contrasts[used][:, kept]
        if not used.all() and np.linalg.matrix_rank(contrasts.toarray()) < kept.sum():
            raise UnsupportedError(
                f"{label} has penalties that overlap, and sp=0 leaves a part of it with none. "
                "Give a small sp there, or use fx=TRUE."
            )
        numbers = first + np.arange(len(acting))
        return cls(label, numbers, positions[kept], Overlap(contrasts, weights[:, used]))

    def weights(self, multipliers: Vector) -> Matrix:
        """Give the weights of the contrasts in each of the term's penalties, a row each."""
        return multipliers[self.numbers, None] * self.overlap.weights

    def off_diagonal(self, multipliers: Vector, free: Vector) -> Matrix:
        """Give the term's block of S, with zeros on its diagonal."""
        block = self.overlap.matrix(multipliers[self.numbers] @ self.overlap.weights)
        np.fill_diagonal(block, 0.0)
        return block * np.outer(free[self.at], free[self.at])

    def factor(self, multipliers: Vector, free: Vector) -> tuple[Matrix, sparse.csr_array]:
        """Give a triangle R with R'R = S for the free coefficients, and their contrasts.

        A QR of the contrasts, the heaviest first, keeps the digits that forming S would lose.
        """
        contrasts = self.overlap.contrasts[:, free[self.at]]
        weights = multipliers[self.numbers] @ self.overlap.weights
        order = np.argsort(-weights)
        rows = np.sqrt(weights[order, None]) * contrasts[order].toarray()
        (factor,) = linalg.qr(rows, mode="r", overwrite_a=True, check_finite=False)
        return factor[: rows.shape[1]], contrasts

    def log_determinant(self, multipliers: Vector, free: Vector) -> float:
        """Give log|S| for the term's free coefficients."""
        return 2 * float(np.log(np.abs(self.factor(multipliers, free)[0].diagonal())).sum())

    def times(self, multipliers: Vector, beta: Vector) -> Matrix:
        """Give each of the term's penalties times its part of beta, a row each."""
        contrasts = self.overlap.contrasts
        return (self.weights(multipliers) * (contrasts @ beta[self.at])) @ contrasts

    def traces(self, multipliers: Vector, root: Matrix) -> Vector:
        """Give tr(V S_j) for each of the term's penalties, where V = root root'."""
        spread = self.overlap.contrasts @ root[self.at]
        return self.weights(multipliers) @ np.einsum("ij,ij->i", spread, spread)
