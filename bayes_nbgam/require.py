"""Check a user's argument, and give it back or say what is wrong with it."""

from collections.abc import Collection, Iterable, Mapping
from numbers import Integral, Real

import numpy as np

from bayes_nbgam.errors import DataError, ModelError, suggestion


def one_of(name: str, value: object, valid: tuple[str, ...]) -> str:
    """Check a choice."""
    if not isinstance(value, str) or value not in valid:
        raise ModelError(f"{name} cannot be {value!r}. {suggestion(value, valid)}")
    return value


def columns(name: str, given: Iterable[str], valid: Collection[str]) -> None:
    """Check names of columns."""
    for item in (item for item in given if item not in valid):
        raise DataError(f"{name} names '{item}', which is not a column. {suggestion(item, valid)}")


def whole(name: str, value: object, least: int) -> int:
    """Check a whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of {least} or more, not {value!r}.")
    return int(value)


def between(name: str, value: object, low: float, high: float = np.inf) -> float:
    """Check a number that lies strictly between two others."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        where = f"between {low:g} and {high:g}" if np.isfinite(high) else f"above {low:g}"
        raise ModelError(f"{name} must be a number {where}, not {value!r}.")
    return float(value)


def generator(seed: int | np.random.Generator | None) -> np.random.Generator:
    """Check a seed."""
    if not isinstance(seed, np.random.Generator | None):
        whole("seed", seed, 0)
    return np.random.default_rng(seed)


def level(value: object) -> float:
    """Check the probability of an interval."""
    return between("level", value, 0, 1)


def mapping[T](name: str, value: Mapping[str, T] | None) -> Mapping[str, T]:
    """Check a dict that may be left out."""
    if not isinstance(value, Mapping | None):
        raise ModelError(f"`{name}` must be a dict, not {type(value).__name__}.")
    return value or {}
