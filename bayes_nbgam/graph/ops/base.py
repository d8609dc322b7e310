"""Operations that stand for a PyTensor expression, and have a short Numba loop for it.

Numba takes about a tenth of a second to compile each node of a graph, and PyTensor writes one
product with a vector as three nodes, and a Cholesky factor's gradient as some thirty.
"""

from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, ClassVar
from zlib import crc32

import numba
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from bayes_nbgam.calculus import Tensor

type Tensors = Sequence[Tensor]


class FusedOp(Op):  # type: ignore[misc]
    """`expression` defines it. `in_numpy` and the `loops` that Numba compiles give the same.

    `subscripts` names the axes of its inputs and outputs, as for `einsum`.
    """

    __props__ = ()
    subscripts: ClassVar[str]
    expression: ClassVar[Callable[..., Any]]
    in_numpy: ClassVar[Callable[..., Any]]
    loops: ClassVar[Callable[..., Any]]

    @property
    def _axes(self) -> list[list[str]]:
        return [side.split(",") for side in self.subscripts.split("->")]

    def make_node(self, *inputs: Tensor) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * len(x)) for x in self._axes[1]]
        return Apply(self, [pt.as_tensor(item) for item in inputs], outputs)

    def infer_shape(self, *given: Any) -> list[tuple[Tensor, ...]]:
        # Older releases of PyTensor pass the whole graph first.
        (*_, node, shapes), (inputs, outputs) = given, self._axes
        lengths: dict[str, Tensor] = {}
        for axes, item, shape in zip(inputs, node.inputs, shapes, strict=True):
            # A number that is named like an axis is its length.
            lengths = dict(zip(axes, shape or [item], strict=False)) | lengths
        return [tuple(lengths[axis] for axis in axes) for axes in outputs]

    def _listed(self, results: Any) -> list[Any]:
        return list(results) if len(self._axes[1]) > 1 else [results]

    def expand(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        """Give the outputs by PyTensor's own operations."""
        return self._listed(type(self).expression(*inputs))

    def perform(self, _: Any, inputs: Any, outputs: Any) -> None:
        for cell, value in zip(outputs, self._listed(type(self).in_numpy(*inputs)), strict=True):
            cell[0] = value

    def pullback(self, inputs: Tensors, _: Tensors, cotangents: Tensors) -> Tensors:
        """Let PyTensor differentiate the expression."""
        apart = [item.type() for item in inputs]
        # One output may lead to another, and a known gradient would stand for all of its effect.
        known = {
            output.copy(): cotangent
            for output, cotangent in zip(self.expand(apart), cotangents, strict=True)
            if is_connected(cotangent)
        }
        slopes = pytensor.grad(
            None, apart, known_grads=known, disconnected_inputs="ignore", null_gradients="return"
        )
        return graph_replace(slopes, dict(zip(apart, inputs, strict=True)), strict=False)


def is_connected(cotangent: Tensor) -> bool:
    """Tell whether what is being differentiated depends on an output."""
    return not isinstance(cotangent.type, DisconnectedType)


@register_funcify_default_op_cache_key(FusedOp)  # type: ignore[untyped-decorator]
def _compiled_loops(op: FusedOp, **_: Any) -> tuple[Any, int]:
    return _jitted(type(op).loops)


@cache
def source_of_ops() -> bytes:
    """Give the source of these operations, on which whatever is compiled from them depends."""
    return b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py"))))


@cache
def _jitted(loops: Callable[..., Any]) -> tuple[Any, int]:
    """Give the function for Numba, and a version for the cache that follows its source."""
    # Sums may be reordered, which lets them use vector instructions; infinities keep their meaning.
    jit = numba.njit(
        fastmath={"reassoc", "contract"},
        error_model="numpy",
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
    )
    return jit(loops), crc32(source_of_ops())


@node_rewriter([FusedOp])  # type: ignore[untyped-decorator]
def _expand(_: Any, node: Apply) -> list[Tensor]:
    return node.op.expand(node.inputs)


# JAX and the other back ends get the expression.
optdb.register("expand_fused_ops", dfs_rewriter(_expand), "jax", "pytorch", "mlx", position=-2)
