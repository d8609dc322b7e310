"""The times of a serial effect as numbers, whether they come as numbers, dates or levels."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Vector
from bayes_nbgam.errors import DataError, listing
from bayes_nbgam.formula.syntax import Expression, Name, Transform
from bayes_nbgam.frame.columns import Storage
from bayes_nbgam.frame.factors import Factor, as_float
from bayes_nbgam.frame.operators import as_number
from bayes_nbgam.smooths.spec import Clock

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?")
_NUMBERED = re.compile(r"(\D*)\d+(?:\.\d+)?(\D*)")


def _days(level: str) -> float | None:
    if not _ISO_DATE.fullmatch(level):
        return None
    moment = pd.to_datetime(level, format="ISO8601", errors="coerce", utc=True)
    return None if pd.isna(moment) else float(moment.timestamp() / 86_400)


def _numbers(levels: Sequence[str], options: Mapping[str, Any]) -> Vector:
    """Give the time that each level spells, or NaN."""
    if options["reading"] == "date":
        return np.array([_days(level) for level in levels], dtype=float)
    before, after = options["around"]
    inner = (
        x.removeprefix(before).removesuffix(after)
        if x.startswith(before) and x.endswith(after)
        else ""
        for x in levels
    )
    return np.array([as_float(text) for text in inner], dtype=float)


def reading_of(name: str, value: Any, by_order: bool) -> dict[str, Any]:
    """Choose how to read a time: the options of `as_time`."""
    if not isinstance(value, Factor):
        return {"reading": "measure"}
    levels = value.known
    readings: list[dict[str, Any]] = [
        {"reading": "number", "around": ("", "")},
        {"reading": "date"},
    ]
    if numbered := _NUMBERED.fullmatch(levels[-1]):
        # A dash after a word, as in visit-2, is no minus sign.
        before = re.sub(r"^\(-$", "(", numbered[1])
        readings.append({"reading": "number", "around": (before, numbered[2])})
    for reading in () if by_order else readings:
        numbers = _numbers(levels, reading)
        if np.isfinite(numbers).all():
            # Levels such as the months 11, 12, 1, 2 were put in that order on purpose.
            if (np.diff(numbers) >= 0).all() or list(levels) == sorted(levels):
                return reading
            break
    if value.storage == "text":
        raise DataError(
            f"'{name}' is the time of a serial effect, but holds words with no order: "
            f"{listing(levels, 5)}. Give numbers or dates, or list the steps in order, as in "
            f"factor({name}, levels=c(...))."
        )
    return {"reading": "order", "levels": levels}


def as_time(arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
    """Give times as numbers: dates in days, and levels that only have an order from 1."""
    x = arguments[0]
    if options["reading"] == "measure":
        return as_number(x)
    if options["reading"] == "order":
        if unknown := [level for level in x.present() if level not in options["levels"]]:
            raise ValueError(
                f"{listing(unknown)} has no place among the steps {listing(options['levels'])}. "
                "To forecast, declare the later levels before fitting, or use numbers or dates"
            )
        return x.codes_in(options["levels"]) + 1.0
    times = x.spread(_numbers(x.levels, options), np.nan)
    if np.isnan(times).any():
        odd = Factor(x.codes[np.isnan(times)], x.levels).present()
        raise ValueError(f"{listing(odd)} is not written like the fitted times")
    return times


def clock_of(time: Expression, storage: Mapping[str, Storage]) -> Clock:
    """Tell what the numbers of a trained time stand for."""
    assert isinstance(time, Transform)
    (inner,), options = time.arguments, time.options
    is_stored_date = isinstance(inner, Name) and storage[inner.name].kind == "date"
    return Clock(is_stored_date or options["reading"] == "date", options.get("levels", ()))
