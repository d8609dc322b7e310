"""Tabulate functions of the parameters, and mark those that the data cannot determine."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_nbgam.errors import DataWarning, warn
from bayes_nbgam.inference.estimands import Estimands, Point, Summariser


def tabulated(
    summariser: Summariser,
    evaluate: Callable[[Point], Estimands],
    null: float | None,
    scale: str | None = None,
) -> pd.DataFrame:
    """Summarise estimands. A model with unidentified coefficients gets the column `estimable`."""
    found = evaluate(summariser.point)
    if (is_lost := summariser.inestimable(found, evaluate)) is not None:
        found = replace(found, values=np.where(is_lost[:, None], np.nan, found.values))
    table = summariser.table(found, null, scale)
    is_undefined = ~np.isfinite(table["estimate"].to_numpy())
    if is_lost is not None:
        table["estimable"], is_undefined = ~is_lost, is_undefined & ~is_lost
        if is_lost.any():
            warn(
                f"{is_lost.sum()} of {len(table)} results are not estimable, and are NaN. They "
                "depend on coefficients that the data cannot tell apart, as for a combination of "
                "levels that has no rows, or for the scale within a nonlinear term.",
                DataWarning,
            )
    if is_undefined.any():
        warn(
            f"{is_undefined.sum()} of {len(table)} results have no finite value. They may take the "
            "log of a number that is not positive, divide by zero, or average rows of no weight.",
            DataWarning,
        )
    return table
