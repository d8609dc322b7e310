"""The coordinates of `smooth_coef` where some terms have a sparse precision."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.graph.ops import (
    add_columns,
    lower_solve,
    matmul,
    matvec,
    normal_from_precision,
    opaque,
    positive_inverse,
    sparse_cholesky,
    sparse_matvec,
    upper_solve,
    vecmat,
    widening,
)
from bayes_nbgam.graph.transforms import (
    Coordinates,
    Mapped,
    Normal,
    Wrapping,
    at_factor,
    noise_of,
    with_overlaps,
)
from bayes_nbgam.linalg import Elimination


class _Tail(NamedTuple):
    """The factor L, G = L^-1 `border`, and G'G within the constraints.

    G times `holding` times G' projects on what the constraints rule out. `logs` is for a Jacobian.
    """

    factor: Tensor
    whitened: Tensor
    gram: Tensor
    holding: Tensor | None
    free_gram: Tensor
    logs: Tensor


@dataclass(frozen=True, eq=False)
class WhitenedSparse(Coordinates):
    """`WhitenedWithTail` for a sparse tail L L', whose entries are `information` + f S.

    The parents are f and the numbers of `Components`, which `to_tail` and `to_head` take to S.
    `border` times each of the `picks`, transposed, gives the edge, the tail's r and r', and the
    constraints. The noise is projected so that those hold. Its part that the projection loses gets
    a standard normal density along with the Jacobian, so that every coordinate has one.
    """

    elimination: Elimination
    information: Vector
    to_tail: sparse.csr_array
    border: Matrix
    picks: tuple[Matrix, Matrix, Matrix]
    corner: Matrix
    to_head: sparse.csr_array
    target: Matrix
    n_linear: int
    selections: tuple[sparse.csr_array, sparse.csr_array]
    to_corner: sparse.csr_array | None = None

    n_parents = 2

    @property
    def shape(self) -> tuple[int, ...]:
        return self.selections[0].shape[1:]

    def _joined(self, head: Tensor, tail: Tensor) -> Tensor:
        both = sparse.vstack(self.selections).T.tocsr()
        return sparse_matvec(both, pt.concatenate([head, tail]))

    def _solve(self, solver: Tensor, x: Tensor, factor: Tensor) -> Tensor:
        return solver(x, factor, opaque(self.elimination.starts), opaque(self.elimination.rows))

    def _tail(self, scaled: Tensor) -> _Tail:
        plan, held = self.elimination, self.picks[2]
        entries = add_columns(self.information, self.to_tail, scaled)
        schedule = map(opaque, (plan.starts, plan.ends, plan.updates))
        factor, logs = sparse_cholesky(entries, *schedule)
        whitened = self._solve(lower_solve, opaque(self.border), factor)
        gram = matmul(whitened.T, whitened)
        if not len(held):
            return _Tail(factor, whitened, gram, None, gram, logs)
        inverse, logdet = positive_inverse(matmul(matmul(opaque(held), gram), opaque(held.T)))
        holding = matmul(matmul(opaque(held.T), inverse), opaque(held))
        free = gram - matmul(matmul(gram, holding), gram)
        return _Tail(factor, whitened, gram, holding, free, logs - logdet / 2)

    def _values(
        self, head_noise: Tensor, noise: Tensor, tail: _Tail, factor: Tensor, scaled: Tensor
    ) -> tuple[Normal, Tensor, Tensor]:
        """Give the corner, L' times the tail given it, and the lost noise's sum of squares."""
        (edge, targets, _), linear = self.picks, np.eye(self.n_linear, len(self.corner))
        along, lost = vecmat(noise, tail.whitened), pt.zeros(())
        weights, free = at_factor(targets, factor), along
        if tail.holding is not None:
            held = matvec(tail.holding, along)
            free, lost = along - matvec(tail.gram, held), (held * along).sum()
        rows = matmul(opaque(edge), tail.free_gram)
        schur = with_overlaps(self.corner, self.to_corner, scaled) - matmul(rows, opaque(edge.T))
        own = matmul(matmul(opaque(linear), schur), opaque(linear.T))
        widened = vecmat(widening(own, matvec(opaque(-linear @ edge), free))[0], opaque(linear))
        r = at_factor(self.target, factor) - matvec(rows, weights)
        diagonal = add_columns(np.zeros(len(self.corner)), self.to_head, scaled)
        head = Normal(*normal_from_precision(schur, diagonal, r, head_noise + widened))
        weights = weights - vecmat(head.value, opaque(edge))
        if tail.holding is not None:
            weights = weights - matvec(tail.holding, along + matvec(tail.gram, weights))
        return head, noise + matvec(tail.whitened, weights), lost

    def map(self, u: Tensor, *parents: Tensor) -> Mapped:
        (factor, numbers), k = parents, len(self.picks[2])
        tail, noise = self._tail(scaled := factor * numbers), pt.sqrt(factor) * u
        noises = [sparse_matvec(part, noise) for part in self.selections]
        head, z, lost = self._values(noises[0], noises[1], tail, factor, scaled)
        logs = head.logs + tail.logs + opaque((self.shape[0] - k) / 2) * pt.log(factor)
        if k:
            logs -= (lost / factor + opaque(k * np.log(2 * np.pi))) / 2
        return self._joined(head.value, self._solve(upper_solve, z, tail.factor)), logs

    def invert(self, value: Tensor, *parents: Tensor) -> Tensor:
        (factor, numbers), k, plan = parents, self.n_linear, self.elimination
        head, x = (sparse_matvec(part, value) for part in self.selections)
        tail, zeros = self._tail(scaled := factor * numbers), pt.zeros_like(x)
        corner = self._values(head, zeros, tail, factor, scaled)[0]
        head = head[k:].set(noise_of(corner.root[k:, k:], corner.centre[k:], head[k:]))
        entries = tail.factor[: len(plan.order)].set(1 / tail.factor[: len(plan.order)])
        z = zeros[opaque(plan.columns)].inc(entries * x[opaque(plan.rows)])
        z -= self._values(head, zeros, tail, factor, scaled)[1]
        # With B = G for the linear columns, z is u + B L'^-1 (L + I)^-1 B'u.
        root, edge = corner.root[:k, :k], opaque(self.picks[0][:k])
        pull = noise_of(root + pt.eye(k), 0, (edge @ (z @ tail.whitened)) @ root) @ edge
        if tail.holding is not None:
            pull -= tail.holding @ (tail.gram @ pull)
        return self._joined(head, z - tail.whitened @ pull) / pt.sqrt(factor)


@dataclass(frozen=True, eq=False)
class Stretched(Wrapping):
    """Other coordinates, with the noise multiplied by `scales` along some orthonormal `axes`."""

    axes: Matrix
    scales: Vector

    def _times(self, u: Tensor, scales: Vector) -> Tensor:
        return u + vecmat(matvec(opaque(self.axes), u), opaque(self.axes * (scales - 1)[:, None]))

    def map(self, u: Tensor, *parents: Tensor) -> Mapped:
        value, log_jacobian = self.inner.map(self._times(u, self.scales), *parents)
        return value, log_jacobian + opaque(np.log(self.scales).sum())

    def invert(self, value: Tensor, *parents: Tensor) -> Tensor:
        return self._times(self.inner.invert(value, *parents), 1 / self.scales)
