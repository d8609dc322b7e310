"""What a transform of formulae has learnt, as values that a file can hold."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline, PPoly

from bayes_nbgam.formula import registered
from bayes_nbgam.saved import saved_as


@saved_as("packed value")
@dataclass(frozen=True)
class Packed:
    """An object as the values that make it. Its `kind` selects from a fixed list."""

    kind: str
    parts: tuple[Any, ...]


def pack(value: Any) -> Any:
    """Copy a value into the kinds that can be saved. Any other object is kept as it is."""
    match value:
        case dict():
            return {key: pack(item) for key, item in value.items()}
        case list():
            return list(map(pack, value))
        case tuple() if type(value) is tuple:
            return tuple(map(pack, value))
        case np.ndarray():
            return value.copy()
        case set() | frozenset():
            return Packed("set", tuple(sorted(value, key=str)))
        case pd.Index():
            return Packed("index", (value.to_numpy(), tuple(value.names)))
        case pd.Series():
            return Packed("series", (value.to_numpy(), pack(value.index)))
        case pd.DataFrame():
            return Packed("table", (value.to_numpy(), pack(value.index), pack(value.columns)))
        case PPoly() if value.axis == 0:
            return Packed("pieces", (value.c, value.x, value.extrapolate))
        case BSpline() if value.axis == 0:
            return Packed("b-spline", (value.t, value.c, value.k, value.extrapolate))
    for name, source in registered.transforms().items():
        if source is type(value):
            return Packed("transform", (name, state_of(value)))
    return value


def state_of(instance: Any) -> dict[str, Any]:
    """Pack a transform's attributes."""
    # formulae's splines keep their training columns in this one, for a method that we never call.
    return pack({key: x for key, x in vars(instance).items() if key != "_random_state"})


def restored(source: Any, state: dict[str, Any]) -> Any:
    """Make a transform that has learnt a state. Calling it cannot change that state."""
    instance = source()
    vars(instance).update(unpack(state))
    return instance


def unpack(value: Any) -> Any:
    """Undo `pack`."""
    match value:
        case dict():
            return {key: unpack(item) for key, item in value.items()}
        case list():
            return list(map(unpack, value))
        case tuple() if type(value) is tuple:
            return tuple(map(unpack, value))
        case np.ndarray():
            return value.copy()
        case Packed("transform", (name, state)):
            return restored(registered.transforms()[name], state)
        case Packed(kind, parts):
            return _MAKERS[kind](*map(unpack, parts))
    return value


_MAKERS: dict[str, Any] = {
    "set": lambda *items: set(items),
    "index": lambda values, names: pd.Index(list(values)).set_names(names),
    "series": pd.Series,
    "table": pd.DataFrame,
    "pieces": PPoly,
    "b-spline": BSpline,
}
