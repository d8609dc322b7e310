"""Derivatives of (log|H + S| - log|S|+) / 2 in the penalties' log multipliers, with H fixed."""

import numpy as np
from scipy import linalg

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import Inverse
from bayes_nbgam.design.overlaps import Overlapping
from bayes_nbgam.laplace.problem import Problem


def determinant_slopes(
    problem: Problem, x: Vector, inverse: Inverse, each: Matrix
) -> tuple[Vector, Matrix]:
    """Differentiate twice. `each` has the diagonal penalties, and zeros for those that overlap.

    With V the inverse of H + S or of S, the slopes are tr(V S_j), and the curvatures are those on
    the diagonal less tr(V S_j V S_k).
    """
    total, multipliers = each.sum(axis=0), problem.multipliers(x)
    shares = each[:, total > 0] / total[total > 0]
    slope = each @ inverse.diagonal() - shares.sum(axis=1)
    products = each @ inverse.squares_times(each.T) - shares @ shares.T
    terms = problem.penalties.overlapping
    spreads = [term.overlap.contrasts @ inverse.root[term.at] for term in terms]
    for term, spread in zip(terms, spreads, strict=True):
        own, weights = term.numbers, term.weights(multipliers)
        prior_traces, prior_products = _under_prior(term, multipliers, problem.free)
        slope[own] = weights @ np.einsum("ij,ij->i", spread, spread) - prior_traces
        crossed = weights @ (spread @ inverse.root[total > 0].T) ** 2 @ each[:, total > 0].T
        products[own] += crossed
        products[:, own] += crossed.T
        for other, its in zip(terms, spreads, strict=True):
            between = weights @ (spread @ its.T) ** 2 @ other.weights(multipliers).T
            products[np.ix_(own, other.numbers)] = between
        products[np.ix_(own, own)] -= prior_products
    return slope / 2, (np.diag(slope) - products) / 2


def _under_prior(term: Overlapping, multipliers: Vector, free: Vector) -> tuple[Vector, Matrix]:
    """Give tr(V S_j) and tr(V S_j V S_k) for the inverse V of the term's own S."""
    (factor, contrasts), weights = term.factor(multipliers, free), term.weights(multipliers)
    spread = contrasts @ linalg.lapack.dtrtri(factor)[0]
    covariance = spread @ spread.T
    return weights @ covariance.diagonal(), weights @ covariance**2 @ weights.T
