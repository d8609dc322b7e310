"""See pandas, Polars, xarray and plain mappings alike, as named Series on one index."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import as_cells
from bayes_nbgam.data.spacing import respelt
from bayes_nbgam.errors import DataError, listing, suggestion

if TYPE_CHECKING:
    import dask.dataframe as dd
    import xarray as xr


COUNTS = "Freq"


@dataclass(frozen=True)
class Table:
    """The columns that were asked for. `axes` are the dimensions of a contingency table."""

    columns: dict[str, pd.Series]
    index: pd.Index
    axes: tuple[pd.Index, ...] = ()
    has_labels: bool = False


def is_dask(data: object) -> TypeGuard[dd.DataFrame]:
    """Tell whether data are a Dask frame, without importing Dask."""
    return comes_from(data, "dask") and hasattr(data, "npartitions") and hasattr(data, "columns")


def column_names(data: Any) -> list[str]:
    """Give the names that a formula may use. Those of a table are its dimensions and `Freq`."""
    if isinstance(data, pd.DataFrame) or is_dask(data):
        if is_dask(data) and data.columns.nlevels > 1:
            raise DataError(
                "A Dask frame cannot have several levels of columns. Give each column one name, "
                "and hold a matrix as an array in each cell, read from Parquet."
            )
        # In a MultiIndex, the columns under one top label make one matrix.
        keys = data.columns.unique(0) if data.columns.nlevels > 1 else data.columns
        return [str(name) for name in keys.tolist()]
    if comes_from(data, "polars") and hasattr(data, "collect_schema"):
        return list(data.collect_schema().names())
    if comes_from(data, "xarray"):
        if hasattr(data, "data_vars"):
            raise DataError(
                "Give one DataArray of counts, or the Dataset's to_dataframe(). If some of its "
                "variables are matrices with a row for each response, give dict(dataset)."
            )
        if COUNTS in data.dims or not data.dims:
            raise DataError(f"A table needs dimensions, and none of them may be named '{COUNTS}'.")
        return [*map(str, data.dims), COUNTS]
    if isinstance(data, Mapping):
        return [str(name) for name in data]
    hint = " Read a file with read_table()." if isinstance(data, str) else ""
    raise DataError(
        "The data must be a pandas, Polars or Dask frame, a dict of arrays or an xarray table, "
        f"not {type(data).__name__}.{hint}"
    )


def as_named_in(formula: object, data: Any) -> Any:
    """Flatten a MultiIndex of columns if the formula names one of them by its whole tuple."""
    if not (isinstance(data, pd.DataFrame) or is_dask(data)) or data.columns.nlevels == 1:
        return data
    whole, texts = list(map(str, data.columns)), np.ravel(np.array(formula, dtype=object))
    if any(name in str(text) for name in whole for text in texts):
        data = data.copy()
        data.columns = pd.Index(whole)
    return data


def select(data: Any, names: Iterable[str]) -> Table:
    """Pick columns out of data in memory, without copying where the library allows."""
    present, names = column_names(data), list(dict.fromkeys(names))
    # Files are read with tidy names, and a model may have been fitted to a frame without.
    spelt = dict(zip(names, respelt(names, present), strict=True))
    table = _select(data, list(dict.fromkeys(spelt.values())), present)
    return replace(table, columns={name: table.columns[spelt[name]] for name in names})


def _select(data: Any, names: list[str], present: list[str]) -> Table:
    if isinstance(data, pd.DataFrame) and data.columns.nlevels > 1:
        return _from_levels(data, names, present)
    check_names(names, present)
    if isinstance(data, pd.DataFrame):
        keys = dict(zip(present, data.columns.tolist(), strict=True))
        return Table({name: data[keys[name]] for name in names}, data.index, has_labels=True)
    if isinstance(data, Mapping):
        return _from_mapping({str(key): value for key, value in data.items()}, names)
    if comes_from(data, "xarray"):
        return _from_xarray(data, names)
    if hasattr(data, "collect"):
        data = data.select(names or present[:1]).collect()
    return Table({name: as_column(name, data[name]) for name in names}, pd.RangeIndex(len(data)))


def check_names(names: Iterable[str], present: list[str]) -> None:
    """Refuse a column that is absent, or is there twice."""
    distinct = set(present)
    for name in names:
        if name not in distinct:
            raise DataError(f"The data have no column '{name}'. {suggestion(name, present)}")
        if len(distinct) < len(present) and present.count(name) > 1:
            raise DataError(f"The data have more than one column '{name}'. Rename the others.")


def as_column(name: str, values: Any) -> pd.Series:
    """See a column of the data as a Series, with a matrix as a row in each cell."""
    index = values.index if isinstance(values, pd.DataFrame) else None
    if comes_from(values, "polars") and type(getattr(values, "dtype", None)).__name__ == "Array":
        values = values.to_numpy()
    shape: tuple[int, ...] = getattr(values, "shape", ())
    if len(shape) != 2 or shape[1] < 2 or comes_from(values, "dask"):
        return as_series(name, values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    if np.ndim(matrix := np.asarray(values)) != 2:
        raise DataError(f"'{name}' is a {type(values).__name__}. Give it as a NumPy array.")
    return pd.Series(as_cells(matrix), index)


def as_series(name: str, values: Any) -> pd.Series:
    """See any one-dimensional array as a Series."""
    if isinstance(values, pd.Series):
        return values
    if comes_from(values, "dask"):
        raise DataError(f"'{name}' is a Dask collection, but the data are in memory. Compute it.")
    if comes_from(values, "polars") and hasattr(values, "dtype"):
        array = values.to_numpy()
        if type(values.dtype).__name__ == "Enum":
            array = pd.Categorical(array, categories=values.dtype.categories.to_list())
        return as_series(name, array)
    if comes_from(values, "xarray") or isinstance(values, pd.DataFrame):
        values = values.to_numpy()
    if isinstance(values, np.ndarray) and values.ndim != 1:
        if values.shape[1:] != (1,):
            raise DataError(f"'{name}' must have one value per row, not shape {values.shape}.")
        values = np.ravel(values)
    if not hasattr(values, "__len__") or isinstance(values, str | set | frozenset):
        raise DataError(f"'{name}' must have one value per row, not {values!r:.40}.")
    return pd.Series(values, copy=False)


def beside(name: str, values: Any, table: Table) -> pd.Series:
    """Line up an array that was given beside the data with the data's rows."""
    if table.axes and np.ndim(values) > 1:
        dims = [axis.name for axis in table.axes]
        shape = tuple(map(len, table.axes))
        if set(map(str, getattr(values, "dims", ()))) == set(dims):
            labelled = {axis.name: axis for axis in table.axes if axis.name in values.coords}
            values = values.transpose(*dims).reindex(labelled)
        if np.shape(values) != shape:
            raise DataError(f"'{name}' has shape {np.shape(values)}, but the table has {shape}.")
        values = np.ravel(np.asarray(values))
    series = as_series(name, values)
    if len(series) != len(table.index):
        raise DataError(
            f"'{name}' has {len(series):,} values, but the data have {len(table.index):,} rows."
        )
    if series is values and table.has_labels and not series.index.equals(table.index):
        raise DataError(
            f"'{name}' is a Series whose index differs from the data's. Use its to_numpy() to "
            "match rows by position, or its reindex(data.index) to match them by label."
        )
    return series


