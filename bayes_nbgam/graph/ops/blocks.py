"""A normal vector whose precision is block diagonal, as that of a random effect's levels is."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba.extending import register_jitable

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.graph.ops.base import FusedOp, Tensors, is_connected


def _stacked(x: Any, root: Any) -> Any:
    """Give a vector, or the rows of a matrix, as columns that each block can multiply."""
    return x.T.reshape((root.shape[0], root.shape[1], 1 if x.ndim == 1 else -1))


def _solved(root: Any, rows: Any) -> Any:
    return (root.mT @ (root @ _stacked(rows, root))).reshape((-1, rows.shape[0])).T


@register_jitable(fastmath={"contract"})  # type: ignore[untyped-decorator]
def _solved_in_loops(root: Matrix, rows: Matrix) -> Matrix:
    (groups, q, _), solved = root.shape, np.zeros(rows.shape)
    for k in range(len(rows)):
        if q == 1:
            # The commonest case, in a form that the compiler turns into vector instructions.
            for g in range(groups):
                solved[k, g] = root[g, 0, 0] * root[g, 0, 0] * rows[k, g]
            continue
        for g in range(groups):
            for i in range(q):
                total = 0.0
                for j in range(i + 1):
                    total += root[g, i, j] * rows[k, g * q + j]
                for j in range(i + 1):
                    solved[k, g * q + j] += total * root[g, i, j]
    return solved


def _normal(root: Any, r: Any, u: Any, rows: Any) -> tuple[Any, Any, Any]:
    centre = root @ _stacked(r, root)
    return (root.mT @ (centre + _stacked(u, root))).ravel(), _solved(root, rows), centre.ravel()


class NormalFromBlocks(FusedOp):
    """`NormalFromPrecision` for the precision C = blockdiag(blocks) + diag(d).

    The outputs are x, the sum of log diag(W), `rows` times C^-1, the blocks of W, and W r.
    """

    subscripts = "gqq,n,n,n,mn->n,,mn,gqq,n"

    @staticmethod
    def expression(blocks: Tensor, d: Tensor, r: Tensor, u: Tensor, rows: Tensor) -> Any:
        eye = pt.eye(blocks.shape[1])
        lower = pt.linalg.cholesky((blocks + blocks.mT) / 2 + _stacked(d, blocks) * eye)
        root = pt.linalg.solve_triangular(lower, eye, lower=True, b_ndim=2)
        x, solved, centre = _normal(root, r, u, rows)
        return x, pt.log(pt.diagonal(root, 0, 1, 2)).sum(), solved, root, centre

    @staticmethod
    def in_numpy(blocks: Matrix, d: Vector, r: Vector, u: Vector, rows: Matrix) -> Any:
        whole = blocks + _stacked(d, blocks) * np.eye(blocks.shape[1])
        try:
            root = whole**-0.5 if len(d) == len(whole) else np.linalg.inv(np.linalg.cholesky(whole))
        except np.linalg.LinAlgError:
            root = np.full(blocks.shape, np.nan)
        x, solved, centre = _normal(root, r, u, rows)
        return x, np.asarray(np.log(root.diagonal(0, 1, 2)).sum()), solved, root, centre

    @staticmethod
    def loops(blocks: Matrix, d: Vector, r: Vector, u: Vector, rows: Matrix) -> Any:
        (groups, q, _), n = blocks.shape, rows.shape[1]
        if groups * q != n or len(d) != n or len(r) != n or len(u) != n:
            raise ValueError("A matrix and a vector have different lengths.")
        root, x, centre, logs = np.zeros((groups, q, q)), np.zeros(n), np.zeros(n), 0.0
        lower = np.zeros(q)
        for g in range(groups):
            at = g * q
            for i in range(q):
                # Row i of the Cholesky factor, and then of its inverse, come from the rows above.
                pivot = blocks[g, i, i] + d[at + i]
                for j in range(i):
                    total = 0.0
                    for k in range(j + 1):
                        total += root[g, j, k] * blocks[g, i, k]
                    lower[j] = total
                    pivot -= total * total
                root[g, i, i] = scale = 1 / math.sqrt(pivot) if pivot > 0 else math.nan
                logs += math.log(scale)
                for j in range(i):
                    for k in range(j + 1):
                        root[g, i, k] -= scale * lower[j] * root[g, j, k]
                for j in range(i + 1):
                    centre[at + i] += root[g, i, j] * r[at + j]
                for j in range(i + 1):
                    x[at + j] += (centre[at + i] + u[at + i]) * root[g, i, j]
        return x, np.array(logs), _solved_in_loops(root, rows), root, centre

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if [*map(is_connected, cotangents)] != [True, True, True, False, False]:
            return super().pullback(inputs, outputs, cotangents)
        (*_, u, _), (*_, solved, root, centre) = inputs, outputs
        by_x, by_logs, by_solved = cotangents[:3]
        return BlocksPullback()(root, centre, u, solved, by_x, by_logs, by_solved)


def _pullback(
    root: Any, centre: Any, u: Any, solved: Any, by_x: Any, by_logs: Any, by_solved: Any
) -> Any:
    centre, u, by_u = _stacked(centre, root), _stacked(u, root), root @ _stacked(by_x, root)
    by_rows, terms = _solved(root, by_solved), by_u * root
    half = (
        u * (terms / 2 - terms.cumsum(axis=1))
        - by_logs * root / 2
        - by_u * (root * centre).sum(axis=1, keepdims=True)
    )
    by_blocks = root.mT @ half - _stacked(by_rows, root) @ _stacked(solved, root).mT
    return (
        by_blocks,
        by_blocks.diagonal(0, 1, 2).ravel(),
        (root.mT @ by_u).ravel(),
        by_u.ravel(),
        by_rows,
    )


class BlocksPullback(FusedOp):
    """The gradients in the inputs of `NormalFromBlocks`, by `NormalPullback`'s rule in each block.

    Its inputs are W, W r, u and the solved rows, and then the gradients in the first three outputs.
    """

    subscripts = "gqq,n,n,mn,n,,mn->gqq,n,n,n,mn"
    expression = in_numpy = _pullback

    @staticmethod
    def loops(
        root: Matrix,
        centre: Vector,
        u: Vector,
        solved: Matrix,
        by_x: Vector,
        by_logs: Vector,
        by_solved: Matrix,
    ) -> Any:
        (groups, q, _), (m, n) = root.shape, solved.shape
        by_blocks, mean = np.zeros((groups, q, q)), np.zeros(n)
        by_rows = _solved_in_loops(root, by_solved)
        by_d, by_r, by_u, weight = np.zeros(n), np.zeros(n), np.zeros(n), by_logs.item()
        for g in range(groups):
            at = g * q
            for i in range(q):
                for j in range(i + 1):
                    mean[at + j] += centre[at + i] * root[g, i, j]
                    by_u[at + i] += root[g, i, j] * by_x[at + j]
            for i in range(q):
                w, noise = by_u[at + i], u[at + i]
                own = (noise * w + weight) / 2
                for j in range(q):
                    entry = noise * by_r[at + j] + own * root[g, i, j] + w * mean[at + j]
                    by_r[at + j] += w * root[g, i, j]
                    for k in range(i + 1):
                        by_blocks[g, k, j] -= root[g, i, k] * entry
                    for k in range(m):
                        by_blocks[g, i, j] -= by_rows[k, at + i] * solved[k, at + j]
            for i in range(q):
                by_d[at + i] = by_blocks[g, i, i]
        return by_blocks, by_d, by_r, by_u, by_rows


normal_from_blocks = NormalFromBlocks()
