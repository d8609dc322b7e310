"""A user's matrix with a row and a column for each level of a factor."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_nbgam.arrays import as_floats
from bayes_nbgam.data.spacing import level_text, respelt
from bayes_nbgam.errors import DataError, FormulaError, listing

_ROUNDING = 1e-7
_WHOLE = re.compile("0|[1-9][0-9]*")
_PADDING = re.compile("^0+(?=[0-9]+$)")


@dataclass(frozen=True)
class LevelMatrix:
    """A square matrix, and the name of each row."""

    values: sparse.csr_array
    names: tuple[str, ...]

    def for_levels(self, levels: Sequence[str], what: str, label: str, fix: str) -> "LevelMatrix":
        """Put the factor's levels first, and then the names that no row of the data has."""
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise DataError(f"{label} has {listing(repeated)} more than once in {what}.")
        place = {name: i for i, name in enumerate(self.names)}
        if missing := [level for level in levels if level not in place]:
            raise DataError(
                f"{label} has no {'neighbour list' if what == 'nb' else f'entry in {what}'} for "
                f"{listing(missing)}. It has {listing(self.names, 5)}. {fix}"
            )
        names = tuple(dict.fromkeys([*levels, *self.names]))
        order = np.array([place[name] for name in names])
        return LevelMatrix(sparse.csr_array(self.values[order][:, order]), names)

    def asymmetry(self) -> tuple[int, int] | None:
        """Find the entry that most exceeds its mirror image, if rounding cannot explain that."""
        excess = sparse.coo_array(self.values - self.values.T)
        if not excess.nnz or excess.data.max() <= _ROUNDING * abs(self.values).max():
            return None
        worst = excess.data.argmax()
        return int(excess.row[worst]), int(excess.col[worst])

    def symmetric(self, what: str, label: str) -> "LevelMatrix":
        """Refuse a matrix that is not symmetric, and remove what rounding has left."""
        if (pair := self.asymmetry()) is not None:
            i, j = pair
            raise DataError(
                f"In {label}, {what} must be symmetric, but has {self.values[i, j]:g} for "
                f"'{self.names[i]}' with '{self.names[j]}', and {self.values[j, i]:g} the other "
                "way round."
            )
        return LevelMatrix(sparse.csr_array((self.values + self.values.T) / 2), self.names)


def level_names(given: Iterable[Any], levels: Sequence[str]) -> tuple[str, ...]:
    """Spell labels as the levels of a factor are spelt, which as numbers lose leading zeros."""
    names = respelt(map(level_text, given), levels)
    if set(levels) <= set(names) or not all(map(_WHOLE.fullmatch, levels)):
        return names
    return tuple(_PADDING.sub("", name) for name in names)


def read_matrix(given: Any, levels: Sequence[str], what: str, label: str) -> LevelMatrix:
    """Read a labelled table, a pair of a matrix and its labels, or a matrix in level order."""
    labels = None
    if isinstance(given, pd.DataFrame):
        given, labels = _aligned(given, levels, what, label)
    elif isinstance(given, tuple | list) and len(given) == 2 and _is_matrix(given[0]):
        given, labels = given
    values = given if sparse.issparse(given) else as_floats(given)
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        found = f"the shape {values.shape}" if values.ndim else f"a {type(given).__name__}"
        raise FormulaError(f"In {label}, {what} must be a square matrix of numbers, not {found}.")
    values = sparse.csr_array(values, dtype=float, copy=True)
    values.sum_duplicates()
    values.eliminate_zeros()
    if not np.isfinite(values.data).all():
        raise DataError(f"In {label}, {what} has missing or infinite entries.")
    size = values.shape[0]
    if labels is None and size != len(levels):
        raise DataError(
            f"In {label}, {what} has {size:,} rows and no labels, but the data hold "
            f"{len(levels):,} levels: {listing(levels, 5)}. Label it, as a DataFrame or as "
            f"{what}=list(matrix, labels). It may then have levels that the data lack."
        )
    if labels is not None and (np.ndim(labels) != 1 or len(labels) != size):
        raise DataError(f"In {label}, {what} has {size:,} rows, and needs one label for each.")
    return LevelMatrix(values, tuple(levels) if labels is None else level_names(labels, levels))


def _is_matrix(given: Any) -> bool:
    return sparse.issparse(given) or (isinstance(given, np.ndarray) and given.ndim == 2)


def _aligned(
    table: pd.DataFrame, levels: Sequence[str], what: str, label: str
) -> tuple[Any, Sequence[str] | None]:
    """Give a table's numbers with its columns in the order of its rows, and their names."""
    rows, columns = (level_names(axis, levels) for axis in table.axes)
    counted = [axis.equals(pd.RangeIndex(len(axis))) for axis in table.axes]
    if table.shape[0] != table.shape[1] or (all(counted) and not set(levels) <= set(rows)):
        return table.to_numpy(), None
    if sorted(rows) == sorted(columns):
        place = {name: i for i, name in enumerate(columns)}
        return table.to_numpy()[:, [place[name] for name in rows]], rows
    if any(counted):
        return table.to_numpy(), columns if counted[0] else rows
    raise DataError(
        f"In {label}, the rows and columns of {what} must have the same labels, but only one of "
        f"them has {listing(sorted(set(rows) ^ set(columns)))}."
    )
