"""The training rows, as the rest of the library sees them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from operator import add

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.formula import INTERCEPT_ONLY, Term
from bayes_nbgam.formula.syntax import Name, Transform
from bayes_nbgam.frame.coding import CodedTerm, code_terms
from bayes_nbgam.frame.columns import Column, to_pandas
from bayes_nbgam.frame.factors import Factor
from bayes_nbgam.frame.frame import Frame
from bayes_nbgam.frame.layout import Layout
from bayes_nbgam.frame.sketch import SKETCH_ROWS, Sketch, merge, sketch
from bayes_nbgam.frame.times import clock_of
from bayes_nbgam.smooths import Values
from bayes_nbgam.smooths.spec import Clock
from bayes_nbgam.smooths.summation import cells_of

WHOLE_ROWS = 50_000
WHOLE_CELLS = 500_000


class Rows(ABC):
    """The evaluated training rows, in memory or, if `is_lazy`, in the partitions of a Dask frame.

    `n_dropped` counts those that lacked a value. Only `map` and its kin can reach lazy rows.
    """

    is_lazy = False

    def __init__(self, frame: Frame, n_rows: int, n_dropped: int) -> None:
        self.frame, self.n_rows, self.n_dropped = frame, n_rows, n_dropped

    @abstractmethod
    def map[T](self, function: Callable[[Values], T]) -> list[T]:
        """Call a function on each non-empty block of rows, and give the results in order."""

    @abstractmethod
    def under(self, frame: Frame, copies: Mapping[str, str]) -> "Rows":
        """Give the same rows under a frame that has more levels, and copies of some variables."""

    def levels(self, name: str) -> tuple[str, ...] | None:
        """Give a factor's levels, or None for a number."""
        return self.frame.levels(name)

    def is_ordered(self, name: str) -> bool:
        """Tell whether a factor is ordered."""
        return self.frame.is_ordered(name)

    def width(self, name: str) -> int:
        """Count the columns of a matrix, or give 1."""
        return self.frame.variables[name].width or 1

    def is_repeated(self, name: str) -> bool:
        """Tell whether a variable is a matrix whose rows are all the same."""
        return self.frame.variables[name].row is not None

    def coded(self, effects: Sequence[tuple[str, ...]], intercept: bool) -> tuple[CodedTerm, ...]:
        """Code products of variables as linear terms."""
        terms = tuple(Term(":".join(labels), labels) for labels in effects)
        return code_terms(replace(INTERCEPT_ONLY, intercept=intercept, terms=terms), self.frame)

    def clock(self, name: str) -> Clock:
        """Tell how to read the time of a serial effect."""
        return clock_of(self.frame.variables[name].expression, self.frame.storage)

    def total(self, function: Callable[[Values], Vector]) -> Vector:
        """Sum a function of a block of rows over all blocks."""
        return reduce(add, self.map(function))

    def sample(self, names: Sequence[str]) -> tuple[Matrix, Vector]:
        """Give rows of these covariates, one column each, and how many rows each stands for.

        Up to 50,000 rows come whole and in order. More give 20,000 distinct rows at most, and
        each covariate's extremes. Matrices give up to 500,000 distinct cells, which count once
        each, as in mgcv.
        """
        if (width := max(map(self.width, names))) > 1:
            cells = self._merged(partial(_sketch_cells, tuple(names), width), WHOLE_CELLS)[0]
            return cells, np.ones(len(cells))
        if self.n_rows > WHOLE_ROWS:
            return self._merged(partial(_sketch, tuple(names)), SKETCH_ROWS)
        return np.concatenate(self.map(partial(_stack, tuple(names)))), np.ones(self.n_rows)

    @property
    def values(self) -> Values:
        """The variables by label: floats, a factor's codes, or a matrix."""
        raise _needs_memory("A value for each row")

    @property
    def layout(self) -> Layout:
        """Where the used rows lie in the input."""
        raise _needs_memory("A result for each row")

    @property
    def index(self) -> pd.Index:
        """The labels of the used rows."""
        raise _needs_memory("Work that gives or takes a value for each used row")

    @property
    def raw(self) -> dict[str, Column]:
        """The used columns of the used rows, as they were read."""
        raise _needs_memory("The model frame")

    @property
    def used(self) -> pd.DataFrame:
        """The same, in the user's types."""
        columns = {name: to_pandas(x, self.frame.storage[name]) for name, x in self.raw.items()}
        return pd.DataFrame(columns, self.index)

    def _merged(self, function: Callable[[Values], Sketch], most: int) -> Sketch:
        return merge(self.map(function), most)