def comes_from(value: Any, library: str) -> bool:
    """Tell whether a value's type is a library's, without importing that."""
    return any(kind.__module__.partition(".")[0] == library for kind in type(value).__mro__)


def _has_index(value: Any) -> bool:
    return isinstance(value, pd.Series) or (isinstance(value, pd.DataFrame) and value.shape[1] > 1)


def _from_levels(data: pd.DataFrame, names: list[str], present: list[str]) -> Table:
    """Pick from a MultiIndex of columns, by a top label or by one column's whole tuple."""
    whole = np.array(list(map(str, data.columns)))
    check_names([name for name in names if name not in whole], present)
    top, columns = np.array([str(key[0]) for key in data.columns]), {}
    for name in names:
        part = data.loc[:, (top == name) | (whole == name)]
        columns[name] = part.iloc[:, 0] if part.shape[1] == 1 else as_column(name, part)
    return Table(columns, data.index, has_labels=True)


def _from_mapping(data: dict[str, Any], names: list[str]) -> Table:
    def is_array(value: Any) -> bool:
        return pd.api.types.is_list_like(value) and not isinstance(value, set)

    sized = [name for name in names if is_array(data[name])]
    sized = sized or [name for name in data if is_array(data[name])][:1]
    arrays = {name: as_column(name, data[name]) for name in sized}
    if len({len(series) for series in arrays.values()}) > 1:
        lengths = ", ".join(f"'{name}' has {len(series):,}" for name, series in arrays.items())
        hint = (
            " A matrix needs a row for each response: transpose it, or repeat a row with np.tile()."
        ) * any(np.ndim(data[name]) == 2 for name in sized if hasattr(data[name], "ndim"))
        raise DataError(f"The columns differ in length: {lengths}.{hint}")
    labelled = [name for name in sized if _has_index(data[name])]
    index = arrays[(labelled or sized)[0]].index if sized else pd.RangeIndex(1)
    if not all(arrays[name].index.equals(index) for name in labelled):
        raise DataError(f"{listing(labelled)} have different indexes. Put them in one DataFrame.")
    columns = {
        name: arrays[name] if name in arrays else pd.Series([data[name]] * len(index))
        for name in names
    }
    return Table(columns, index, has_labels=bool(labelled))


def _from_xarray(data: xr.DataArray, names: list[str]) -> Table:
    axes = tuple(pd.Index(data[dim].to_index(), name=str(dim)) for dim in data.dims)
    columns = {COUNTS: pd.Series(np.ravel(data.to_numpy()), copy=False)}
    for axis, codes in zip(axes, np.indices(data.shape), strict=True):
        if not axis.is_unique or axis.hasnans:
            raise DataError(f"The dimension '{axis.name}' has repeated or missing labels.")
        columns[axis.name] = pd.Series(pd.Categorical.from_codes(codes.ravel(), axis.tolist()))
    return Table({name: columns[name] for name in names}, pd.MultiIndex.from_product(axes), axes)
