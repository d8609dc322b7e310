"""The training rows of a Dask frame, which stay in their partitions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_nbgam.errors import DataError
from bayes_nbgam.formula import Formula
from bayes_nbgam.formula.syntax import Expression, names_in
from bayes_nbgam.frame.blocks import Block, complete_rows
from bayes_nbgam.frame.columns import Storage, check_text, count_missing, read_column, read_like
from bayes_nbgam.frame.factors import Factor, sorted_levels
from bayes_nbgam.frame.frame import Frame
from bayes_nbgam.frame.rows import Rows, with_copies
from bayes_nbgam.frame.scheduler import Partitions
from bayes_nbgam.frame.sketch import Sketch, merge
from bayes_nbgam.frame.subset import chosen_rows, no_rows
from bayes_nbgam.frame.tables import check_names, column_names, select
from bayes_nbgam.frame.train import factor_uses, train
from bayes_nbgam.smooths import Values

if TYPE_CHECKING:
    import dask.dataframe as dd


class PartitionRows(Rows):
    """Rows that are evaluated, and summed over, where their partitions lie."""

    is_lazy = True

    def __init__(self, frame: Frame, n_rows: int, n_dropped: int, values: Partitions) -> None:
        super().__init__(frame, n_rows, n_dropped)
        self._partitions = values

    def map[T](self, function: Callable[[Values], T]) -> list[T]:
        return self._partitions.map(function)

    def under(self, frame: Frame, copies: Mapping[str, str]) -> Rows:
        values = self._partitions.then(partial(with_copies, copies)) if copies else self._partitions
        return PartitionRows(frame, self.n_rows, self.n_dropped, values)

    def _merged(self, function: Callable[[Values], Sketch], most: int) -> Sketch:
        return self._partitions.reduce(function, partial(merge, most=most))


@dataclass(frozen=True)
class _Census:
    """What one partition holds. A column that is all missing there has no storage."""

    n_given: int
    n_chosen: int
    n_rows: int
    n_missing: dict[str, int]
    storage: dict[str, Storage]
    words: dict[str, dict[str, int]]


def prepare_partitions(
    formula: Formula,
    trees: Mapping[str, Expression],
    data: dd.DataFrame,
    subset: str | None,
    refuse: bool,
) -> Rows:
    """Train the variables on all the partitions of a Dask frame."""
    names = list(names_in(*trees.values()))
    wanted = list(dict.fromkeys(names if subset is None else [*names, subset]))
    present = column_names(data)
    check_names(wanted, present)
    keys = dict(zip(present, data.columns, strict=True))
    frames = Partitions(data[[keys[name] for name in wanted]].to_delayed())
    converted, plain = factor_uses(trees.values())
    census = frames.map(partial(_census, names, plain, subset, refuse))
    n_rows, n_chosen = sum(c.n_rows for c in census), sum(c.n_chosen for c in census)
    if not n_rows:
        gaps = {name: sum(c.n_missing[name] for c in census) for name in names}
        raise no_rows(sum(c.n_given for c in census), n_chosen, gaps)
    storage = {name: _common_storage(name, census, name in converted) for name in names}
    blocks = frames.where([c.n_rows > 0 for c in census]).then(partial(_block, storage, subset))
    blocks = blocks.held(8 * n_rows * (sum(stored.width or 1 for stored in storage.values()) + 1))
    frame = train(trees, storage, blocks.map, formula)
    n_columns = sum(variable.width or 1 for variable in frame.variables.values())
    values = blocks.then(partial(_values, frame)).held(8 * n_rows * n_columns)
    return PartitionRows(frame, n_rows, n_chosen - n_rows, values)


def _census(
    names: list[str], plain: set[str], subset: str | None, refuse: bool, part: pd.DataFrame
) -> _Census:
    table = select(part, column_names(part))
    chosen = chosen_rows(subset, table) if len(part) else None
    columns, storage, words, n_missing = {}, {}, {}, {}
    for name in names:
        column, stored = read_column(name, table.columns[name], as_factor=name not in plain)
        columns[name] = column
        n_missing[name] = count_missing(column, chosen)
        if count_missing(column, None) < len(part):
            storage[name] = stored
        if isinstance(column, Factor) and stored.kind == "text":
            words[name] = dict(zip(column.levels, column.counts().tolist(), strict=True))
    block, _ = complete_rows(columns, table.index, chosen, refuse=refuse)
    n_chosen = len(part if chosen is None else chosen)
    return _Census(len(part), n_chosen, len(block.index), n_missing, storage, words)


def _common_storage(name: str, census: Sequence[_Census], is_converted: bool) -> Storage:
    parts = [c.storage[name] for c in census if name in c.storage]
    first = parts[0]
    if len({part.kind if not part.is_factor else "" for part in parts}) > 1:
        kinds = " and ".join(sorted({part.kind for part in parts}))
        raise DataError(f"'{name}' is stored as {kinds} in different partitions. Give it one type.")
    if len(widths := sorted({part.width or 1 for part in parts})) > 1:
        raise DataError(
            f"'{name}' has {widths[0]} values in each row of one partition, and {widths[-1]} in "
            "another. Give it equally many."
        )
    if any(part.levels != first.levels for part in parts):
        if any(part.ordered for part in parts):
            raise DataError(
                f"'{name}' is ordered, but its partitions have different categories. "
                "Give it one pandas.CategoricalDtype that lists them all."
            )
        stored = {k: v for part in parts for k, v in zip(part.levels, part.stored, strict=True)}
        levels = sorted_levels(stored)
        first = replace(first, levels=levels, stored=tuple(stored[level] for level in levels))
    if first.kind == "text" and not is_converted:
        counts: Counter[str] = Counter()
        for c in census:
            counts.update(c.words.get(name, {}))
        check_text(name, tuple(counts), np.array(list(counts.values())))
    return first


def _block(storage: dict[str, Storage], subset: str | None, part: pd.DataFrame) -> Block:
    table = select(part, column_names(part))
    columns = {name: read_like(name, table.columns[name], kind) for name, kind in storage.items()}
    block, _ = complete_rows(columns, table.index, chosen_rows(subset, table))
    return replace(block, is_partition=True)


def _values(frame: Frame, block: Block) -> Values:
    return {label: frame.values_of(label, block) for label in frame.variables}
