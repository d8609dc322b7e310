"""Smooths on grids of their covariates: their values, derivatives and differences."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_nbgam import require
from bayes_nbgam.arrays import Columns, Vector
from bayes_nbgam.design import Block, Design, Leaf, row_slices
from bayes_nbgam.design.new_levels import is_serial
from bayes_nbgam.design.selection import matching_terms
from bayes_nbgam.effects.group_effects import coefficient_grid, has_bar, level_grid
from bayes_nbgam.errors import ModelError, suggestion
from bayes_nbgam.formula.syntax import Name
from bayes_nbgam.frame import Frame
from bayes_nbgam.inference.distributions import ParameterDistribution
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.smooths import Smooth, Values

type Terms = str | Sequence[str] | None

_MOST_POINTS = 2_000_000


@dataclass(frozen=True)
class Curve:
    """Linear functions of the working coefficients, `rows`, one for each point of a grid."""

    block: Block
    smooth: Smooth
    label: str
    grid: pd.DataFrame
    rows: Columns

    def is_identified(self, fit: FittedModel) -> bool:
        """Tell whether it is free of the arbitrary constraints that identify nonlinear terms."""
        return not fit.identification.unidentified(self.rows).any()

    def summarise(
        self, distribution: ParameterDistribution, level: float, simultaneous: bool
    ) -> pd.DataFrame:
        """Give `estimate`, `se`, `lower` and `upper`."""
        return summary_of(self.rows, distribution, level, simultaneous)


def summary_of(
    rows: Columns, distribution: ParameterDistribution, level: float, simultaneous: bool
) -> pd.DataFrame:
    """Summarise linear functions of the working coefficients, some at a time."""
    n = rows.shape[0]
    parts = row_slices(n, n if simultaneous else distribution.chunk_rows)
    pieces = (pd.DataFrame(distribution.linear(rows[at], level, simultaneous)) for at in parts)
    return pd.concat(pieces, ignore_index=True)


def is_random_effect(smooth: Smooth) -> bool:
    """Tell whether a smooth has coefficients for each level, and no curve."""
    if has_bar(smooth) or (smooth.random and smooth.areas):
        return True
    return smooth.random and smooth.groups is not None and smooth.groups[1] == 1


def chosen_smooths(design: Design, terms: Terms) -> list[tuple[Block, Smooth]]:
    """Resolve labels. Both s(x) and s(x):g stand for all the levels of s(x, by=g)."""
    if not design.smooths:
        raise ModelError("The model has no smooths. For other terms use effects() or coef_table().")
    if terms is None:
        return design.smooths
    by_label, found = {block.label: (block, smooth) for block, smooth in design.smooths}, []
    for given in terms if isinstance(terms, list | tuple) and terms else [terms]:
        if not (matches := matching_terms(list(by_label), given, "[:")):
            raise ModelError(f"There is no smooth '{given}'. {suggestion(given, by_label)}")
        found += matches
    return [by_label[label] for label in dict.fromkeys(found)]


def as_shown(frame: Frame, values: Values) -> pd.DataFrame:
    """Turn variables into columns with the user's names, levels and dates."""
    columns: dict[str, object] = {}
    for label, x in values.items():
        node, levels = frame.variables[label].expression, frame.levels(label)
        name = node.name if isinstance(node, Name) else label
        if levels is not None:
            columns[name] = pd.Categorical.from_codes(x.astype(int), pd.Index(levels))
        elif x.ndim > 1 and x.shape[1] > 1:
            columns |= {f"{name}[{j + 1}]": column for j, column in enumerate(x.T)}
        else:
            columns[name] = (
                frame.as_stored(name, x.ravel()) if isinstance(node, Name) else x.ravel()
            )
    return pd.DataFrame(columns)


def joined(*parts: pd.DataFrame, reserved: Sequence[str] = ()) -> pd.DataFrame:
    """Put the user's columns before the last part's; a name that is taken gains an underscore."""
    taken = {*parts[-1].columns, *reserved}
    renamed = (part.rename(columns=lambda x: f"{x}_" if x in taken else x) for part in parts[:-1])
    return pd.concat([*renamed, parts[-1]], axis=1)


