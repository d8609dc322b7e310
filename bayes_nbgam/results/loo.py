"""Leave-one-out cross-validation by Pareto-smoothed importance sampling, in chunks of rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from arviz_stats.utils import ELPDDataLOO
from scipy import special

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.errors import ModelError
from bayes_nbgam.graph.variables import ROW, Variables
from bayes_nbgam.results import groups
from bayes_nbgam.results.beliefs import Draws
from bayes_nbgam.results.tables import by_element

LEAST_DRAWS = 100


def require_draws(draws: Draws, what: str) -> None:
    """Refuse too few draws to fit a tail to."""
    if len(draws.t) < LEAST_DRAWS:
        raise ModelError(f"{what} needs {LEAST_DRAWS} draws or more, but there are {len(draws.t)}.")


def smoothed_weights(log_density: Matrix, efficiency: float = 1.0) -> tuple[Matrix, Vector]:
    """Give the log weights that leave out each column, a row for each draw, and their Pareto k."""
    by_row = np.ascontiguousarray(log_density.T)
    weights, k = np.full(by_row.shape, -np.log(len(log_density))), np.zeros(len(by_row))
    # A row that carries no weight, or that is certain, has no tail to smooth.
    varies = np.ptp(by_row, axis=1) > 1e-10
    if varies.any():
        weights[varies], k[varies] = array_stats.psislw(by_row[varies], efficiency)
    return weights.T, k


def _efficiency(sampled: Sequence[Any]) -> float:
    """Give the mean effective share of the draws, as ArviZ takes it."""
    chains, draws = sampled[0].shape[:2]
    if chains == 1:
        return 1.0
    sizes = np.concatenate([array_stats.ess(by_element(x), method="mean") for x in sampled])
    return float(sizes.mean() / (chains * draws))


def leave_one_out(variables: Variables, draws: Draws, sampled: Sequence[Any]) -> Any:
    """Give ArviZ's result, with a value for each row but no weights."""
    require_draws(draws, "loo()")
    n_draws, efficiency, pieces = len(draws.t), _efficiency(sampled), []
    for _, chunk, predictors in groups.by_chunk(variables.spec, draws):
        density = groups.pointwise(chunk, predictors)
        weights, k = smoothed_weights(density, efficiency)
        within = special.logsumexp(density, axis=0) - np.log(n_draws)
        pieces.append((special.logsumexp(weights + density, axis=0), within, k))
    elpd, within, k = np.concatenate(pieces, axis=1)
    good_k, coords = min(1 - 1 / np.log10(n_draws), 0.7), {ROW: variables.row_labels}
    return ELPDDataLOO(
        elpd=float(elpd.sum()),
        se=float(np.sqrt(len(elpd) * elpd.var(ddof=1))),
        p=float((within - elpd).sum()),
        n_samples=n_draws,
        n_data_points=len(elpd),
        scale="log",
        warning=bool((k > good_k).any()),
        good_k=good_k,
        elpd_i=xr.DataArray(elpd, coords, [ROW], "elpd_i"),
        pareto_k=xr.DataArray(k, coords, [ROW], "pareto_k"),
    )
