"""A block of complete rows: all the rows in memory, or one partition's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Vector
from bayes_nbgam.errors import DataError, listing
from bayes_nbgam.frame.columns import Column, missing_rows, take
from bayes_nbgam.frame.layout import Axis, Layout
from bayes_nbgam.frame.tables import Table


@dataclass(frozen=True)
class Block:
    """Raw columns with no missing value, and the labels of their rows."""

    columns: dict[str, Column]
    index: pd.Index
    is_partition: bool = False

    def describe(self, mask: Vector, values: Vector | None = None) -> str:
        """Name some rows for a message."""
        return describe_rows(self.index, mask, values) + " of one partition" * self.is_partition


class Mapper(Protocol):
    """Runs a function on each non-empty block of the training rows."""

    def __call__[T](self, function: Callable[[Block], T], /) -> list[T]: ...


def describe_rows(index: pd.Index, mask: Vector, values: Vector | None = None) -> str:
    """Count the marked rows and name the first, as in "3 rows (row 17 is 2.5, ...)"."""
    positions = np.flatnonzero(mask)
    shown = [f"row {label}" for label in index.take(positions[:3]).tolist()]
    if values is not None:
        shown = [f"{row} is {values[at]:.10g}" for row, at in zip(shown, positions, strict=False)]
    rest = ", ..." * (len(positions) > len(shown))
    return f"{len(positions):,} row{'s' * (len(positions) != 1)} ({', '.join(shown)}{rest})"


def complete_rows(
    columns: Mapping[str, Column], index: pd.Index, chosen: Vector | None, *, refuse: bool = False
) -> tuple[Block, Vector | None]:
    """Keep the chosen rows that have no missing value, and give their places among the chosen."""
    masks = {}
    for name, column in columns.items():
        if (mask := missing_rows(column)) is not None:
            mask = mask if chosen is None else mask[chosen]
            if mask.any():
                masks[name] = mask
    kept, positions = None, chosen
    if masks:
        incomplete = np.logical_or.reduce(list(masks.values()))
        if refuse:
            rows = describe_rows(index if chosen is None else index.take(chosen), incomplete)
            raise DataError(
                f"Values of {listing(masks)} are missing in {rows}. "
                "Fill them in, or use missing='drop'."
            )
        kept = np.flatnonzero(~incomplete)
        positions = kept if chosen is None else chosen[kept]
    taken = {name: take(column, positions) for name, column in columns.items()}
    return Block(taken, index if positions is None else index.take(positions)), kept


def layout_of(table: Table, chosen: Vector | None, kept: Vector | None) -> Layout:
    """Record where the kept rows lie. A table keeps its shape, whatever the subset."""
    n_chosen = len(table.index if chosen is None else chosen)
    n_dropped = 0 if kept is None else n_chosen - len(kept)
    if not table.axes:
        index = table.index if chosen is None else table.index.take(chosen)
        return Layout((Axis.of(index),), kept, False, n_dropped)
    if chosen is not None:
        kept = chosen if kept is None else chosen[kept]
    return Layout(tuple(map(Axis.of, table.axes)), kept, True, n_dropped)
