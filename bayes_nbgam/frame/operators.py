"""Arithmetic, comparisons and logic on columns and constants, with R's meanings."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam.data.spacing import respelt
from bayes_nbgam.errors import listing
from bayes_nbgam.frame.factors import LOGICAL, Factor, level_text, logical

_ARITHMETIC = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_COMPARISONS = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    **dict.fromkeys(("&", "&&"), np.logical_and),
    **dict.fromkeys(("|", "||"), np.logical_or),
}


def as_number(value: Any) -> Any:
    """Give a float or an array of floats. A logical counts as 0 or 1, and NA as NaN."""
    if isinstance(value, Factor):
        if value.storage == "logical":
            return value.spread([0.0, 1.0], np.nan)
        raise TypeError(
            f"it needs numbers, but got a factor with levels {listing(value.levels, 5)}. "
            "Convert the column, or use as.numeric()"
        )
    if isinstance(value, np.ndarray):
        return value
    if value is None or isinstance(value, int | float):
        return np.float64(np.nan if value is None else value)
    raise TypeError(f"it needs a number or a column, not {value!r:.40}")


def is_categorical(value: Any) -> bool:
    """Tell whether a value is a factor that has no meaning as a number."""
    return isinstance(value, Factor) and value.storage != "logical"


def unary(operator: str, operand: Any) -> Any:
    """Apply `-`, `+` or `!`."""
    if operator == "!":
        return binary("==", as_number(operand), 0)
    return -as_number(operand) if operator == "-" else as_number(operand)


def binary(operator: str, left: Any, right: Any) -> Any:
    """Apply an infix operator."""
    if operator == "%in%":
        return _member(left, right)
    if operator in _ARITHMETIC:
        return _ARITHMETIC[operator](*conformed(as_number(left), as_number(right)))
    if operator[0] not in "&|" and (is_categorical(left) or is_categorical(right)):
        left, right = _level_numbers(operator, left, right)
    left, right = conformed(_comparable(left), _comparable(right))
    truth = _COMPARISONS[operator](left, right)
    if np.ndim(truth) == 0:
        return bool(truth)
    unknown = np.isnan(left) | np.isnan(right)
    if np.ndim(truth) > 1:
        return np.where(unknown, np.nan, truth)
    return Factor(np.where(unknown, -1, truth), LOGICAL, storage="logical")


def conformed(*operands: Any) -> tuple[Any, ...]:
    """Let a column meet each column of a matrix."""
    if all(np.ndim(x) < 2 for x in operands):
        return operands
    return tuple(x[:, None] if np.ndim(x) == 1 else x for x in operands)


def _comparable(value: Any) -> Any:
    if not isinstance(value, str):
        return as_number(value)
    if len(value) >= 8 and value[:4].isdigit():
        return np.float64(pd.Timestamp(value).timestamp() / 86_400)
    raise TypeError(f"numbers cannot be compared with '{value}'. A date is written '2020-03-01'")


def _level_numbers(operator: str, left: Any, right: Any) -> tuple[Any, Any]:
    """Number both sides' levels on one scale."""
    sides = (left, right)
    if any(isinstance(side, np.ndarray | tuple | dict) for side in sides):
        raise TypeError("a factor can be compared only with one level, or with another factor")
    factor = left if is_categorical(left) else right
    texts = [side.levels if isinstance(side, Factor) else (level_text(side),) for side in sides]
    texts = [respelt(names, factor.levels) for names in texts]
    scale = {text: n for n, text in enumerate(dict.fromkeys(factor.levels + texts[0] + texts[1]))}
    if operator not in ("==", "!="):
        if not factor.ordered:
            raise TypeError(f"'{operator}' needs numbers or an ordered factor")
        if strangers := list(scale)[len(factor.known) :]:
            raise ValueError(
                f"{listing(strangers)} is not among the levels {listing(factor.known)}"
            )
    first, second = (
        side.spread([scale[text] for text in names], np.nan)
        if isinstance(side, Factor)
        else scale[names[0]]
        for side, names in zip(sides, texts, strict=True)
    )
    return first, second


def _member(value: Any, members: Any) -> Factor:
    if isinstance(members, np.ndarray | Factor) or not isinstance(value, np.ndarray | Factor):
        raise TypeError(
            "%in% needs a column on its left, and constants such as c(1, 2) on its right"
        )
    members = members if isinstance(members, tuple) else (members,)
    if is_categorical(value) and isinstance(value, Factor):
        wanted = set(respelt(map(level_text, members), value.levels))
        return logical(value.spread([level in wanted for level in value.levels], False))
    if np.ndim(numbers := as_number(value)) > 1:
        raise TypeError("a matrix cannot be compared")
    return logical(np.isin(numbers, [_comparable(member) for member in members]))
