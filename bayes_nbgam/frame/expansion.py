"""Recast a categorical response as counts, so that a Poisson model stands for a multinomial one."""

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Data
from bayes_nbgam.errors import DataError, suggestion
from bayes_nbgam.frame.columns import read_column
from bayes_nbgam.frame.factors import Factor
from bayes_nbgam.frame.tables import column_names, is_dask, select


def expand_categorical(
    data: Data,
    column: str,
    *,
    count: str = "count",
    id: str = "id",
    ordered: bool = False,
    group: bool = True,
) -> pd.DataFrame:
    """Give each case a row for every category, as gnm's expandCategorical does.

    Fit the result with ``family="poisson", eliminate="id"``.

    Parameters
    ----------
    data
        A table in memory, with a row for each case.
    column
        The categorical response. It may not have missing values.
    count, id
        The names of the new columns: how often the category was seen, and a factor of the cases.
    ordered
        Make the response an ordered factor.
    group
        Merge the cases that agree in all the other columns, and sort them by those columns.

    Examples
    --------
    >>> import bayes_nbgam as bn
    >>> cases = {"dose": [1, 2, 1], "pain": ["less", "more", "less"]}
    >>> bn.expand_categorical(cases, "pain")["count"].tolist()
    [2, 0, 0, 1]
    """
    if is_dask(data):
        raise DataError("expand_categorical() needs data in memory. Call their compute() first.")
    names = column_names(data)
    if column not in names:
        raise DataError(f"There is no column '{column}'. {suggestion(column, names)}")
    if count == id or {count, id} & {*names}:
        raise DataError(f"'{count}' and '{id}' must be new names. Pass others as `count` and `id`.")
    table = pd.DataFrame({k: x.array for k, x in select(data, names).columns.items()})
    factor, storage = read_column(column, table[column], as_factor=True)
    assert isinstance(factor, Factor)
    if missing := int((factor.codes < 0).sum()):
        raise DataError(f"'{column}' is missing in {missing} of {len(table)} rows. Drop them.")
    others, size = [name for name in names if name != column], len(factor.levels)
    cases = np.zeros(len(table), dtype=int) if group else np.arange(len(table))
    if group and others:
        cases = table.groupby(others, dropna=False, observed=True).ngroup().to_numpy()
    first = np.unique(cases, return_index=True)[1]
    result = table.iloc[np.repeat(first, size)].reset_index(drop=True)
    codes, labels = np.tile(np.arange(size), len(first)), [str(i + 1) for i in range(len(first))]
    result[column] = pd.Categorical.from_codes(codes, pd.Index(storage.stored), ordered=ordered)
    result[id] = pd.Categorical.from_codes(np.repeat(np.arange(len(first)), size), pd.Index(labels))
    result[count] = np.bincount(cases * size + factor.codes, minlength=len(result))
    return result
