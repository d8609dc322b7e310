"""From a formula and the user's data to the training rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.errors import DataError, ModelError, suggestion
from bayes_nbgam.formula import Expression, Formula, parse_variable
from bayes_nbgam.formula.syntax import Name, names_in
from bayes_nbgam.formula.variables import as_factor
from bayes_nbgam.frame.blocks import complete_rows, layout_of
from bayes_nbgam.frame.columns import Column, check_text, missing_rows, read_column
from bayes_nbgam.frame.factors import Factor
from bayes_nbgam.frame.frame import EXTRAS
from bayes_nbgam.frame.partitions import prepare_partitions
from bayes_nbgam.frame.rows import MemoryRows, Rows
from bayes_nbgam.frame.subset import chosen_rows, no_rows
from bayes_nbgam.frame.tables import beside, column_names, is_dask, select
from bayes_nbgam.frame.train import factor_uses, train


def prepare_rows(
    formula: Formula,
    data: Any,
    *,
    extras: Mapping[str, Any],
    subset: Any = None,
    missing: str = "drop",
) -> Rows:
    """Choose the training rows, and train and evaluate the formula's variables on them.

    Parameters
    ----------
    formula
        The parsed formula.
    data
        A pandas, Polars or Dask frame, a mapping of arrays, or an xarray table of counts.
    extras
        Any of "weights", "offset", "censored" and "eliminate": a column's name, an expression of
        columns, an array or None. Their labels are their names in parentheses.
    subset
        A logical column's name, a mask, or positions from 0.
    missing
        Whether to "drop" the rows with a missing value in a used column, or to "raise".

    Examples
    --------
    >>> from bayes_nbgam.formula import parse_formula
    >>> data = {"y": [3, 0, 5], "g": ["b", "a", None]}
    >>> rows = prepare_rows(parse_formula("y ~ g", ["y", "g"], nonlinear=()), data, extras={})
    >>> rows.n_dropped, rows.levels("g"), rows.values["g"]
    (1, ('a', 'b'), array([1, 0]))
    """
    if missing not in ("drop", "raise"):
        raise ModelError(f"missing cannot be {missing!r}. {suggestion(missing, ('drop', 'raise'))}")
    trees, arrays = _with_extras(formula, extras, column_names(data))
    if is_dask(data):
        return prepare_partitions(trees, data, arrays, subset, missing == "raise")
    names = list(dict.fromkeys(name for tree in trees.values() for name in names_in(tree)))
    wanted = [name for name in names if name not in arrays]
    table = select(data, [*wanted, subset] if isinstance(subset, str) else wanted)
    series = table.columns | {name: beside(name[1:-1], x, table) for name, x in arrays.items()}
    converted, plain = factor_uses(trees.values())
    columns, storage = {}, {}
    for name in names:
        column, storage[name] = read_column(name, series[name], as_factor=name not in plain)
        if isinstance(column, Factor) and column.storage == "text" and name not in converted:
            check_text(name, column.levels, column.counts(), series[name].set_axis(table.index))
        columns[name] = column
    chosen = chosen_rows(subset, table)
    block, kept = complete_rows(columns, table.index, chosen, refuse=missing == "raise")
    if not len(block.index):
        n_chosen = len(table.index if chosen is None else chosen)
        gaps = {name: _n_missing(column, chosen) for name, column in columns.items()}
        raise no_rows(len(table.index), n_chosen, gaps)
    frame = train(trees, storage, lambda function: [function(block)])
    values = {label: frame.values_of(label, block) for label in trees}
    return MemoryRows(frame, values, layout_of(table, chosen, kept), block.columns)


def _with_extras(
    formula: Formula, extras: Mapping[str, Any], columns: list[str]
) -> tuple[dict[str, Expression], dict[str, Any]]:
    """Give the expressions of all variables, and the extras that came as arrays."""
    trees, arrays = dict(formula.variables), {}
    for key, given in extras.items():
        label = f"({key})"
        if label not in EXTRAS:
            raise ModelError(f"Unknown '{key}'. {suggestion(key, [x[1:-1] for x in EXTRAS])}")
        if given is None:
            continue
        if label in trees:
            raise DataError(f"The name '{label}' is kept for {key}=. Rename that column.")
        if isinstance(given, str):
            try:
                tree = parse_variable(given, columns)
            except ModelError as error:
                raise DataError(f"{key}='{given}' cannot be used. {error}") from None
        else:
            tree, arrays[label] = Name(label), given
        trees[label] = as_factor(tree) if key == "eliminate" else tree
    return trees, arrays


def _n_missing(column: Column, chosen: Vector | None) -> int:
    mask = missing_rows(column)
    return 0 if mask is None else int(np.sum(mask if chosen is None else mask[chosen]))
