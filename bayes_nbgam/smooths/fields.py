"""Dependence that is given: a known sparse precision, and its mixture with independent effects."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigsh

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.linalg import factorise
from bayes_nbgam.saved import saved_as
from bayes_nbgam.smooths.dependence import NUMPY, Algebra, Dependence, Entries

# Each constraint is a dense row, and costs a solve for every factorisation.
MAX_CONSTRAINT_ENTRIES = 20_000_000


@saved_as("known precision")
@dataclass(frozen=True, eq=False)
class Known(Dependence):
    """A precision with no parameter, under the constraints `sums @ b = 0`."""

    precision: sparse.csr_array
    sums: Matrix
    pins: Vector

    @classmethod
    def proper(cls, precision: sparse.csr_array) -> "Known":
        """Take a positive definite precision."""
        return cls(precision, np.zeros((0, precision.shape[0])), np.zeros(0, dtype=np.intp))

    @classmethod
    def intrinsic(cls, precision: sparse.csr_array, parts: Vector, label: str) -> "Known":
        """Make each connected part sum to zero. A negative part has no constraint."""
        found, pins = np.unique(parts, return_index=True)
        found, pins = found[found >= 0], pins[found >= 0]
        if len(found) * len(parts) > MAX_CONSTRAINT_ENTRIES:
            raise UnsupportedError(
                f"The {len(parts):,} areas of {label} fall into {len(found):,} disconnected parts, "
                f"but the limit is {MAX_CONSTRAINT_ENTRIES // len(parts):,}. Link the small parts "
                "to their nearest areas."
            )
        return cls(precision, 1.0 * (parts == found[:, None]), pins)

    @property
    def constraints(self) -> tuple[Matrix, Vector] | None:
        return (self.sums, self.pins) if len(self.pins) else None

    @cached_property
    def _moments(self) -> tuple[float, Vector]:
        factor = factorise(self.precision, self.constraints)
        return float(factor.log_determinant), np.maximum(factor.diagonal(), 0.0)

    @property
    def variances(self) -> Vector:
        return self._moments[1]

    @cached_property
    def entries(self) -> Entries:
        given = self.precision.tocoo()
        # An island's zero is listed, since a coefficient with no entry counts as independent.
        islands = np.flatnonzero(self.precision.diagonal() == 0)
        rows, columns = (np.concatenate([at, islands]) for at in given.coords)
        return Entries(rows, columns, 0 * rows, np.pad(given.data, (0, len(islands))))

    def weights(self, psi: Any, algebra: Algebra = NUMPY) -> Any:
        return algebra.fixed(np.ones(1)) + 0 * psi.sum()

    def log_determinant(self, psi: Any, algebra: Algebra = NUMPY) -> Any:
        return algebra.fixed(self._moments[0]) + 0 * psi.sum()


@saved_as("spatial mixture")
@dataclass(frozen=True, eq=False)
class Mixture(Dependence):
    """b = sqrt(1 - p) v + sqrt(p) u, for independent v and a `field` u of typical variance 1.

    The coefficients are (b, u), whose precision is sparse though that of b alone is not
    (Riebler, Sorbye, Simpson and Rue 2016).
    """

    field: Known

    is_signed = False

    @property
    def labels(self) -> tuple[str, ...]:
        return ("spatial share",)

    @property
    def _size(self) -> int:
        return int(self.field.precision.shape[0])

    @cached_property
    def constraints(self) -> tuple[Matrix, Vector] | None:
        sums, pins = self.field.sums, self.field.pins
        return (np.hstack([0 * sums, sums]), pins + self._size) if len(pins) else None

    @property
    def variances(self) -> Vector:
        return np.concatenate([(1 + self.field.variances) / 2, self.field.variances])

    @cached_property
    def entries(self) -> Entries:
        n, field = self._size, self.field.entries
        b, u, one = np.arange(n), n + np.arange(n), np.ones(n, dtype=np.intp)
        return Entries(
            np.concatenate([n + field.rows, b, u, b, u]),
            np.concatenate([n + field.columns, b, u, u, b]),
            np.concatenate([field.owners, one, 2 * one, 3 * one, 3 * one]),
            np.concatenate([field.values, np.ones(4 * n)]),
        )

    def weights(self, psi: Any, algebra: Algebra = NUMPY) -> Any:
        xp, odds = algebra.xp, algebra.xp.exp(psi)
        one = algebra.fixed(np.ones(1))
        return xp.concatenate([one, 1 + odds, odds, -xp.sqrt(odds * (1 + odds))])

    def log_determinant(self, psi: Any, algebra: Algebra = NUMPY) -> Any:
        xp, fixed = algebra
        own = fixed(1.0 * self._size) * xp.log(1 + xp.exp(psi)).sum()
        return own + self.field.log_determinant(psi, algebra)


def connected_parts(matrix: sparse.csr_array) -> Vector:
    """Number the connected parts of a symmetric matrix's graph, and give each node's."""
    return np.asarray(connected_components(matrix, directed=False)[1])


def laplacian(adjacency: sparse.csr_array) -> sparse.csr_array:
    """Give the penalty that sums the squared differences between neighbours."""
    return sparse.csr_array(sparse.diags_array(adjacency.sum(axis=1)) - adjacency)


def scaled_field(adjacency: sparse.csr_array, label: str) -> Known:
    """Scale each connected part to a geometric mean variance of 1, and make islands normal.

    That is the rule of Freni-Sterrantino, Ventrucci and Rue (2018).
    """
    parts = connected_parts(adjacency)
    sizes = np.bincount(parts)
    is_island = sizes[parts] == 1
    precision = sparse.csr_array(laplacian(adjacency) + sparse.diags_array(1.0 * is_island))
    plain = Known.intrinsic(precision, np.where(is_island, -1, parts), label)
    typical = np.exp(np.bincount(parts, np.log(plain.variances)) / sizes)
    scaled = sparse.csr_array(sparse.diags_array(typical[parts]) @ precision)
    return Known(scaled, plain.sums, plain.pins)


def smoothest_functions(field: Known, root: Vector, k: int) -> tuple[Vector, Matrix]:
    """Give the k least eigenvalues of R / (root root'), rising, and their vectors.

    The null space is known. Lanczos finds the rest as the greatest of the constrained inverse.
    """
    null = field.sums * root
    null /= np.linalg.norm(null, axis=1, keepdims=True)
    factor = factorise(field.precision, replace(field, sums=null * root).constraints)
    size = len(root)
    inverse = LinearOperator(
        (size, size), lambda v: root * factor.solve(root * v.ravel()), dtype=float
    )
    values, vectors = eigsh(inverse, max(k - len(null), 1), v0=np.sin(np.arange(1.0, size + 1)))
    values = np.concatenate([np.zeros(len(null)), 1 / values[::-1]])
    return values, np.hstack([null.T, vectors[:, ::-1]])


def centred_field(field: Known, totals: Vector | None) -> tuple[Known, sparse.csr_array]:
    """Free the level of each connected part, while `totals @ values = 0`.

    Give a precision for the values and then the levels, and the levels' values as columns. These
    are orthonormal, and orthogonal to the penalised values, as in the dense form. So the two
    forms have equal REML and ML scores.
    """
    units = sparse.csr_array(field.sums / np.linalg.norm(field.sums, axis=1, keepdims=True))
    pins, levels, first = field.pins, units, []
    if totals is not None:
        levels, first = _contrasts(units @ totals) @ units, [totals / np.linalg.norm(totals)]
        pins = _pins_by_weight(pins, units @ totals) if len(pins) else totals.argmax()[None]
    count = levels.shape[0]
    sums = np.pad(np.vstack([*first, levels.toarray()]), ((0, 0), (0, count)))
    precision = sparse.block_diag([field.precision, sparse.eye_array(count)], format="csr")
    return Known(sparse.csr_array(precision), sums, pins), sparse.csr_array(levels.T)


def _pins_by_weight(pins: Vector, weights: Vector) -> Vector:
    """Put last the parts with no rows, as `_contrasts` does."""
    return np.concatenate([pins[weights != 0], pins[weights == 0]])


def _contrasts(weights: Vector) -> sparse.csr_array:
    """Give orthonormal rows, orthogonal to `weights`, that set halves against each other.

    Each column then has few entries, where a Householder basis would be full.
    """
    size, rows = len(weights), [sparse.csr_array((0, len(weights)))]
    pending = [np.flatnonzero(weights)]
    while pending:
        if len(at := pending.pop()) < 2:
            continue
        left, right = np.array_split(at, 2)
        values = np.concatenate(
            [
                weights[left] / np.sum(weights[left] ** 2),
                -weights[right] / np.sum(weights[right] ** 2),
            ]
        )
        rows.append(sparse.csr_array((values / np.linalg.norm(values), (0 * at, at)), (1, size)))
        pending += [left, right]
    unseen = sparse.csr_array(np.eye(size)[weights == 0])
    return sparse.csr_array(sparse.vstack([*rows, unseen]))
