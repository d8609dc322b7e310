"""Line up the rows that a model uses with the user's data, which may have other columns."""

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import PerRow, Vector
from bayes_nbgam.errors import DataError, UnsupportedError
from bayes_nbgam.frame.columns import to_pandas
from bayes_nbgam.frame.subset import chosen_rows
from bayes_nbgam.frame.tables import Table, beside, select
from bayes_nbgam.specification import DataSource, Specification


def _table(spec: Specification, source: DataSource, given: PerRow | None) -> tuple[Table, Vector]:
    layout, subset = spec.rows.layout, source.options.subset
    names = [x for x in (given, subset, *spec.design.frame.storage) if isinstance(x, str)]
    table = select(source.data, [x for x in dict.fromkeys(names) if not x.startswith("(")])
    at = np.arange(len(table.index))
    if not layout.is_table and (chosen := chosen_rows(subset, table)) is not None:
        at = chosen
    if layout.positions is not None:
        at = at[layout.positions[layout.positions < len(at)]]
    if not (layout.is_table or table.index.take(at).equals(spec.rows.index)):
        raise DataError(
            f"The data have changed since the model was made. Make it again, or give the "
            f"{spec.rows.n_rows} values of any other column that is needed."
        )
    return table, at


def used_positions(spec: Specification, source: DataSource) -> Vector:
    """Give the place in the data of each row that the model uses."""
    return _table(spec, source, None)[1]


def column_beside(spec: Specification, option: str, given: PerRow) -> pd.Series:
    """Give a column, or values given beside the data, for the rows that the model uses."""
    rows, source, n = spec.rows, spec.source, spec.rows.n_rows
    if isinstance(given, str) and given in (raw := rows.raw):
        return pd.Series(to_pandas(raw[given], rows.frame.storage[given]), rows.index, name=given)
    if not isinstance(given, str) and np.ndim(given) != 1:
        raise DataError(f"`{option}` must be a column's name or {n} values, not {given!r:.60}.")
    is_labelled = isinstance(given, pd.Series) and source is not None
    if np.shape(given) == (n,) and not (is_labelled and not given.index.equals(rows.index)):  # type: ignore[union-attr]
        return pd.Series(given)
    if source is None:
        raise UnsupportedError(
            f"A loaded model has only the columns that it used. Give `{option}` as {n} values."
        )
    table, at = _table(spec, source, given)
    column = table.columns[given] if isinstance(given, str) else beside(option, given, table)
    return column.iloc[at]
