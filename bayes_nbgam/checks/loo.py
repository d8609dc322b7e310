"""Leave-one-out cross-validation by Pareto-smoothed importance sampling, in chunks of rows."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from arviz_stats import utils
from arviz_stats.base import array_stats
from scipy import special

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.checks.pointwise import add_group, by_chunk, log_densities
from bayes_nbgam.errors import ConvergenceWarning, ModelError, warn
from bayes_nbgam.graph.variables import ROW
from bayes_nbgam.inference.distributions import Draws
from bayes_nbgam.inference.sampled_fit import GOOD_K, SampledFit
from bayes_nbgam.sampling.diagnostics import by_element

# Recent releases of ArviZ have a class for each kind of result.
_result = getattr(utils, "ELPDDataLOO", partial(utils.ELPDData, kind="loo"))

LEAST_DRAWS = 100
# Up to this many draws times rows, which is 160 MB, loo() keeps the log likelihood.
_KEPT_CELLS = 20_000_000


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


def _efficiency(sampled: Sequence[xr.DataArray]) -> float:
    """Give the mean effective share of the draws, as ArviZ takes it."""
    chains, draws = sampled[0].shape[:2]
    if chains == 1:
        return 1.0
    sizes = np.concatenate([array_stats.ess(by_element(x), method="mean") for x in sampled])
    return float(sizes.mean() / (chains * draws))


def leave_one_out(fit: SampledFit) -> utils.ELPDData:
    """Give log(sum_s w_is p(y_i | draw s)) for each row i (Vehtari, Gelman and Gabry 2017)."""
    require_draws(draws := fit.draws, "loo()")
    n_draws, efficiency, pieces = len(draws.t), _efficiency(fit.sampled), []
    for _, chunk, predictors in by_chunk(fit.spec, draws):
        density = log_densities(chunk, predictors)
        weights, k = smoothed_weights(density, efficiency)
        within = special.logsumexp(density, axis=0) - np.log(n_draws)
        pieces.append((special.logsumexp(weights + density, axis=0), within, k))
    elpd, within, k = np.concatenate(pieces, axis=1)
    good_k, coords = min(1 - 1 / np.log10(n_draws), GOOD_K), {ROW: fit.variables.row_labels}
    return _result(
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


def warn_of_high_k(loo: utils.ELPDData) -> None:
    """Warn of rows that reweighting cannot leave out."""
    if high := int((loo.pareto_k > loo.good_k).sum()):
        warn(
            f"Pareto k is above {loo.good_k:.2f} in {high} of {loo.n_data_points:,} "
            "rows. They sway the posterior too much to be left out by reweighting, so LOO is "
            "optimistic there.",
            ConvergenceWarning,
        )


def keep_log_likelihood(fit: SampledFit) -> None:
    """Add the log likelihood to the DataTree, for ArviZ's own functions, if it is small."""
    is_small = len(fit.draws.t) * len(fit.spec.rows.index) <= _KEPT_CELLS
    if is_small and "log_likelihood" not in fit.idata.children:
        add_group(fit, "log_likelihood", np.random.default_rng())
