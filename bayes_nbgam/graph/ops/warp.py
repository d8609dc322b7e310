"""A smooth increasing map of each coordinate, from a table of knots."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.graph.ops.base import FusedOp, Tensors, is_connected


def _warped(xp: Any, z: Any, table: Any) -> Any:
    piece = (table[:, 1:, 0] < z[:, None]).sum(axis=1)
    knot = table[xp.arange(z.shape[0]), piece]
    rise = knot[:, 3] * (z - knot[:, 0])
    return knot[:, 1] + xp.log1p(rise / knot[:, 2]) / knot[:, 3], knot[:, 2] + rise, knot[:, 3]


class Warp(FusedOp):
    """y(z), where h = dz/dy is linear in z between knots. The other outputs are h and dh/dz.

    `table[i, j]` has z, y, h and dh/dz at knot j of coordinate i; dh/dz is never zero. The first
    and last pieces have no end.
    """

    subscripts = "n,njc->n,n,n"

    @staticmethod
    def expression(z: Tensor, table: Tensor) -> Any:
        return _warped(pt, z, table)

    @staticmethod
    def in_numpy(z: Vector, table: Matrix) -> Any:
        return _warped(np, z, table)

    @staticmethod
    def loops(z: Vector, table: Matrix) -> Any:
        n = len(z)
        if len(table) != n:
            raise ValueError("A matrix and a vector have different lengths.")
        y, h, bend = np.zeros(n), np.zeros(n), np.zeros(n)
        for i in range(n):
            j = 0
            while j + 1 < table.shape[1] and table[i, j + 1, 0] < z[i]:
                j += 1
            bend[i] = table[i, j, 3]
            rise = bend[i] * (z[i] - table[i, j, 0])
            y[i] = table[i, j, 1] + math.log1p(rise / table[i, j, 2]) / bend[i]
            h[i] = table[i, j, 2] + rise
        return y, h, bend

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        _, h, bend = outputs
        by_y, by_h = (x if is_connected(x) else 0.0 for x in cotangents[:2])
        return [by_y / h + by_h * bend, grad_undefined(self, 1, inputs[1])]


def _unwarped(xp: Any, y: Any, table: Any) -> Any:
    knot = table[xp.arange(y.shape[0]), (table[:, 1:, 1] < y[:, None]).sum(axis=1)]
    rise = knot[:, 2] * xp.expm1(knot[:, 3] * (y - knot[:, 1]))
    return knot[:, 0] + rise / knot[:, 3], knot[:, 2] + rise


class Unwarp(FusedOp):
    """Undo `Warp`, and give h too."""

    subscripts = "n,njc->n,n"

    @staticmethod
    def expression(y: Tensor, table: Tensor) -> Any:
        return _unwarped(pt, y, table)

    @staticmethod
    def in_numpy(y: Vector, table: Matrix) -> Any:
        return _unwarped(np, y, table)

    @staticmethod
    def loops(y: Vector, table: Matrix) -> Any:
        if len(table) != len(y):
            raise ValueError("A matrix and a vector have different lengths.")
        z, h = np.zeros(len(y)), np.zeros(len(y))
        for i in range(len(y)):
            j = 0
            while j + 1 < table.shape[1] and table[i, j + 1, 1] < y[i]:
                j += 1
            rise = table[i, j, 2] * math.expm1(table[i, j, 3] * (y[i] - table[i, j, 1]))
            z[i], h[i] = table[i, j, 0] + rise / table[i, j, 3], table[i, j, 2] + rise
        return z, h

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if is_connected(cotangents[1]):
            return super().pullback(inputs, outputs, cotangents)
        return [cotangents[0] * outputs[1], grad_undefined(self, 1, inputs[1])]


def unwarp(y: Tensor, table: Tensor) -> Tensor:
    """Give the z that `warp` takes to y."""
    return Unwarp()(y, table)[0]


warp = Warp()
