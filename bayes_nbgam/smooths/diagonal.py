"""Coordinates in which constraints hold and every penalty is diagonal.

The transforms here have orthonormal unpenalised columns, orthogonal to the penalised ones.
Under such a congruence neither the REML score nor the ML score changes.
"""

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.errors import ModelError, UnsupportedError
from bayes_nbgam.smooths.basis import Penalised, square

_EPS = np.finfo(float).eps
_ZERO = _EPS**0.8


def complement(constraints: Matrix) -> Matrix:
    """Give Householder's orthonormal basis of the solutions of `constraints @ b = 0`."""
    return np.linalg.qr(constraints.T, mode="complete")[0][:, len(constraints) :]


def spectrum(basis: Penalised, label: str) -> tuple[Matrix, Matrix]:
    """Give a transform, and the diagonal of each of at least one penalty under it."""
    traits = basis.traits
    if traits.eigenvectors is not None and traits.eigenvalues is not None:
        return traits.eigenvectors, traits.eigenvalues
    return together([square(p) for p in basis.penalties], traits.null_dimension, label)


def restrict(
    transform: Matrix, free: Vector, constraints: Matrix
) -> tuple[Matrix, Matrix | None, Matrix]:
    """Give the solutions of `constraints @ b = 0`: the penalised columns, and the `free` ones.

    If the free ones cannot meet every constraint, only some combinations of the penalised ones are
    solutions. Those come between the two.
    """
    constraints = np.linalg.qr(constraints.T)[0].T
    null, penalised = transform[:, free], transform[:, ~free]
    left, sizes, right = np.linalg.svd(constraints @ null)
    met = int(np.sum(sizes > 1e-7))
    # Adding an unpenalised function meets a constraint and leaves every penalty as it is.
    repair = null @ (right[:met].T / sizes[:met]) @ left[:, :met].T
    penalised = penalised - repair @ (constraints @ penalised)
    null = null @ (complement(right[:met]) if met else np.eye(null.shape[1]))
    if met == len(constraints):
        return penalised, None, null
    return penalised, complement(left[:, met:].T @ constraints @ penalised), null


def constrain(
    transform: Matrix, diagonals: Matrix, constraints: Matrix, label: str
) -> tuple[Matrix, Matrix]:
    """Restrict a diagonal form to the solutions of `constraints @ b = 0`."""
    if not len(constraints):
        return transform, diagonals
    free = ~diagonals.any(axis=0)
    (penalised, rest, null), diagonals = restrict(transform, free, constraints), diagonals[:, ~free]
    if rest is not None and not rest.size:
        penalised, diagonals = penalised[:, :0], diagonals[:, :0]
    elif rest is not None:
        rotation, diagonals = together([(rest.T * row) @ rest for row in diagonals], 0, label)
        penalised = penalised @ rest @ rotation
    return np.hstack([penalised, null]), np.pad(diagonals, ((0, 0), (0, null.shape[1])))


def standardise(transform: Matrix, diagonals: Matrix) -> tuple[Matrix, Matrix]:
    """Scale the penalised columns so that their penalties add up to the identity."""
    total = diagonals.sum(axis=0)
    total = np.where(total > 0, total, 1.0)
    return transform / np.sqrt(total), diagonals / total


def _eigen(penalty: Matrix, null: int | None, label: str) -> tuple[Vector, Matrix]:
    """Give decreasing eigenvalues, with exact zeros for the null space, and their vectors."""
    values, vectors = np.linalg.eigh((penalty + penalty.T) / 2)
    if not values[-1] > 0 or values[0] < -1e-6 * values[-1]:
        raise ModelError(
            f"{label} has a penalty with eigenvalues from {values[0]:g} to {values[-1]:g}. "
            "A penalty must be positive semi-definite and not zero: check the basis, or lower k."
        )
    if null is None:
        null = int(np.sum(values < _ZERO * values[-1]))
    values = np.maximum(values, _EPS * values[-1])
    values[:null] = 0.0
    return values[::-1], vectors[:, ::-1]


def together(penalties: list[Matrix], null: int | None, label: str) -> tuple[Matrix, Matrix]:
    """Diagonalise penalties by one congruence: whiten their sum, then rotate."""
    if len(penalties) == 1:
        values, vectors = _eigen(penalties[0], null, label)
        return vectors, values[None]
    norms = np.array([np.linalg.norm(penalty) for penalty in penalties])
    units = np.array(penalties) / norms[:, None, None]
    values, vectors = _eigen(units.sum(axis=0), null, label)
    rank = int(np.count_nonzero(values))
    whitened = vectors[:, :rank] / np.sqrt(values[:rank])
    # Whitened penalties add up to the identity. If they commute, as two always do, the
    # eigenvectors of a combination with unrelated weights are common to all of them.
    parts = whitened.T @ units @ whitened
    rotation = np.linalg.eigh(np.tensordot(np.sqrt(np.arange(len(parts))), parts, 1))[1]
    parts = rotation.T @ parts @ rotation
    diagonals = np.diagonal(parts, axis1=1, axis2=2).copy()
    if len(parts) > 2 and np.abs(parts * (1 - np.eye(rank))).max() > 1e-7:
        raise UnsupportedError(
            f"The {len(parts)} penalties of {label} cannot be made diagonal together under its "
            "constraints. Use at most two penalties, a margin without shrinkage, or ti() terms."
        )
    # What rounding can leave of a zero grows with the length of the column.
    columns = whitened @ rotation
    diagonals[diagonals < 10 * _EPS * np.sum(columns**2, axis=0)] = 0.0
    diagonals = np.pad(diagonals * norms[:, None], ((0, 0), (0, len(values) - rank)))
    return np.hstack([columns, vectors[:, rank:]]), diagonals
