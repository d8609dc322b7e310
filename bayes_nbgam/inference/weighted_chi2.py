"""The upper tail of a weighted sum of chi-squared variables."""

import numpy as np
from scipy import special

from bayes_nbgam.arrays import Broadcast, Matrix, Vector

# The midpoint rule's step along the path, and its points, a stretch at a time.
_STEP = 0.08
_STRETCHES = np.split((np.arange(500) + 0.5) * _STEP, 10)


def _saddlepoint(x: Matrix, weights: Matrix, counts: Matrix, df: float) -> Matrix:
    """Bisect on the logit of 2s. Any path gives the same integral, so it need not be exact."""
    logit, reach = np.full(x.shape, 3.0), 31.0
    for _ in range(16):
        s, reach = special.expit(logit) / 2, reach / 2
        rise = (counts * weights / (1 - 2 * s * weights)).sum(axis=1, keepdims=True)
        logit -= reach * np.sign(rise - x / (1 + 2 * s * x / df) - 1 / s)
    return special.expit(logit) / 2


def _tail(x: Matrix, weights: Matrix, counts: Matrix, df: float) -> Vector:
    centre = _saddlepoint(x, weights, counts, df)
    bends = 2 * counts * np.square(weights / (1 - 2 * centre * weights))
    width = (bends.sum(axis=1, keepdims=True) + centre**-2) ** -0.5
    total, at = np.zeros(len(x)), np.arange(len(x))
    for u in _STRETCHES:
        s = centre[at] + width[at] * (1j * np.sinh(u) + (np.cosh(u) - 1) / 2)
        scale = s * x[at] if np.isinf(df) else df / 2 * np.log(1 + 2 * s * x[at] / df)
        logs = (counts[at, None] * np.log(1 - 2 * s[..., None] * weights[at, None])).sum(axis=-1)
        terms = np.exp(-logs / 2 - scale) / s * width[at] * (1j * np.cosh(u) + np.sinh(u) / 2)
        total[at] += terms.imag.sum(axis=1)
        if not len(at := at[np.abs(terms[:, -1]) > 1e-17 * np.abs(total[at])]):
            break
    return np.clip(total * _STEP / np.pi, 0, 1)


def weighted_chi2_sf(
    x: Broadcast, weights: Matrix, df_scale: float = np.inf, counts: Broadcast = 1.0
) -> Vector:
    """Give P(sum(weights * chi2_counts) > x * chi2_df / df), accurately in the tail too.

    The sum is along the last axis. The moment generating function is inverted along a hyperbola
    through its saddlepoint.
    """
    level, weights, counts = np.broadcast_arrays(np.asarray(x)[..., None], weights, counts)
    level, top = level[..., :1], weights.max(axis=-1, keepdims=True)
    weights = np.where(weights > 1e-12 * top, weights, 0.0)
    result = np.where(np.isfinite(level[..., 0]), 1.0, np.nan)
    at = (level[..., 0] > 1e-12 * np.sum(weights * counts, axis=-1)) & (top[..., 0] > 0)
    at &= result == 1
    result[at] = _tail(level[at] / top[at], weights[at] / top[at], counts[at], df_scale)
    return result
