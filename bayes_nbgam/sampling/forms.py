"""Separate the form of a log density from the numbers of one model."""

from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.scalar import ScalarOp, get_scalar_type
from pytensor.tensor.type import DenseTensorType

from bayes_nbgam.calculus import Tensor
from bayes_nbgam.graph.ops import Opaque
from bayes_nbgam.graph.uncompiled import Uncompiled, merged


@dataclass(frozen=True)
class Form:
    """A log density as a function of the `sampled` values, and then of `data`.

    Forms with the same `name` are one function, in any process. There is none if some operation
    is not known by its text, as one that a user wrote is not.
    """

    sampled: list[Tensor]
    data: list[Tensor]
    log_density: Tensor
    name: str | None

    @property
    def inputs(self) -> list[Tensor]:
        """All the arguments."""
        return [*self.sampled, *self.data]

    def with_gradient(self) -> list[Tensor]:
        """Give the log density, and then PyTensor's gradient in each sampled value."""
        total = rewrite_pregrad(merged([self.log_density]).outputs[0])
        slopes = pytensor.grad(total, self.sampled, disconnected_inputs="ignore")
        return [total, *map(pt.as_tensor, slopes)]


def _text(op: Any) -> str | None:
    """Describe a library's operation so fully that equal texts mean equal results."""
    kind = type(op)
    is_known = kind.__module__.startswith(("pytensor.", "pymc.", "bayes_nbgam."))
    if not is_known or isinstance(op, HasInnerGraph):
        return None
    if not (isinstance(op, ScalarOp) or hasattr(op, "__props__")):
        return None
    values = (getattr(op, name) for name in getattr(op, "__props__", ()))
    parts = [_text(x) if hasattr(x, "make_node") else repr(x) for x in values]
    text = f"{kind.__module__}.{kind.__qualname__} {op} {parts}"
    return None if None in parts or " at 0x" in text else text


def _described(item: Tensor) -> str:
    if not isinstance(item, Constant):
        return repr(item.type)
    is_array = isinstance(item.data, np.ndarray)
    return f"{item.type!r} {sha256(item.data.tobytes()).hexdigest() if is_array else item.data!r}"


def _argument(item: Tensor) -> Tensor:
    """Make an input like this variable. Numba compiles less for a number than for its array."""
    is_number = isinstance(item.type, DenseTensorType) and item.ndim == 0
    return get_scalar_type(item.dtype)() if is_number else item.type()


def separate(sampled: Sequence[Tensor], log_density: Tensor) -> tuple[Form, list[Any]]:
    """Give the form, and the values of its data.

    The data are whatever depends on shared variables or opaque numbers, and on nothing sampled.
    They are worked out here once, and not at every step of the sampler.
    """
    arguments, copies = dict[Tensor, Tensor](), dict[Tensor, Tensor]()
    numbers, steps = dict[Tensor, int](), list[str | None]()

    def number(item: Tensor) -> int:
        """Count each variable as it is first met. What no step has made is a constant or input."""
        if item not in numbers:
            numbers[item], copies[item] = len(numbers), item
            steps.append(_described(item))
            if not isinstance(item, Constant):
                arguments[item] = _argument(item)
                copies[item] = pt.as_tensor(arguments[item])
        return numbers[item]

    for item in sampled:
        number(item)
    (total,) = merged([log_density]).outputs
    varying, literal = set(sampled), set[Tensor]()
    for node in toposort([total]):
        is_literal = all(isinstance(item, Constant) or item in literal for item in node.inputs)
        if not varying.isdisjoint(node.inputs):
            varying.update(node.outputs)
        elif is_literal and not isinstance(node.op, Opaque):
            literal.update(node.outputs)
        elif all(isinstance(item.type, DenseTensorType) for item in node.outputs):
            continue
        places = [number(item) for item in node.inputs]
        steps.append((text := _text(node.op)) and f"{text} {places}")
        copy = node.clone_with_new_inputs([copies[item] for item in node.inputs])
        for item, new in zip(node.outputs, copy.outputs, strict=True):
            numbers[item], copies[item] = len(numbers), new
    steps.append(f"{len(sampled)} {number(total)}")
    inputs, n = list(arguments.values()), len(sampled)
    form = Form(inputs[:n], inputs[n:], copies[total], None if None in steps else repr(steps))
    hoisted = list(arguments)[n:]
    values = zip(hoisted, Uncompiled([], hoisted)(), strict=True)
    # Compiled code takes one layout in memory, and trusts that it gets it.
    return form, [np.require(x, item.dtype, ["C", "A"]) for item, x in values]
