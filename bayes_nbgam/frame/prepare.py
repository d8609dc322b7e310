"""From a formula and the user's data to the training rows."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from bayes_nbgam import require
from bayes_nbgam.arrays import Data, PerRow
from bayes_nbgam.errors import DataError, ModelError, UnsupportedError
from bayes_nbgam.formula import Expression, Formula, parse_variable
from bayes_nbgam.formula.syntax import Name, names_in
from bayes_nbgam.formula.variables import as_factor
from bayes_nbgam.frame.blocks import complete_rows, layout_of
from bayes_nbgam.frame.columns import check_text, count_missing, read_column
from bayes_nbgam.frame.factors import Factor
from bayes_nbgam.frame.frame import CENSORED, ELIMINATE, OFFSET, WEIGHTS
from bayes_nbgam.frame.partitions import prepare_partitions
from bayes_nbgam.frame.rows import MemoryRows, Rows
from bayes_nbgam.frame.subset import Subset, chosen_rows, no_rows
from bayes_nbgam.frame.tables import beside, column_names, is_dask, select
from bayes_nbgam.frame.train import factor_uses, train


@dataclass(frozen=True, kw_only=True)
class RowOptions:
    """The arguments of `Model` that choose rows, or give each row a value."""

    weights: PerRow | None = None
    offset: PerRow | None = None
    censored: PerRow | None = None
    eliminate: PerRow | None = None
    subset: Subset | None = None
    missing: str = "drop"

    @property
    def extras(self) -> dict[str, PerRow]:
        """The variables that were given beside the formula, by their labels."""
        given = {
            WEIGHTS: self.weights,
            OFFSET: self.offset,
            CENSORED: self.censored,
            ELIMINATE: self.eliminate,
        }
        return {label: value for label, value in given.items() if value is not None}


def prepare_rows(formula: Formula, data: Data, options: RowOptions) -> Rows:
    """Choose the training rows, and train and evaluate the formula's variables on them.

    >>> from bayes_nbgam.formula import parse_formula
    >>> data = {"y": [3, 0, 5], "g": ["b", "a", None]}
    >>> rows = prepare_rows(parse_formula("y ~ g", ["y", "g"], nonlinear=()), data, RowOptions())
    >>> rows.n_dropped, rows.levels("g"), rows.values["g"]
    (1, ('a', 'b'), array([1, 0]))
    """
    refuse = require.one_of("missing", options.missing, ("drop", "raise")) == "raise"
    subset, (trees, arrays) = options.subset, _with_extras(formula, options, column_names(data))
    if is_dask(data):
        if arrays or not isinstance(subset, str | None):
            raise UnsupportedError(
                f"With a Dask frame, {next(iter(arrays), 'subset').strip('()')} must be a column's "
                "name, not an array. Add it to the frame with assign(), and pass that name."
            )
        return prepare_partitions(formula, trees, data, subset, refuse)
    names = list(names_in(*trees.values()))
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
    block, kept = complete_rows(columns, table.index, chosen, refuse=refuse)
    if not len(block.index):
        n_chosen = len(table.index if chosen is None else chosen)
        gaps = {name: count_missing(column, chosen) for name, column in columns.items()}
        raise no_rows(len(table.index), n_chosen, gaps)
    frame = train(trees, storage, lambda function: [function(block)], formula)
    values = {label: frame.values_of(label, block) for label in frame.variables}
    return MemoryRows(frame, values, layout_of(table, chosen, kept), block.columns)


def _with_extras(
    formula: Formula, options: RowOptions, columns: list[str]
) -> tuple[dict[str, Expression], dict[str, ArrayLike]]:
    """Give the expressions of all variables, and the extras that came as arrays."""
    trees, arrays = dict(formula.variables), dict[str, ArrayLike]()
    for label, given in options.extras.items():
        key = label.strip("()")
        if label in trees:
            raise DataError(f"The name '{label}' is kept for {key}=. Rename that column.")
        if isinstance(given, str):
            try:
                tree = parse_variable(given, columns)
            except ModelError as error:
                raise DataError(f"{key}='{given}' cannot be used. {error}") from None
        else:
            tree, arrays[label] = Name(label), given
        trees[label] = as_factor(tree) if label == ELIMINATE else tree
    return trees, arrays
