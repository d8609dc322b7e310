"""Whether chains have converged, by the measures of Vehtari et al. (2021)."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.errors import ConvergenceWarning, listing, warn
from bayes_nbgam.graph.variables import element_labels


def by_element(variable: xr.DataArray) -> Matrix:
    """Give a variable's draws by element, chain and draw."""
    return np.moveaxis(variable.values.reshape(*variable.shape[:2], -1), -1, 0)


def diagnostics_of(variables: Iterable[xr.DataArray]) -> pd.DataFrame:
    """Give the bulk effective sample size and the rank-normalised R-hat of each element."""
    tables = []
    for variable in variables:
        values, enough = by_element(variable), variable.sizes["draw"] >= 4
        columns = {
            "ess_bulk": array_stats.ess(values) if enough else np.nan,
            "r_hat": array_stats.rhat(values) if enough and variable.sizes["chain"] > 1 else np.nan,
        }
        tables.append(pd.DataFrame(columns, element_labels(variable)))
    return pd.concat(tables)


def warn_of_chains(diverging: Matrix, table: pd.DataFrame) -> None:
    """Warn of divergences, given by chain and draw, and of poor diagnostics."""
    chains, total = len(diverging), diverging.size
    if divergent := int(diverging.sum()):
        warn(
            f"{divergent} of {total} transitions diverged, so the draws may miss part of the "
            "posterior. Raise target_accept to 0.95 or more, or use tighter priors.",
            ConvergenceWarning,
        )
    if len(high := table.index[table["r_hat"] > 1.01]):
        warn(
            f"R-hat is above 1.01 (up to {table['r_hat'].max():.3f}) for {listing(high, 5)}: the "
            "chains disagree. Raise draws and tune.",
            ConvergenceWarning,
        )
    if len(low := table.index[~(table["ess_bulk"] >= 100 * chains)]):
        warn(
            f"The bulk effective sample size is below 100 a chain (down to "
            f"{table['ess_bulk'].min():.0f} in all) for {listing(low, 5)}. Raise draws.",
            ConvergenceWarning,
        )
