"""The Laplace coordinates, as PyMC transforms from a nearly standard normal u to each variable.

With H and r = H beta held at a reference fit, and A = H + f diag(s) for the penalties' precision s,
the coefficients are about normal with mean A^-1 (r + r' log f) and covariance f A^-1. The factor f
is the loss of information as the dispersion moves. That normal is taken in turn: `smooth_coef`,
then `coef` given it, then `eliminated_coef` given both. This removes the funnel at every value of
the smoothing parameters. It is only a change of variables, so an error in H costs speed and never
accuracy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.replace import graph_replace
from pytensor.tensor.linalg import solve_triangular
from scipy import sparse

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.graph.bijectors import inverse_soft_clip, soft_clip
from bayes_nbgam.graph.ops import (
    add_columns,
    matmul,
    matvec,
    normal_from_blocks,
    normal_from_precision,
    opaque,
    sparse_matvec,
    vecmat,
    widening,
)

type Mapped = tuple[Tensor, Tensor]
"""A variable's value, and the log determinant of its Jacobian in u."""


class Coordinates(Transform):
    """A map from u, given parents.

    PyMC shows a transform nothing but its variable's inputs, so the parents are the last of those.
    """

    name = "laplace"

    @property
    def n_parents(self) -> int:
        """The number of parents."""
        return 0

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of u."""
        raise NotImplementedError

    def map(self, u: Tensor, *parents: Tensor) -> Mapped:
        """Give the variable."""
        raise NotImplementedError

    def invert(self, value: Tensor, *parents: Tensor) -> Tensor:
        """Give u."""
        raise NotImplementedError

    def _parents(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        return inputs[len(inputs) - self.n_parents :]

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.invert(value, *self._parents(inputs))

    @cached_property
    def _written(self) -> list[Any]:
        """Once the map has been used, its inputs and its outputs."""
        return []

    def _mapped(self, *given: Tensor) -> list[Tensor]:
        """Write the map once, so that PyTensor can see that its uses share their work."""
        if not self._written:
            inputs = [pt.tensor(shape=(None,) * item.ndim) for item in given]
            self._written.extend([inputs, self.map(*inputs)])
        inputs, outputs = self._written
        return graph_replace(list(outputs), dict(zip(inputs, given, strict=True)), strict=False)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._mapped(value, *self._parents(inputs))[0]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._mapped(value, *self._parents(inputs))[1]


@dataclass(frozen=True, eq=False)
class Wrapping(Coordinates):
    """Coordinates that add a step to `inner` ones."""

    inner: Coordinates

    @property
    def n_parents(self) -> int:
        return self.inner.n_parents

    @property
    def shape(self) -> tuple[int, ...]:
        return self.inner.shape


@dataclass(frozen=True, eq=False)
class SoftClipped(Wrapping):
    """Other coordinates, softly clipped to a prior's support. Its two ends are the last parents."""

    width: Vector

    @property
    def n_parents(self) -> int:
        return self.inner.n_parents + 2

    def map(self, u: Tensor, *parents: Tensor) -> Mapped:
        *inner, low, high = parents
        plain, log_jacobian = self.inner.map(u, *inner)
        value, log_slope = soft_clip(plain, low, high, opaque(self.width))
        return value, log_jacobian + log_slope.sum()

    def invert(self, value: Tensor, *parents: Tensor) -> Tensor:
        *inner, low, high = parents
        return self.inner.invert(inverse_soft_clip(value, low, high, opaque(self.width)), *inner)


class Normal(NamedTuple):
    """The outputs of `normal_from_precision`: x, the sum of log diag(W), W and W r."""

    value: Tensor
    logs: Tensor
    root: Tensor
    centre: Tensor


def at_factor(pair: Matrix, factor: Tensor) -> Tensor:
    """Give a value at the reference dispersion, plus its slope times log f."""
    return opaque(pair[0]) + pt.log(factor) * opaque(pair[1])


def selection(wanted: Vector, held: Vector) -> sparse.csr_array:
    """Give the matrix that picks the coefficients `wanted` from those `held`, or else zero."""
    _, rows, columns = np.intersect1d(wanted, held, return_indices=True)
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(wanted), len(held)))


def _penalty(diagonals: Matrix, precisions: Tensor, factor: Tensor) -> Tensor:
    return vecmat(factor * precisions, opaque(diagonals))


