"""Add to a table the matrices of earlier values that a distributed-lag model needs."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam import require
from bayes_nbgam.arrays import Data, Matrix, Vector, as_cells, as_floats
from bayes_nbgam.errors import DataError, ModelError, UnsupportedError, listing
from bayes_nbgam.frame.columns import check_text, read_column
from bayes_nbgam.frame.factors import Factor
from bayes_nbgam.frame.matrices import holds_arrays, read_matrix
from bayes_nbgam.frame.operators import as_number, is_categorical
from bayes_nbgam.frame.tables import Table, column_names, is_dask, select
from bayes_nbgam.frame.times import as_time, reading_of
from bayes_nbgam.smooths import steps
from bayes_nbgam.smooths.spec import Clock

_MOST_CELLS = 500_000_000


def add_lags(
    data: Data,
    columns: str | Sequence[str],
    lags: int | Sequence[int],
    *,
    time: str | None = None,
    group: str | Sequence[str] | None = None,
    step: float | timedelta | None = None,
    name: str = "lag",
) -> Any:
    """Add a matrix of each column's earlier values, and the matching matrix of lag numbers.

    A value from before the start of its series, or from a gap in it, is missing, so a model drops
    that row. No value crosses from one group to another.

    Parameters
    ----------
    data
        A pandas or Polars frame, or a dict of arrays. It is not changed.
    columns
        The name of a column of numbers, or a list of them.
    lags
        The longest lag, for all from 0 to that one; or a list of lags. A negative one looks ahead.
    time
        A column of numbers or dates. The rows may then be in any order, and have gaps. By default
        it is a pandas index of dates; with none, the rows of a group count as consecutive steps.
    group
        The column, or a list of the columns, that separates the series.
    step
        The length of one lag, in the units of `time`; for dates, in days or as a timedelta. By
        default it is the shortest gap in a series, in calendar months if the dates are monthly.
    name
        The name of the lag numbers, and the suffix of the other new columns.

    Returns
    -------
    pandas.DataFrame, polars.DataFrame or dict
        The same rows in the same order, with ``x_lag`` for each column ``x``, and ``lag``.

    Examples
    --------
    >>> days = {"day": [2, 1, 3, 5], "heat": [20, 10, 30, 50]}
    >>> add_lags(days, "heat", 1, time="day")["heat_lag"]
    array([[20., 10.],
           [10., nan],
           [30., 20.],
           [50., nan]])
    """
    if is_dask(data):
        raise UnsupportedError(
            "Lags would cross the partitions of a Dask frame. Add them in memory, a group at a "
            "time if need be, and write Parquet files for Dask to read."
        )
    wanted, groups = _names("columns", columns), [] if group is None else _names("group", group)
    if not isinstance(name, str) or not name or not isinstance(time, str | None):
        raise ModelError("`time` and `name` must each be the name of a column.")
    table, clock = _table(data, [*wanted, *groups], time)
    numbers = _lag_numbers(lags, len(table.index))
    sources = _sources(_series(table, groups), clock, step, numbers, table.index)
    # Position -1, which stands for no row, picks the NaN.
    new = {f"{x}_{name}": np.append(_exposure(x, table), np.nan)[sources] for x in wanted}
    new[name] = np.broadcast_to(numbers.astype(float), sources.shape)
    _check_free(data, new, name)
    if isinstance(data, pd.DataFrame):
        return data.assign(**{key: as_cells(matrix) for key, matrix in new.items()})
    if isinstance(data, Mapping):
        return {**data, **new}
    import polars as pl

    return data.with_columns(pl.Series(key, np.array(x)) for key, x in new.items())


def _names(option: str, given: object) -> list[str]:
    names = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
    if not names or not all(isinstance(name, str) for name in names):
        raise ModelError(f"`{option}` must be a column's name or a list, not {given!r:.40}.")
    return list(dict.fromkeys(map(str, names)))


def _lag_numbers(lags: object, n_rows: int) -> Vector:
    given = as_floats(lags)
    count = require.whole("The longest lag", lags, 1) + 1 if given.ndim == 0 else given.size
    if count * max(n_rows, 1) > _MOST_CELLS:
        raise ModelError(f"{count:,} lags of {n_rows:,} rows are too many to hold. Take fewer.")
    if given.ndim == 0:
        return np.arange(count)
    is_whole = (np.abs(given) < 2**31).all() and (given % 1 == 0).all()
    if given.ndim > 1 or not is_whole or not 2 <= len(np.unique(given)) == count:
        raise ModelError(f"`lags` must list two or more distinct whole numbers, not {lags!r:.60}.")
    return given.astype(np.int64)


def _table(data: Data, names: list[str], time: str | None) -> tuple[Table, pd.Series | None]:
    """Pick out the columns and the times, any of which may be levels of a pandas index."""
    names = names if time is None else [*names, time]
    if isinstance(data, pd.DataFrame):
        levels = [x for x in names if x in data.index.names and x not in data]
        data = data.assign(**{x: data.index.get_level_values(x) for x in levels})
    table = select(data, names)
    if table.axes:
        raise UnsupportedError("A table of counts has no lags. Give its to_dataframe().")
    if time is not None:
        return table, table.columns[time].rename(time)
    each = map(table.index.get_level_values, range(table.index.nlevels))
    dates = [x for x in each if isinstance(x, pd.DatetimeIndex | pd.PeriodIndex)]
    return table, pd.Series(dates[0], name=dates[0].name or "the index") if dates else None


def _exposure(name: str, table: Table) -> Vector:
    column, storage = read_column(name, table.columns[name], as_factor=False)
    if isinstance(column, Factor) and storage.kind == "text":
        check_text(name, column.levels, column.counts(), table.columns[name])
    if is_categorical(column) or storage.width or storage.kind not in ("number", "logical"):
        raise DataError(f"'{name}' must hold one number in each row to be lagged. Convert it.")
    return np.asarray(as_number(column))


def _series(table: Table, groups: list[str]) -> Vector:
    """Give each row the number of its series, or -1 if a group is missing."""
    codes, known = np.zeros(len(table.index), dtype=np.int64), np.ones(len(table.index), dtype=bool)
    for name in groups:
        factor, _ = read_column(name, table.columns[name], as_factor=True)
        assert isinstance(factor, Factor)
        known &= factor.codes >= 0
        codes = pd.factorize(codes * len(factor.levels) + factor.codes)[0]
    return np.where(known, codes, -1)


def _times(clock: pd.Series) -> tuple[Vector, bool]:
    """Give times as numbers, NaN where missing, and tell whether they are days since 1970."""
    name = str(clock.name)
    column, storage = read_column(name, clock, as_factor=False)
    if not isinstance(column, Factor):
        if storage.width or np.isinf(column).any():
            raise DataError(f"'{name}' must hold one finite time in each row.")
        return column, storage.kind == "date"
    try:
        reading = reading_of(name, column, False)
    except DataError:
        reading = {"reading": "order"}
    if reading["reading"] == "order" and not column.ordered:
        raise DataError(
            f"'{name}' is the time, but holds words with no order: {listing(column.levels, 5)}. "
            "Give numbers, dates or an ordered category."
        )
    each = as_time([Factor(np.arange(len(column.levels)), column.levels)], reading)
    return column.spread(each, np.nan), reading["reading"] == "date"


def _gaps(
    times: Vector, within: Vector, is_date: bool, step: float | timedelta | None
) -> tuple[Vector, float]:
    """Give the gaps between sorted times, and the step, in one unit. Only some lie `within`."""
    gaps = np.diff(times)
    if is_date and isinstance(step, timedelta | np.timedelta64):
        step = pd.Timedelta(step) / pd.Timedelta(days=1)
    if step is not None:
        return gaps, require.between("step", step, 0)
    if not within.any():
        return gaps, 1.0
    if is_date and gaps[within].min() > 27 and steps.are_monthly(times):
        gaps, is_date = np.diff(steps.months(times)), False
    return gaps, steps.shortest_step(gaps[within], Clock(is_date))


def _sources(
    series: Vector,
    clock: pd.Series | None,
    step: float | timedelta | None,
    lags: Vector,
    index: pd.Index,
) -> Matrix:
    """Give the position of the row at each lag from each row, or -1 where there is none."""
    if clock is None and step is not None:
        raise ModelError("`step` is a length of time, so it needs `time` too.")
    times, is_date = (np.arange(len(series)), False) if clock is None else _times(clock)
    known = np.flatnonzero((series >= 0) & ~np.isnan(times))
    order = known[np.lexsort((times[known], series[known]))]
    within, moves = np.diff(series[order]) == 0, np.ones(max(len(order) - 1, 0))
    if clock is not None:

        def pair(marked: Vector) -> str:
            first, second = index.take(order[marked.argmax() :][:2])
            return f"rows {first} and {second}"

        if (tied := within & (np.diff(times[order]) == 0)).any():
            raise DataError(
                f"'{clock.name}' has the same time in {pair(tied)}, so a lag could be either. "
                "Name what separates the series in `group`, or keep one row for each time."
            )
        gaps, length = _gaps(times[order], within, is_date, step)
        moves = np.round(gaps / length)
        if (odd := within & (steps.off_step(gaps, length) | (moves == 0))).any():
            raise DataError(
                f"'{clock.name}' moves by {gaps[odd][0]:g} between {pair(odd)}, which is no whole "
                f"number of steps of {length:g}. Give a `step` that divides every gap."
            )
    # All series share one axis, on which no lag can span the space between two of them.
    beyond = np.abs(lags).max() + 1
    ticks = np.append(0, np.where(within, np.minimum(moves, beyond), beyond).astype(int).cumsum())
    sources = np.full((len(series), len(lags)), -1)
    for j, lag in enumerate(lags if len(order) else ()):
        at = np.minimum(np.searchsorted(ticks, ticks - lag), len(order) - 1)
        sources[order, j] = np.where(ticks[at] == ticks - lag, order[at], -1)
    return sources


def _check_free(data: Data, new: Mapping[str, Matrix], name: str) -> None:
    """Refuse to overwrite anything but the matrices of the same lags."""
    taken = [key for key in new if key in column_names(data)]
    for key, series in select(data, taken).columns.items() if taken else ():
        row = read_matrix(key, series.dropna().iloc[:1]) if holds_arrays(series) else None
        if row is None or (key == name and not np.array_equal(row, new[name][:1])):
            raise DataError(
                f"The data already have a column '{key}'{' of other lags' * (row is not None)}. "
                "Drop it, or give these lags another `name`."
            )
