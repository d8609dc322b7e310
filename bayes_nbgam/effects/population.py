"""The rows that an average is taken over, with their groups, in memory or in partitions."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Data, Vector
from bayes_nbgam.effects.scenarios import distinct_values
from bayes_nbgam.errors import (
    DataError,
    DataWarning,
    ModelError,
    UnsupportedError,
    listing,
    suggestion,
    warn,
)
from bayes_nbgam.frame import WEIGHTS, Frame, column_names, is_dask
from bayes_nbgam.frame.blocks import Block, complete_rows
from bayes_nbgam.frame.columns import take, to_pandas
from bayes_nbgam.frame.factors import Factor
from bayes_nbgam.frame.scheduler import Partitions
from bayes_nbgam.frame.subset import chosen_rows
from bayes_nbgam.frame.tables import select
from bayes_nbgam.inference.beside import column_beside
from bayes_nbgam.smooths import Values
from bayes_nbgam.specification import Specification

BALANCED = "balanced"
_MOST_CELLS = 2_000_000


@dataclass(frozen=True)
class Section:
    """Complete rows: raw columns, any variables that are `known` already, and the `by` columns."""

    block: Block
    known: Values
    by: pd.DataFrame
    n_dropped: int = 0

    def __len__(self) -> int:
        return len(self.block.index)

    def part(self, rows: slice) -> "Section":
        """Keep some rows, and none of their groups."""
        columns = {
            name: replace(x, codes=x.codes[rows]) if isinstance(x, Factor) else x[rows]
            for name, x in self.block.columns.items()
        }
        block = Block(columns, self.block.index[rows], self.block.is_partition)
        return Section(block, {label: x[rows] for label, x in self.known.items()}, _NO_GROUPS)


_NO_GROUPS = pd.DataFrame()


def grouped(by: pd.DataFrame) -> tuple[Vector, pd.DataFrame]:
    """Number each row's group, and list the groups in order. A missing value makes one too."""
    if by.columns.empty:
        return np.zeros(len(by), dtype=np.intp), pd.DataFrame(index=range(1))
    codes = by.groupby(list(by.columns), observed=True, dropna=False).ngroup().to_numpy()
    first = np.empty(codes.max() + 1, dtype=np.intp)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return codes, by.take(first).reset_index(drop=True)


def _read(
    frame: Frame, names: Sequence[str], by: Sequence[str], subset: str | None, data: Data
) -> Section:
    table, columns = frame.read(data, names)
    others = select(data, [*by, *filter(None, [subset])])
    chosen = chosen_rows(subset, others) if len(table.index) else None
    block, kept = complete_rows(columns, table.index, chosen)
    at = np.arange(len(table.index)) if chosen is None else chosen
    n_chosen, at = len(at), at if kept is None else at[kept]
    groups = {
        name: to_pandas(take(columns[name], at), frame.storage[name])
        if name in columns
        else others.columns[name].array.take(at)
        for name in by
    }
    return Section(block, {}, pd.DataFrame(groups, range(len(at))), n_chosen - len(at))


def _of_partition[T](
    read: Callable[[Data], Section], function: Callable[[Section], T], part: pd.DataFrame
) -> T:
    section = read(part)
    return function(replace(section, block=replace(section.block, is_partition=True)))


