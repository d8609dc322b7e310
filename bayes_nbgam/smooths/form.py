"""The coordinates of a smooth: a transform of its basis, and diagonal penalties under it."""

from dataclasses import dataclass

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.smooths.diagonal import complement, constrain, spectrum, standardise
from bayes_nbgam.smooths.training import Trained


@dataclass(frozen=True)
class Form:
    """A transform, or None if the basis is kept as it is, and a row for each penalty's diagonal."""

    transform: Matrix | None
    diagonals: Matrix

    @property
    def free(self) -> Vector:
        """Which columns no penalty touches."""
        return np.asarray(~self.diagonals.any(axis=0))

    def matrix(self) -> Matrix:
        """Give the transform as a matrix."""
        return np.eye(self.diagonals.shape[1]) if self.transform is None else self.transform

    def constrained(self, constraints: Matrix, label: str) -> "Form":
        """Restrict the basis's coefficients to the solutions of `constraints @ b = 0`."""
        if not len(constraints):
            return self
        return Form(*standardise(*constrain(self.matrix(), self.diagonals, constraints, label)))

    def selected(self, select: bool) -> "Form":
        """If asked, add a ridge penalty on the free columns of a smooth that is not fixed."""
        if not (select and len(self.diagonals) and self.free.any()):
            return self
        return Form(self.transform, np.vstack([self.diagonals, self.free]))


def centred_form(term: Trained, sums: Vector | None) -> Form:
    """Diagonalise a term's penalties, and centre it if its column sums are given."""
    penalties, width = term.basis.penalties, term.columns.shape[1]
    if not penalties:
        transform = None if sums is None else complement(sums[None])
        return Form(transform, np.zeros((0, width - (sums is not None))))
    if sums is None and all(penalty.ndim == 1 for penalty in penalties):
        return Form(None, np.array(penalties) / term.scales[:, None])
    transform, diagonals = spectrum(term.basis, term.term.label)
    diagonals = diagonals / term.scales[:, None]
    if sums is not None:
        transform, diagonals = constrain(transform, diagonals, sums[None], term.term.label)
    return Form(*standardise(transform, diagonals))