class MemoryRows(Rows):
    """Rows that are all in memory, as one block.

    `raw` may leave out the columns that `values` holds unchanged. Older files have no others.
    """

    def __init__(
        self, frame: Frame, values: Values, layout: Layout, raw: dict[str, Column] | None = None
    ) -> None:
        self._values, self._layout, self._raw = dict(values), layout, raw
        super().__init__(frame, len(next(iter(values.values()))), layout.n_dropped)

    def map[T](self, function: Callable[[Values], T]) -> list[T]:
        return [function(self._values)]

    def under(self, frame: Frame, copies: Mapping[str, str]) -> Rows:
        return MemoryRows(frame, with_copies(copies, self._values), self._layout, self._raw)

    @property
    def values(self) -> Values:
        return self._values

    @property
    def layout(self) -> Layout:
        return self._layout

    @cached_property
    def index(self) -> pd.Index:
        return self._layout.used_index()

    @property
    def raw(self) -> dict[str, Column]:
        given = self._raw or {}
        return given if len(given) == len(self.frame.storage) else self._recovered() | given

    @property
    def transformed(self) -> dict[str, Column]:
        """The raw columns that `values` cannot give back."""
        recovered = self._recovered()
        return {name: x for name, x in self.raw.items() if name not in recovered}

    def _recovered(self) -> dict[str, Column]:
        """Give the raw columns that some variable holds unchanged."""
        raw: dict[str, Column] = {}
        for label, x in self._values.items():
            variable = self.frame.variables[label]
            node = variable.expression
            if isinstance(node, Transform) and node.function in ("factor", "relevel"):
                node = node if "labels" in node.options else node.arguments[0]
            if isinstance(node, Transform) and node.options.get("reading") == "measure":
                node = node.arguments[0]
            if not isinstance(node, Name):
                continue
            storage = self.frame.storage[node.name]
            if variable.levels is None and storage.is_factor:
                raw[node.name] = Factor(x.astype(np.intp), storage.levels)
            elif variable.levels is None:
                raw[node.name] = x
            elif storage.is_factor:
                factor = Factor(x, variable.levels).onto(storage.levels)
                raw[node.name] = replace(factor, ordered=storage.ordered)
            else:
                raw.setdefault(node.name, np.array(variable.levels, dtype=float)[x])
        return raw


def with_copies(copies: Mapping[str, str], values: Values) -> Values:
    """Repeat some variables under other labels."""
    return {**values, **{label: values[original] for label, original in copies.items()}}


def _needs_memory(feature: str) -> UnsupportedError:
    return UnsupportedError(
        f"{feature} is not available for a Dask frame. Predict on the frame, which stays lazy, "
        "or fit to its compute() if that fits in memory."
    )


def _stack(names: tuple[str, ...], values: Values) -> Matrix:
    return np.column_stack([values[name] for name in names]).astype(float, copy=False)


def _sketch(names: tuple[str, ...], values: Values) -> Sketch:
    return sketch([values[name].ravel() for name in names])


def _sketch_cells(names: tuple[str, ...], width: int, values: Values) -> Sketch:
    step, found = max(1, 4 * WHOLE_CELLS // width), list[Sketch]()
    for start in range(0, len(values[names[0]]), step):
        cells = cells_of([values[name][start : start + step] for name in names])
        found = [merge([*found, sketch(cells, most=WHOLE_CELLS)], WHOLE_CELLS)]
    return found[0]
