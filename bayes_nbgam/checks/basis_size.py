"""Whether a smooth's basis is large enough, by the test of Wood (2017), section 5.9."""

import numpy as np
import pandas as pd
from scipy import spatial

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.checks.residuals import residuals
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.smooths import Smooth
from bayes_nbgam.specification import Specification

_MOST_ROWS = 5000
_SHUFFLES = 400
_NEIGHBOURS = 3
_NEARLY_FULL = 0.7


def _neighbours(x: Matrix) -> tuple[Vector, Vector]:
    """Pair rows that are next to each other in the covariates."""
    if x.shape[1] == 1:
        order = np.argsort(x[:, 0], kind="stable")
        return order[:-1], order[1:]
    unit = x / np.where((spread := x.std(axis=0)) > 0, spread, 1.0)
    right = spatial.KDTree(unit).query(unit, _NEIGHBOURS + 1)[1].ravel()
    left = np.repeat(np.arange(len(x)), _NEIGHBOURS + 1)
    return left[left != right], right[left != right]


def _k_index(
    spec: Specification, smooth: Smooth, deviance: Vector, pearson: Vector, rng: np.random.Generator
) -> tuple[float, float]:
    """Give the variance between neighbours over the whole, and a p-value by shuffling.

    The index is of deviance residuals, as in mgcv. Their mean changes with the fitted value even
    under the true model, which passes for a pattern, so the p-value is of Pearson's residuals.
    """
    values = spec.rows.values
    used = spec.design.response.observed(values).weights > 0
    if smooth.by_level is not None:
        used = used & (values[str(smooth.by)] == smooth.by_level)
    at = np.flatnonzero(used)
    # A row of a smooth of matrices is at no one place along its covariates.
    has_neighbours = not (None in smooth.ranges or smooth.random or smooth.is_summed)
    if not has_neighbours or len(at) < 10 or not deviance[at].any():
        return np.nan, np.nan
    # Shuffling breaks ties at random, so that the order of the rows cannot pass for a pattern.
    at = rng.permutation(at)[:_MOST_ROWS]
    left, right = _neighbours(np.column_stack([values[name][at] for name in smooth.covariates]))
    orders = [deviance[at], pearson[at], *(rng.permutation(pearson[at]) for _ in range(_SHUFFLES))]
    index, *variances = (np.square(r[left] - r[right]).mean() / 2 for r in orders)
    return index / np.square(deviance[at]).mean(), float(np.mean(variances <= variances[0]))


def _size(smooth: Smooth) -> int:
    """Count the functions, which for a sparse field are fewer than the coefficients."""
    if smooth.areas and smooth.dependence:
        return len(smooth.areas) - smooth.centred
    return smooth.width


def basis_table(fit: LaplaceFit, pearson: Vector, rng: np.random.Generator) -> pd.DataFrame:
    """Test each smooth for a pattern in the residuals."""
    both, edf = (residuals(fit, "deviance"), pearson), fit.smooth_edf
    rows = {
        block.label: (_size(smooth), edf[block.label], *_k_index(fit.spec, smooth, *both, rng))
        for block, smooth in fit.spec.design.smooths
    }
    table = pd.DataFrame.from_dict(rows, "index", float, ["k", "edf", "k_index", "p_value"])
    return table.astype({"k": int})


def basis_readings(table: pd.DataFrame) -> list[str]:
    """Say what that table means. The smooths share one 5% chance of a false alarm."""
    # The least p-value that shuffles can give counts, however many smooths there are.
    cutoff = max(0.05 / max(table["p_value"].count(), 1), 1 / _SHUFFLES)
    return [
        f"{label} leaves a pattern in the residuals, and uses most of its basis. Double its k."
        if row["edf"] > _NEARLY_FULL * row["k"]
        else f"{label} leaves a pattern in the residuals, though its basis has room. Double "
        "its k; if edf barely moves, look for a missing term or correlated rows."
        for label, row in table[table["p_value"] < cutoff].iterrows()
    ]