def grid_size(n: int | None, n_axes: int) -> int:
    """Check the number of points along a covariate, or choose it."""
    return require.whole("n", n, 2) if n is not None else 100 if n_axes == 1 else 40


def _grid(frame: Frame, smooth: Smooth, n: int | None) -> dict[str, Vector]:
    """Cross the covariates, the first varying fastest. Numbers after two get three slices."""
    count = sum(ends is not None for ends in smooth.ranges)
    size, seen = grid_size(n, count), 0
    axes: dict[str, Vector] = {}
    for label, ends in zip(smooth.covariates, smooth.ranges, strict=True):
        if ends is None:
            axes[label] = np.arange(len(frame.levels(label) or ()))
        elif is_random_effect(smooth):
            axes[label] = np.ones(1)
        else:
            seen += 1
            axes[label] = np.linspace(*ends, size) if seen <= 2 else np.linspace(*ends, 7)[1::2]
    if (total := np.prod([float(len(axis)) for axis in axes.values()])) > _MOST_POINTS:
        raise ModelError(f"The grid for {smooth.label} would have {total:,.0f} points. Lower n.")
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    return {label: x.ravel(order="F") for label, x in zip(axes, mesh, strict=True)}


def rows_at(design: Design, block: Block, smooth: Smooth, values: Values) -> Columns:
    """Give a smooth's rows at its own level of a factor `by`, or for one unit of a numeric one."""
    if smooth.by is not None and smooth.by not in values:
        by = 1.0 if smooth.by_level is None else smooth.by_level
        values = {**values, smooth.by: np.full(len(values[smooth.covariates[0]]), by)}
    return sparse.csr_array(smooth.columns(values)) @ design.transform[block.positions]


def _with_bar(design: Design, block: Block, smooth: Smooth) -> Iterator[Curve]:
    """Give series at their own times, and correlated effects one by one."""
    grid, rows = coefficient_grid(design.frame, smooth), design.transform[block.positions]
    if is_serial(smooth):
        yield Curve(block, smooth, block.label, grid, rows)
        return
    effects = grid.iloc[:, -1].cat.categories
    for j, effect in enumerate(effects):
        own = grid.iloc[j :: len(effects), :-1].reset_index(drop=True)
        yield Curve(block, smooth, f"{block.label}[{effect}]", own, rows[j :: len(effects)])


def estimates(design: Design, terms: Terms, n: int | None) -> Iterator[Curve]:
    """Give each smooth on its grid."""
    for block, smooth in chosen_smooths(design, terms):
        if has_bar(smooth):
            yield from _with_bar(design, block, smooth)
            continue
        values = _grid(design.frame, smooth, n)
        rows = rows_at(design, block, smooth, values)
        if is_random_effect(smooth):
            factors = {key: x for key, x in values.items() if design.frame.levels(key)}
            values = factors or values
        yield Curve(block, smooth, block.label, as_shown(design.frame, values), rows)


def random_effects(design: Design, terms: Terms) -> Iterator[Curve]:
    """Give each random effect's levels."""
    for block, smooth in _suitable(design, terms, is_random_effect, "random effect"):
        if smooth.areas:
            rows = rows_at(design, block, smooth, _grid(design.frame, smooth, None))
            yield Curve(block, smooth, block.label, pd.DataFrame({"level": smooth.areas}), rows)
            continue
        grid = pd.DataFrame({"level": smooth.column_names})
        grid = level_grid(design.frame, smooth) if has_bar(smooth) else grid
        yield Curve(block, smooth, block.label, grid, design.transform[block.positions])


def _suitable(
    design: Design, terms: Terms, test: Callable[[Smooth], bool], what: str
) -> list[tuple[Block, Smooth]]:
    chosen = chosen_smooths(design, terms) if design.smooths else []
    others = [block.label for block, smooth in chosen if not test(smooth)]
    if terms is not None and others:
        raise ModelError(f"{others[0]} is not a {what}.")
    if len(others) == len(chosen):
        raise ModelError(f"The model has no {what}.")
    return [(block, smooth) for block, smooth in chosen if test(smooth)]


def _is_curve(smooth: Smooth) -> bool:
    return sum(ends is not None for ends in smooth.ranges) == 1 and not is_random_effect(smooth)


