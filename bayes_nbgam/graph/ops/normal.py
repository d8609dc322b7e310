"""A normal vector from its precision, with a gradient that costs less than the factorisation."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.design.arrow import inverse_root
from bayes_nbgam.graph.ops.base import FusedOp, Tensors, is_connected
from bayes_nbgam.graph.ops.lapack import invert_root
from bayes_nbgam.graph.ops.products import matmul


class NormalFromPrecision(FusedOp):
    """x = W'(W r + u), where W is the inverse Cholesky factor of the symmetric A + diag(d).

    For a standard normal u, x has that precision, and its mean solves (A + diag(d)) m = r. The
    outputs are x, the sum of log diag(W) with weights, W and W r. The first two are NaN if the
    matrix is not positive definite.
    """

    subscripts = "nn,n,n,n,n->n,,nn,n"

    @staticmethod
    def expression(matrix: Tensor, d: Tensor, r: Tensor, u: Tensor, weights: Tensor) -> Any:
        lower = pt.linalg.cholesky((matrix + matrix.T) / 2 + pt.diag(d))
        root = pt.linalg.solve_triangular(lower, pt.eye(d.shape[0]), lower=True)
        return (root @ r + u) @ root, weights @ pt.log(pt.diagonal(root)), root, root @ r

    @staticmethod
    def in_numpy(matrix: Matrix, d: Vector, r: Vector, u: Vector, weights: Vector) -> Any:
        try:
            root = inverse_root(matrix + np.diag(d))
        except np.linalg.LinAlgError:
            root = np.full(matrix.shape, np.nan)
        centre = root @ r
        return (centre + u) @ root, np.asarray(weights @ np.log(root.diagonal())), root, centre

    @staticmethod
    def loops(matrix: Matrix, d: Vector, r: Vector, u: Vector, weights: Vector) -> Any:
        n = len(d)
        if len(matrix) != n or len(r) != n or len(u) != n or len(weights) != n:
            raise ValueError("A matrix and a vector have different lengths.")
        root, x, centre, logs = np.zeros((n, n)), np.zeros(n), np.zeros(n), 0.0
        for i in range(n):
            for j in range(i + 1):
                root[i, j] = matrix[i, j]
            root[i, i] += d[i]
        invert_root(root)
        for i in range(n):
            total = 0.0
            for j in range(i + 1):
                total += root[i, j] * r[j]
            centre[i] = total
            logs += weights[i] * math.log(root[i, i])
            for j in range(i + 1):
                x[j] += (total + u[i]) * root[i, j]
        return x, np.array(logs), root, centre

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if [*map(is_connected, cotangents)] != [True, True, False, False]:
            return super().pullback(inputs, outputs, cotangents)
        (*_, u, weights), (*_, root, centre), (by_x, by_logs, *_) = inputs, outputs, cotangents
        half, *rest = NormalPullback()(root, centre, u, by_x, by_logs * weights)
        return [matmul(root.T, half), *rest, by_logs * pt.log(pt.diagonal(root))]


def _pullback(root: Any, centre: Any, u: Any, by_x: Any, by_logs: Any) -> Any:
    by_u = root @ by_x
    terms = by_u[:, None] * root
    half = u[:, None] * (terms / 2 - terms.cumsum(axis=0)) - by_logs[:, None] * root / 2
    half -= by_u[:, None] * (centre @ root)
    return half, (root * half).sum(axis=0), by_u @ root, by_u


class NormalPullback(FusedOp):
    """From the gradients in x and in log diag(W), give N and those in d, r and u. That in A is W'N.

    With dW = -Phi(W dA W') W, where Phi takes the lower triangle at half its diagonal, and with
    w = W times the gradient in x, N = -(Phi(u w') + w (W r)' + diag(gradient in the logs) / 2) W.
    Running sums give that without a product of two matrices.
    """

    subscripts = "nn,n,n,n,n->nn,n,n,n"
    expression = in_numpy = _pullback

    @staticmethod
    def loops(root: Matrix, centre: Vector, u: Vector, by_x: Vector, by_logs: Vector) -> Any:
        n = len(u)
        half, by_d, by_r = np.zeros((n, n)), np.zeros(n), np.zeros(n)
        by_u, mean = np.zeros(n), np.zeros(n)
        for i in range(n):
            for j in range(i + 1):
                mean[j] += centre[i] * root[i, j]
        for i in range(n):
            w = 0.0
            for j in range(i + 1):
                w += root[i, j] * by_x[j]
            by_u[i], own, noise = w, (u[i] * w + by_logs[i]) / 2, u[i]
            for j in range(n):
                entry = -(noise * by_r[j] + own * root[i, j] + w * mean[j])
                half[i, j] = entry
                by_d[j] += root[i, j] * entry
                by_r[j] += w * root[i, j]
        return half, by_d, by_r, by_u


normal_from_precision = NormalFromPrecision()
