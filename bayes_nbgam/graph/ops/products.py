"""Products with dense and with sparse matrices."""

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined

from bayes_nbgam.arrays import Columns, Matrix, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.design.chunk import Part
from bayes_nbgam.graph.ops.base import FusedOp, Tensors
from bayes_nbgam.graph.ops.constants import opaque
from bayes_nbgam.graph.ops.lapack import gemm, gemv


class MatVec(FusedOp):
    """A @ x."""

    subscripts = "nm,m->n"
    expression, in_numpy = pt.dot, np.dot

    @staticmethod
    def loops(matrix: Matrix, x: Vector) -> Vector:
        return gemv(matrix, x, False)

    def pullback(self, inputs: Tensors, _: Tensors, cotangents: Tensors) -> Tensors:
        return [pt.outer(cotangents[0], inputs[1]), vecmat(cotangents[0], inputs[0])]


class VecMat(FusedOp):
    """x @ A."""

    subscripts = "n,nm->m"
    expression, in_numpy = pt.dot, np.dot

    @staticmethod
    def loops(x: Vector, matrix: Matrix) -> Vector:
        return gemv(matrix, x, True)

    def pullback(self, inputs: Tensors, _: Tensors, cotangents: Tensors) -> Tensors:
        return [matvec(inputs[1], cotangents[0]), pt.outer(inputs[0], cotangents[0])]


class MatMul(FusedOp):
    """A @ B."""

    subscripts = "nk,km->nm"
    expression, in_numpy = pt.dot, np.dot

    @staticmethod
    def loops(left: Matrix, right: Matrix) -> Matrix:
        return gemm(left, right)

    def pullback(self, inputs: Tensors, _: Tensors, cotangents: Tensors) -> Tensors:
        return [matmul(cotangents[0], inputs[1].T), matmul(inputs[0].T, cotangents[0])]


class Gather(FusedOp):
    """A @ x, where row i of A has `entries[:, i]` in the columns `index[:, i]`."""

    subscripts = "kn,kn,m->n"

    @staticmethod
    def expression(index: Tensor, entries: Tensor, x: Tensor) -> Tensor:
        return (x[index] * entries).sum(axis=0)

    in_numpy = expression

    @staticmethod
    def loops(index: Matrix, entries: Matrix, x: Vector) -> Vector:
        if index.shape != entries.shape:
            raise ValueError("An index and its entries have different shapes.")
        result = np.zeros(index.shape[1])
        for j in range(len(index)):
            for i in range(len(result)):
                if not 0 <= index[j, i] < len(x):
                    raise IndexError("An index is out of bounds.")
                result[i] += entries[j, i] * x[index[j, i]]
        return result

    def pullback(self, inputs: Tensors, _: Tensors, cotangents: Tensors) -> Tensors:
        (index, entries, x), (by_row,) = inputs, cotangents
        by_x = Scatter()(index, entries, by_row, x.shape[0])
        return [grad_undefined(self, 0, index), by_row * x[index], by_x]


class Scatter(FusedOp):
    """x @ A, for the A of a `Gather` with `size` columns, which has checked the index."""

    subscripts = "kn,kn,n,m->m"

    @staticmethod
    def expression(index: Tensor, entries: Tensor, x: Tensor, size: Tensor) -> Tensor:
        return pt.zeros(size)[index].inc(entries * x)

    @staticmethod
    def in_numpy(index: Matrix, entries: Matrix, x: Vector, size: Vector) -> Vector:
        return np.bincount(index.ravel(), (entries * x).ravel(), int(size))

    @staticmethod
    def loops(index: Matrix, entries: Matrix, x: Vector, size: Vector) -> Vector:
        result = np.zeros(size.item())
        for j in range(len(index)):
            for i in range(len(x)):
                result[index[j, i]] += entries[j, i] * x[i]
        return result


matvec, vecmat, matmul, indexed_matvec = MatVec(), VecMat(), MatMul(), Gather()


def padded(matrix: Columns) -> tuple[Matrix, Matrix]:
    """Give the index and the entries of a `Gather`, with each row padded to the longest."""
    return Part(matrix, np.arange(matrix.shape[1])).padded


def sparse_matvec(matrix: Columns, x: Tensor) -> Tensor:
    """Multiply by a fixed matrix that has few entries in each row."""
    return indexed_matvec(*map(opaque, padded(matrix)), x)
