"""Sum the rows' predictions by group, under each of several changes, a chunk at a time."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import sparse

from bayes_nbgam.arrays import Broadcast, Vector, scale_rows
from bayes_nbgam.calculus import VALUE, Derivatives, kernel_of
from bayes_nbgam.design import Chunk, Design, row_slices, serial_blas
from bayes_nbgam.design.passes import CHUNK_ROWS, on_threads
from bayes_nbgam.effects.changes import Change
from bayes_nbgam.effects.conditioning import Expectation
from bayes_nbgam.effects.population import Population, Section, grouped, row_weights
from bayes_nbgam.errors import DataError, ModelError
from bayes_nbgam.inference.estimands import Estimands, Point, stacked
from bayes_nbgam.smooths import Values

_CHUNK_CELLS = 1_000_000
_MOST_CELLS, _MOST_TOTALS = 200_000_000, 1_000_000


@dataclass
class Totals:
    """A sum for each change and group, the groups varying fastest, and what divides it to a mean.

    `outside` counts rows beyond the range of a smooth, and `unseen` names factors with new levels.
    """

    groups: pd.DataFrame
    sums: Estimands
    sizes: Vector
    n_dropped: int = 0
    outside: Counter[str] = field(default_factory=Counter)
    unseen: set[str] = field(default_factory=set)

    def of(self, change: int, as_mean: bool) -> Estimands:
        """Give the groups' totals or means under one change."""
        at = change * len(self.groups) + np.arange(len(self.groups))
        sizes = np.where(self.sizes[at] > 0, self.sizes[at], np.nan)
        return self.sums.take(at).scaled(1 / sizes) if as_mean else self.sums.take(at)


def _merged(parts: Sequence[Totals], n_changes: int) -> Totals:
    """Add up the totals of sections, whose groups may differ."""
    if len(parts) == 1:
        return parts[0]
    codes, groups = grouped(pd.concat([part.groups for part in parts], ignore_index=True))
    owners = np.split(codes, np.cumsum([len(part.groups) for part in parts])[:-1])
    places = np.concatenate(
        [np.add.outer(len(groups) * np.arange(n_changes), x).ravel() for x in owners]
    )
    adding = _adding(places, np.ones(len(places)), n_changes * len(groups))
    return Totals(
        groups,
        stacked([part.sums for part in parts]).combined(sparse.csr_array(adding)),
        adding @ np.concatenate([part.sizes for part in parts]),
        sum(part.n_dropped for part in parts),
        sum((part.outside for part in parts), Counter()),
        {name for part in parts for name in part.unseen},
    )


def _adding(codes: Vector, weights: Vector, n_groups: int) -> sparse.csc_array:
    """Make the matrix that takes weighted sums by group."""
    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), (n_groups, len(codes)))


def _slopes(
    chunk: Chunk, derivs: Derivatives, adding: sparse.csc_array, width: int
) -> sparse.coo_array:
    """Sum the rows' derivatives by group, without forming them for each row."""
    rows, columns, entries = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    first, n_groups = chunk.design.dispersion_input, adding.shape[0]
    for (leaf,), slope in ((key, x) for key, x in derivs.items() if key):
        weights = adding.data * slope
        left = weights[None] if n_groups == 1 else _adding(adding.indices, weights, n_groups)
        products = (
            [(left @ np.ones((chunk.n_rows, 1)), np.array([chunk.design.width + leaf - first]))]
            if leaf >= first
            else [(left @ part.matrix, part.index) for part in chunk.parts[leaf]]
        )
        for product, index in products:
            found = sparse.coo_array(product)
            rows.append(found.row)
            columns.append(index[found.col])
            entries.append(found.data)
    where = np.concatenate(rows), np.concatenate(columns)
    return sparse.coo_array((np.concatenate(entries), where), (n_groups, width))


