"""The covariance of a fit by method="Laplace", from the Hessian in all its parameters."""

from typing import NamedTuple

import numpy as np

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.design import Inverse
from bayes_nbgam.laplace.engine import full_criterion
from bayes_nbgam.laplace.fixed_effects import has_constant_weights
from bayes_nbgam.laplace.outer import differenced_hessian
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.laplace.record import Estimate

# A difference starts from a mode that is right to first order, which is all that it needs.
_NO_STEPS = 1e-1


class Curvature(NamedTuple):
    """The criterion's Hessian in x and d beta / dx, as the fixed effects follow x.

    `given_x` is the covariance of the coefficients when x is known.
    """

    hessian: Matrix
    slopes: Matrix
    given_x: Inverse


def marginal_curvature(problem: Problem, estimate: Estimate) -> Curvature:
    """Difference the gradient, and eliminate the fixed effects (Kass and Steffey 1989)."""
    criterion, point = full_criterion(problem, estimate)
    moved = criterion.joined(estimate.varied, ~criterion.lost & (not has_constant_weights(problem)))
    hessian = point.hessian
    if estimate.converged:
        hessian = differenced_hessian(criterion, point, moved, _NO_STEPS)
    z, x, kept = criterion.z, criterion.hyperparameters(np.arange(len(moved))), ~criterion.lost
    own = np.where(np.outer(kept, kept), hessian[z, z], np.eye(len(kept)) * criterion.unit**2)
    values, vectors = np.linalg.eigh(own)
    root = vectors / np.sqrt(np.maximum(np.abs(values), 1e-12))
    spread, crossed = point.slopes[:, z] @ root, root.T @ (hessian[z][:, x] * kept[:, None])
    return Curvature(
        hessian[np.ix_(x, x)] - crossed.T @ crossed,
        point.slopes[:, x] - spread @ crossed,
        point.mode.inverse.widened(spread),
    )