def with_overlaps(matrix: Matrix, to_entries: sparse.csr_array | None, numbers: Tensor) -> Tensor:
    """Add to a fixed matrix what overlapping penalties have off their diagonals, if any do."""
    if to_entries is None:
        return opaque(matrix)
    size = opaque(len(matrix))
    return add_columns(matrix.ravel(), to_entries, numbers).reshape((size, size))


def _log_scale(shape: tuple[int, ...], factor: Tensor) -> Tensor:
    return opaque(shape[0] / 2) * pt.log(factor)


def noise_of(root: Tensor, centre: Tensor, value: Tensor) -> Tensor:
    """Undo `normal_from_precision`."""
    return solve_triangular(root.T, value, lower=False) - centre


@dataclass(frozen=True, eq=False)
class Whitened(Coordinates):
    """beta = A^-1 r + sqrt(f) L'^-1 u, where L L' = A. The parents are f and each precision."""

    hessian: Matrix
    diagonals: Matrix
    target: Matrix
    to_hessian: sparse.csr_array | None = None

    n_parents = 2

    @property
    def shape(self) -> tuple[int, ...]:
        return self.hessian.shape[:1]

    def _normal(self, u: Tensor, factor: Tensor, precisions: Tensor) -> Normal:
        penalty, r = _penalty(self.diagonals, precisions, factor), at_factor(self.target, factor)
        noise = pt.sqrt(factor) * u
        hessian = with_overlaps(self.hessian, self.to_hessian, factor * precisions)
        return Normal(*normal_from_precision(hessian, penalty, r, noise))

    def map(self, u: Tensor, *parents: Tensor) -> Mapped:
        normal, (factor, _) = self._normal(u, *parents), parents
        return normal.value, normal.logs + _log_scale(self.shape, factor)

    def invert(self, value: Tensor, *parents: Tensor) -> Tensor:
        normal, (factor, _) = self._normal(value, *parents), parents
        return noise_of(normal.root, normal.centre, value) / pt.sqrt(factor)


@dataclass(frozen=True, eq=False)
class WhitenedWithTail(Coordinates):
    """`Whitened`, where A = [[corner, E'], [E, C]] has a block-diagonal C, at a linear cost in it.

    The corner starts with `n_linear` linear coefficients, which are integrated out. Its smooths
    come from its Schur complement, and then the tail given them. The linear coefficients widen the
    tail, as an intercept does a random effect's mean, by the noise that `widening` gives them.
    `edge` is E'. `selections` take the variable to the corner and to the tail.
    """

    corner: Matrix
    edge: Matrix
    blocks: Matrix
    diagonals: tuple[Matrix, Matrix]
    targets: tuple[Matrix, Matrix]
    n_linear: int
    selections: tuple[sparse.csr_array, sparse.csr_array]
    to_corner: sparse.csr_array | None = None

    n_parents = 2

    @property
    def shape(self) -> tuple[int, ...]:
        return self.selections[0].shape[1:]

    def _split(self, variable: Tensor) -> list[Tensor]:
        return [sparse_matvec(part, variable) for part in self.selections]

    def _joined(self, head: Tensor, tail: Tensor) -> Tensor:
        to_head, to_tail = self.selections
        return sparse_matvec(to_head.T.tocsr(), head) + sparse_matvec(to_tail.T.tocsr(), tail)

    def _normals(
        self, head_noise: Tensor, tail_noise: Tensor, factor: Tensor, precisions: Tensor
    ) -> tuple[Normal, Normal]:
        """Give the corner, and the tail given it."""
        d_head, d_tail = (_penalty(part, precisions, factor) for part in self.diagonals)
        r_head, r_tail = (at_factor(target, factor) for target in self.targets)
        edge, linear = opaque(self.edge), np.eye(self.n_linear, len(self.corner))
        tail, logs, slopes, root, centre = normal_from_blocks(
            opaque(self.blocks), d_tail, r_tail, tail_noise, edge
        )
        corner = with_overlaps(self.corner, self.to_corner, factor * precisions)
        schur, shift = corner - matmul(slopes, opaque(self.edge.T)), matvec(slopes, r_tail)
        pick = opaque(linear)
        own = matmul(matmul(pick, schur), opaque(linear.T))
        widened = vecmat(widening(own, matvec(pick, shift - matvec(edge, tail)))[0], pick)
        head = Normal(*normal_from_precision(schur, d_head, r_head - shift, head_noise + widened))
        return head, Normal(tail - vecmat(head.value, slopes), logs, root, centre)

    def map(self, u: Tensor, *parents: Tensor) -> Mapped:
        factor, _ = parents
        head, tail = self._normals(*self._split(pt.sqrt(factor) * u), *parents)
        log_jacobian = head.logs + tail.logs + _log_scale(self.shape, factor)
        return self._joined(head.value, tail.value), log_jacobian

    def invert(self, value: Tensor, *parents: Tensor) -> Tensor:
        (head, tail), (factor, _), k = self._split(value), parents, self.n_linear
        corner, blocks = self._normals(head, tail, *parents)
        head = head[k:].set(noise_of(corner.root[k:, k:], corner.centre[k:], head[k:]))
        away = tail - self._normals(head, pt.zeros_like(tail), *parents)[1].value
        # With B = W E for the linear columns of E, this is u + B L'^-1 (L + I)^-1 B'u.
        root, edge = corner.root[:k, :k], opaque(self.edge[:k])
        by_block = (*self.blocks.shape[:2], -1)
        noise = solve_triangular(blocks.root.mT, away.reshape(by_block), lower=False).ravel()
        pull = noise_of(root + pt.eye(k), 0, (edge @ away) @ root) @ edge
        return self._joined(head, noise - (blocks.root @ pull.reshape(by_block)).ravel()) / pt.sqrt(
            factor
        )