@dataclass(frozen=True)
class Summation:
    """What to sum. It holds no rows, so it can travel to Dask's workers.

    With `of_logs` it sums the predictions' logarithms. With `per_exposure`, a row's size is its
    weight times its exposure.
    """

    expectation: Expectation
    point: Point
    changes: tuple[Change, ...]
    weights: tuple[tuple[str, ...], ...]
    per_exposure: bool = False
    of_logs: bool = False

    @property
    def design(self) -> Design:
        """The model's design."""
        return self.expectation.design

    @cached_property
    def _labels(self) -> tuple[list[str], list[str]]:
        """The variables that no change touches, and the others."""
        labels = [*self.expectation.labels, *(label for group in self.weights for label in group)]
        names = {name for change in self.changes for name in change.names}
        changed = [x for x in dict.fromkeys(labels) if names & {*self.design.frame.columns_of([x])}]
        return [x for x in dict.fromkeys(labels) if x not in changed], changed

    @cached_property
    def _steady_terms(self) -> frozenset[str]:
        """The terms whose columns all the changes share."""
        design = self.design
        varied = (
            design.blocks[item.block].term
            for item in design.placements
            if design.blocks[item.block].nested or {*item.variables} & {*self._labels[1]}
        )
        nonlinear = (term.label for node in design.nodes for term in node.terms)
        return frozenset({x.term for x in design.blocks} - {*varied, *nonlinear, *design.offsets})

    def _chunk(self, values: Values, n_rows: int, left_out: Iterable[str]) -> Chunk:
        reader = self.expectation.reader
        return Chunk(self._plain, values, n_rows, reader.left_out | {*left_out}, reader.leaves)

    @cached_property
    def _plain(self) -> Design:
        """Unwhitened columns belong each to one term, so they can be built apart."""
        return self.design.unwhitened()

    @cached_property
    def _at(self) -> Point:
        beta = (self.design.transform @ self.point.beta.T).T * self.expectation.is_kept
        return replace(self.point, beta=beta)

    def _empty(self, groups: pd.DataFrame) -> Totals:
        n, point = len(self.changes) * len(groups), self.point
        if n > _MOST_TOTALS or n * point.n_draws > _MOST_CELLS:
            raise ModelError(
                f"That takes {n:,} averages, which is too many. Use fewer groups or values; for "
                "each row on its own, use predict()."
            )
        sums = Estimands(np.zeros((n, point.n_draws)), sparse.csr_array((n, point.n_slopes)))
        return Totals(groups, sums, np.zeros(n))

    def _weighted(
        self, values: Values, n_rows: int, multiplier: Broadcast
    ) -> tuple[Vector, Vector]:
        """Give each row's size, and what multiplies its prediction."""
        sizes = weights = row_weights(self.weights, values, n_rows)
        if self.per_exposure:
            offsets = self.design.leaves[self.design.nodes[0].leaf].offsets
            sizes = weights * np.exp(sum(values[label] for label in offsets))
        return sizes, (sizes if self.of_logs else weights) * multiplier

    def _add(self, totals: Totals, section: Section, codes: Vector) -> None:
        """Add a few rows."""
        frame, reader, n = self.design.frame, self.expectation.reader, len(section)
        (steady, changed), lenient = self._labels, reader.lenient
        shared = {
            x: section.known[x]
            if section.known
            else frame.values_of(x, section.block, x in lenient)
            for x in steady
        }
        varied = {x.term for x in self.design.blocks} - self._steady_terms
        common = self._chunk(shared, n, {*varied, *self.design.offsets}).parts
        present, local = (
            np.unique(codes, return_inverse=True) if codes.any() else (codes[:1], codes)
        )
        slopes, outside = [], Counter[str]()
        for i, change in enumerate(self.changes):
            *both, multiplier = change.values(frame, changed, lenient, section.block)
            before, values = (
                shared
                | {
                    k: np.maximum(x, -1) if k in lenient and frame.levels(k) else x
                    for k, x in each.items()
                }
                for each in both
            )
            outside |= reader.outside_range(before)
            totals.unseen |= {x for x in lenient if frame.levels(x) and before[x].min() < 0}
            self.expectation.require_known_times(before)
            chunk = self._chunk(values, n, self._steady_terms)
            chunk.parts = [own + rest for own, rest in zip(chunk.parts, common, strict=True)]
            derivs = self.expectation(chunk, self._at)
            if self.of_logs:
                derivs = kernel_of(pt.log, 1).after([derivs], self.point.order)
            sizes, weights = self._weighted(before, n, multiplier)
            at, adding = i * len(totals.groups) + present, _adding(local, weights, len(present))
            each = np.broadcast_to(derivs[VALUE], (self.point.n_draws, n))
            totals.sums.values[at] += each @ weights if len(at) == 1 else adding @ each.T
            totals.sizes[at] += np.bincount(local, sizes)
            if self.point.order:
                found = _slopes(chunk, derivs, adding, self.point.n_slopes)
                slopes.append((found.data, at[found.row], found.col))
        totals.outside += outside
        if slopes:
            entries, *where = map(np.concatenate, zip(*slopes, strict=True))
            added = sparse.csr_array((entries, tuple(where)), totals.sums.slopes.shape)
            totals.sums = replace(totals.sums, slopes=totals.sums.slopes + added)

    def _of_slices(
        self,
        section: Section,
        codes: Vector,
        groups: pd.DataFrame,
        slices: list[slice],
        chosen: Iterable[int],
    ) -> Totals:
        totals = self._empty(groups)
        with np.errstate(all="ignore"):
            for i in chosen:
                self._add(totals, section.part(slices[i]), codes[slices[i]])
        return totals

    def of_section(self, section: Section) -> tuple[list[Totals], int]:
        """Give the totals of each share of a section, and the rows that it dropped."""
        if not len(section):
            return [], section.n_dropped
        most = int(np.clip(_CHUNK_CELLS // self.point.n_draws, 16, CHUNK_ROWS))
        slices = row_slices(len(section), most)
        work = partial(self._of_slices, section, *grouped(section.by), slices)
        if len(slices) > 1 and not section.block.is_partition:
            return on_threads(work, len(slices)), section.n_dropped
        with serial_blas():
            return [work(range(len(slices)))], section.n_dropped

    def over(self, population: Population) -> Totals:
        """Sum over all the rows."""
        frame, (steady, changed) = self.design.frame, self._labels
        fixed = set.intersection(*({*change.fixed} for change in self.changes))
        needed, moved = (
            [name for name in frame.columns_of(labels) if name not in fixed]
            for labels in ([*steady, *changed], changed)
        )
        found = population.map(self.of_section, needed, moved)
        n_dropped = sum(count for _, count in found)
        if not (parts := [totals for shares, _ in found for totals in shares]):
            reason = f": all {n_dropped:,} have a missing value" * bool(n_dropped)
            raise DataError(f"There are no rows to average over{reason}.")
        totals = replace(_merged(parts, len(self.changes)), n_dropped=n_dropped)
        if not self.point.order:
            return totals
        to_working = scale_rows(self.design.transform, self.expectation.is_kept * 1.0)
        rest = sparse.eye_array(self.point.n_slopes - self.design.width)
        slopes = totals.sums.slopes @ sparse.block_diag([to_working, rest], format="csr")
        return replace(totals, sums=replace(totals.sums, slopes=slopes))