@dataclass(frozen=True)
class Population:
    """The training rows, or `new` ones. The sums of each group of `weights` multiply to a row's."""

    spec: Specification
    new: Data | None
    by: tuple[str, ...]
    weights: tuple[tuple[str, ...], ...]

    def __post_init__(self) -> None:
        for name in (name for name in self.by if name in self.spec.design.frame.storage):
            if self.spec.design.frame.storage[name].width:
                raise DataError(f"'{name}' is a matrix, so `by` cannot take its values as groups.")

    def _training(self, names: Collection[str]) -> Section:
        spec, rows = self.spec, self.spec.rows
        raw, advice = rows.raw, "Pass the data as `new`."
        if spec.source is None and (lost := [x for x in (*names, *self.by) if x not in raw]):
            raise UnsupportedError(f"The saved model does not hold {listing(lost)}. {advice}")
        groups = {name: column_beside(spec, "by", name).array for name in self.by}
        block = Block({name: raw[name] for name in names}, rows.index)
        return Section(block, rows.values, pd.DataFrame(groups, range(rows.n_rows)))

    def map[T](
        self, function: Callable[[Section], T], names: Collection[str], changed: Collection[str]
    ) -> list[T]:
        """Call a function on each section, which has the raw columns `names`.

        Training rows in memory know their variables, so they get only those that are `changed`.
        """
        spec, data, subset = self.spec, self.new, None
        frame = spec.design.frame
        if data is None and not spec.rows.is_lazy:
            return [function(self._training(changed))]
        if data is None:
            assert spec.source is not None
            data, names, subset = spec.source.data, frame.storage, spec.source.options.subset
        assert isinstance(subset, str | None)
        read = partial(_read, frame, list(names), self.by, subset)
        if not is_dask(data):
            return [function(read(data))]
        read(data._meta)
        wanted = {*names, *self.by, subset}
        kept = [key for key in data.columns if str(key) in wanted] or list(data.columns[:1])
        return Partitions(data[kept].to_delayed()).map(partial(_of_partition, read, function))


def population_of(spec: Specification, new: Data | None, by: Sequence[str]) -> Population:
    """Take the rows, with the model's weights and trials as far as they have the columns."""
    response, frame = spec.design.response, spec.design.frame
    groups = [response.labels] * (len(response.labels) == 2) + [(WEIGHTS,)] * response.is_weighted
    if new is not None:
        groups = [x for x in groups if {*frame.columns_of(x)} <= {*column_names(new)}]
    return Population(spec, new, tuple(by), tuple(groups))


def warn_of_total(population: Population) -> None:
    """Say when a total may not be the one that is meant, because of what a row counts for."""
    spec = population.spec
    response, frame = spec.design.response, spec.design.frame
    for group in population_of(spec, None, ()).weights:
        if group not in population.weights:
            what = "weights" if group == (WEIGHTS,) else "trials"
            warn(
                f"The new rows have no {what}, so each counts once in the total. To give them "
                f"some, add {listing(frame.columns_of(group))}.",
                DataWarning,
            )
        elif group == (WEIGHTS,) and response.sized and not spec.design.family.has_trials:
            warn(
                "The weights are precisions, so the total takes each row as a mean of that many "
                "observations. To count each row once, pass `new` rows that have no weights.",
                DataWarning,
            )


def row_weights(weights: Sequence[tuple[str, ...]], values: Values, n_rows: int) -> Vector:
    """Give how many observations each row stands for."""
    result = np.ones(n_rows)
    for group in weights:
        if any((values[label] < 0).any() for label in group):
            raise DataError(f"{listing(group)} gives the rows' weights, so it cannot be negative.")
        result = result * sum(values[label] for label in group)
    return result


def _sums(names: Sequence[str], section: Section) -> list[Any]:
    return [len(section), *(np.asarray(section.block.columns[name]).sum(axis=0) for name in names)]


def balanced(spec: Specification, names: Sequence[str], by: Sequence[str]) -> Population:
    """Cross the values of the factors among `names`, with each number at its plain mean."""
    frame, training = spec.design.frame, population_of(spec, None, ())
    for name in (name for name in by if name not in names):
        raise ModelError(f"A balanced grid has no column '{name}'. {suggestion(name, names)}")
    levels = {name: x for name in names if (x := distinct_values(spec, name)) is not None}
    if (count := np.prod([float(len(x)) for x in levels.values()])) > _MOST_CELLS:
        raise ModelError(
            f"A balanced grid of {listing(levels)} has {count:,.0f} rows, and the limit is "
            f"{_MOST_CELLS:,}. Set some of them with `at`."
        )
    held, grid = {}, pd.DataFrame(index=range(1))
    if numbers := [name for name in names if name not in levels]:
        parts = training.map(partial(_sums, numbers), numbers, numbers)
        total, *sums = (sum(each) for each in zip(*parts, strict=True))
        held = {name: x / total for name, x in zip(numbers, sums, strict=True)}
    if levels:
        grid = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(False)
    return Population(spec, frame.as_rows(grid, held), tuple(by), ())
