"""Evaluate options such as `k = c(6, 4)` to plain Python values."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bayes_nbgam.errors import suggestion
from bayes_nbgam.formula.faults import MAX_ELEMENTS, Fault
from bayes_nbgam.formula.syntax import (
    COLUMN,
    Apply,
    Chain,
    Expression,
    Group,
    Literal,
    Name,
    Unary,
    deparse,
)

NAMED: dict[str, Any] = {
    "T": True,
    "F": False,
    "pi": math.pi,
    "np.pi": math.pi,
    "math.pi": math.pi,
    "np.e": math.e,
    "Inf": math.inf,
    "inf": math.inf,
    "np.inf": math.inf,
}
# The entries of `xt` whose labels or polygons a plain copy would lose.
_TABLES = ("nb", "polys", "S", "penalty", "cov")
_MOST_PAIRS = 1000


def constant(node: Expression, objects: Mapping[str, object]) -> Any:
    """Give a constant's value: vectors become tuples, and named lists dicts."""
    try:
        return _value(node, objects)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise Fault(f"{deparse(node)} cannot be computed: {error}.", node.position) from None


def makes_constant(function: str) -> bool:
    """Tell whether a function may be called in a constant."""
    return _builder_name(function) in _BUILDERS


def _builder_name(written: str) -> str:
    return written.removeprefix("np.").removeprefix("numpy.").removeprefix("math.")


def _value(node: Expression, objects: Mapping[str, object]) -> Any:
    match node:
        case Literal(value):
            return value
        case Group(inner):
            return constant(inner, objects)
        case Name(name) if name in objects:
            return _plain(objects[name])
        case Name(name) if name in NAMED:
            return NAMED[name]
        case Name(name):
            known = f" {suggestion(name, objects)}" if objects else ""
            raise Fault(
                f"A constant is needed here, and no object is named '{name}'. "
                f"Text needs quotes, as in '{name}'. Pass an object as "
                f"Model(functions={{'{name}': ...}}).{known}",
                node.position,
            )
        case Unary("-" | "+", operand):
            return _arithmetic(node.operator, 0, constant(operand, objects))
        case Chain(operators, operands) if set(operators) <= {*_ARITHMETIC, ":"}:
            value = constant(operands[0], objects)
            for sign, operand in zip(operators, operands[1:], strict=True):
                right = constant(operand, objects)
                value = _seq(value, right) if sign == ":" else _arithmetic(sign, value, right)
            return value
        case Apply(function) if function in ("[", COLUMN):
            raise Fault(
                f"R and Python count differently, so write the value of {deparse(node)} itself.",
                node.position,
            )
        case Apply(written, arguments, keywords):
            if (function := _builder_name(written)) not in _BUILDERS:
                raise Fault(
                    f"A constant is needed here, and {written}() does not make one. "
                    + suggestion(function, _BUILDERS),
                    node.position,
                )
            items = [constant(item, objects) for item in arguments]
            named = {
                key: _table(item, objects) if key in _TABLES else constant(item, objects)
                for key, item in keywords.items()
            }
            if function in ("c", "list", "dict") and named:
                if items:
                    raise ValueError("name all of its entries, or none")
                return named
            return _BUILDERS[function](*items, **{_ALIASES.get(k, k): v for k, v in named.items()})
    raise Fault(f"A constant is needed here, not {deparse(node)}.", node.position)


def _table(node: Expression, objects: Mapping[str, object]) -> Any:
    """Leave the caller's tables as they are, alone or in lists."""
    match node:
        case Name(name) if name in objects:
            return _unless_labelled(objects[name])
        case Apply("list", arguments, keywords) if not keywords:
            return tuple(_table(item, objects) for item in arguments)
    return constant(node, objects)


def _unless_labelled(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(_unless_labelled, value))
    return value if hasattr(value, "axes") else _plain(value)


def _plain(value: Any) -> Any:
    """Copy a caller's object into the kinds of value that can be saved."""
    if isinstance(value, Mapping):
        return {
            _plain(key): (_unless_labelled if key in _TABLES else _plain)(item)
            for key, item in value.items()
        }
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    if isinstance(value, list | tuple | range):
        return tuple(_plain(item) for item in value)
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "__array__"):
        array = np.array(value)
        return array if array.ndim > 1 and array.dtype != object else _plain(array.tolist())
    return value


