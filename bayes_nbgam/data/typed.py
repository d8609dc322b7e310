"""Tables from files that store the type of each column, such as Parquet's, Stata's and R's."""

import io
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from bayes_nbgam.arrays import Vector
from bayes_nbgam.data.conversion import as_factor, without_codes
from bayes_nbgam.data.formats import if_damaged, library
from bayes_nbgam.data.labelled import Labels, apply_labels
from bayes_nbgam.data.spacing import tidy, tidy_cells, tidy_factor
from bayes_nbgam.errors import DataError


@dataclass(frozen=True)
class Typed:
    """A table as its file has it, and the value labels of its columns."""

    frame: pd.DataFrame
    labels: Mapping[str, Labels] = field(default_factory=dict)


def read_parquet(source: Path | bytes) -> Typed:
    """Read a Parquet file, or a folder of them."""
    library("pyarrow", "Parquet files", "parquet")
    with if_damaged("It is a Parquet file that is damaged or cut short"):
        place = io.BytesIO(source) if isinstance(source, bytes) else source.absolute()
        frame = pd.read_parquet(place, engine="pyarrow")
    for name in frame:
        # Arrow's dates and decimals arrive as Python objects, which would pass for labels.
        if (kind := infer_dtype(frame[name])) in ("date", "decimal"):
            frame[name] = (
                pd.to_datetime(frame[name]) if kind == "date" else frame[name].astype(float)
            )
    return Typed(frame)


def with_tidy_names(table: Typed) -> Typed:
    """Tidy the names of columns, unless that would make two alike."""
    names = {name: tidy(name) for name in table.frame if isinstance(name, str)}
    if len(set(names.values())) < len(names):
        return table
    labels = {names[name]: labels for name, labels in table.labels.items()}
    return Typed(table.frame.rename(columns=names), labels)


def finish(table: Typed, missing: Collection[str], factors: Collection[str]) -> pd.DataFrame:
    """Apply the value labels and the caller's options, and tidy the text."""
    if len(table.frame) == 0:
        raise DataError("It has no rows of data.")
    frame = table.frame
    if table.labels:
        frame = apply_labels(frame, table.labels, missing, factors)
    for name in frame:
        column = frame[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = tidy_factor(column)
            levels = pd.Series(column.cat.categories)
            levels = without_codes(levels, missing).notna() & ~levels.isin(missing)
            column = column.cat.set_categories(column.cat.categories[levels])
        elif infer_dtype(column) == "string":
            column = _text(column, missing, name in factors)
        elif column.dtype == object and isinstance(next(iter(column.dropna()), None), np.ndarray):
            frame[name] = _matrix(str(name), column, missing, name in factors)
            continue
        column = without_codes(column, missing)
        frame[name] = as_factor(column) if name in factors else column
    return frame


def as_numbers(values: pd.Series) -> pd.Series:
    """Give whole numbers with none missing as integers, and others as floats, as in a CSV file."""
    values = values.astype(float)
    is_whole = ((values == np.floor(values)) & (values.abs() < 2**53)).all()
    return values.astype(np.int64) if is_whole else values


def as_times(values: pd.Series, seconds: float, origin: str | None) -> pd.Series:
    """Turn counts of a unit of so many seconds into dates, or into durations if from no origin."""
    ticks = np.round(values.to_numpy(float) * (seconds * 1e6))
    spans = np.where(np.abs(ticks) < 2**62, ticks, np.nan).astype("timedelta64[us]")
    return pd.Series(spans if origin is None else np.datetime64(origin, "us") + spans, values.index)


def _matrix(name: str, column: pd.Series, missing: Collection[str], is_factor: bool) -> pd.Series:
    """Blank the numbers that stand for missing in a column of arrays."""
    if is_factor:
        raise DataError(f"'{name}' has an array in each row, so it cannot be a factor.")
    codes = (
        pd.to_numeric(pd.Series(list(missing), dtype="str"), errors="coerce").dropna().to_numpy()
    )

    def blanked(row: Vector) -> Vector:
        return np.where(np.isin(row, codes), np.nan, row) if row.dtype.kind in "iuf" else row

    return column.map(blanked, na_action="ignore") if len(codes) else column


def _text(column: pd.Series, missing: Collection[str], is_factor: bool) -> pd.Series:
    tidied = tidy_cells(column)
    strays = column[(tidied != column) & column.notna()]
    tidied = tidied.mask(tidied.isin(missing) | ((tidied == "") & (column != "")))
    # The program that wrote the file kept numbers as text because of a space that it did not know.
    if not is_factor and not all(map(str.isascii, strays)):
        numbers = pd.to_numeric(tidied, errors="coerce")
        if numbers.count() == tidied.count():
            return as_numbers(numbers)
    return tidied
