"""Columns that hold a row of a matrix in each cell, as a column of an R data frame may."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.errors import DataError

_ARRAYS = (np.ndarray, list, tuple)
_PRINTED = re.compile(r"\[\s*(?:(?:[-+\d.e]+|nan|None)[\s,]+)+(?:[-+\d.e]+|nan|None)\s*\]")


def holds_arrays(series: pd.Series) -> bool:
    """Tell from its first value whether a column's cells are arrays."""
    if series.dtype.kind != "O" or isinstance(series.dtype, pd.CategoricalDtype | pd.StringDtype):
        return False
    first = next((cell for cell in series if not _is_missing(cell)), None)
    # Tuples of words have always been the labels of levels.
    is_label = isinstance(first, tuple) and any(isinstance(item, str) for item in first)
    return isinstance(first, _ARRAYS) and not is_label


def read_matrix(name: str, series: pd.Series) -> Matrix:
    """Stack a column's arrays as floats. A missing cell gives a row of NaN."""
    cells = series.to_numpy(dtype=object)
    sizes = np.fromiter(map(_size, cells), dtype=np.intp, count=len(cells))
    filled = sizes >= 0
    first = int(filled.argmax())
    if not sizes[first]:
        raise DataError(
            f"'{name}' has no array of numbers in row {series.index[first]}. Give it one, or None."
        )
    if (odd := filled & (sizes != sizes[first])).any():
        at = int(odd.argmax())
        raise DataError(
            f"'{name}' must hold equally many numbers in every row, but row "
            f"{series.index[first]} has {sizes[first]} and row {series.index[at]} has "
            f"{sizes[at] or 'no array'}. Pad the short ones, and give the padding a weight of "
            "zero through by=."
        )
    rows = _as_numbers(name, cells[filled].tolist())
    if filled.all():
        return rows
    matrix = np.full((len(cells), rows.shape[1]), np.nan)
    matrix[filled] = rows
    return matrix


def require_width(name: str, found: int | None, fitted: int | None) -> None:
    """Refuse new rows that have another number of values in each cell. None is a single one."""
    if found == fitted:
        return
    here, there = ("one value" if n is None else f"{n} values" for n in (found, fitted))
    fix = "Give it as many."
    if found is None:
        fix = (
            f"Give it a matrix of {fitted} columns. For a smooth before it is summed, use "
            "smooth_estimates() or lag_effects()."
        )
    raise DataError(f"'{name}' has {here} in each row, but had {there} in the fitted rows. {fix}")


def check_not_printed(name: str, levels: Sequence[str], n_rows: float) -> None:
    """Refuse text that is what is left of a column of arrays."""
    if not levels or not all(map(_PRINTED.fullmatch, levels[:100])):
        return
    # A few labels with commas may be intervals, such as [0, 5].
    if "," not in levels[0] or len(levels) > max(n_rows / 2, 10):
        raise DataError(
            f"'{name}' holds arrays that were turned into text, such as {levels[0][:30]!r}. A CSV "
            "file cannot hold a matrix: use Parquet, or a column for each and cbind(a, b, c). Make "
            "a Dask frame under dask.config.set({'dataframe.convert-string': False}). If the "
            f"column is a factor, write factor({name})."
        )


def _is_missing(cell: Any) -> bool:
    return cell is None or cell is pd.NA or (isinstance(cell, float) and cell != cell)


def _size(cell: Any) -> int:
    if isinstance(cell, _ARRAYS) and getattr(cell, "ndim", 1) > 0:
        return len(cell)
    return -1 if _is_missing(cell) else 0


def _as_numbers(name: str, rows: list[Any]) -> Matrix:
    try:
        matrix = np.array(rows)
        if matrix.dtype.kind == "O" and not any(isinstance(x, str) for x in matrix.flat):
            matrix = np.where(pd.isna(matrix), np.nan, matrix).astype(float)
        if matrix.ndim == 2 and matrix.dtype.kind in "biuf":
            return matrix.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    raise DataError(
        f"'{name}' has arrays in its cells, so each must be a flat row of numbers. A matrix of "
        "levels or dates is not supported: use numbers, or a separate column for each."
    )
