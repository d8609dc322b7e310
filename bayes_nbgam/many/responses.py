"""Read a table of responses into one sparse matrix, and line it up with the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_nbgam.arrays import Data, Vector
from bayes_nbgam.design import row_slices
from bayes_nbgam.errors import DataError, UnsupportedError, listing
from bayes_nbgam.frame import column_names, is_dask
from bayes_nbgam.frame.tables import comes_from, select

# A dense table is converted this many cells at a time.
_CELLS = 4_000_000


@dataclass(frozen=True)
class Responses:
    """A row of `matrix` for each response. NaN is missing, and infinity is what is no number."""

    matrix: sparse.csr_array
    names: pd.Index

    def values_of(self, i: int) -> Vector:
        """Give one response."""
        return self.matrix[i : i + 1].toarray()[0].astype(float)


def _numbers(column: pd.Series) -> Any:
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "Mmc":
        return np.full(len(column), np.inf)
    numbers = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(numbers) & column.notna().to_numpy(), np.inf, numbers)


def _of_frame(frame: pd.DataFrame) -> sparse.csr_array:
    parts = []
    for at in row_slices(frame.shape[1], max(1, _CELLS // len(frame))):
        part = frame.iloc[:, at]
        is_plain = all(isinstance(x, np.dtype) and x.kind in "biuf" for x in part.dtypes)
        cells = part.to_numpy(float).T if is_plain else [_numbers(x) for _, x in part.items()]
        parts.append(sparse.csr_array(np.asarray(cells)))
    return sparse.vstack(parts, format="csr")


def _of_matrix(matrix: Any) -> sparse.csr_array:
    """Transpose a matrix that may be sparse, or on disk."""
    if hasattr(matrix, "to_memory"):
        matrix = matrix.to_memory()
    if np.dtype(matrix.dtype).kind not in "biuf":
        return _of_frame(pd.DataFrame(np.asarray(matrix)))
    if sparse.issparse(matrix):
        return sparse.csr_array(matrix.T, copy=matrix.format == "csc")
    parts = []
    for at in row_slices(matrix.shape[0], max(1, _CELLS // matrix.shape[1])):
        part = matrix[at].compute() if hasattr(matrix, "compute") else matrix[at]
        if not sparse.issparse(part):
            part = np.ma.filled(np.ma.asarray(part, dtype=float), np.nan)
        parts.append(sparse.csr_array(part))
    return sparse.csr_array(sparse.vstack(parts, format="csr").T)


def _read(given: Any) -> tuple[Responses, pd.Index | None]:
    """Also give the labels of the rows, if they have any."""
    if is_dask(given):
        raise UnsupportedError("The responses must be in memory. Call their compute() first.")
    if isinstance(given, dict) or comes_from(given, "polars"):
        table = select(given, column_names(given))
        given = pd.DataFrame({name: x.array for name, x in table.columns.items()}, table.index)
    elif comes_from(given, "xarray") and getattr(given, "ndim", 0) == 2:
        given = given.to_pandas()
    is_annotated = comes_from(given, "anndata")
    matrix = given.X if is_annotated else given
    shape: tuple[int, ...] = getattr(matrix, "shape", ())
    if len(shape) != 2 or not all(shape):
        raise DataError(
            "`responses` must have a row for each row of the data and a column for each response, "
            "as a frame, an array, a sparse matrix or an AnnData, or else be a list of columns. It "
            f"is a {type(matrix).__name__}{f' of shape {shape}' * bool(shape)}."
        )
    if isinstance(given, pd.DataFrame):
        return Responses(_of_frame(given), given.columns.to_flat_index()), given.index
    if is_annotated:
        return Responses(_of_matrix(matrix), given.var_names), given.obs_names
    return Responses(_of_matrix(matrix), pd.RangeIndex(shape[1])), None


def _only_counts_rows(index: pd.Index) -> bool:
    # AnnData numbers unnamed rows as text.
    counted = pd.RangeIndex(len(index))
    return index.equals(counted) or index.equals(counted.astype(str))


def _aligned(
    found: Responses, own: pd.Index | None, index: pd.Index, is_labelled: bool
) -> Responses:
    n_responses, n_rows = found.matrix.shape
    if own is not None and is_labelled and not own.equals(index):
        is_found = own.is_unique and (places := own.get_indexer(index)).min() >= 0
        # Bare numbers may be labels, or only what reset_index() left.
        is_numbered = _only_counts_rows(index) or (_only_counts_rows(own) and n_rows == len(index))
        if is_found and not is_numbered:
            return Responses(found.matrix[:, places], found.names)
        if n_rows == len(index) and (is_found or not is_numbered):
            raise DataError(
                "The rows of the responses and of the data have different labels, or numbers in "
                "another order. Give both the same index, or the responses as an array to match "
                "the rows by position."
            )
    if n_rows != len(index):
        raise DataError(
            f"The responses have {n_rows:,} rows, but the data have {len(index):,}."
            + " Transpose them, so that each response is a column." * (n_responses == len(index))
        )
    return found


def read_responses(data: Data, given: Any) -> tuple[Data, pd.Index, Responses]:
    """Give the data without any responses among their columns, their index, and the responses."""
    if is_dask(data) or comes_from(data, "xarray"):
        raise UnsupportedError(
            "fit_many() needs the data as rows in memory. Use a Dask frame's compute(), or an "
            "xarray table's to_dataframe(). With a Dask client, the responses are shared out."
        )
    data = getattr(data, "obs") if comes_from(data, "anndata") else data  # noqa: B009
    names = column_names(data)
    if isinstance(given, list | tuple | pd.Index) and all(isinstance(x, str | int) for x in given):
        if not len(given) or len(taken := {*map(str, given)}) < len(given):
            raise DataError("`responses` must name at least one column, and each only once.")
        table, names = select(data, map(str, given)), [x for x in names if x not in taken]
        given = pd.DataFrame({name: table.columns[str(name)].array for name in given}, table.index)
        if isinstance(data, pd.DataFrame):
            data = data.loc[:, ~data.columns.get_level_values(0).astype(str).isin(taken)]
    table = select(data, [] if isinstance(data, pd.DataFrame) else names)
    if not isinstance(data, pd.DataFrame):
        data = {name: x.set_axis(table.index) for name, x in table.columns.items()}
    found, own = _read(given)
    if not found.names.is_unique:
        repeated = found.names[found.names.duplicated()].unique()
        raise DataError(
            f"Several responses are named {listing(repeated, 4)}. Rename them, as an AnnData's "
            "var_names_make_unique() does."
        )
    return data, table.index, _aligned(found, own, table.index, table.has_labels)
