"""Derivatives of (log|H + S| - log|S|+) / 2 in the penalties' log multipliers, with H fixed."""

import numpy as np
from scipy import linalg

from bayes_nbgam.arrays import Matrix, Vector, times
from bayes_nbgam.design import Inverse
from bayes_nbgam.design.overlaps import Overlapping
from bayes_nbgam.laplace.problem import Problem


def diagonal_traces(each: Matrix, variances: Matrix, squares: Matrix) -> tuple[Matrix, Matrix]:
    """Give tr(V S_j) and tr(V S_j V S_k) for V = (H + S)^-1, less those for V = S^-1.

    `each` has the diagonal of each S_j, `variances` that of V, and `squares` is (V * V) each'.
    """
    total = each.sum(axis=-2, keepdims=True)
    shares = each / (total + (total == 0))
    return times(each, variances) - shares.sum(axis=-1), each @ squares - shares @ shares.mT


def from_traces(first: Matrix, second: Matrix) -> tuple[Matrix, Matrix]:
    """Turn those traces into slopes and curvatures."""
    return first / 2, (first[..., None] * np.eye(first.shape[-1]) - second) / 2


def determinant_slopes(
    problem: Problem, multipliers: Vector, inverse: Inverse
) -> tuple[Vector, Matrix]:
    """Differentiate twice, in all but the structured terms."""
    each = multipliers[:, None] * problem.plain_diagonals
    slope, products = diagonal_traces(each, inverse.diagonal(), inverse.squares_times(each.T))
    terms = problem.penalties.overlapping
    spreads = [term.overlap.contrasts @ inverse.root[term.at] for term in terms]
    for term, spread in zip(terms, spreads, strict=True):
        own, weights = term.numbers, term.weights(multipliers)
        prior_traces, prior_products = _under_prior(term, multipliers, problem.free)
        slope[own] = weights @ np.einsum("ij,ij->i", spread, spread) - prior_traces
        at = each.any(axis=0)
        crossed = weights @ (spread @ inverse.root[at].T) ** 2 @ each[:, at].T
        products[own] += crossed
        products[:, own] += crossed.T
        for other, its in zip(terms, spreads, strict=True):
            between = weights @ (spread @ its.T) ** 2 @ other.weights(multipliers).T
            products[np.ix_(own, other.numbers)] = between
        products[np.ix_(own, own)] -= prior_products
    return from_traces(slope, products)


def _under_prior(term: Overlapping, multipliers: Vector, free: Vector) -> tuple[Vector, Matrix]:
    """Give tr(V S_j) and tr(V S_j V S_k) for the inverse V of the term's own S."""
    (factor, contrasts), weights = term.factor(multipliers, free), term.weights(multipliers)
    spread = contrasts @ linalg.lapack.dtrtri(factor)[0]
    covariance = spread @ spread.T
    return weights @ covariance.diagonal(), weights @ covariance**2 @ weights.T
