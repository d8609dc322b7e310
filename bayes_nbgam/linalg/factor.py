"""The Cholesky factor of a sparse matrix, and what it gives of the inverse."""

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.linalg.analysis import Analysis


class Factor:
    """K = G G', where G is L D^1/2 in the leading columns, and dense in the trailing ones.

    Making one raises LinAlgError unless K is positive definite.
    """

    def __init__(self, analysis: Analysis, values: Vector) -> None:
        from bayes_nbgam.linalg import loops

        self._loops, self._plan = loops, analysis
        n, nnz = analysis.n_leading, len(analysis.rows)
        self._values, self._pivots = analysis.leading_factor(values)
        if not ((self._pivots > 0) & (self._pivots < np.inf)).all():
            raise np.linalg.LinAlgError("not positive definite")
        self._dense = np.zeros((0, 0), order="F")
        if m := len(analysis) - n:
            store = np.zeros(nnz + n + m * m)
            store[analysis.places] = values
            store[analysis.inner] = self._values
            self._values, schur = store[:nnz], store[nnz + n :].reshape((m, m), order="F")
            loops.eliminate_border(*self._columns, schur)
            self._dense, failed = lapack.dpotrf(schur, lower=True, clean=False, overwrite_a=True)
            if failed or not np.isfinite(self._dense[-1, -1]):
                raise np.linalg.LinAlgError("not positive definite")
        self.log_determinant = float(
            np.log(self._pivots).sum() + 2 * np.log(self._dense.diagonal()).sum()
        )

    @property
    def _columns(self) -> tuple[Vector, ...]:
        plan = self._plan
        return plan.starts, plan.borders, plan.rows, self._values, self._pivots

    def _finish(self, x: Matrix, transposed: bool) -> None:
        """Solve with D^1/2 and the dense block."""
        n = len(self._pivots)
        x[:n] /= np.sqrt(self._pivots)[:, None]
        if len(self._dense) and x.size:
            x[n:] = blas.dtrsm(1, self._dense, x[n:].T, side=1, lower=1, trans_a=not transposed).T

    def whiten(self, columns: Matrix) -> Matrix:
        """Give G^-1 columns, whose cross-products are columns' K^-1 columns."""
        x = np.ascontiguousarray(columns[self._plan.order], dtype=float)
        self._loops.forward(self._plan.starts, self._plan.rows, self._values, x)
        self._finish(x, False)
        return x

    def colour(self, columns: Matrix) -> Matrix:
        """Give G'^-1 columns, which turns standard normal draws into draws from N(0, K^-1)."""
        x, result = np.array(columns, order="C"), np.empty(columns.shape)
        self._finish(x, True)
        self._loops.backward(self._plan.starts, self._plan.rows, self._values, x)
        result[self._plan.order] = x
        return result

    def solve(self, columns: Matrix) -> Matrix:
        """Give K^-1 columns."""
        return self.colour(self.whiten(columns))

    def marks(self, least: Vector) -> sparse.csc_array:
        """Mark the entries of G that are no smaller than the `least` for their row."""
        plan, n = self._plan, len(self._pivots)
        columns = np.repeat(np.arange(n), np.diff(plan.starts))
        kept = np.abs(self._values) * np.sqrt(self._pivots)[columns] >= least[plan.rows]
        dense = n + np.array(np.nonzero(np.tril(np.abs(self._dense) >= least[n:, None], -1)))
        where = np.hstack([[plan.rows[kept], columns[kept]], dense])
        return sparse.csc_array((np.ones(where.shape[1], bool), tuple(where)), (len(plan),) * 2)

    def selected(self) -> Vector:
        """Give the entries of K^-1 where K has them."""
        dense = lapack.dpotri(self._dense, lower=True)[0] if len(self._dense) else self._dense
        leading, places = (
            self._loops.takahashi(*self._columns, np.asfortranarray(dense)),
            self._plan.places,
        )
        if not len(dense):
            return leading[places]
        is_dense = places >= len(leading)
        result = leading[np.where(is_dense, 0, places)]
        result[is_dense] = dense.ravel("F")[places[is_dense] - len(leading)]
        return result
