"""Tests that a smooth is zero: Wood (2013a) for curves, and Wood (2013b) for random effects.

The functions of arrays take any leading axes, for many fits at once.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_nbgam.arrays import Broadcast, Matrix, Vector
from bayes_nbgam.design import Block, Design
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.inference.weighted_chi2 import weighted_chi2_sf

# Past this width, a random effect's eigenvalues are approximated by its coefficients' edf.
_EXACT_WIDTH = 1500

type Test = tuple[Broadcast, Broadcast, Broadcast]
"""A statistic, its degrees of freedom and its p-value."""


def curve_test(
    beta: Matrix, covariance: Matrix, information: Matrix, rank: Broadcast, df: float
) -> Test:
    """Take a Wald statistic of the curve's values, from a pseudo-inverse of fractional rank.

    The signs of the last two eigenvectors are arbitrary, so both choices are averaged.
    """
    values, vectors = np.linalg.eigh(information)
    root = (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]).mT
    variances, axes = np.linalg.eigh(root @ covariance @ root.mT)
    usable = variances > 1e-14 * variances[..., -1:]
    scores = (axes.mT @ root @ beta[..., None])[..., 0] / np.sqrt(
        np.where(usable, variances, np.inf)
    )
    rank = np.maximum(np.minimum(rank, usable.sum(axis=-1)), 1.0)
    (k, part), place = np.divmod(rank, 1), np.arange(beta.shape[-1], 0, -1)
    last, extra = (np.sum(scores * (place == (k + i)[..., None]), axis=-1) for i in (0, 1))
    statistic = np.sum(scores**2 * (place <= k[..., None]), axis=-1) + part * extra**2
    cross = np.sqrt(2 * part * (1 - part)) * last * extra
    larger, one = (1 + part + np.sqrt(1 - part**2)) / 2, np.ones_like(part)
    weights, counts = (
        np.stack([one, larger, 1 + part - larger], -1),
        np.stack([k - 1, one, one], -1),
    )
    both = weighted_chi2_sf(np.stack([statistic + cross, statistic - cross]), weights, df, counts)
    return statistic, rank, both.mean(axis=0)


def effect_weights(
    beta: Matrix, columns: Matrix, at: Vector, times: Callable[[Matrix], Matrix], lost: int = 0
) -> tuple[Vector, Matrix]:
    """Give b' V^-1 b for the effects `at`, whose `columns` of V these are, and its weights.

    `times` multiplies by the information plus the precision of the other random effects.
    """
    own = columns[..., at, :]
    scale = 1 / np.sqrt(np.linalg.diagonal(own))[..., None, :]
    values, vectors = np.linalg.eigh(own * scale * scale.mT)
    whiten = (vectors / np.sqrt(np.maximum(values, 1e-14))[..., None, :]).mT[..., lost:, :] * scale
    reach = columns @ whiten.mT
    statistic = np.square(whiten @ beta[..., at, None]).sum(axis=(-2, -1))
    return statistic, np.linalg.eigvalsh(reach.mT @ times(reach))


def weighted_test(statistic: Broadcast, weights: Matrix, df: float) -> Test:
    """Refer a statistic to a weighted sum of chi-squared variables."""
    kept = weights > np.maximum(1e-10 * weights.max(axis=-1, keepdims=True), 0.0)
    return statistic, kept.sum(axis=-1), weighted_chi2_sf(statistic, weights * kept, df)


def other_effects(design: Design, at: Vector) -> Vector:
    """Mark the coefficients of the random effects, but for those `at`."""
    others = design.mask(lambda block: block.smooth and block.smooth.random)
    others[at] = False
    return others


def _effect_test(fit: LaplaceFit, at: Vector, df: float) -> Test:
    """Refer b' V^-1 b to its distribution when this effect is absent and the others are random."""
    spec, inference, beta, free = fit.spec, fit.inference, fit.estimate.beta, fit.free
    penalty, covariance = fit.shrinkage.penalty, inference.covariance
    statistic: Broadcast
    if len(at) > _EXACT_WIDTH:
        own = np.isin(np.arange(len(beta)), at)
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
        spread = penalty.part(other_effects(spec.design, at)).added_to(inference.information)
        lost = spec.penalties.pins[at].sum()
        statistic, weights = effect_weights(beta, columns, at, spread.__matmul__, lost)
    return weighted_test(statistic, weights, df)


def _test(fit: LaplaceFit, block: Block, rank: float, df: float) -> Test:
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
    return curve_test(beta[at], root @ root.T, information, rank, df)


def smooth_table(fit: LaplaceFit) -> pd.DataFrame:
    """Test each smooth. With an estimated scale the statistic is F, and otherwise chi-squared."""
    edf, ranks = fit.shrinkage.edf, fit.shrinkage.reference_df
    scaled = fit.has_t_tests
    df, rows = fit.test_df, {}
    for block, _ in fit.spec.design.smooths:
        rank = float(ranks[block.positions].sum())
        statistic, rank, p_value = map(float, _test(fit, block, rank, df))
        shown = statistic / max(rank, 1) if scaled else statistic
        rows[block.label] = (edf[block.positions].sum(), rank, shown, p_value)
    columns = ["edf", "ref_df", "statistic", "p_value"]
    return pd.DataFrame.from_dict(rows, "index", float, columns)
