"""The kinds of array and table that the package passes around."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

if TYPE_CHECKING:
    import dask.dataframe as dd
    import polars as pl
    import xarray as xr

type Vector = NDArray[Any]
type Matrix = NDArray[Any]
type Columns = Matrix | csr_array

type Broadcast = NDArray[Any] | float
"""A value for each row, or one for them all."""

type Data = (
    pd.DataFrame
    | Mapping[str, ArrayLike]
    | pl.DataFrame
    | pl.LazyFrame
    | dd.DataFrame
    | xr.DataArray
)
"""The user's rows, in any form that a model takes."""

type PerRow = str | ArrayLike
"""A value for each of the user's rows: a column's name, or the values themselves."""

type Choice = str | ArrayLike
"""Some coefficients: a pattern, or their names, positions or mask."""


def dense(columns: Columns) -> Matrix:
    """Give columns as an ordinary array."""
    return np.asarray(columns.toarray() if isinstance(columns, csr_array) else columns)


def scale_rows(columns: Columns, factors: Vector) -> Columns:
    """Multiply each row by a number, keeping a sparse array's pattern."""
    if isinstance(columns, csr_array):
        data = columns.data * np.repeat(factors, np.diff(columns.indptr))
        return csr_array((data, columns.indices, columns.indptr), columns.shape)
    return columns * factors[:, None]


def as_cells(matrix: Matrix) -> Vector:
    """Give a view of each row, as the objects of a pandas column."""
    return np.fromiter(matrix, dtype=object, count=len(matrix))


def as_floats(given: object) -> Vector:
    """Read a user's numbers. Anything else comes back as one NaN, for the caller to refuse."""
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def times(matrix: Matrix, vector: Matrix) -> Matrix:
    """Multiply a matrix by a vector, or each of a stack of them by its own."""
    return (matrix @ vector[..., None])[..., 0]
