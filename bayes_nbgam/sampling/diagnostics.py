"""Whether chains have converged, by the measures of Vehtari et al. (2021)."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.errors import ConvergenceWarning, listing, warn
from bayes_nbgam.graph.marginals import TwoModes
from bayes_nbgam.graph.variables import element_labels

_FEW_CROSSINGS, _MISSED_SHARE = 30, 0.03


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


def _high_r_hats(table: pd.DataFrame, n_draws: int) -> pd.Index:
    """Name those above 1.01, unless chance explains them: a few of many, slight and well mixed."""
    high = table[table["r_hat"] > 1.01]
    is_slight = (high["r_hat"] < 1.02) & (high["ess_bulk"] > n_draws / 2)
    return high.index[:0] if is_slight.all() and len(high) < 0.05 * len(table) else high.index


def warn_of_chains(diverging: Matrix, table: pd.DataFrame) -> None:
    """Warn of divergences, given by chain and draw, and of poor diagnostics."""
    chains, total = len(diverging), diverging.size
    if divergent := int(diverging.sum()):
        warn(
            f"{divergent} of {total} transitions diverged, so the draws may miss part of the "
            "posterior. Raise target_accept to 0.95 or more, or use tighter priors.",
            ConvergenceWarning,
        )
    if len(high := _high_r_hats(table, total)):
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


def warn_of_modes(sd: xr.DataArray, modes: Mapping[str, TwoModes]) -> None:
    """Warn of each standard deviation that has two modes, between which the chains seldom move."""
    for label, found in modes.items():
        is_low = np.log(sd.sel(penalty=label).values) < found.valley
        crossings, share = int(np.diff(is_low).sum()), float(is_low.mean())
        # A mode that is small in the approximation and absent from the draws may not be there.
        is_missed = abs(share - found.share) > _MISSED_SHARE
        if crossings < _FEW_CROSSINGS and (is_missed or 0 < share < 1):
            warn(
                f"The posterior of {label} has two modes: a flatter one with an sd near "
                f"{np.exp(found.lower):.2g}, and a wigglier one near {np.exp(found.upper):.2g}. "
                f"The chains crossed between them {crossings} times, too few to weigh them: "
                f"{share:.0%} of the draws are in the flatter one, against {found.share:.0%} by a "
                "Laplace approximation. Raise draws, or choose between them with a prior on the "
                "term or a fixed sp.",
                ConvergenceWarning,
            )
