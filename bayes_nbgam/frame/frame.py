"""The trained variables of a model, which can be evaluated on any rows."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Data, Vector, as_cells, as_floats
from bayes_nbgam.errors import DataError, UnsupportedError, listing
from bayes_nbgam.formula.syntax import Expression, Name, names_in
from bayes_nbgam.frame.blocks import Block, complete_rows, layout_of
from bayes_nbgam.frame.columns import Column, Storage, from_days, read_like
from bayes_nbgam.frame.evaluate import checked, computing
from bayes_nbgam.frame.factors import Factor
from bayes_nbgam.frame.layout import Layout
from bayes_nbgam.frame.operators import as_number
from bayes_nbgam.frame.tables import Table, column_names, is_dask, select
from bayes_nbgam.smooths import Values

# The labels of the variables that are arguments of `Model`, and not in its formula.
WEIGHTS, OFFSET, CENSORED, ELIMINATE = "(weights)", "(offset)", "(censored)", "(eliminate)"
NUMERIC_EXTRAS = (WEIGHTS, OFFSET, CENSORED)
EXTRAS = (*NUMERIC_EXTRAS, ELIMINATE)


@dataclass(frozen=True)
class Variable:
    """A trained expression. `width` counts the columns of a matrix, and is None for a vector.

    `row` is set for a matrix whose rows are all the same, as those of the lag numbers are.
    """

    expression: Expression
    levels: tuple[str, ...] | None = None
    ordered: bool = False
    width: int | None = None
    row: tuple[float, ...] | None = None


def part_labels(label: str) -> tuple[str, str]:
    """Label the successes and the failures of a response that is a matrix."""
    return f"{label}[1]", f"{label}[2]"


@dataclass(frozen=True)
class NewRows:
    """The values of the complete new rows, and their places among all the new rows.

    `unseen` has the factors that hold new levels, coded with a negative number for each of those.
    """

    values: Values
    layout: Layout
    n_rows: int
    unseen: Values


@dataclass(frozen=True)
class Frame:
    """All that the training rows taught about the variables, and none of the rows.

    Attributes
    ----------
    variables
        The trained variables, by label.
    storage
        How each raw column was read.
    typical
        For each raw column, its median, or its most common value if it makes a factor. For a
        matrix, the median of each of its columns.
    extent
        For each raw column, its least and greatest values, or its distinct values in level order
        if `is_discrete`. Here and in `typical`, dates and durations are in days, which
        `evaluate` accepts.
    repeated
        The raw matrices whose rows are all the same.
    """

    variables: dict[str, Variable]
    storage: dict[str, Storage]
    typical: dict[str, Any]
    extent: dict[str, tuple[Any, ...]]
    repeated: tuple[str, ...] = ()

    def levels(self, label: str) -> tuple[str, ...] | None:
        """Give a factor's levels, or None for a number."""
        return self.variables[label].levels

    def is_ordered(self, label: str) -> bool:
        """Tell whether a variable is an ordered factor."""
        return self.variables[label].ordered

    def is_discrete(self, column: str) -> bool:
        """Tell whether a raw column's `extent` lists its values, and not its range."""
        return self.storage[column].is_factor

    def as_stored(self, column: str, values: Any) -> Any:
        """Turn days back into a raw column's dates or durations. Other values pass through."""
        return from_days(values, self.storage[column].kind)

    def as_rows(self, grid: pd.DataFrame, held: Mapping[str, Any]) -> dict[str, Any]:
        """Make new rows from a grid and held values. One number fills all of a matrix's row."""
        rows: dict[str, Any] = {}
        for name in (*grid.columns, *held):
            if (width := self.storage[name].width) is None:
                rows[name] = grid[name] if name in grid else pd.Series(held[name], grid.index)
                continue
            x = as_floats(grid[name].to_numpy()[:, None] if name in grid else held[name])
            if np.isnan(x).any() or (name in held and x.shape not in ((), (width,))):
                raise DataError(
                    f"'{name}' is a matrix, so `at` needs one number for all its {width} columns, "
                    "or one for each."
                )
            rows[name] = pd.Series(as_cells(np.broadcast_to(x, (len(grid), width))), grid.index)
        return rows

    def columns_of(self, labels: Iterable[str]) -> tuple[str, ...]:
        """Give the raw columns that some variables need."""
        return names_in(*(self.variables[label].expression for label in labels))

    def read(self, new: Data, names: Collection[str]) -> tuple[Table, dict[str, Column]]:
        """Read raw columns of new rows as those of the training rows were read."""
        if is_dask(new):
            raise UnsupportedError("These new rows must be in memory. Call their compute() first.")
        for name in (name for name in names if name in EXTRAS and name not in column_names(new)):
            raise DataError(
                f"The model's {name[1:-1]} was given as an array, so new rows need their "
                f"own. Add it to them as a column '{name}', or fit with a column's name."
            )
        table = select(new, names)
        return table, {k: read_like(k, x, self._storage_of(k)) for k, x in table.columns.items()}

    def evaluate(
        self, new: Data, labels: Iterable[str], *, lenient: Collection[str] = ()
    ) -> NewRows:
        """Evaluate variables on new rows, with the constants and levels of the training rows.

        The rows need only the columns behind `labels`. In a `lenient` factor an unseen level gets
        the code -1, and no error.
        """
        present = column_names(new)
        direct = [label for label in EXTRAS if label in present]
        labels = list(labels)
        names = self.columns_of(label for label in labels if label not in direct)
        direct = [label for label in direct if label in labels]
        table, columns = self.read(new, [*names, *direct])
        block, kept = complete_rows(columns, table.index, None)
        values = {
            label: self.values_of(label, block, label in lenient, label in direct)
            for label in labels
        }
        unseen = {k: x for k, x in values.items() if self.levels(k) and x.min(initial=0) < 0}
        values |= {label: np.maximum(codes, -1) for label, codes in unseen.items()}
        return NewRows(values, layout_of(table, None, kept), len(block.index), unseen)

    def values_of(
        self, label: str, block: Block, lenient: bool = False, direct: bool = False
    ) -> Vector:
        """Evaluate one variable on a block, or read it `direct` from a column of that name."""
        variable = self.variables[label]
        value = checked(label, Name(label) if direct else variable.expression, block)
        if variable.levels is None or not isinstance(value, Factor):
            with computing(label):
                numbers: Vector = as_number(value)
            return numbers
        codes = value.codes_in(variable.levels)
        if codes.min(initial=0) >= 0:
            return codes
        if not lenient:
            unseen = Factor(value.codes[codes < 0], value.levels).present()
            raise DataError(
                f"'{label}' has {listing(unseen)} in {block.describe(codes < 0)}, which the model "
                f"has not seen. Known levels: {listing(variable.levels, 30)}."
            )
        return np.where(codes < 0, -1 - value.codes.astype(np.intp), codes)

    def _storage_of(self, name: str) -> Storage:
        if name in self.storage:
            return self.storage[name]
        levels = self.variables[name].levels
        return Storage("number") if levels is None else Storage("category", levels, levels)
