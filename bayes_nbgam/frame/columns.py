"""Read one column of the user's data as numbers or as a factor."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Vector, as_cells
from bayes_nbgam.data.cells import case_twins, stray_words
from bayes_nbgam.data.spacing import merged_levels, respelt, tidy
from bayes_nbgam.errors import DataError, DataWarning, listing, warn
from bayes_nbgam.frame.factors import (
    LOGICAL,
    Factor,
    as_float,
    factorise,
    level_text,
    sorted_levels,
)
from bayes_nbgam.frame.matrices import (
    check_not_printed,
    holds_arrays,
    read_matrix,
    require_width,
)

type Column = Vector | Factor

_OBJECT_KINDS = {
    **dict.fromkeys(("integer", "floating", "mixed-integer-float", "decimal", "empty"), "number"),
    **dict.fromkeys(("date", "datetime", "datetime64"), "date"),
    **dict.fromkeys(("timedelta", "timedelta64"), "duration"),
    "boolean": "logical",
}
_DTYPE_KINDS = {**dict.fromkeys("iuf", "number"), "b": "logical", "M": "date", "m": "duration"}
_MEASURES = ("number", "date", "duration")
_MOST_CELLS_JUDGED = 100_000


@dataclass(frozen=True)
class Storage:
    """How a training column was read, so that new rows are read in the same way.

    `kind` is "number", "date" or "duration", or for a factor "logical", "text" or "category".
    `stored` holds the value behind each level, as the user's column has it. `width` counts the
    columns of a matrix of numbers.
    """

    kind: str
    levels: tuple[str, ...] = ()
    stored: tuple[Any, ...] = ()
    ordered: bool = False
    width: int | None = None

    @property
    def is_factor(self) -> bool:
        """Whether the column has levels."""
        return self.kind not in _MEASURES


def read_column(name: str, series: pd.Series, *, as_factor: bool) -> tuple[Column, Storage]:
    """Read a training column. Numbers may be a view of the user's memory."""
    if holds_arrays(series) and not (as_factor and isinstance(series.dropna().iloc[0], tuple)):
        if (matrix := read_matrix(name, series)).shape[1] == 1:
            return read_column(name, pd.Series(matrix[:, 0]), as_factor=as_factor)
        if as_factor:
            raise DataError(
                f"'{name}' is a matrix of {matrix.shape[1]} columns, so it cannot be a factor. "
                "Use a single column there."
            )
        return matrix, Storage("number", width=matrix.shape[1])
    kind = _kind(name, series)
    if kind in _MEASURES and not as_factor:
        return _measure(series, kind), Storage(kind)
    factor, stored = _factor(name, series, kind)
    spelt = factor.levels
    factor = _respelt(factor, (), is_declared=kind == "category")
    if kind == "text" and not as_factor and _were_numbers(spelt, factor.levels, stored):
        return factor.spread([float(level) for level in factor.levels], np.nan), Storage("number")
    values = tuple(_primitive(stored.get(level), level) for level in factor.levels)
    return factor, Storage(factor.storage, factor.levels, values, factor.ordered)


def read_like(name: str, series: pd.Series, storage: Storage) -> Column:
    """Read a column as its training column was read."""
    if not storage.is_factor and holds_arrays(series):
        matrix = read_matrix(name, series)
        require_width(name, matrix.shape[1] if matrix.shape[1] > 1 else None, storage.width)
        return matrix if storage.width else matrix[:, 0]
    if storage.width:
        if series.notna().any():
            require_width(name, None, storage.width)
        return np.full((len(series), storage.width), np.nan)
    kind = _kind(name, series)
    if storage.is_factor:
        if storage.kind == "logical" and kind == "number" and series.dropna().isin((0, 1)).all():
            series, kind = series.astype("Float64").astype("boolean"), "logical"
        factor = _respelt(_factor(name, series, kind)[0], storage.levels).onto(storage.levels)
        if storage.kind == "logical" and factor.n_unseen:
            raise DataError(f"'{name}' must be True or False, not {listing(factor.levels[2:])}.")
        return replace(factor, ordered=storage.ordered, storage=storage.kind)
    if kind in (storage.kind, "number") or kind == "logical":
        return _measure(series, kind)
    try:
        if kind in _MEASURES:
            raise ValueError(f"it holds a {kind}")
        cells = series.astype(object).map(_tidy_cell)
        return _measure(pd.to_numeric(cells) if storage.kind == "number" else cells, storage.kind)
    except (ValueError, TypeError) as error:
        reason = str(error).splitlines()[0].rstrip(".:")
        raise DataError(
            f"'{name}' must hold a {storage.kind}, as it did in the fitted rows: {reason}."
        ) from None


def missing_rows(column: Column) -> Vector | None:
    """Mark the missing rows, or give None if there are none."""
    if isinstance(column, Factor):
        return column.codes < 0 if column.codes.min(initial=0) < 0 else None
    if not np.isnan(column.min(initial=0.0)):
        return None
    return np.isnan(column) if column.ndim == 1 else np.isnan(column).any(axis=1)


def take(column: Column, positions: Vector | None) -> Column:
    """Give the rows at some positions, or all, in read-only memory that the user cannot reach."""
    if isinstance(column, Factor):
        codes = column.codes if positions is None else column.codes[positions]
        codes.flags.writeable = False
        return replace(column, codes=codes)
    numbers = column.copy() if positions is None else column[positions]
    numbers.flags.writeable = False
    return numbers


