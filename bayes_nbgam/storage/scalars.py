"""Single values that JSON lacks, such as the dates that can be a factor's levels."""

import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Scalar(NamedTuple):
    """A type, and how to turn it into a tuple of simpler values and back."""

    kind: Any
    parts: Callable[[Any], tuple[Any, ...]]
    whole: Callable[..., Any]


def _timestamp_parts(value: Any) -> tuple[Any, ...]:
    stamp = pd.Timestamp(value)
    return stamp.to_datetime64(), None if stamp.tz is None else str(stamp.tz)


def _timestamp(instant: np.datetime64, zone: str | None) -> Any:
    stamp = pd.Timestamp(instant)
    return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zone)


def _iso(value: Any) -> tuple[str]:
    return (value.isoformat(),)


# The first match is taken, so a subclass comes before its base.
SCALARS = {
    "na": Scalar(type(pd.NA), lambda _: (), lambda: pd.NA),
    "nat": Scalar(type(pd.NaT), lambda _: (), lambda: pd.NaT),
    "timestamp": Scalar(dt.datetime, _timestamp_parts, _timestamp),
    "date": Scalar(dt.date, _iso, dt.date.fromisoformat),
    "time": Scalar(dt.time, _iso, dt.time.fromisoformat),
    "duration": Scalar(dt.timedelta, lambda x: (pd.Timedelta(x).to_timedelta64(),), pd.Timedelta),
    "period": Scalar(
        pd.Period,
        lambda x: (x.ordinal, x.freqstr),
        lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    ),
    "interval": Scalar(pd.Interval, lambda x: (x.left, x.right, x.closed), pd.Interval),
    "decimal": Scalar(Decimal, lambda x: (str(x),), Decimal),
    "bytes": Scalar(bytes, lambda x: (x.hex(),), bytes.fromhex),
}
