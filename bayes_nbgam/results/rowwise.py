"""A value for each training row: fitted means, residuals, leverages and scores."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from bayes_nbgam.arrays import Columns, Vector
from bayes_nbgam.calculus import VALUE, compose, keys_to
from bayes_nbgam.design.arrow import Arrow, Inverse
from bayes_nbgam.design.chunk import Chunk
from bayes_nbgam.design.conditioning import outer_products
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.design.passes import Passes
from bayes_nbgam.errors import ModelError
from bayes_nbgam.laplace.engine import solved
from bayes_nbgam.laplace.record import Estimate
from bayes_nbgam.laplace.sums import Quadratic
from bayes_nbgam.specification import Specification

RESIDUALS = ("deviance", "pearson", "response", "working", "quantile")
_MOST_CELLS = 500_000_000


def gathered(spec: Specification, function: Callable[[Chunk], Vector]) -> Vector:
    """Join a function's values over the chunks."""
    spec.rows.layout  # noqa: B018  (a Dask frame refuses here, before any work is done)
    return np.concatenate(spec.passes.each(function))


def fitted(beta: Vector, t: float, chunk: Chunk) -> Vector:
    """Give the expected response."""
    return chunk.design.density.mean.value(*chunk.predictor_values(beta, t))


def probability_range(beta: Any, t: Any, chunk: Chunk) -> tuple[Any, Any]:
    """Give P(Y < y) and P(Y <= y); for a censored row the second is one."""
    rows, family = chunk.observed, chunk.design.family
    law = chunk.design.density.law(rows.size, chunk.predictor_values(beta, t))
    y = np.rint(rows.y * rows.size) if family.has_trials else rows.y
    upper = law.cdf(y)
    lower = law.cdf(y - 1) if family.is_discrete else upper
    return lower, upper if rows.censored is None else np.where(rows.censored, 1.0, upper)


def residuals(kind: str, beta: Vector, t: float, chunk: Chunk) -> Vector:
    """Give residuals of any kind but "quantile"."""
    density, rows = chunk.design.density, chunk.observed
    values = chunk.predictor_values(beta, t)
    mean = density.mean((VALUE, (0,)), *values)
    if kind == "pearson":
        return density.pearson(rows, values)
    if kind == "deviance":
        sign = np.sign(rows.y - mean[VALUE])
        sign = sign if rows.censored is None else np.where(rows.censored, 1.0, sign)
        return sign * np.sqrt(np.maximum(density.deviance(rows, values), 0.0))
    return (rows.y - mean[VALUE]) / (mean[0,] if kind == "working" else 1.0)


def quantile_residuals(
    spec: Specification, beta: Vector, t: float, rng: np.random.Generator
) -> Vector:
    """Give Dunn and Smyth's (1996) randomised quantile residuals."""
    lower, upper = gathered(
        spec, lambda chunk: np.column_stack(probability_range(beta, t, chunk))
    ).T
    return special.ndtri(
        np.clip(lower + rng.random(len(lower)) * (upper - lower), 1e-300, 1 - 1e-16)
    )


def _mean_slopes(beta: Vector, t: float, chunk: Chunk) -> tuple[dict[Any, Any], Vector]:
    density, rows, inner = chunk.design.density, chunk.observed, chunk.predictors(beta, t, 1)
    values = [derivs[VALUE] for derivs in inner]
    outer = density.mean(keys_to(1, tuple(range(len(inner)))), *values)
    weight = rows.weights * rows.size / np.maximum(density.variance.value(*values), 1e-300)
    return compose(outer, inner, 1), weight


def _working_information(beta: Vector, t: float, chunk: Chunk) -> Arrow:
    """Give J'J / variance for the mean's Jacobian J: in a GLM, the expected information."""
    derivs, weight = _mean_slopes(beta, t, chunk)
    return chunk.gram(outer_products([derivs], [weight]))


def _hat(beta: Vector, t: float, inverse: Inverse, chunk: Chunk) -> Vector:
    derivs, weight = _mean_slopes(beta, t, chunk)
    return weight * inverse.variances(chunk.jacobian(derivs))


def leverages(spec: Specification, estimate: Estimate, free: Vector) -> Vector:
    """Give the diagonal of the hat matrix of the weighted least squares for the mean."""
    beta, t, problem = estimate.beta, estimate.x[DISPERSION], solved(spec.problem(), estimate)
    information = spec.passes.total(partial(_working_information, beta, t))
    data = Quadratic(0.0, 0.0, np.zeros(len(beta)), information)
    state = problem.state(beta, problem.penalty(estimate.x), data)
    return gathered(spec, partial(_hat, beta, t, state.inverse(free)))


def _design_rows(beta: Vector, chunk: Chunk) -> Columns:
    each = (chunk.node(node, beta, 1) for node in chunk.design.nodes)
    return chunk.jacobian({key: value for derivs in each for key, value in derivs.items()})


def local_design(spec: Specification, beta: Vector) -> pd.DataFrame:
    """Give the derivative of each coefficient's predictor in it, leaving out eliminated levels."""
    design, index = spec.design, spec.rows.index
    at = np.concatenate([design.positions("linear"), design.positions("smooth")])
    if len(index) * len(at) > _MOST_CELLS:
        raise ModelError(
            f"The design has {len(index):,} x {len(at):,} cells. Use a subset of the rows."
        )
    passes = Passes(design.unwhitened(), spec.rows)
    blocks = [rows[:, at] for rows in passes.each(partial(_design_rows, design.transform @ beta))]
    matrix = np.vstack([x.toarray() if sparse.issparse(x) else x for x in blocks])  # type: ignore[union-attr]
    return pd.DataFrame(matrix, index, design.names[at])