def to_pandas(column: Column, storage: Storage) -> Any:
    """Give a column back in a type that reads as the same column."""
    if not isinstance(column, Factor):
        return as_cells(column) if storage.width else from_days(column, storage.kind)
    if storage.kind == "logical":
        return column.codes == 1
    stored = dict(zip(storage.levels, storage.stored, strict=True))
    categories = [stored.get(level, level) for level in column.levels]
    return pd.Categorical.from_codes(column.codes, pd.Index(categories), ordered=storage.ordered)


def from_days(numbers: Any, kind: str) -> Any:
    """Turn days back into dates or durations, and leave other numbers alone."""
    if kind not in ("date", "duration"):
        return numbers
    ticks = np.round(np.asarray(numbers, dtype=float) * 86_400e6)
    return ticks.astype("datetime64[us]" if kind == "date" else "timedelta64[us]")


def check_text(
    name: str, levels: tuple[str, ...], counts: Vector, cells: pd.Series | None = None
) -> None:
    """Refuse a text column that was meant to hold numbers."""
    check_not_printed(name, levels, counts.sum())
    n_numbers = sum(as_float(level) is not None for level in levels)
    if n_numbers in (0, len(levels)):
        return
    repeats = np.ceil(counts * min(1.0, _MOST_CELLS_JUDGED / max(counts.sum(), 1))).astype(int)
    words = stray_words(pd.Series(np.repeat(np.array(levels, dtype=object), repeats)))
    if words:
        rows: Any = [] if cells is None else cells.index[cells.map(_tidy_cell).isin(words)]
        where = f" (first in row {rows[0]})" if len(rows) else ""
        raise DataError(
            f"'{name}' holds numbers, but also {listing(words)}{where}. Correct those cells or "
            f"make them missing. If the column is a factor, write factor({name})."
        )


def check_spelling(name: str, levels: list[str]) -> None:
    """Warn of levels that look like two spellings of one."""
    if twins := case_twins(levels):
        groups = "; ".join(listing(group) for group in twins[:5])
        warn(
            f"'{name}' has levels that differ only in case or typography: {groups}. "
            "They count as different levels. Recode them if they are the same.",
            DataWarning,
        )


def _kind(name: str, series: pd.Series) -> str:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "category"
    if dtype.kind == "c":
        raise DataError(f"'{name}' holds complex numbers. Use its real and imaginary parts.")
    if dtype.kind in _DTYPE_KINDS:
        return _DTYPE_KINDS[dtype.kind]
    if isinstance(dtype, pd.PeriodDtype):
        return "date"
    inferred = pd.api.types.infer_dtype(series, skipna=True)
    if inferred.startswith("mixed") or inferred == "integer-na":
        inferred = pd.api.types.infer_dtype(series.dropna())
    return _OBJECT_KINDS.get(inferred, "text")


def _measure(series: pd.Series, kind: str) -> Vector:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if kind == "date":
        moments = pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy()
        days: Vector = (moments - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    elif kind == "duration":
        days = pd.to_timedelta(series).to_numpy() / np.timedelta64(1, "D")
    elif isinstance(series.dtype, np.dtype) and series.dtype.kind != "O":
        days = np.asarray(series.to_numpy(), dtype=np.float64)
    else:
        days = series.to_numpy(dtype=np.float64, na_value=np.nan)
    return days


def _factor(name: str, series: pd.Series, kind: str) -> tuple[Factor, dict[str, Any]]:
    if kind == "logical":
        codes = np.nan_to_num(_measure(series, kind), nan=-1).astype(np.intp)
        return Factor(codes, LOGICAL, storage=kind), {"False": False, "True": True}
    if kind == "category":
        array = series.array
        categories = array.categories.tolist()
        texts = tuple(map(level_text, categories))
        stored = dict(zip(texts, categories, strict=True))
        codes = Factor(array.codes.astype(np.intp), texts).codes_in(tuple(stored))
        return Factor(codes, tuple(stored), bool(array.ordered)), stored
    try:
        factor, stored = factorise(series)
    except (TypeError, NotImplementedError):
        raise DataError(f"'{name}' must hold one number, date or word in each row.") from None
    return replace(factor, storage="text" if kind == "text" else "category"), stored


def _respelt(factor: Factor, known: tuple[str, ...], is_declared: bool = True) -> Factor:
    """Merge levels that differ only in spacing. A cell of spaces alone is missing."""
    texts = respelt(factor.levels, known)
    if texts == factor.levels:
        return factor
    levels = merged_levels(factor.levels, texts)
    levels = levels if is_declared else sorted_levels(levels)
    return replace(factor, codes=replace(factor, levels=texts).codes_in(levels), levels=levels)


def _were_numbers(spelt: tuple[str, ...], levels: tuple[str, ...], stored: dict[str, Any]) -> bool:
    """Tell whether only stray spaces made a reader keep a column of numbers as text."""
    strays = set(spelt) - set(levels)
    if not strays or any(as_float(level) is None for level in levels):
        return False
    # Readers pass over plain spaces around a number, so strings with those were meant as text.
    return any(not (text.isascii() and text.strip()) for text in strays) or any(
        not isinstance(value, str) for value in stored.values()
    )


def _tidy_cell(cell: object) -> object:
    return tidy(cell) if isinstance(cell, str) else cell


def _primitive(value: Any, level: str) -> Any:
    if isinstance(value, np.floating):
        return float(level)
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, bool | int | float) else level


def count_missing(column: Column, chosen: Vector | None) -> int:
    """Count the missing values among the chosen rows, or among all."""
    mask = missing_rows(column)
    return 0 if mask is None else int(np.sum(mask if chosen is None else mask[chosen]))
