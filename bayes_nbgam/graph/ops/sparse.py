"""Matrices on a fixed sparse pattern: their entries, Cholesky factor, and solves with that.

A factor is one vector: one over each pivot, and then the entries below the diagonal by column.
`starts` and `rows` say where those lie, and count the pivots too. See `linalg.Elimination`.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from pytensor.gradient import grad_undefined
from scipy import sparse

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.graph.ops.base import FusedOp, Tensors, is_connected
from bayes_nbgam.graph.ops.constants import opaque
from bayes_nbgam.linalg.loops import compiled


@cache
def _callable_from_python(loops: Callable[..., Any]) -> Callable[..., Any]:
    return compiled(loops)


class LoopsOp(FusedOp):
    """An operation that loops alone can do: each step waits for those before it."""

    def expand(self, inputs: Tensors) -> list[Tensor]:
        raise UnsupportedError(
            "Correlated, serial and spatial terms have first derivatives only, and run on "
            "PyTensor's Numba and C back ends, but not on JAX, PyTorch or MLX."
        )

    def perform(self, _: Any, inputs: Any, outputs: Any) -> None:
        results = _callable_from_python(type(self).loops)(*inputs)
        for cell, value in zip(outputs, self._listed(results), strict=True):
            cell[0] = value

    def _undefined(self, inputs: Tensors, first: int) -> list[Tensor]:
        return [grad_undefined(self, i, inputs[i]) for i in range(first, len(inputs))]


class SparseCholesky(LoopsOp):
    """Factorise a matrix that is laid out as its factor is. Also give the sum of log(1 / pivot).

    Each row of `updates` takes the product of two entries from a third; `ends` divides them by
    column. Both outputs are NaN if a pivot is not positive.
    """

    subscripts = "e,s,s,tk->e,"

    @staticmethod
    def loops(matrix: Vector, starts: Vector, ends: Vector, updates: Matrix) -> Any:
        if starts[-1] != len(matrix) or ends[-1] != len(updates):
            raise ValueError("A matrix and its pattern have different lengths.")
        factor, logs, product = matrix.copy(), 0.0, 1.0
        for j in range(len(starts) - 1):
            factor[j] = scale = 1 / math.sqrt(factor[j]) if factor[j] > 0 else math.nan
            for p in range(starts[j], starts[j + 1]):
                factor[p] *= scale
            for t in range(ends[j], ends[j + 1]):
                factor[updates[t, 0]] -= factor[updates[t, 1]] * factor[updates[t, 2]]
            # A logarithm for every pivot would cost as much as the rest of a thin factor.
            product *= scale
            if not 1e-100 < product < 1e100:
                logs, product = logs + math.log(product), 1.0
        return factor, np.array(logs + math.log(product))

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        pairs = zip(cotangents, outputs, strict=True)
        given = (x if is_connected(x) else output.zeros_like() for x, output in pairs)
        return [CholeskyPullback()(outputs[0], *given, *inputs[1:]), *self._undefined(inputs, 1)]


class CholeskyPullback(LoopsOp):
    """Run `SparseCholesky` backwards, from the gradients in its outputs to that in the matrix."""

    subscripts = "e,e,,s,s,tk->e"

    @staticmethod
    def loops(
        factor: Vector,
        by_factor: Vector,
        by_logs: Vector,
        starts: Vector,
        ends: Vector,
        updates: Matrix,
    ) -> Vector:
        by, weight = by_factor.copy(), by_logs.item()
        for j in range(len(starts) - 2, -1, -1):
            for t in range(ends[j], ends[j + 1]):
                pull, a, b = by[updates[t, 0]], updates[t, 1], updates[t, 2]
                by[a] -= pull * factor[b]
                by[b] -= pull * factor[a]
            scale = factor[j]
            total = by[j] * scale + weight
            for p in range(starts[j], starts[j + 1]):
                total += by[p] * factor[p]
                by[p] *= scale
            by[j] = -scale * scale * total / 2
        return by


class LowerSolve(LoopsOp):
    """L^-1 B. The columns go four at a time, in registers, so their number is a multiple of 4."""

    subscripts = "nm,e,s,e->nm"

    @staticmethod
    def loops(columns: Matrix, factor: Vector, starts: Vector, rows: Vector) -> Matrix:
        if len(columns) != len(starts) - 1 or len(factor) != len(rows) or columns.shape[1] % 4:
            raise ValueError("A matrix and its pattern have different lengths.")
        result = columns.copy()
        for first in range(0, result.shape[1], 4):
            x = result[:, first:]
            for j in range(len(x)):
                s = factor[j]
                a, b, c, d = s * x[j, 0], s * x[j, 1], s * x[j, 2], s * x[j, 3]
                x[j, 0], x[j, 1], x[j, 2], x[j, 3] = a, b, c, d
                for p in range(starts[j], starts[j + 1]):
                    i, s = rows[p], factor[p]
                    x[i, 0] -= s * a
                    x[i, 1] -= s * b
                    x[i, 2] -= s * c
                    x[i, 3] -= s * d
        return result

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        slopes = LowerPullback()(outputs[0], cotangents[0], *inputs[1:])
        return [*slopes, *self._undefined(inputs, 2)]


class LowerPullback(LoopsOp):
    """From the result of `LowerSolve` and the gradient in it, give those in B and in the factor."""

    subscripts = "nm,nm,e,s,e->nm,e"

    @staticmethod
    def loops(
        solved: Matrix, by_solved: Matrix, factor: Vector, starts: Vector, rows: Vector
    ) -> Any:
        result, by_factor = by_solved.copy(), np.zeros(len(factor))
        for first in range(0, result.shape[1], 4):
            x, by = solved[:, first:], result[:, first:]
            for j in range(len(x) - 1, -1, -1):
                xa, xb, xc, xd = x[j, 0], x[j, 1], x[j, 2], x[j, 3]
                a, b, c, d = by[j, 0], by[j, 1], by[j, 2], by[j, 3]
                for p in range(starts[j], starts[j + 1]):
                    i, s = rows[p], factor[p]
                    ya, yb, yc, yd = by[i, 0], by[i, 1], by[i, 2], by[i, 3]
                    a, b, c, d = a - s * ya, b - s * yb, c - s * yc, d - s * yd
                    by_factor[p] -= ya * xa + yb * xb + yc * xc + yd * xd
                s = factor[j]
                by_factor[j] += (a * xa + b * xb + c * xc + d * xd) / s
                by[j, 0], by[j, 1], by[j, 2], by[j, 3] = s * a, s * b, s * c, s * d
        return result, by_factor


class UpperSolve(LoopsOp):
    """L'^-1 z, for a vector z."""

    subscripts = "n,e,s,e->n"

    @staticmethod
    def loops(z: Vector, factor: Vector, starts: Vector, rows: Vector) -> Vector:
        if len(z) != len(starts) - 1 or len(factor) != len(rows):
            raise ValueError("A matrix and its pattern have different lengths.")
        x = np.empty(len(z))
        for j in range(len(z) - 1, -1, -1):
            total = z[j]
            for p in range(starts[j], starts[j + 1]):
                total -= factor[p] * x[rows[p]]
            x[j] = total * factor[j]
        return x

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        slopes = UpperPullback()(outputs[0], cotangents[0], *inputs[1:])
        return [*slopes, *self._undefined(inputs, 2)]


