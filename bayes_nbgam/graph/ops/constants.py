"""Numbers that are fixed in one graph, but are no part of its form."""

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayes_nbgam.calculus import Tensor
from bayes_nbgam.graph.ops.base import Tensors


class Opaque(TypeCastingOp):  # type: ignore[misc]
    """The identity, through which PyTensor sees neither the value nor the shape of a constant.

    Graphs that differ only in such numbers can then share their compiled code. A shared variable
    would do that too, but PyMC takes one that is not in the trace as changed, and warns.
    """

    # Two that happen to hold equal numbers must not be merged, or the form would depend on that.
    __eq__ = object.__eq__
    __hash__ = object.__hash__
    # It is not worth a C compiler's time, and PyTensor's cache of C needs equality by value.
    make_thunk = Op.make_thunk

    def make_node(self, x: Tensor) -> Apply:
        return Apply(self, [x], [pt.tensor(dtype=x.dtype, shape=(None,) * x.ndim)])

    def do_constant_folding(self, *_: object) -> bool:
        return False

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        return cotangents


def opaque(values: ArrayLike) -> Tensor:
    """Put numbers into a graph without tying its compiled code to them."""
    return Opaque()(pt.constant(np.asarray(values, order="C")))