def derivatives(design: Design, terms: Terms, n: int | None, order: int) -> Iterator[Curve]:
    """Take central differences, which stay inside the range, since bases may kink at its ends."""
    if require.whole("order", order, 1) > 2:
        raise ModelError(f"order must be 1 or 2, not {order}.")
    for block, smooth in _suitable(design, terms, _is_curve, "smooth of one number"):
        values = _grid(design.frame, smooth, n)
        ((label, (low, high)),) = (
            (key, ends) for key, ends in zip(smooth.covariates, smooth.ranges, strict=True) if ends
        )
        step = (high - low) * (1e-5 if order == 1 else 1e-3)
        x = np.clip(values[label], low + step, high - step)
        before, at, after = (
            rows_at(design, block, smooth, values | {label: x + i * step}) for i in (-1, 0, 1)
        )
        rows = (after - before) / (2 * step) if order == 1 else (after - 2 * at + before) / step**2
        yield Curve(block, smooth, block.label, as_shown(design.frame, values), rows)


def _main_effect(design: Design, leaf: Leaf, by: str, level: str, n: int) -> Columns:
    """Give the rows of the terms in this factor alone, however the formula spells it."""
    frame, total = design.frame, sparse.csr_array((n, design.width))
    for placement in (item for item in leaf.placements if len(item.variables) == 1):
        (label,) = placement.variables
        levels = frame.levels(label) or ()
        if level in levels and frame.columns_of([label]) == frame.columns_of([by]):
            columns = design.columns_of(placement, {label: np.full(n, levels.index(level))}, n)
            total += sparse.csr_array(columns) @ design.transform[design.positions_of(placement)]
    return total


def differences(design: Design, terms: Terms, n: int | None, means: bool) -> Iterator[Curve]:
    """Give each later level less each earlier one. An ordered factor's first level has no curve."""
    what = "smooth with a factor `by`"
    chosen = _suitable(design, terms, lambda smooth: smooth.by_level is not None, what)
    leaves = {design.blocks[p.block].label: leaf for leaf in design.leaves for p in leaf.placements}
    sets: dict[tuple[int, int], list[tuple[Block, Smooth]]] = {}
    for block, smooth in chosen:
        sets.setdefault((id(leaves[block.label]), smooth.spec_index), []).append((block, smooth))
    for members in sets.values():
        block, smooth = members[0]
        by, values = str(smooth.by), _grid(design.frame, smooth, n)
        levels, grid = design.frame.levels(by) or (), as_shown(design.frame, values)
        rows = {levels[s.by_level or 0]: rows_at(design, b, s, values) for b, s in members}
        if design.frame.is_ordered(by):
            rows = {levels[0]: sparse.csr_array((len(grid), design.width))} | rows
        if len(rows) < 2:
            raise ModelError(f"{block.label} is one level. Name two, or leave the level out.")
        if means:
            leaf = leaves[block.label]
            rows = {k: x + _main_effect(design, leaf, by, k, len(grid)) for k, x in rows.items()}
        stem = block.label.rpartition(f"[{levels[smooth.by_level or 0]}]")[0]
        for first, second in combinations(rows, 2):
            label = f"{stem}[{second}] - [{first}]"
            yield Curve(block, smooth, label, grid, rows[second] - rows[first])


def tabulate(
    fit: FittedModel, curves: Iterable[Curve], level: float, simultaneous: bool, unconditional: bool
) -> pd.DataFrame:
    """Stack the grids of curves, each with its summary."""
    level, distribution = require.level(level), fit.distribution(unconditional)
    tables, unidentified = [], []
    for curve in curves:
        summary = curve.summarise(distribution, level, simultaneous)
        tables.append(joined(curve.grid, summary, reserved=["term"]))
        tables[-1].insert(0, "term", curve.label)
        if not curve.is_identified(fit):
            unidentified.append(curve.label)
    table = pd.concat(tables, ignore_index=True)
    table = table[[*table.columns.drop(summary.columns), *summary.columns]]
    interval = distribution.interval(level, simultaneous)
    table.attrs = {"interval": interval, "not_identified": unidentified}
    return table