def _arithmetic(sign: str, left: Any, right: Any) -> Any:
    if isinstance(left, tuple) and not isinstance(right, tuple):
        return tuple(_arithmetic(sign, item, right) for item in left)
    if isinstance(right, tuple) and not isinstance(left, tuple):
        return tuple(_arithmetic(sign, left, item) for item in right)
    if isinstance(left, tuple):
        if not len(left) == len(right) <= _MOST_PAIRS:
            raise ValueError(f"'{sign}' needs vectors of one length, up to {_MOST_PAIRS:,}")
        return tuple(_arithmetic(sign, *pair) for pair in zip(left, right, strict=True))
    if not (isinstance(left, int | float) and isinstance(right, int | float)):
        raise TypeError(f"'{sign}' needs numbers")
    # In floats, so that a tower of powers overflows at once.
    result = _ARITHMETIC[sign](float(left), float(right))
    whole = isinstance(left, int) and isinstance(right, int) and result.is_integer()
    return int(result) if whole and abs(result) < 1e15 else result


def _bounded(size: float) -> int:
    if not 0 <= size <= MAX_ELEMENTS:
        raise ValueError(f"a vector must have from 0 to {MAX_ELEMENTS:,} elements")
    return int(size)


def _vector(*items: Any) -> tuple[Any, ...]:
    parts = [item if isinstance(item, tuple) else (item,) for item in items]
    _bounded(sum(map(len, parts)))
    return tuple(element for part in parts for element in part)


def _seq(start: Any, to: Any, by: Any = None, length: Any = None) -> tuple[Any, ...]:
    if not all(isinstance(item, int | float) for item in (start, to, by or 0, length or 0)):
        raise TypeError("a range needs numbers")
    if length is not None:
        return tuple(np.linspace(start, to, _bounded(length)).tolist())
    step = (1 if to >= start else -1) if by is None else by
    return tuple(start + step * i for i in range(_bounded((to - start) / step + 1 + 1e-10)))


def _arange(*limits: Any) -> tuple[Any, ...]:
    start, stop, step = (0, *limits, 1) if len(limits) == 1 else (*limits, 1)[:3]
    return tuple(start + step * i for i in range(_bounded(math.ceil((stop - start) / step))))


def _each(function: Callable[[float], float]) -> Callable[[Any], Any]:
    return lambda x: tuple(map(function, x)) if isinstance(x, tuple) else function(x)


def _rep(x: Any, times: int = 1, each: int = 1) -> tuple[Any, ...]:
    items = _vector(x)
    _bounded(len(items) * _bounded(times) * _bounded(each))
    return tuple(item for item in items for _ in range(each)) * times


def _matrix(data: Any, nrow: int = -1, ncol: int = -1, byrow: bool = False) -> Any:
    shape = (nrow, 1 if nrow == ncol == -1 else ncol)
    return np.array(_vector(data), dtype=float).reshape(shape, order="C" if byrow else "F")


_ARITHMETIC: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
}
_ALIASES = {"from": "start", "length.out": "length", "len": "length"}
_BUILDERS: dict[str, Callable[..., Sequence[Any] | float | dict[str, Any]]] = {
    "c": _vector,
    "list": lambda *items: items,
    "dict": dict,
    "seq": _seq,
    "rep": _rep,
    "matrix": _matrix,
    "array": lambda items: _vector(items),
    "linspace": lambda start, stop, num=50: _seq(start, stop, length=num),
    "arange": _arange,
    "log": lambda x, base=math.e: _each(lambda item: math.log(item, base))(x),
    "exp": _each(math.exp),
    "sqrt": _each(math.sqrt),
    "round": lambda x, digits=None: _each(lambda item: round(item, digits or None))(x),
    "floor": _each(math.floor),
    "ceiling": _each(math.ceil),
    "min": lambda *items: min(_vector(*items)),
    "max": lambda *items: max(_vector(*items)),
    "length": lambda items: len(_vector(items)),
}