@dataclass(frozen=True, eq=False)
class Conditional(Coordinates):
    """Unpenalised coefficients given others: mean - slopes @ given + root @ (sqrt(f) u).

    `root` is upper triangular, or a vector for a diagonal. The parents are f and each variable that
    is given. With `follows_prior`, the mean and the precision of a normal like the coefficients'
    prior come after them, and join H: a hierarchical prior then makes no funnel either. The first
    variable may enter through a function, `given_as`.
    """

    mean: Matrix
    slopes: tuple[Matrix, ...]
    root: Matrix
    follows_prior: bool = False
    given_as: Callable[[Tensor], Tensor] | None = None

    @property
    def n_parents(self) -> int:
        return 1 + len(self.slopes) + 2 * self.follows_prior

    @property
    def shape(self) -> tuple[int, ...]:
        return self.root.shape[:1]

    @property
    def deviations(self) -> Vector:
        """Each coefficient's conditional standard deviation at the reference."""
        return self.root if self.root.ndim == 1 else np.linalg.norm(self.root, axis=1)

    def _mean(self, factor: Tensor, *rest: Tensor) -> Tensor:
        if self.given_as:
            rest = (self.given_as(rest[0]), *rest[1:])
        shifts = (matvec(opaque(-slopes), x) for slopes, x in zip(self.slopes, rest, strict=False))
        return sum(shifts, at_factor(self.mean, factor))

    def _shrunk(self, noise: Tensor, mean: Tensor, *parents: Tensor) -> list[Tensor]:
        """Give the noise under the prior, in units of `root`, as `normal_from_precision` does."""
        factor, *_, prior_mean, prior_precision = parents
        root, precision = opaque(self.root), factor * prior_precision
        pull = precision * (prior_mean - mean)
        if self.root.ndim == 1:
            shrink = 1 / pt.sqrt(1 + precision * root**2)
            centre = shrink * root * pull
            return [shrink * (centre + noise), pt.log(shrink).sum(), shrink, centre]
        gram, ones = matmul(opaque(self.root.T) * precision, root), opaque(np.ones(self.shape))
        return normal_from_precision(gram, ones, matvec(opaque(self.root.T), pull), noise)

    def map(self, u: Tensor, *parents: Tensor) -> Mapped:
        factor, *_ = parents
        mean, noise, root = self._mean(*parents), pt.sqrt(factor) * u, opaque(self.root)
        diagonal = self.root if self.root.ndim == 1 else self.root.diagonal()
        log_jacobian = opaque(np.log(diagonal).sum()) + _log_scale(self.shape, factor)
        if self.follows_prior:
            noise, logs, *_ = self._shrunk(noise, mean, *parents)
            log_jacobian += logs
        return mean + (root * noise if root.ndim == 1 else matvec(root, noise)), log_jacobian

    def invert(self, value: Tensor, *parents: Tensor) -> Tensor:
        factor, *_ = parents
        mean, root = self._mean(*parents), opaque(self.root)
        noise = (value - mean) / root if root.ndim == 1 else noise_of(root.T, 0, value - mean)
        if self.follows_prior:
            *_, shrink, centre = self._shrunk(noise, mean, *parents)
            noise = noise / shrink - centre if root.ndim == 1 else noise_of(shrink, centre, noise)
        return noise / pt.sqrt(factor)
