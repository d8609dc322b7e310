"""A column of text, held so that a repeated cell is examined once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Vector
from bayes_nbgam.data import numerals
from bayes_nbgam.data.cells import mostly, rules_out
from bayes_nbgam.data.grid import first_row

_SAMPLE_ROWS = 1000


@dataclass(frozen=True)
class Column:
    """Some or all of a column's cells, and the rows that hold each."""

    name: str
    cells: pd.Series
    """The cells, indexed by their codes. They are distinct, unless few would repeat anyway."""
    codes: pd.Series
    """The code of each row's cell, indexed by row number."""

    @cached_property
    def unsigned(self) -> tuple[pd.Series, str]:
        """The cells in ASCII, without the percent or currency sign of all, and that sign."""
        return numerals.without_sign(numerals.plain_forms(self.cells))

    @cached_property
    def is_number(self) -> Vector:
        """Which cells are numbers under either decimal mark, as `matching` finds them."""
        return self.matching(numerals.is_number)

    def matching(self, test: Callable[[pd.Series], Vector]) -> Vector:
        """Mark the cells that pass a test, or none if too many fail for the rest to matter."""
        cells, n_rows = self.unsigned[0], len(self.codes)
        first = cells.iloc[: n_rows // 5 + 1]
        if n_rows > _SAMPLE_ROWS and rules_out(first, n_rows) and not test(first).any():
            return np.zeros(len(cells), bool)
        return test(cells)

    def mostly(self, fits: Vector) -> bool:
        """Judge whether the cells fit a type but for a few words."""
        if fits.all() or not fits.any():
            return bool(fits.any())
        distinct = pd.factorize(self.cells)[0]
        rows = np.bincount(distinct, np.bincount(self.codes)[self.cells.index])
        return mostly(np.bincount(distinct, fits) > 0, rows)

    def spread(self, values: Vector | pd.Series) -> pd.Series:
        """Give each row the value of its cell, and a missing value to the other rows."""
        array = pd.Series(values).array
        if len(array) == len(self.codes):
            return pd.Series(array)
        places = np.full(self.codes.max() + 1, -1)
        places[self.cells.index] = np.arange(len(array))
        return pd.Series(array.take(places[self.codes], allow_fill=True))

    def first_row(self, cells: pd.Series) -> int:
        """Give the number of the first row that holds one of these cells."""
        return first_row(self.codes.isin(cells.index))


def repeats(text: pd.Series) -> bool:
    """Judge from its first rows whether a column has far fewer distinct cells than rows."""
    first = text.head(_SAMPLE_ROWS)
    filled = first[~first.isin(("", "NA"))]
    return filled.nunique() <= 0.98 * len(filled)


def column_of(text: pd.Series) -> Column:
    """Gather the cells of a column, in the order in which they first appear."""
    if len(text) <= _SAMPLE_ROWS or isinstance(text.dtype, pd.CategoricalDtype) or repeats(text):
        codes, distinct = pd.factorize(text)
        cells = pd.Series(distinct.astype("str"))
    else:
        codes, cells = np.arange(len(text)), text.reset_index(drop=True)
    return Column(str(text.name), cells, pd.Series(codes, index=text.index))
