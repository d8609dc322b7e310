"""The regular steps of a series, and the names of its times."""

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.smooths.spec import Clock

# A share of a step that covers a change of the clocks, and months written as 1969.083.
SLACK = 0.05
_DAY = 86_400e6


def moments(days: Vector) -> Vector:
    """Turn days since 1970 into dates."""
    return np.round(days * _DAY).astype("datetime64[us]")


def months(days: Vector) -> Vector:
    """Count the calendar months since 1970."""
    return moments(days).astype("datetime64[M]").astype(float)


def are_monthly(days: Vector) -> bool:
    """Tell whether dates are on one day of their months, or on the last where that is earlier."""
    dates = moments(days).astype("datetime64[D]")
    month = dates.astype("datetime64[M]")
    day = (dates - month).astype(int)
    is_last = (dates + np.timedelta64(1, "D")).astype("datetime64[M]") > month
    return bool(((day == day.max()) | is_last).all()) and len(np.unique(month)) > 1


def off_step(gaps: Vector, step: float) -> Vector:
    """Mark the gaps that are no whole number of steps."""
    return np.asarray(np.abs(gaps / step - np.round(gaps / step)) > SLACK)


def shortest_step(gaps: Vector, clock: Clock) -> float:
    """Give the length of the shortest gaps, averaged since they may have been rounded."""
    step = float(gaps[gaps <= (1 + 2 * SLACK) * gaps.min()].mean())
    is_whole_days = clock.is_date and round(step) > 0 and abs(step - round(step)) < SLACK
    return float(round(step)) if is_whole_days else step


def time_names(times: Vector, clock: Clock) -> Vector:
    """Write times as the data have them."""
    if clock.levels:
        return np.array(clock.levels)[times.astype(int) - 1]
    if clock.is_date:
        unit = "D" if (times % 1 == 0).all() else "s"
        names = np.datetime_as_string(moments(times + 1e-9), unit)  # type: ignore[call-overload]
        is_distinct = len(np.unique(names)) == len(np.unique(times))
        return np.asarray(names if is_distinct else np.datetime_as_string(moments(times)))
    return np.array([f"{time:.15g}" for time in times])
