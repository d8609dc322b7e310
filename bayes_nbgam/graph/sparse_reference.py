"""Make the coordinates for sparse terms from a reference fit, with a factor that is cheap enough.

A factor that leaves entries out errs by R = L L' - A. The mean at the reference is put right, and
so is the spread along the few directions in which R matters most.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import linalg, sparse

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import Arrow, Design, Inverse
from bayes_nbgam.design.arrow import inverse_root
from bayes_nbgam.graph.components import Components
from bayes_nbgam.graph.ops import lower_solve, opaque, sparse_cholesky
from bayes_nbgam.graph.sparse_coordinates import Stretched, WhitenedSparse
from bayes_nbgam.graph.transforms import Coordinates, selection
from bayes_nbgam.graph.uncompiled import Uncompiled
from bayes_nbgam.linalg import Elimination, Pattern, SparseSymmetric

# A pin's share of extra precision, which lets the factor exist where no row informs a part.
_PIN = 1e-7
_AXES, _POWERS = 8, 12


class Budget(NamedTuple):
    """The updates that one factorisation may take: a number, and more for each entry."""

    least: float
    per_entry: float


FOR_NUTS, FOR_DRAWS = Budget(5e4, 4.0), Budget(2e7, 4.0)


@dataclass(frozen=True)
class Joint:
    """H, r and the mode for the linear coefficients, then the dense smooths, then the sparse."""

    corner: Matrix
    edge: Matrix
    tail: sparse.csr_array
    target: Matrix
    mode: Vector
    n_linear: int


def _stretched(inner: Coordinates, numbers: Vector, directions: Matrix, gram: Matrix) -> Stretched:
    """Give unit variance to some directions of the variable, in which its precision is `gram`."""
    value = pt.dvector()
    invert = Uncompiled([value], [inner.invert(value, opaque(1.0), opaque(numbers))])
    (origin,) = invert(np.zeros(len(directions)))
    noises = np.array([invert(column)[0] - origin for column in directions.T])
    sizes, basis = np.linalg.eigh(noises @ noises.T)
    basis = basis[:, sizes > 1e-8 * sizes.max()] / np.sqrt(sizes[sizes > 1e-8 * sizes.max()])
    precisions, axes = np.linalg.eigh(basis.T @ gram @ basis)
    # Those that are nearly right cost more than they gain. One stays, so that the form is the same.
    errors = np.abs(np.log(precisions := np.maximum(precisions, 1e-6)))
    kept = errors >= min(errors.max(), 0.3)
    return Stretched(inner, (basis @ axes[:, kept]).T @ noises, precisions[kept] ** -0.5)


def _packed(columns: Matrix) -> tuple[Matrix, Matrix]:
    """Drop columns of zeros, and pad to a multiple of four. The second matrix picks them again."""
    kept = np.flatnonzero(columns.any(axis=0))
    picks = np.pad(
        np.eye(columns.shape[1])[:, kept], ((0, 0), (0, -len(kept) % 4 + 4 * (not len(kept))))
    )
    return columns @ picks, picks


def _explained(plan: Elimination, factor: Vector, edge: Matrix, pattern: Pattern) -> Matrix:
    """Give E' (L L')^-1 E, within the constraints."""
    packed, picks = _packed(np.hstack([pattern.constraints.toarray().T, edge])[plan.order])
    given = map(opaque, (packed, factor, plan.starts, plan.rows))
    whitened = Uncompiled([], [lower_solve(*given)])()[0] @ picks.T
    rest = np.linalg.qr(whitened, mode="r")[len(pattern.pins) :, len(pattern.pins) :]
    return rest.T @ rest


def _worst_directions(inverse: Inverse, error: sparse.csr_array) -> Matrix:
    """Find where R is largest beside the precision, by subspace iteration on V R."""
    found = np.random.default_rng(0).standard_normal((len(inverse.root), _AXES))
    for _ in range(_POWERS):
        pulls = np.zeros_like(found)
        pulls[inverse.dense_width :] = error @ found[inverse.dense_width :]
        # Combinations of the columns keep the constraints, which a QR's spare columns would not.
        found = inverse @ pulls
        sizes, basis = np.linalg.eigh(found.T @ found)
        kept = sizes > 1e-12 * sizes.max()
        found = found @ (basis[:, kept] / np.sqrt(sizes[kept]))
    return found


@dataclass(frozen=True)
class SparseReference:
    """The prior precision's `components`, and their `numbers` at the reference fit."""

    design: Design
    components: Components
    numbers: Vector
    budget: Budget

    def _precision(self, joint: Joint, head: Vector, tail: Vector) -> tuple[Arrow, Vector]:
        """Give H + S, with a little more precision at the pins, and the tail's entries of H."""
        links = sparse.coo_array(self.components.links[tail][:, tail] + (joint.tail != 0))
        pattern = Pattern.of(len(tail), links.row, links.col, self.design.constraints_on(tail))
        values = self.components.on(tail[pattern.rows], tail[pattern.columns]) @ self.numbers
        information, at = joint.tail[pattern.rows, pattern.columns], pattern.diagonal[pattern.pins]
        # An island's prior has no precision, since its constraint alone holds it.
        information[at] += values[at] == 0
        values[at] *= 1 + _PIN
        corner = joint.corner + np.diag(self.components.on(head, head) @ self.numbers)
        if (to_corner := self.components.off_diagonal(head)) is not None:
            corner += (to_corner @ self.numbers).reshape(corner.shape)
        return Arrow(
            corner, joint.edge, SparseSymmetric(pattern, values + information)
        ), information

    def coordinates(self, joint: Joint, head: Vector, tail: Vector, smooth: Vector) -> Coordinates:
        """Give those of the coefficients `smooth`. A linear one in `head` has the position -1."""
        (precision, information), d, k = (
            self._precision(joint, head, tail),
            len(head),
            joint.n_linear,
        )
        matrix = precision.tail
        assert isinstance(matrix, SparseSymmetric)
        pattern, (least, per_entry) = matrix.pattern, self.budget
        plan = Elimination.within(matrix, least + per_entry * len(matrix.values))
        order = plan.order
        rows, columns = order[plan.rows], order[plan.columns]
        to_tail = self.components.on(tail[rows], tail[columns])
        is_pin = (rows == columns) & np.isin(rows, pattern.pins)
        to_tail = sparse.csr_array(sparse.diags_array(1 + _PIN * is_pin) @ to_tail)
        information = np.append(information, 0.0)[pattern.locate(rows, columns)]
        target, corner, error = joint.target.copy(), joint.corner, None
        if not plan.is_exact:
            given = (information + to_tail @ self.numbers, plan.starts, plan.ends, plan.updates)
            factor = Uncompiled([], sparse_cholesky(*map(opaque, given)))()[0]
            lower = plan.lower(factor)[np.argsort(order)]
            error = sparse.csr_array(lower @ lower.T - pattern.matrix(matrix.values))
            target[0, d:] += error @ joint.mode[d:]
            # Where R lowers the Schur complement, the corner makes that good, with a margin.
            exact = joint.edge.T @ precision.eliminated(np.ones(len(joint.mode), dtype=bool))[1]
            sizes, axes = np.linalg.eigh(_explained(plan, factor, joint.edge, pattern) - exact)
            extra = (axes * np.maximum(2 * sizes, 0.0)) @ axes.T
            corner, target[0, :d] = corner + extra, target[0, :d] + extra @ joint.mode[:d]
        # In these units, the linear coefficients' block of the corner is the identity.
        units = linalg.block_diag(inverse_root(corner[:k, :k]), np.eye(d - k))
        border = [joint.edge @ units.T, target[:, d:].T, pattern.constraints.toarray().T]
        packed, picks = _packed(np.hstack(border)[order])
        found = WhitenedSparse(
            elimination=plan,
            information=information,
            to_tail=to_tail,
            border=packed,
            picks=(picks[:d], picks[d : d + 2], picks[d + 2 :]),
            corner=units @ corner @ units.T,
            to_head=self.components.on(head, head),
            target=target[:, :d] @ units.T,
            n_linear=k,
            selections=(selection(head, smooth), selection(tail[order], smooth)),
            to_corner=self.components.off_diagonal(head),
        )
        if error is None:
            # An idle axis gives small and large models one form, and so one compiled function.
            return Stretched(found, np.zeros((1, len(smooth))), np.ones(1))
        worst = _worst_directions(precision.inverse(np.ones(len(joint.mode), dtype=bool)), error)
        directions = selection(np.append(head, tail), smooth).T @ worst
        return _stretched(found, self.numbers, directions, worst.T @ (precision @ worst))
