"""Turn the `subset` option into positions, and explain an empty choice."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from bayes_nbgam.arrays import Vector
from bayes_nbgam.errors import DataError
from bayes_nbgam.frame.columns import read_column
from bayes_nbgam.frame.factors import Factor
from bayes_nbgam.frame.tables import Table, as_series, beside

type Subset = str | slice | ArrayLike

_FORMS = "subset must be a logical column's name, a mask, or positions from 0"


def chosen_rows(subset: Subset | None, table: Table) -> Vector | None:
    """Give the positions of the chosen rows, or None for all. A missing flag counts as False."""
    if subset is None:
        return None
    n_rows, is_column = len(table.index), isinstance(subset, str)
    if isinstance(subset, slice):
        return np.arange(n_rows)[subset]
    if isinstance(subset, str):
        series = table.columns[subset]
    elif table.axes and np.ndim(subset) > 1:
        series = beside("subset", subset, table)
    else:
        series = as_series("subset", subset)
    flags, storage = read_column("subset", series, as_factor=False)
    if isinstance(flags, Factor) and storage.kind == "logical":
        if not is_column:
            beside("subset", subset, table)
        return np.flatnonzero(flags.codes == 1)
    if isinstance(flags, Factor) or storage.kind != "number" or storage.width:
        raise DataError(f"{_FORMS}, not values of type {series.dtype}.")
    if is_column:
        if not np.isin(flags[~np.isnan(flags)], (0, 1)).all():
            raise DataError(f"{_FORMS}, but '{subset}' holds numbers other than 0 and 1.")
        return np.flatnonzero(flags == 1)
    wrong = (flags != np.floor(flags)) | (flags < 0) | (flags >= n_rows)
    if wrong.any():
        raise DataError(f"{_FORMS} to {n_rows - 1}, but it holds {flags[wrong][0]:g}.")
    if len(flags) == n_rows > 2 and flags.max() <= 1:
        raise DataError("subset has a 0 or a 1 for each row. For a mask, use its astype(bool).")
    positions = flags.astype(np.intp)
    if table.axes and len(np.unique(positions)) < len(positions):
        raise DataError("subset cannot repeat a cell of a table.")
    return positions


def no_rows(n_given: int, n_chosen: int, n_missing: Mapping[str, int]) -> DataError:
    """Say why no row is left to fit."""
    if not n_given:
        return DataError("The data have no rows.")
    if not n_chosen:
        return DataError(f"No rows are left: subset chooses none of the {n_given:,}.")
    gaps = ", ".join(f"'{name}' in {count:,}" for name, count in n_missing.items() if count)
    return DataError(f"No rows are left: all {n_chosen:,} have a missing value ({gaps}).")
