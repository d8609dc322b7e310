"""The diagonal of the hat matrix, for the weighted least squares that fits the mean."""

from functools import partial

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.calculus import VALUE, Derivatives, compose, keys_to
from bayes_nbgam.design import Arrow, Chunk, Inverse
from bayes_nbgam.design.conditioning import outer_products
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.laplace.engine import solved
from bayes_nbgam.laplace.record import Estimate
from bayes_nbgam.laplace.sums import Quadratic
from bayes_nbgam.specification import Specification


def _mean_slopes(beta: Vector, t: float, chunk: Chunk) -> tuple[Derivatives, Vector]:
    """Give the derivatives of each row's mean, and one over its variance."""
    beta = chunk.design.positivity.coefficients(beta)
    density, rows, inner = chunk.design.density, chunk.observed, chunk.predictors(beta, t, 1)
    values = [derivs[VALUE] for derivs in inner]
    outer = density.mean(keys_to(1, tuple(range(len(inner)))), *values)
    weight = rows.weights * rows.size / np.maximum(density.variance.value(*values), 1e-300)
    return compose(outer, inner, 1), weight


def _working_information(beta: Vector, t: float, chunk: Chunk) -> Arrow:
    """Give J'J / variance for the mean's Jacobian J: in a GLM, the expected information."""
    derivs, weight = _mean_slopes(beta, t, chunk)
    gram = chunk.gram(outer_products([derivs], [weight]))
    return chunk.design.positivity.pulled_information(beta, gram)


def _hat(beta: Vector, t: float, inverse: Inverse, chunk: Chunk) -> Vector:
    derivs, weight = _mean_slopes(beta, t, chunk)
    return weight * inverse.variances(chunk.jacobian(derivs))


def leverages(spec: Specification, estimate: Estimate, free: Vector) -> Vector:
    """Give w_i J_i (J'WJ + S)^-1 J_i' for each row i."""
    beta, t, problem = estimate.beta, estimate.x[DISPERSION], solved(spec.problem(), estimate)
    information = spec.passes.total(partial(_working_information, beta, t))
    data = Quadratic(0.0, 0.0, np.zeros(len(beta)), information)
    state = problem.state(beta, problem.penalty(estimate.x), data)
    inverse = spec.design.positivity.pushed_covariance(beta, state.inverse(free))
    return spec.by_row(partial(_hat, beta, t, inverse))