class UpperPullback(LoopsOp):
    """From the result of `UpperSolve` and the gradient in it, give those in z and in the factor."""

    subscripts = "n,n,e,s,e->n,e"

    @staticmethod
    def loops(x: Vector, by_x: Vector, factor: Vector, starts: Vector, rows: Vector) -> Any:
        by, by_factor = by_x.copy(), np.empty(len(factor))
        for j in range(len(x)):
            by_factor[j] = by[j] * x[j] / factor[j]
            by[j] = own = by[j] * factor[j]
            for p in range(starts[j], starts[j + 1]):
                by[rows[p]] -= factor[p] * own
                by_factor[p] = -own * x[rows[p]]
        return by, by_factor


class AddColumns(LoopsOp):
    """base + A x, where column k of A has the `values` in the `rows` from `starts[k]` on."""

    subscripts = "n,k,s,e,e->n"

    @staticmethod
    def loops(base: Vector, x: Vector, starts: Vector, rows: Vector, values: Vector) -> Vector:
        if len(x) != len(starts) - 1:
            raise ValueError("A matrix and a vector have different lengths.")
        result = base.copy()
        for k in range(len(x)):
            weight = x[k]
            for p in range(starts[k], starts[k + 1]):
                result[rows[p]] += weight * values[p]
        return result

    def pullback(self, inputs: Tensors, _: Tensors, cotangents: Tensors) -> Tensors:
        by_x = ColumnProducts()(cotangents[0], inputs[1], *inputs[2:])
        return [cotangents[0], by_x, *self._undefined(inputs, 2)]


