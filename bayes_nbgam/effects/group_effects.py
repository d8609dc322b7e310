"""What each coefficient of a correlated or serial effect stands for."""

import numpy as np
import pandas as pd

from bayes_nbgam.formula.syntax import Name, Transform, label_of
from bayes_nbgam.frame import Frame
from bayes_nbgam.frame.columns import from_days
from bayes_nbgam.smooths import Smooth
from bayes_nbgam.smooths.bases.correlated import PerGroup
from bayes_nbgam.smooths.bases.serial import Series
from bayes_nbgam.smooths.dependence import Unstructured
from bayes_nbgam.smooths.steps import time_names


def has_bar(smooth: Smooth) -> bool:
    """Tell whether a smooth is a correlated or serial effect."""
    return isinstance(smooth.functions, PerGroup | Series)


def _times(frame: Frame, label: str, series: Series) -> tuple[str, object]:
    """Give the name of a time, and its values as numbers, dates or durations."""
    time = frame.variables[label].expression
    assert isinstance(time, Transform)
    (inner,) = time.arguments
    kind = frame.storage[inner.name].kind if isinstance(inner, Name) else "number"
    name = label_of(inner) + " (step)" * bool(series.clock.levels)
    return name, from_days(series.times, "date" if series.clock.is_date else kind)


def coefficient_grid(frame: Frame, smooth: Smooth) -> pd.DataFrame:
    """Give each coefficient's levels of the grouping factors, and then its effect or time."""
    functions = smooth.functions
    assert isinstance(functions, PerGroup | Series)
    last: object
    if isinstance(functions, Series):
        groups, (name, last) = functions.groups, _times(frame, smooth.covariates[-1], functions)
    else:
        assert isinstance(smooth.dependence, Unstructured)
        effects = smooth.dependence.effects
        groups, which = np.divmod(np.arange(smooth.width), len(effects))
        name, last = "effect", pd.Categorical.from_codes(which, pd.Index(effects))
    sizes, keys = functions.cells.sizes, functions.cells.keys
    codes = np.unravel_index(keys[groups], sizes) if sizes else ()
    columns = {
        label: pd.Categorical.from_codes(at, pd.Index(frame.levels(label) or ()))
        for label, at in zip(smooth.covariates, codes, strict=False)
    }
    return pd.DataFrame({**columns, name + "_" * (name in columns): last})


def level_grid(frame: Frame, smooth: Smooth) -> pd.DataFrame:
    """Give each coefficient's `level`, and its `effect` or `time`."""
    grid, functions = coefficient_grid(frame, smooth), smooth.functions
    factors = [grid[key].astype(str).tolist() for key in grid.columns[:-1]]
    levels = [":".join(parts) for parts in zip(*factors, strict=True)] or ""
    if not isinstance(functions, Series):
        return pd.DataFrame({"level": levels, "effect": grid.iloc[:, -1].astype(str)})
    is_named = bool(functions.clock.levels)
    times = time_names(functions.times, functions.clock) if is_named else grid.iloc[:, -1]
    return pd.DataFrame({"level": levels, "time": times})
