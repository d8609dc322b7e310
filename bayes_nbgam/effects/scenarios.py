"""Rows in which one or two columns vary and the others are typical."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam import require
from bayes_nbgam.arrays import Vector
from bayes_nbgam.design.new_levels import is_serial, random_factors
from bayes_nbgam.effects.curves import grid_size, joined
from bayes_nbgam.effects.group_effects import has_bar
from bayes_nbgam.effects.prediction import PARAMETERS, predict
from bayes_nbgam.errors import ModelError, suggestion
from bayes_nbgam.formula.syntax import Name, children
from bayes_nbgam.frame import Frame
from bayes_nbgam.frame.factors import as_float
from bayes_nbgam.inference.beside import column_beside
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.smooths import Smooth
from bayes_nbgam.smooths.bases.serial import Series
from bayes_nbgam.specification import Specification

_KINDS = ("response", "link", "observation", "count", *PARAMETERS)
_MOST_LEVELS = 200


@dataclass(frozen=True)
class Scenario:
    """Rows to predict: a `grid`, the values `held` in all of them, and the terms `left_out`."""

    grid: pd.DataFrame
    held: dict[str, object]
    left_out: list[str]

    def predict(
        self, fit: FittedModel, kind: str, level: float, unconditional: bool
    ) -> pd.DataFrame:
        """Predict for the grid with the held columns."""
        rows = fit.spec.design.frame.as_rows(self.grid, self.held)
        require.one_of("kind", kind, _KINDS)
        return predict(fit, rows, kind, level, unconditional, self.left_out)

    def tabulate(
        self, fit: FittedModel, kind: str, level: float, unconditional: bool
    ) -> pd.DataFrame:
        """Give the grid beside its predictions."""
        summary = self.predict(fit, kind, level, unconditional)
        table = joined(self.grid, summary)
        table.attrs = {**summary.attrs, "at": self.held}
        return table


def _n_between(label: str, ends: tuple[float, ...], values: Mapping[str, Any]) -> Vector:
    return np.sum((values[label] > ends[0]) & (values[label] < ends[1]))


def _is_binary(spec: Specification, column: str) -> bool:
    """Tell whether a column of numbers is known to hold no more than its two extremes."""
    frame = spec.design.frame
    count = partial(_n_between, column, frame.extent[column])
    if spec.in_memory:
        return column in (raw := spec.rows.raw) and not count(raw)
    return column in frame.variables and spec.stored_rows is not None and not spec.rows.total(count)


def distinct_values(spec: Specification, column: str) -> list[Any] | None:
    """List a column's values if it is a factor, is made into one, or has only two."""
    frame = spec.design.frame
    if frame.is_discrete(column):
        return list(frame.extent[column])
    if frame.storage[column].width:
        return None
    users = [label for label in frame.variables if column in frame.columns_of([label])]
    if not (factors := [levels for label in users if (levels := frame.levels(label))]):
        ends = pd.Index(frame.as_stored(column, np.unique(frame.extent[column])))
        return ends.tolist() if _is_binary(spec, column) else None
    if spec.in_memory and column in spec.rows.raw:
        values = column_beside(spec, column, column).drop_duplicates().sort_values().tolist()
        return values if len(values) <= max(_MOST_LEVELS, *map(len, factors)) else None
    numbers = [[as_float(level) for level in levels] for levels in factors]
    return next((values for values in numbers if None not in values), None)


def _axis(spec: Specification, column: str, given: Any, n: int) -> pd.Index:
    frame, levels = spec.design.frame, distinct_values(spec, column)
    if given is not None:
        values = pd.Index([given] if np.ndim(given) == 0 else list(given)).unique()
        if values.empty or values.hasnans:
            raise ModelError(f"`at` needs values for '{column}', none of them missing.")
        if frame.storage[column].kind == "date" and values.dtype.kind not in "iuf":
            values = pd.to_datetime(values)
        return values if levels is None else pd.CategoricalIndex(values, values)
    if levels is not None:
        return pd.CategoricalIndex(levels, levels)
    if (times := _steps(spec, column)) is not None:
        return pd.Index(frame.as_stored(column, times))
    low, high = frame.extent[column]
    return pd.Index(frame.as_stored(column, np.linspace(low, high, n)))


def _placing(frame: Frame, smooth: Smooth) -> Sequence[str]:
    """Name the variables that say which of a random term's coefficients a row has."""
    if has_bar(smooth):
        return smooth.covariates if is_serial(smooth) else random_factors(smooth)
    return [label for label in smooth.covariates if frame.levels(label)]


def _steps(spec: Specification, column: str) -> Vector | None:
    """Give the fitted times of a column that an `ar1` needs to be on its steps."""
    frame = spec.design.frame
    for _, smooth in spec.design.smooths:
        if isinstance(series := smooth.functions, Series) and series.step:
            time = frame.variables[smooth.covariates[-1]].expression
            if children(time) == (Name(column),) and not frame.is_discrete(column):
                return np.unique(series.times)
    return None


def scenario(
    spec: Specification, columns: str | Sequence[str], at: Mapping[str, Any] | None, n: int | None
) -> Scenario:
    """Cross the columns, the first varying fastest. Random terms stay only if they are named."""
    design, frame = spec.design, spec.design.frame
    names = list(columns) if isinstance(columns, list | tuple) else [str(columns)]
    if not 1 <= len(set(names)) == len(names) <= 2:
        raise ModelError(f"effects() takes one column or two different ones, not {columns!r}.")
    if not isinstance(at, Mapping | None):
        raise ModelError(f"`at` must be a dict of values by column, not {type(at).__name__}.")
    at, offsets = at or {}, frame.columns_of(design.offsets)
    valid = list(dict.fromkeys([*design.term_columns, *offsets]))
    for name in (name for name in (*names, *at) if name not in valid):
        raise ModelError(f"No term uses a column '{name}'. {suggestion(name, valid)}")
    for name in (name for name in at if name not in names and np.ndim(at[name])):
        if not frame.storage[name].width:
            raise ModelError(f"`at` gives several values of '{name}'. Name it as a column to vary.")
    for name in (name for name in names if name in frame.repeated):
        raise ModelError(
            f"'{name}' is a matrix that all rows share, so it cannot vary. For the effect at each "
            "of its columns, use lag_effects()."
        )
    axes = [_axis(spec, name, at.get(name), grid_size(n, len(names))) for name in names]
    grid = pd.MultiIndex.from_product(axes[::-1], names=names[::-1]).to_frame(index=False)[names]
    left_out = [
        block.term
        for block, smooth in design.smooths
        if smooth.random and not block.nested
        if not {*frame.columns_of(_placing(frame, smooth))} <= {*names, *at}
    ]
    kept = [item for item in design.placements if design.blocks[item.block].term not in left_out]
    needed = {*frame.columns_of(label for item in kept for label in item.variables)}
    unused = {*design.term_columns} - needed - {*at, *offsets}
    held = {
        name: at[name] if name in at else typical(spec, name)
        for name in valid
        if name not in names and name not in unused
    }
    return Scenario(grid, held, left_out)


def typical(spec: Specification, column: str) -> object:
    """Give the median or the most common level, as a plain Python value; of a matrix, a row."""
    frame = spec.design.frame
    if frame.storage[column].width:
        return frame.typical[column]
    value = frame.as_stored(column, frame.typical[column])
    return pd.Index([value[()] if isinstance(value, np.ndarray) else value]).tolist()[0]