class ColumnProducts(LoopsOp):
    """y A, for the A of `AddColumns`. Its x gives the length."""

    subscripts = "n,k,s,e,e->k"

    @staticmethod
    def loops(y: Vector, x: Vector, starts: Vector, rows: Vector, values: Vector) -> Vector:
        result = np.empty(len(x))
        for k in range(len(x)):
            total = 0.0
            for p in range(starts[k], starts[k + 1]):
                total += values[p] * y[rows[p]]
            result[k] = total
        return result


class QuadraticForm(LoopsOp):
    """b' (sum of x[k] A_k) b, and its gradients in b and x. A_k's entries begin at `starts[k]`."""

    subscripts = "n,k,s,e,e,e->,n,k"

    @staticmethod
    def loops(
        b: Vector, x: Vector, starts: Vector, rows: Vector, columns: Vector, values: Vector
    ) -> Any:
        if len(x) != len(starts) - 1 or len(b) != rows.max() + 1:
            raise ValueError("A matrix and a vector have different lengths.")
        value, by_b, by_x = 0.0, np.zeros(len(b)), np.empty(len(x))
        for k in range(len(x)):
            total, weight = 0.0, x[k]
            for p in range(starts[k], starts[k + 1]):
                left, right = values[p] * b[rows[p]], b[columns[p]]
                total += left * right
                by_b[columns[p]] += weight * left
                by_b[rows[p]] += weight * values[p] * right
            by_x[k], value = total, value + weight * total
        return np.array(value), by_b, by_x

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if any(map(is_connected, cotangents[1:])):
            return super().pullback(inputs, outputs, cotangents)
        return [*(cotangents[0] * slope for slope in outputs[1:]), *self._undefined(inputs, 2)]


def _by_column(matrix: Any) -> list[Vector]:
    columns = sparse.csc_array(matrix)
    return [columns.indptr.astype(np.uint32), columns.indices.astype(np.uint32), columns.data]


def add_columns(base: Vector, matrix: sparse.csr_array, x: Tensor) -> Tensor:
    """Give base + matrix @ x, for a fixed base and matrix."""
    return AddColumns()(opaque(base), x, *map(opaque, _by_column(matrix)))


def quadratic_form(b: Tensor, where: Matrix, matrix: sparse.csr_array, x: Tensor) -> Tensor:
    """Give b'Ab, where A has the entries `matrix @ x` in the rows and columns `where`."""
    starts, at, values = _by_column(matrix)
    rows, columns = where[:, at].astype(np.uint32)
    return QuadraticForm()(b, x, *map(opaque, (starts, rows, columns, values)))[0]


sparse_cholesky, lower_solve, upper_solve = SparseCholesky(), LowerSolve(), UpperSolve()
