"""The coordinates of a smooth: a transform of its basis, and its penalties under that."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.smooths.basis import Penalised, square
from bayes_nbgam.smooths.dependence import Dependence
from bayes_nbgam.smooths.diagonal import (
    complement,
    constrain,
    restrict,
    spectrum,
    standardise,
    together,
)
from bayes_nbgam.smooths.overlap import Overlap
from bayes_nbgam.smooths.training import Trained


@dataclass(frozen=True)
class Form:
    """A transform, or None if the basis is kept as it is, and a row for each penalty's diagonal.

    Penalties that cannot be diagonal together are given whole in `overlap`. The first `n_joint`
    act together, each on a part of the smooth.
    """

    transform: Matrix | None
    diagonals: Matrix
    overlap: Overlap | None = None
    n_joint: int = 0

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
        if self.overlap is None:
            found = standardise(*constrain(self.matrix(), self.diagonals, constraints, label))
            return Form(*found, n_joint=self.n_joint)
        penalised, rest, null = restrict(self.matrix(), self.free, constraints)
        kept = np.eye(len(self.free))[:, ~self.free]
        if rest is not None:
            penalised, kept = penalised @ rest, kept @ rest
        overlap = self.overlap.under(kept, null.shape[1])
        return Form(np.hstack([penalised, null]), overlap.diagonals, overlap, self.n_joint)

    def selected(self, select: bool) -> "Form":
        """If asked, add a ridge penalty on the free columns of a smooth that is not fixed."""
        if not (select and len(self.diagonals) and self.free.any()):
            return self
        ridge = self.free[None].astype(float)
        overlap = self.overlap and self.overlap.beside(Overlap.of_diagonals(ridge))
        return replace(self, diagonals=np.vstack([self.diagonals, ridge]), overlap=overlap)

    def with_free(self, columns: Matrix) -> "Form":
        """Put other functions in place of the unpenalised ones."""
        kept, n = ~self.free, columns.shape[1]
        overlap = self.overlap and self.overlap.under(np.eye(len(kept))[:, kept], n)
        diagonals = np.pad(self.diagonals[:, kept], ((0, 0), (0, n)))
        return Form(np.hstack([self.matrix()[:, kept], columns]), diagonals, overlap, self.n_joint)

    def reach(self, moments: Matrix, dependence: Dependence | None) -> tuple[float, ...]:
        """Give each penalty's root mean square over rows of the prior standard deviation.

        That is for sp = 1. A penalty acts alone, unless it is one of the joint ones, which all have
        the reach of their sum. `moments` has the columns' mean squares, or with an overlap their
        mean products.
        """
        n, diagonals = self.n_joint, self.diagonals.copy()
        squares = moments.diagonal() if self.overlap else moments
        if dependence is not None:
            squares = squares * dependence.variances
        diagonals[:n] = diagonals[:n].sum(axis=0)
        means = np.array([np.sum(squares[row > 0] / row[row > 0]) for row in diagonals])
        if self.overlap:
            at = diagonals[0] > 0
            total = self.overlap.matrix(self.overlap.weights[:n].sum(axis=0))[np.ix_(at, at)]
            means[:n] = np.trace(np.linalg.solve(total, moments[np.ix_(at, at)]))
        return tuple(np.sqrt(means).tolist())


def centred_form(term: Trained, sums: Vector | None) -> Form:
    """Make a term's penalties diagonal if they can be, and centre it if given its column sums."""
    basis, label, width = term.basis, term.term.label, term.columns.shape[1]
    constraints = np.zeros((0, width)) if sums is None else sums[None]
    if not basis.penalties:
        transform = None if sums is None else complement(constraints)
        return Form(transform, np.zeros((0, width - len(constraints))))
    if (contrasts := basis.traits.contrasts) is not None:
        overlap = Overlap(contrasts, np.array(basis.penalties) / term.scales[:, None])
        return _joint_form(overlap, basis, label).constrained(constraints, label)
    if sums is None and all(penalty.ndim == 1 for penalty in basis.penalties):
        return Form(None, np.array(basis.penalties) / term.scales[:, None])
    try:
        transform, diagonals = spectrum(basis, label)
        diagonals = diagonals / term.scales[:, None]
        if sums is not None and (j := basis.traits.constant) is not None:
            transform = transform.copy()
            transform[j] -= diagonals.any(axis=0) * (sums @ transform) / sums[j]
        return Form(*standardise(*constrain(transform, diagonals, constraints, label)))
    except UnsupportedError:
        pairs = zip(basis.penalties, term.scales, strict=True)
        overlap = Overlap.of_matrices([square(penalty) / scale for penalty, scale in pairs])
        return _joint_form(overlap, basis, label).constrained(constraints, label)


def _joint_form(given: Overlap, basis: Penalised, label: str) -> Form:
    """Set the null space apart. Independent contrasts, or two penalties, can then be diagonal."""
    transform, overlap = given.separated(basis.traits.null_dimension)
    count, rank = len(overlap.weights), int(overlap.diagonals.any(axis=0).sum())
    if overlap.contrasts.shape[0] == rank:
        rotation, diagonals = np.linalg.inv(overlap.contrasts[:, :rank].toarray()), overlap.weights
    elif count <= 2:
        penalties = [overlap.matrix(row)[:rank, :rank] for row in overlap.weights]
        rotation, diagonals = together(penalties, 0, label)
    else:
        return Form(transform, overlap.diagonals, overlap, count)
    transform = np.hstack([transform[:, :rank] @ rotation, transform[:, rank:]])
    diagonals = np.pad(diagonals, ((0, 0), (0, len(transform) - rank)))
    return Form(*standardise(transform, diagonals), n_joint=count)
