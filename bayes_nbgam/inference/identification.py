"""Which functions of the coefficients the data can determine."""

from dataclasses import dataclass

import numpy as np

from bayes_nbgam.arrays import Columns, Matrix, Vector
from bayes_nbgam.errors import ModelError, listing


@dataclass(frozen=True)
class Identification:
    """Changes of the working coefficients that leave the predictors as they are.

    `null` has a column for each coefficient that is `pinned` or `aliased`, in their order.
    """

    null: Matrix
    norms: Vector
    pinned: Vector
    aliased: Vector

    @property
    def null_of_aliased(self) -> Matrix:
        """The columns of `null` that come from aliased columns, and not from nonlinear terms."""
        return self.null[:, ~self._is_pinned]

    @property
    def _is_pinned(self) -> Vector:
        return self.pinned[self.pinned | self.aliased]

    def unidentified(self, rows: Columns) -> Vector:
        """Mark the linear functions that rescaling or shifting a nonlinear term would change."""
        return self._moved(rows, self.null[:, self._is_pinned])

    def inestimable(self, rows: Columns) -> Vector:
        """Mark the linear functions that the data cannot determine, for any reason."""
        return self._moved(rows, self.null)

    def _moved(self, rows: Columns, null: Matrix) -> Vector:
        """Mark the linear functions that some null direction changes."""
        if not null.size:
            return np.zeros(rows.shape[0], dtype=bool)
        unit = null / np.linalg.norm(null * self.norms[:, None], axis=0)
        sizes = np.sqrt((rows * rows) @ self.norms**-2.0)
        return np.abs(rows @ unit).max(axis=1) > 1e-6 * sizes

    def require(self, rows: Matrix, names: Vector) -> None:
        """Refuse contrasts that are not estimable, and say why."""
        if (moved := self.unidentified(rows)).any():
            raise ModelError(
                f"The contrasts of {listing(names[moved], 4)} are not estimable: the nonlinear "
                "term can be rescaled or shifted so that they change while no fitted value does. "
                "For the scores in a product, try scale='unit'; or fix coefficients with "
                "`constrain`."
            )
        if (moved := self.inestimable(rows)).any():
            raise ModelError(
                f"The contrasts of {listing(names[moved], 4)} are not estimable: their columns are "
                "aliased with others, so the data cannot tell the effects apart."
            )
