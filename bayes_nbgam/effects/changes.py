"""Rows as they would be if some columns had other values."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Broadcast, Vector
from bayes_nbgam.errors import DataError
from bayes_nbgam.formula.syntax import Name
from bayes_nbgam.frame import Frame
from bayes_nbgam.frame.blocks import Block
from bayes_nbgam.frame.columns import Column, missing_rows
from bayes_nbgam.frame.evaluate import computing, evaluate
from bayes_nbgam.frame.factors import Factor
from bayes_nbgam.frame.operators import as_number
from bayes_nbgam.smooths import Values

# As a share of a column's range. Rounding and curvature then both cost about nine digits.
_STEP = 4e-6
_SHORTENINGS = 14


def as_column(frame: Frame, name: str, value: Any) -> Column:
    """Read one value as a column of one row. One number fills all of a matrix's row."""
    if np.ndim(value) and not frame.storage[name].width:
        raise DataError(f"Each value of '{name}' must be one number, date or level, not {value!r}.")
    (column,) = frame.read(frame.as_rows(pd.DataFrame(index=[0]), {name: value}), [name])[
        1
    ].values()
    if missing_rows(column) is not None:
        raise DataError(f"'{name}' cannot be set to a missing value.")
    return column


def _repeated(column: Column, n_rows: int) -> Column:
    if isinstance(column, Factor):
        return replace(column, codes=column.codes.repeat(n_rows))
    return column.repeat(n_rows, axis=0)


def _by_row(x: Vector, like: Vector) -> Vector:
    return x[:, None] if like.ndim > x.ndim else x


def _largest(x: Vector) -> Vector:
    return np.abs(x).reshape(len(x), -1).max(axis=1)


def _derivative(frame: Frame, label: str, block: Block, name: str, first: float) -> Vector:
    """Differentiate a variable in a column. A row's step shrinks until two differences agree."""
    expression, x = frame.variables[label].expression, block.columns[name]
    assert not isinstance(x, Factor)
    if isinstance(expression, Name):
        return np.ones_like(x)

    def difference(step: Vector) -> tuple[Vector, Vector]:
        ends = (x + sign * _by_row(step, x) for sign in (1, -1))
        up, down = (
            as_number(evaluate(expression, replace(block, columns=block.columns | {name: end})))
            for end in ends
        )
        return (up - down) / _by_row(2 * step, up), 1e-14 * (_largest(up) + _largest(down)) / step

    steps = np.full(len(x), first)
    for _ in range(_SHORTENINGS):
        # A step that is a difference of two numbers near x does not round when it is added.
        steps = 2 * ((size := _largest(x)) + steps / 2 - size)
        with computing(label):
            (whole, _), (half, noise) = difference(steps), difference(steps / 2)
            is_settled = _largest(whole - half) <= 1e-7 * _largest(half) + noise
        if is_settled.all():
            return half
        steps = np.where(is_settled, steps, steps / 30)
    raise DataError(
        f"'{label}' has no slope in '{name}' in {block.describe(~is_settled)}, since it jumps or "
        "ends there. Use avg_comparisons(), or leave those rows out of `new`."
    )


@dataclass(frozen=True)
class Change:
    """Columns that are `fixed` at one value each, and then one that is moved by a `step`.

    A `nudge` is a signed share of the small step that a derivative takes, and each row's result is
    to be divided by twice that. If `is_relative`, the derivative is in the column's logarithm.
    """

    fixed: Mapping[str, Column] = field(default_factory=dict)
    moved: str | None = None
    step: float = 0.0
    nudge: float = 0.0
    is_relative: bool = False

    @property
    def names(self) -> set[str]:
        """The columns that change."""
        return {*self.fixed, *filter(None, [self.moved])}

    def after(self, fixed: Mapping[str, Column]) -> "Change":
        """Fix other columns too."""
        return replace(self, fixed={**fixed, **self.fixed})

    def values(
        self, frame: Frame, labels: Sequence[str], lenient: Collection[str], block: Block
    ) -> tuple[Values, Values, Broadcast]:
        """Evaluate variables before any nudge and after it, and give each row's multiplier."""
        n, name = len(block.index), self.moved
        columns = block.columns | {key: _repeated(x, n) for key, x in self.fixed.items()}
        if name and self.step:
            columns[name] = np.add(columns[name], self.step)  # type: ignore[arg-type]
        block = replace(block, columns=columns)
        values = {label: frame.values_of(label, block, label in lenient) for label in labels}
        if not (name and self.nudge):
            return values, values, 1.0
        span = float(np.ptp(frame.extent[name])) or 1.0
        slopes = {
            label: _derivative(frame, label, block, name, 10 * _STEP * span)
            for label in labels
            if name in frame.columns_of([label])
        }
        # The variables move along their tangents, which never leave the range of a log or a root.
        steps = np.full(n, _STEP * span)
        for label, slope in slopes.items():
            room = np.maximum(_largest(values[label]), span if label == name else 1.0)
            steps = np.minimum(steps, _STEP * room / np.maximum(_largest(slope), 1e-300))
        nudged = {k: values[k] + self.nudge * _by_row(steps, x) * x for k, x in slopes.items()}
        width = 2 * abs(self.nudge) * steps
        return values, values | nudged, (columns[name] if self.is_relative else 1.0) / width
