"""The map from a model's parameters to the coefficients of its columns, and its derivatives.

They differ only in shape-constrained smooths. There T beta are the logs of positive increments, and
the coefficients are T^-1 exp(T beta). The engines and the priors work on the parameters. Columns
always multiply the coefficients, so all that is predicted from them stays linear.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from bayes_nbgam.arrays import Columns, Matrix, Vector
from bayes_nbgam.design.arrow import Arrow, Inverse


@dataclass(frozen=True)
class Positivity:
    """T, for the parameters `at`, which lie ahead of any tail. It is false if there are none."""

    at: Vector
    to_logs: Matrix
    from_logs: Matrix

    @classmethod
    def of(cls, parts: Sequence[tuple[Vector, Matrix]]) -> "Positivity":
        """Join the smooths' positions and their matrices T."""
        if not parts:
            return cls(np.zeros(0, dtype=int), np.zeros((0, 0)), np.zeros((0, 0)))
        places, matrices = zip(*parts, strict=True)
        inverses = map(np.linalg.inv, matrices)
        return cls(
            np.concatenate(places), linalg.block_diag(*matrices), linalg.block_diag(*inverses)
        )

    def __bool__(self) -> bool:
        return bool(len(self.at))

    def increments(self, beta: Matrix) -> Matrix:
        """Give exp(T beta), along the last axis."""
        return np.exp(beta[..., self.at] @ self.to_logs.T)

    def coefficients(self, beta: Matrix) -> Matrix:
        """Give the coefficients, along the last axis."""
        if not self:
            return beta
        result = np.array(beta)
        result[..., self.at] = self.increments(beta) @ self.from_logs.T
        return result

    def slopes(self, beta: Vector) -> Matrix:
        """Give the block of the Jacobian J that is not the identity."""
        return (self.from_logs * self.increments(beta)) @ self.to_logs

    def _times(self, block: Matrix, matrix: Matrix) -> Matrix:
        result = np.array(matrix)
        result[self.at] = block @ matrix[self.at]
        return result

    def _congruent(self, block: Matrix, arrow: Arrow) -> Arrow:
        corner = self._times(block, self._times(block, arrow.corner).T)
        return replace(arrow, corner=corner, edge=self._times(block, arrow.edge.T).T)

    def pushed(self, beta: Vector, changes: Matrix) -> Matrix:
        """Turn changes in the parameters, a column each, into those of the coefficients."""
        return self._times(self.slopes(beta), changes) if self else changes

    def pushed_covariance(self, beta: Vector, covariance: Inverse) -> Inverse:
        """Give J V J', by the delta method."""
        return replace(covariance, root=self.pushed(beta, covariance.root)) if self else covariance

    def pushed_arrow(self, beta: Vector, covariance: Arrow) -> Arrow:
        """Give the entries of J V J' that an Arrow holds."""
        return self._congruent(self.slopes(beta), covariance) if self else covariance

    def pulled(self, beta: Vector, gradient: Vector) -> Vector:
        """Turn a gradient in the coefficients into one in the parameters."""
        return self._times(self.slopes(beta).T, gradient) if self else gradient

    def pulled_rows(self, beta: Vector, rows: Columns) -> Columns:
        """Do the same for a gradient in each row."""
        if not self:
            return rows
        if isinstance(rows, np.ndarray):
            return self.pulled(beta, rows.T).T
        change = sparse.coo_array(self.slopes(beta) - np.eye(len(self.at)))
        where = tuple(self.at[index] for index in change.coords)
        return rows + rows @ sparse.csr_array((change.data, where), (rows.shape[1],) * 2)

    def pulled_information(self, beta: Vector, information: Arrow) -> Arrow:
        """Give J'HJ, which is Gauss and Newton's approximation to the information."""
        return self._congruent(self.slopes(beta).T, information) if self else information

    def bent(self, information: Arrow, score: Vector) -> Arrow:
        """Add the map's curvature to J'HJ, from the parameters' score. Its negative undoes that."""
        corner = information.corner.copy()
        by_log = score[self.at] @ self.from_logs
        corner[np.ix_(self.at, self.at)] -= (self.to_logs.T * by_log) @ self.to_logs
        return replace(information, corner=corner)

    def trace_slope(self, beta: Vector, middle: Arrow, information: Arrow) -> Vector:
        """Give the gradient of tr(P J'HJ) at a fixed H."""
        at, gradient = self.at, np.zeros(len(beta))
        crossed = self.pushed(beta, middle.corner[:, at]).T @ information.corner[:, at]
        crossed += middle.edge[:, at].T @ information.edge[:, at]
        by_log = 2 * self.increments(beta) * np.diag(self.to_logs @ crossed @ self.from_logs)
        gradient[at] = by_log @ self.to_logs
        return gradient
