"""P-values and intervals that allow for there being many of them."""

import numpy as np
import scipy
from scipy import special

from bayes_nbgam.arrays import Matrix, Vector

ADJUSTMENTS = ("single-step", "bonferroni", "holm", "fdr")
_DRAWS, _CELLS = 200_000, 2_000_000


def adjusted_p(p: Vector, method: str) -> Vector:
    """Adjust p-values by Bonferroni's, Holm's or Benjamini and Hochberg's rule. NaN stays out."""
    result, at = np.full(len(p), np.nan), np.flatnonzero(~np.isnan(p))
    at, n = at[np.argsort(p[at], kind="stable")], len(at)
    if method == "fdr":
        result[at] = scipy.stats.false_discovery_control(p[at]) if n else []
    else:
        factors = n - np.arange(n) * (method == "holm")
        result[at] = np.minimum(np.maximum.accumulate(p[at] * factors), 1.0)
    return result


def greatest_statistics(correlation: Matrix, df: float) -> Vector:
    """Simulate the greatest absolute value of correlated t statistics, in rising order.

    Its distribution is Tukey's for all pairs of a balanced layout, and Dunnett's against a control.
    """
    values, vectors = np.linalg.eigh(correlation)
    root, rng = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-10], np.random.default_rng(0)
    batch, parts = max(1, _CELLS // len(root)), []
    for n in np.diff([*range(0, _DRAWS, batch), _DRAWS]):
        parts.append(np.abs(root @ rng.standard_normal((root.shape[1], n))).max(axis=0))
    scales = np.sqrt(rng.chisquare(df, _DRAWS) / df) if np.isfinite(df) else 1.0
    return np.sort(np.concatenate(parts) / scales)


def single_step(
    statistics: Vector, correlation: Matrix, df: float, level: float
) -> tuple[Vector, float]:
    """Give the p-values of the greatest statistic's test, and its critical value.

    Both are held between their plain and their Bonferroni values, which a simulation may overstep.
    """
    greatest, n = greatest_statistics(correlation, df), len(statistics)
    plain = 2 * special.stdtr(df, -np.abs(statistics))
    tail = 1 - np.searchsorted(greatest, np.abs(statistics)) / len(greatest)
    # Where the simulation has next to no draws, the union bound is nearly exact.
    p = np.clip(np.where(tail > 20 / _DRAWS, tail, 1.0), plain, n * plain)
    bounds = special.stdtrit(df, 1 - (1 - level) / np.array([2, 2 * n]))
    return p, float(np.clip(np.quantile(greatest, level), *bounds))
