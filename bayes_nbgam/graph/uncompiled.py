"""Evaluate a PyTensor graph with NumPy, at once and on any thread."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.scalar import Add, Cast, Identity, LogicalComparison, Mul
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.type import TensorType

from bayes_nbgam.calculus import Tensor
from bayes_nbgam.calculus.linker import numpy_function

type Step = Callable[..., Sequence[Any]]


def merged(outputs: Sequence[Tensor]) -> FunctionGraph:
    """Copy a graph, but not its inputs, with each repeated computation made once."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    MergeOptimizer().rewrite(graph)
    return graph


def _performed(node: Apply, *inputs: Any) -> list[Any]:
    # NumPy gives a number where PyTensor expects an array with no dimensions.
    pairs, cells = zip(node.inputs, inputs, strict=True), [[None] for _ in node.outputs]
    node.op.perform(
        node, [np.asarray(x) if isinstance(v.type, TensorType) else x for v, x in pairs], cells
    )
    return [cell[0] for cell in cells]


def _step(node: Apply) -> Step:
    """Find what computes a node. PyTensor's own method is several times as slow for arithmetic."""
    if isinstance(node.op, HasInnerGraph):
        inputs = [item.type() for item in node.inputs]
        return pytensor.function(
            inputs,
            node.op.make_node(*inputs).outputs,
            mode="FAST_COMPILE",
            on_unused_input="ignore",
        )
    if isinstance(node.op, Elemwise) and len(node.outputs) == 1:
        scalar, dtype = node.op.scalar_op, node.outputs[0].dtype
        if isinstance(scalar, Cast | Identity):
            return lambda x: [np.asarray(x, dtype)]
        is_real = dtype == "float64" and not isinstance(scalar, HasInnerGraph)
        if is_real and isinstance(scalar, Add | Mul):
            function = numpy_function(scalar)
            return lambda first, *rest: [reduce(function, rest, np.asarray(first, float))]
        if is_real or isinstance(scalar, LogicalComparison):
            function = numpy_function(scalar)
            return lambda *inputs: [function(*inputs)]
    if isinstance(node.op, DimShuffle) and node.op.input_ndim == 0:
        return lambda x: [np.array(x, ndmin=node.outputs[0].ndim)]
    if isinstance(node.op, Sum) and node.outputs[0].dtype == "float64":
        return lambda x: [np.add.reduce(x, node.op.axis, float)]
    return partial(_performed, node)


class Uncompiled:
    """A function from `inputs` to `outputs`, with other variables held at their `given` values.

    What depends on no input is worked out once.
    """

    def __init__(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], given: Mapping[Tensor, Any] = {}
    ) -> None:
        graph, known = merged(outputs), dict(given)
        slots = {item: i for i, item in enumerate(inputs)}
        for item in graph.variables:
            if isinstance(item, Constant | SharedVariable) and item not in known:
                known[item] = (
                    item.data if isinstance(item, Constant) else item.get_value(borrow=True)
                )
        self._steps: list[tuple[Step, list[int], list[int]]] = []

        def slots_of(items: Sequence[Tensor]) -> list[int]:
            return [slots.setdefault(item, len(slots)) for item in items]

        with np.errstate(all="ignore"):
            for node in graph.toposort():
                if all(item in known for item in node.inputs):
                    values = _step(node)(*(known[item] for item in node.inputs))
                    known.update(zip(node.outputs, values, strict=True))
                else:
                    self._steps.append((_step(node), slots_of(node.inputs), slots_of(node.outputs)))
        self._outputs = slots_of(graph.outputs)
        self._rest = [known.get(item) for item in slots][len(inputs) :]

    def __call__(self, *inputs: Any) -> list[Any]:
        values = [*inputs, *self._rest]
        with np.errstate(all="ignore"):
            for step, arguments, results in self._steps:
                for i, value in zip(results, step(*[values[j] for j in arguments]), strict=True):
                    values[i] = value
        return [values[i] for i in self._outputs]
