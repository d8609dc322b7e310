"""The model that all responses share, and what it becomes for one of them."""

import inspect
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Data, Matrix, Vector
from bayes_nbgam.design.conditioning import linear_gram, spanned
from bayes_nbgam.design.response import train_response
from bayes_nbgam.errors import (
    DataError,
    FormulaError,
    ModelError,
    kept_warnings,
    listing,
    suggestion,
    warn,
)
from bayes_nbgam.families import as_family
from bayes_nbgam.frame import CENSORED, WEIGHTS, MemoryRows, RowOptions, column_names
from bayes_nbgam.laplace.batch_search import can_batch
from bayes_nbgam.laplace.batch_sums import Columns
from bayes_nbgam.laplace.record import Settings
from bayes_nbgam.model import Model
from bayes_nbgam.options import information_for, settings_for
from bayes_nbgam.specification import Specification

# The options of `Model.fit` that do not depend on the response.
FIT_OPTIONS = (
    *("method", "information", "gamma", "search", "tolerance", "max_iter"),
    *("seed", "starts", "startup", "ridge"),
)
_MOST_NEEDED = 10


@dataclass(frozen=True)
class Shared:
    """A model of a stand-in response, and the `options` of its fit."""

    spec: Specification
    options: Mapping[str, Any]

    def __getstate__(self) -> dict[str, Any]:
        return {"spec": self.spec, "options": self.options}

    @cached_property
    def settings(self) -> Settings:
        """The options, checked."""
        defaults = inspect.signature(Model.fit).parameters
        names = list(inspect.signature(settings_for).parameters)[1:]
        return settings_for(self.spec, *(self.options.get(x, defaults[x].default) for x in names))

    @cached_property
    def information(self) -> str:
        """The kind of information behind the standard errors."""
        return information_for(self.spec, self.options.get("information"), self.settings.method)

    @cached_property
    def columns(self) -> Columns | None:
        """The design as one matrix, if the responses can be fitted in batches."""
        problem = self.spec.problem()
        return Columns.of(problem, self.spec.fixed) if can_batch(problem, self.settings) else None

    @property
    def least_events(self) -> int:
        """The fewest counts above zero with which a response is fitted."""
        spec, design = self.spec, self.spec.design
        n_plain = int((spec.free & ~spec.penalties.penalised).sum()) + design.shares_dispersion
        curves = [len(block.names) for block, smooth in design.smooths if not smooth.random]
        return min(_MOST_NEEDED, max([2, n_plain + spec.penalties.n_free, *curves]))

    def weights_of(self, y: Matrix) -> Matrix | None:
        """Give each response's weights, with zero where it is missing; None if there are none."""
        if WEIGHTS not in (values := self.spec.rows.values):
            return None
        return np.where(np.isnan(y), 0.0, values[WEIGHTS])

    def spec_for(self, y: Vector) -> Specification:
        """Put a response in the stand-in's place, with the columns that are already built."""
        spec, design, old = self.spec, self.spec.design, self.spec.rows
        (label,) = design.response.labels
        if np.isinf(y).any():
            raise DataError(f"Row {old.index[np.isinf(y)][0]} is not a finite number.")
        is_missing, values = np.isnan(y), dict(old.values)
        values[label] = np.where(is_missing, values[label], y)
        if is_missing.any():
            values[WEIGHTS] = ~is_missing * values[WEIGHTS]
        raw = old.raw | {x: values[x] for x in (label, WEIGHTS) if x in old.raw}
        rows = MemoryRows(old.frame, values, old.layout, raw)
        given = RowOptions(weights=values.get(WEIGHTS), censored=values.get(CENSORED))
        response, n_rows, n_zeros = train_response((label,), design.family, rows, given)
        design = design if response == design.response else replace(design, response=response)
        own = replace(
            spec, design=design, n_rows=n_rows, n_zeros=n_zeros, stored_rows=rows, source=None
        )
        vars(own).update(passes=spec.passes.under(design, rows), penalties=spec.penalties)
        if is_missing.any():
            plain = spec.free & ~design.nested & ~spec.penalties.penalised
            if (lost := spanned(own.passes.constant(linear_gram), plain)).any():
                raise DataError(
                    f"Its missing values make {listing(design.names[lost], 4)} aliased, as when a "
                    "level has no rows left. Fit it on its own."
                )
        return own


def with_column(data: Data, name: str, values: Vector) -> Data:
    """Add a column to a frame or a dict, and leave the user's own as it is."""
    if isinstance(data, pd.DataFrame):
        return data.assign(**{name: values})
    assert isinstance(data, Mapping)
    return {**data, name: values}


def _stand_in(family: Any, n_rows: int) -> Vector:
    """Make up a response that the family accepts. The design does not depend on it."""
    choices = ([0, 1, 2, 3], [0, 1], [1, 2, 3], [0.25, 0.5], [-1, -2])
    valid = (x for x in map(np.array, choices) if as_family(family).is_valid(x * 1.0).all())
    return np.random.default_rng(0).choice(next(valid, np.ones(1)) * 1.0, n_rows)


def split_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Tell the options of `Model` from those of `fit`."""
    of_model = list(inspect.signature(Model).parameters)[2:]
    for name in (name for name in options if name not in (*of_model, *FIT_OPTIONS)):
        valid = suggestion(name, [*of_model, *FIT_OPTIONS, "reduced", "cores", "checkpoint"])
        raise ModelError(f"fit_many() has no option '{name}'. {valid}")
    of_fit = {name: x for name, x in options.items() if name in FIT_OPTIONS}
    return {name: x for name, x in options.items() if name not in of_fit}, of_fit


def stand_in_model(formula: str | Sequence[str], data: Data, n_rows: int, **options: Any) -> Model:
    """Train the design, under a formula that has no left side."""
    texts = list(formula) if isinstance(formula, list | tuple) else [formula]
    if not (texts and isinstance(first := texts[0], str) and first.lstrip().startswith("~")):
        raise FormulaError(
            f"Each response goes on the left in turn, so start the formula with '~', as in "
            f"'~ s(t)', and not as {formula!r:.60}."
        )
    taken = {*column_names(data), *re.findall(r"\w+", str(texts))}
    names = ("y", *("response" + "_" * i for i in range(len(taken) + 1)))
    label = next(name for name in names if name not in taken)
    data = with_column(data, label, _stand_in(options.get("family", "nb"), n_rows))
    with kept_warnings() as warned:
        model = Model([f"{label} {first.strip()}", *map(str, texts[1:])], data, **options)
    for item in (item for item in warned if not str(item).startswith(f"'{label}'")):
        warn(str(item), type(item))
    return model
