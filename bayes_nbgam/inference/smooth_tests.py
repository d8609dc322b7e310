"""Tests that a smooth is zero: Wood (2013a) for curves, and Wood (2013b) for random effects."""

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import Block
from bayes_nbgam.inference.laplace_fit import LaplaceFit

# Past this width, a random effect's eigenvalues are approximated by its coefficients' edf.
_EXACT_WIDTH = 1500


def weighted_chi2_sf(x: float, weights: Vector, df_scale: float = np.inf) -> float:
    """Give P(sum(weights * chi2_1) > x * chi2_df / df), with its relative accuracy in the tail.

    The moment generating function is inverted along a hyperbola through its saddlepoint.
    """
    weights = weights[weights > 1e-12 * weights.max(initial=0.0)]
    if not np.isfinite(x):
        return np.nan
    if x <= 1e-12 * weights.sum() or not len(weights):
        return 1.0
    x, weights = x / weights.max(), weights / weights.max()

    def log_integrand(s: Vector) -> Vector:
        scale = s * x if np.isinf(df_scale) else df_scale / 2 * np.log(1 + 2 * s * x / df_scale)
        return -np.log(1 - 2 * np.multiply.outer(s, weights)).sum(axis=-1) / 2 - scale - np.log(s)

    def slope(s: float) -> float:
        return float(
            (weights / (1 - 2 * s * weights)).sum() - x / (1 + 2 * s * x / df_scale) - 1 / s
        )

    centre = optimize.brentq(slope, 1e-12, 0.5 - 1e-15) if slope(0.5 - 1e-15) > 0 else 0.5 - 1e-15
    width = (2 * np.square(weights / (1 - 2 * centre * weights)).sum() + centre**-2) ** -0.5
    u = (np.arange(500) + 0.5) * 0.08
    path = centre + width * (1j * np.sinh(u) + (np.cosh(u) - 1) / 2)
    speed = width * (1j * np.cosh(u) + np.sinh(u) / 2)
    return float(np.clip((np.exp(log_integrand(path)) * speed).imag.sum() * 0.08 / np.pi, 0, 1))


def _curve_test(
    beta: Vector, covariance: Matrix, information: Matrix, rank: float, df: float
) -> tuple[float, float, float]:
    """Take a Wald statistic of the curve's values, from a pseudo-inverse of fractional rank.

    The signs of the last two eigenvectors are arbitrary, so both choices are averaged.
    """
    values, vectors = np.linalg.eigh(information)
    root = (vectors * np.sqrt(np.maximum(values, 0.0))).T
    variances, axes = np.linalg.eigh(root @ covariance @ root.T)
    usable = variances > 1e-14 * variances.max()
    scores = ((root @ beta) @ axes[:, usable] / np.sqrt(variances[usable]))[::-1]
    rank = min(rank, len(scores))
    k, part = int(rank), rank % 1
    if k == 0 or part == 0:
        statistic = float(scores[: max(k, 1)] @ scores[: max(k, 1)])
        return statistic, max(k, 1), weighted_chi2_sf(statistic, np.ones(max(k, 1)), df)
    statistic = float(scores[:k] @ scores[:k] + part * scores[k] ** 2)
    cross = np.sqrt(2 * part * (1 - part)) * scores[k - 1] * scores[k]
    larger = (1 + part + np.sqrt(1 - part**2)) / 2
    weights = np.append(np.ones(k - 1), [larger, 1 + part - larger])
    both = [weighted_chi2_sf(statistic + sign * cross, weights, df) for sign in (1, -1)]
    return statistic, rank, float(np.mean(both))


def _effect_test(fit: LaplaceFit, at: Vector, df: float) -> tuple[float, float, float]:
    """Refer b' V^-1 b to its distribution when this effect is absent and the others are random."""
    spec, inference, beta, free = fit.spec, fit.inference, fit.estimate.beta, fit.free
    penalty, covariance = fit.shrinkage.penalty, inference.covariance
    own = np.isin(np.arange(len(beta)), at)
    if len(at) > _EXACT_WIDTH:
        information = inference.information
        hessian = (penalty + 1e-12 * information.diagonal()).added_to(information)
        pull = hessian @ (beta * own)
        statistic = float((beta * own) @ pull - pull @ (hessian.inverse(free & ~own) @ pull))
        weights = fit.shrinkage.edf[at]
        if any(np.isin(at[0], term.positions) for term in spec.penalties.dependent):
            # The edf of correlated coefficients are unlike the eigenvalues, so match two moments.
            first, second = fit.shrinkage.traces(own)
            count = int(np.clip(np.rint(first**2 / max(second, 1e-300)), 1, len(at)))
            weights = np.full(count, first / count)
    else:
        columns = covariance @ sparse.eye_array(len(beta), format="csc")[:, at].toarray()
        others = spec.design.mask(lambda block: block.smooth and block.smooth.random) & ~own
        scale = 1 / np.sqrt(columns[at].diagonal())
        values, vectors = np.linalg.eigh(columns[at] * np.outer(scale, scale))
        lost = spec.penalties.pins[at].sum()
        whiten = (vectors / np.sqrt(np.maximum(values, 1e-14))).T[lost:] * scale
        statistic = float(np.square(whiten @ beta[at]).sum())
        reach = columns @ whiten.T
        spread = penalty.part(others).added_to(inference.information) @ reach
        weights = np.linalg.eigvalsh(reach.T @ spread)
    weights = weights[weights > max(1e-10 * weights.max(), 0.0)]
    return statistic, len(weights), weighted_chi2_sf(statistic, weights, df)


def _test(fit: LaplaceFit, block: Block, rank: float, df: float) -> tuple[float, float, float]:
    inference, at = fit.inference, block.positions[fit.free[block.positions]]
    if not len(at) or np.isnan(inference.scale) or inference.scale == 0:
        return np.nan, np.nan, np.nan
    if (inference.penalty[at] > 0).all() or at[0] >= fit.spec.design.dense_width:
        return _effect_test(fit, at, df)
    if not rank > -1:
        # A fit that stops where its Hessian is nearly singular can have any degrees of freedom.
        return np.nan, np.nan, np.nan
    root = inference.covariance.root[at]
    information = inference.information.corner[np.ix_(at, at)]
    beta, positivity = fit.estimate.beta.copy(), fit.spec.design.positivity
    # The tangent at the estimate gives a shape-constrained curve back when each log is one.
    beta[positivity.at] = positivity.from_logs.sum(axis=1)
    return _curve_test(beta[at], root @ root.T, information, rank, df)


def smooth_table(fit: LaplaceFit) -> pd.DataFrame:
    """Test each smooth. With an estimated scale the statistic is F, and otherwise chi-squared."""
    edf, ranks = fit.shrinkage.edf, fit.shrinkage.reference_df
    scaled = fit.has_t_tests
    df, rows = fit.test_df, {}
    for block, _ in fit.spec.design.smooths:
        rank = float(ranks[block.positions].sum())
        statistic, rank, p_value = _test(fit, block, rank, df)
        shown = statistic / max(rank, 1) if scaled else statistic
        rows[block.label] = (edf[block.positions].sum(), rank, shown, p_value)
    columns = ["edf", "ref_df", "statistic", "p_value"]
    return pd.DataFrame.from_dict(rows, "index", float, columns)
