"""A normal vector from its precision, with a gradient that costs less than the factorisation."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import lapack

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.design.arrow import inverse_root
from bayes_nbgam.graph.ops.base import FusedOp, Tensors, is_connected
from bayes_nbgam.graph.ops.lapack import gemm, invert_lower, invert_root
from bayes_nbgam.graph.ops.products import matmul, vecmat


def _root(matrix: Tensor) -> Tensor:
    lower = pt.linalg.cholesky((matrix + matrix.T) / 2)
    return pt.linalg.solve_triangular(lower, pt.eye(matrix.shape[0]), lower=True)


def _root_or_nan(matrix: Matrix) -> Matrix:
    try:
        return inverse_root(matrix)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan)


class NormalFromPrecision(FusedOp):
    """x = W'(W r + u), where W is the inverse Cholesky factor of the symmetric A + diag(d).

    For a standard normal u, x has that precision, and its mean solves (A + diag(d)) m = r. The
    outputs are x, the sum of log diag(W), W and W r. The first two are NaN if the
    matrix is not positive definite.
    """

    subscripts = "nn,n,n,n->n,,nn,n"

    @staticmethod
    def expression(matrix: Tensor, d: Tensor, r: Tensor, u: Tensor) -> Any:
        root = _root(matrix + pt.diag(d))
        return (root @ r + u) @ root, pt.log(pt.diagonal(root)).sum(), root, root @ r

    @staticmethod
    def in_numpy(matrix: Matrix, d: Vector, r: Vector, u: Vector) -> Any:
        root = _root_or_nan(matrix + np.diag(d))
        centre = root @ r
        return (centre + u) @ root, np.asarray(np.log(root.diagonal()).sum()), root, centre

    @staticmethod
    def loops(matrix: Matrix, d: Vector, r: Vector, u: Vector) -> Any:
        n = len(d)
        if len(matrix) != n or len(r) != n or len(u) != n:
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
            logs += math.log(root[i, i])
            for j in range(i + 1):
                x[j] += (total + u[i]) * root[i, j]
        return x, np.array(logs), root, centre

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if [*map(is_connected, cotangents)] != [True, True, False, False]:
            return super().pullback(inputs, outputs, cotangents)
        (*_, u), (*_, root, centre), (by_x, by_logs, *_) = inputs, outputs, cotangents
        half, *rest = NormalPullback()(root, centre, u, by_x, by_logs)
        return [matmul(root.T, half), *rest]


def _pullback(root: Any, centre: Any, u: Any, by_x: Any, by_logs: Any) -> Any:
    by_u = root @ by_x
    terms = by_u[:, None] * root
    half = u[:, None] * (terms / 2 - terms.cumsum(axis=0)) - by_logs * root / 2
    half -= by_u[:, None] * (centre @ root)
    return half, (root * half).sum(axis=0), by_u @ root, by_u


class NormalPullback(FusedOp):
    """From the gradients in x and in log diag(W), give N and those in d, r and u. That in A is W'N.

    With dW = -Phi(W dA W') W, where Phi takes the lower triangle at half its diagonal, and with
    w = W times the gradient in x, N = -(Phi(u w') + w (W r)' + (gradient in the logs) I / 2) W.
    Running sums give that without a product of two matrices.
    """

    subscripts = "nn,n,n,n,->nn,n,n,n"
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
            by_u[i], own, noise = w, (u[i] * w + by_logs.item()) / 2, u[i]
            for j in range(n):
                entry = -(noise * by_r[j] + own * root[i, j] + w * mean[j])
                half[i, j] = entry
                by_d[j] += root[i, j] * entry
                by_r[j] += w * root[i, j]
        return half, by_d, by_r, by_u


class Widening(FusedOp):
    """v = (L + I)^-1 t, for the Cholesky factor L of M. The other outputs are W and (W + I)^-1.

    If M = I - B'B and t = B'u for a standard normal u, then u + B W'v has the precision I - BB',
    and its Jacobian in u is |W|.
    """

    subscripts = "nn,n->n,nn,nn"

    @staticmethod
    def expression(matrix: Tensor, t: Tensor) -> Any:
        root, eye = _root(matrix), pt.eye(t.shape[0])
        rest = pt.linalg.solve_triangular(root + eye, eye, lower=True)
        return t - rest @ t, root, rest

    @staticmethod
    def in_numpy(matrix: Matrix, t: Vector) -> Any:
        root = _root_or_nan(matrix)
        rest = lapack.dtrtri(root + np.eye(len(t)), lower=True)[0]
        return t - rest @ t, root, rest

    @staticmethod
    def loops(matrix: Matrix, t: Vector) -> Any:
        n = len(t)
        if len(matrix) != n:
            raise ValueError("A matrix and a vector have different lengths.")
        root, rest, v = np.zeros((n, n)), np.zeros((n, n)), np.zeros(n)
        for i in range(n):
            for j in range(i + 1):
                root[i, j] = matrix[i, j]
        invert_root(root)
        for i in range(n):
            for j in range(i + 1):
                rest[i, j] = root[i, j] + (i == j)
        invert_lower(rest)
        for i in range(n):
            for j in range(i + 1):
                v[i] += ((i == j) - rest[i, j]) * t[j]
        return v, root, rest

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if [*map(is_connected, cotangents)] != [True, False, False]:
            return super().pullback(inputs, outputs, cotangents)
        (_, t), (v, root, rest), by_v = inputs, outputs, cotangents[0]
        pulled = vecmat(by_v, rest)
        half, *_ = NormalPullback()(root, pt.zeros_like(t), pulled, t - v, np.zeros(()))
        return [matmul(root.T, half), by_v - pulled]


class PositiveInverse(FusedOp):
    """The inverse and the log determinant of a symmetric positive definite matrix."""

    subscripts = "nn->nn,"

    @staticmethod
    def expression(matrix: Tensor) -> Any:
        root = _root(matrix)
        return root.T @ root, -2 * pt.log(pt.diagonal(root)).sum()

    @staticmethod
    def in_numpy(matrix: Matrix) -> Any:
        root = _root_or_nan(matrix)
        return root.T @ root, np.asarray(-2 * np.log(root.diagonal()).sum())

    @staticmethod
    def loops(matrix: Matrix) -> Any:
        root, logs = np.zeros(matrix.shape), 0.0
        for i in range(len(root)):
            for j in range(i + 1):
                root[i, j] = matrix[i, j]
        invert_root(root)
        for i in range(len(root)):
            logs -= 2 * math.log(root[i, i])
        return gemm(root.T, root), np.array(logs)

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if not all(map(is_connected, cotangents)):
            return super().pullback(inputs, outputs, cotangents)
        (inverse, _), (by_inverse, by_logs) = outputs, cotangents
        return [
            by_logs * inverse - matmul(matmul(inverse, (by_inverse + by_inverse.T) / 2), inverse)
        ]


normal_from_precision, widening = NormalFromPrecision(), Widening()
positive_inverse = PositiveInverse()
