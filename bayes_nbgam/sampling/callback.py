"""The C function that nutpie calls for a log density, so that its chains never wait for the GIL.

nutpie would compile one for each model in each process. This one finds every array through a table
of addresses and shapes, so it holds nothing of a model and can be kept.
"""

import ast
import ctypes
import math
from collections.abc import Callable, Sequence
from inspect import signature
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic
from pytensor.link.numba.cache import compile_numba_function_src

from bayes_nbgam.arrays import Vector
from bayes_nbgam.sampling.forms import Form

# What the function returns. nutpie takes the second as a divergence.
DONE, NOT_FINITE = 0, 1

CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)
"""Of the position's length, the position, the gradient and the value to fill, and the table."""

SIGNATURE = types.int64(
    types.uint64, types.int64, *[types.CPointer(types.float64)] * 2, types.CPointer(types.int64)
)

# Once stopped, it gives nonsense at once, since an error would make nutpie panic.
# An exception, which Numba prints, returns zero. The value is then NaN, which is a divergence too.
_SOURCE = """
def callback(_size, _position, _gradient, _value, _table):
    if _table[0]:
        for i in range(_size):
            _gradient[i] = _value[0] = 1.0
        return DONE
    _value[0] = math.nan
    {body}
    return DONE if math.isfinite({stored}) else NOT_FINITE
"""


@intrinsic  # type: ignore[untyped-decorator]
def _pointer(_: Any, address: Any, dtype: Any) -> Any:
    kind = types.CPointer(dtype.dtype)

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.inttoptr(given[0], context.get_value_type(kind))

    return kind(address, dtype), generate


@numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)  # type: ignore[untyped-decorator]
def _put(values: Vector, target: Any, start: int) -> float:
    """Copy an array to its place, and give a sum that is finite if all its values are."""
    if values.ndim == 0:
        # Numba's `flat` skips the one value of such an array, unless it knows it to be contiguous.
        target[start] = values.item()
        return float(values.item())
    total = 0.0
    for value in values.flat:
        target[start] = value
        total, start = total + value, start + 1
    return total


def table_of(shapes: Sequence[tuple[int, ...]], data: Sequence[Vector]) -> Vector:
    """Give a flag that stops the sampler, and then each argument's place and shape.

    The place of a sampled value is its start in the position, and that of data is an address.
    """
    starts = np.cumsum([0, *map(math.prod, shapes)])
    places = [*zip(starts, shapes, strict=False), *((x.ctypes.data, x.shape) for x in data)]
    return np.array([0, *(n for place, shape in places for n in (place, *shape))], dtype=np.int64)


def callback_of(form: Form, function: Any) -> Callable[..., int]:
    """Write the callback around the body of the function that PyTensor wrote for a form.

    If it called that function, LLVM would optimise all of it a second time.
    """
    (definition,) = ast.parse(function.__source__).body
    *body, returned = definition.body
    total, *slopes = map(ast.unparse, returned.value.elts)
    reading, stored, at = [], [f"_put({total}, _value, 0)"], 1
    for i, (item, name) in enumerate(zip(form.inputs, signature(function).parameters, strict=True)):
        address = f"_position + 8 * _table[{at}]" if i < len(slopes) else f"_table[{at}]"
        pointer = f"_pointer({address}, np.{item.dtype.replace('bool', 'bool_')})"
        shape = "".join(f"_table[{at + 1 + axis}], " for axis in range(item.type.ndim))
        reading.append(
            f"{name} = numba.carray({pointer}, ({shape or '1,'})){'' if shape else '[0]'}"
        )
        stored += [f"_put({slope}, _gradient, _table[{at}])" for slope in slopes[i : i + 1]]
        at += 1 + item.type.ndim
    lines = "\n    ".join([*reading, *map(ast.unparse, body)])
    source = _SOURCE.format(body=lines, stored=" + ".join(stored))
    return compile_numba_function_src(source, "callback", function.__globals__ | globals())
