"""Turn a PyTensor graph of scalars into a list of NumPy calls that act on whole columns.

Nothing is compiled, so a first call costs milliseconds, and the calls release the GIL. A vector
inside the graph, such as quadrature nodes, lies along a new first axis, ahead of the rows.
"""

import importlib
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from scipy import special

from bayes_nbgam.errors import UnsupportedError

type Function = Callable[..., Any]


def _softplus(x: Any) -> Any:
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def _sigmoid(x: Any) -> Any:
    return 1.0 / (1.0 + np.exp(-x))


def _log1mexp(x: Any) -> Any:
    """Give log(1 - exp(x)), by whichever form is accurate there (Mächler 2012)."""
    return np.where(x < -0.7, np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _stack(*items: Any) -> Any:
    return np.stack(np.broadcast_arrays(*map(np.atleast_1d, items)))


def _broadcast_like(like: Any, value: Any) -> Any:
    return np.broadcast_arrays(like, value)[1]


def _checked(value: Any, *conditions: Any) -> Any:
    return np.where(reduce(np.logical_and, conditions), value, np.nan)


def _as_number(flag: Any) -> Any:
    return flag * 1.0


_SCALAR: dict[str, Function] = {
    "Add": operator.add,
    "Mul": operator.mul,
    "Sub": operator.sub,
    "Neg": operator.neg,
    "TrueDiv": np.divide,
    "Reciprocal": partial(np.divide, 1.0),
    "Pow": np.float_power,
    "Softplus": _softplus,
    "Sigmoid": _sigmoid,
    "Log1mexp": _log1mexp,
    "TriGamma": partial(special.zeta, 2),
    "PolyGamma": special.polygamma,
    "Second": _broadcast_like,
    "Clip": np.clip,
}
_TENSOR: dict[str, Function] = {
    "Sum": partial(np.sum, axis=0),
    "All": partial(np.all, axis=0),
    "Any": partial(np.any, axis=0),
    "Max": partial(np.max, axis=0),
    "Prod": partial(np.prod, axis=0),
    "MakeVector": _stack,
    "CheckParameterValue": _checked,
    "CheckAndRaise": _checked,
}
_UNCHANGED = frozenset(
    {"DimShuffle", "Identity", "Cast", "ViewOp", "DisconnectedGrad", "ZeroGrad", "SpecifyShape"}
    | {"TensorFromScalar", "ScalarFromTensor"}
)


def numpy_function(op: Any) -> Function:
    """Give NumPy's version of a scalar operation, or of a reduction along the first axis."""
    name = type(op).__name__
    if name in _SCALAR or name in _TENSOR:
        return _SCALAR.get(name) or _TENSOR[name]
    if spec := getattr(op, "nfunc_spec", None):
        module, _, attribute = spec[0].rpartition(".")
        return getattr(importlib.import_module(module or "numpy"), attribute)
    if hasattr(op, "impl"):
        return np.vectorize(op.impl, otypes=[float])
    raise UnsupportedError(
        f"PyTensor's {op} does not act row by row. Write the expression with element-wise "
        "operations, such as arithmetic, exp, log and switch."
    )


class _Builder:
    """Number each distinct value once, folding constants and dropping ones and zeros.

    `conditions` gathers those of the switches. A switch whose condition is `known` is left out.
    """

    def __init__(self, inputs: Sequence[Any], known: Mapping[Any, bool]) -> None:
        self.known, self.conditions = known, dict[Any, None]()
        self.slots: dict[Any, int] = {variable: i for i, variable in enumerate(inputs)}
        self.values: list[Any] = [None] * len(inputs)
        self.calls: dict[int, tuple[Function, tuple[int, ...]]] = {}
        self.seen: dict[Any, int] = {}

    def constant(self, data: Any) -> int:
        array = np.asarray(data)
        array = array if array.dtype == bool else array.astype(float)
        value = array.reshape(-1, 1) if array.size > 1 else array.reshape(())[()]
        key = (array.dtype.char, array.tobytes())
        if key not in self.seen:
            self.seen[key] = len(self.values)
            self.values.append(value)
        return self.seen[key]

    def equals(self, slot: int, number: float) -> bool:
        value = self.values[slot]
        return value is not None and np.ndim(value) == 0 and bool(value == number)

    def call(self, function: Function, *arguments: int) -> int:
        if all(self.values[slot] is not None for slot in arguments):
            with np.errstate(all="ignore"):
                return self.constant(function(*(self.values[slot] for slot in arguments)))
        if function in (operator.add, operator.mul):
            arguments = tuple(sorted(arguments))
            for this, other in (arguments, arguments[::-1]):
                if self.equals(this, 1 if function is operator.mul else 0):
                    return other
                if function is operator.mul and self.equals(this, 0):
                    return this
        if function in (np.divide, operator.sub, np.float_power):
            if self.equals(arguments[1], 0 if function is operator.sub else 1):
                return arguments[0]
            if function is np.divide and self.equals(arguments[0], 0):
                return arguments[0]
        if function is operator.neg and self.calls.get(arguments[0], (None,))[0] is function:
            return self.calls[arguments[0]][1][0]
        if (function, arguments) not in self.seen:
            self.seen[function, arguments] = len(self.values)
            self.calls[len(self.values)] = (function, arguments)
            self.values.append(None)
        return self.seen[function, arguments]

    def slot(self, output: Any) -> int:
        pending = [output]
        while pending:
            variable = pending[-1]
            if variable in self.slots:
                pending.pop()
            elif isinstance(variable, Constant):
                self.slots[variable] = self.constant(variable.data)
            elif variable.owner is None:
                raise UnsupportedError(f"The expression reads {variable}, which is no argument.")
            elif waiting := [item for item in variable.owner.inputs if item not in self.slots]:
                pending.extend(waiting)
            else:
                self.slots[variable] = self.apply(variable)
        return self.slots[output]

    def apply(self, variable: Any) -> int:
        node = variable.owner
        op = node.op.scalar_op if type(node.op).__name__ == "Elemwise" else node.op
        name, arguments = type(op).__name__, [self.slots[item] for item in node.inputs]
        if name in _UNCHANGED:
            return arguments[0]
        if name == "Switch" and node.inputs[0] in self.known:
            return arguments[1 if self.known[node.inputs[0]] else 2]
        if name == "Switch" and not node.inputs[0].ndim:
            self.conditions[node.inputs[0]] = None
        if name == "Second" and variable.ndim == 0:
            return arguments[1]
        if name in ("Sum", "All", "Any") and node.inputs[0].type.shape in ((), (1,)):
            return arguments[0]
        if name == "MakeVector" and len(arguments) == 1:
            return arguments[0]
        if name in ("Add", "Mul", "Sub", "Neg"):
            # NumPy adds booleans with "or", and refuses to subtract them.
            arguments = [
                self.call(_as_number, slot) if item.dtype == "bool" else slot
                for slot, item in zip(arguments, node.inputs, strict=True)
            ]
        if name in ("Add", "Mul"):
            return reduce(partial(self.call, _SCALAR[name]), arguments)
        if steps := getattr(op, "numpy_steps", None):
            # Operations with the same first step, such as a series' derivatives, take it once.
            return self.call(steps[1], self.call(steps[0], *arguments))
        return self.call(numpy_function(op), *arguments)


class Program:
    """Evaluate `outputs` for arrays in place of the scalar `inputs`."""

    def __init__(
        self, inputs: Sequence[Any], outputs: Sequence[Any], known: Mapping[Any, bool] | None = None
    ) -> None:
        builder = _Builder(inputs, known or {})
        self._outputs = [builder.slot(output) for output in outputs]
        self.conditions = list(builder.conditions)
        self.is_zero = [builder.equals(slot, 0) for slot in self._outputs]
        self._constants = builder.values[len(inputs) :]
        self._steps: list[tuple[int, Function, tuple[int, ...], set[int]]] = []
        needed = set(self._outputs)
        for slot, (function, arguments) in reversed(builder.calls.items()):
            if slot in needed:
                # Freeing a column at its last use lets the next one reuse memory in cache.
                self._steps.append((slot, function, arguments, set(arguments) - needed))
                needed.update(arguments)
        self._steps.reverse()

    def __call__(self, *inputs: Any) -> list[Any]:
        values = [*inputs, *self._constants]
        with np.errstate(all="ignore"):
            for slot, function, arguments, finished in self._steps:
                if len(arguments) == 2:
                    values[slot] = function(values[arguments[0]], values[arguments[1]])
                else:
                    values[slot] = function(*[values[i] for i in arguments])
                for i in finished:
                    values[i] = None
        return [values[slot] for slot in self._outputs]
