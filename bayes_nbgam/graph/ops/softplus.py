"""log(1 + exp(x)) with its slope, in arithmetic that a processor does for several rows at once.

Calls of the C library's exp and log1p, one row at a time, would take most of a gradient's time.
"""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort
from scipy import special

from bayes_nbgam.arrays import Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.graph.ops.base import FusedOp, Tensors, is_connected

# Taylor's series, from the highest power: of exp(r) for |r| < 0.35, and of atanh(s) / s in s**2 for
# s < 1/3. The first term that each leaves out is below the rounding of a double.
_TERMS = 17
_EXP = np.array([1 / math.factorial(i) for i in reversed(range(_TERMS))])
_ATANH = np.array([1 / (2 * i + 1) for i in reversed(range(_TERMS))])
_LOG_2, _UNDERFLOW = math.log(2), 708.0
# Adding this to a whole number k leaves the exponent of 2**k in the lowest bits of the sum.
_EXPONENT = 2.0**52 + 1023


class Softplus(FusedOp):
    """softplus(x) and sigmoid(x)."""

    subscripts = "n->n,n"

    @staticmethod
    def expression(x: Tensor) -> Any:
        return pt.softplus(x), pt.sigmoid(x)

    @staticmethod
    def in_numpy(x: Vector) -> Any:
        return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x))), special.expit(x)

    @staticmethod
    def loops(x: Vector) -> Any:
        values, slopes = np.zeros(len(x)), np.zeros(len(x))
        for i in range(len(x)):
            # With e = exp(-|x|) = 2**k exp(r), log(1 + e) = 2 atanh(e / (2 + e)).
            k = np.rint(-abs(x[i]) * (1 / _LOG_2))
            r, e, series = -abs(x[i]) - k * _LOG_2, 0.0, 0.0
            for j in range(_TERMS):
                e = e * r + _EXP[j]
            e *= np.int64(np.float64(k + _EXPONENT).view(np.int64) << 52).view(np.float64)
            e = 0.0 if abs(x[i]) > _UNDERFLOW else e
            s = e / (2 + e)
            for j in range(_TERMS):
                series = series * (s * s) + _ATANH[j]
            values[i] = (x[i] if x[i] > 0 else 0.0) + 2 * s * series
            slopes[i] = (1.0 if x[i] > 0 else e) / (1 + e)
        return values, slopes

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if is_connected(cotangents[1]):
            return super().pullback(inputs, outputs, cotangents)
        return [cotangents[0] * outputs[1]]


def with_quick_softplus(expression: Tensor, given: list[Tensor]) -> Tensor:
    """Use `Softplus` for each softplus of a vector that lies between `given` and an expression."""
    found = {
        node.outputs[0]: Softplus()(node.inputs[0])[0]
        for node in toposort([expression], blockers=given)
        if node.op == pt.softplus and node.outputs[0].type.broadcastable == (False,)
    }
    return graph_replace(expression, found) if found else expression
