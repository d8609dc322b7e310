"""Censored counts, completed by draws from their upper tails so that checks can use them."""

from dataclasses import replace

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.checks.residuals import residuals
from bayes_nbgam.design import Chunk, chunk_of, row_slices
from bayes_nbgam.inference.fitted import FittedModel


def completed(chunk: Chunk, predictors: list[Matrix], rng: np.random.Generator) -> Matrix:
    """Give the response under each draw, with censored counts drawn from their upper tails."""
    y = np.tile(chunk.observed.outcomes(chunk.design.family), (len(predictors[0]), 1))
    at = chunk.observed.censored
    if at is not None and at.any():
        law = chunk.design.density.law(
            1.0, [np.broadcast_to(x, y.shape)[:, at] for x in predictors]
        )
        tail = law.sf(y[:, at] - 1) * (1 - rng.random(y[:, at].shape))
        drawn = law.ppf(1 - np.maximum(tail, 1e-15))
        y[:, at] = np.fmax(y[:, at], drawn)
    return y


def completed_residuals(fit: FittedModel, rng: np.random.Generator) -> Vector:
    """Give Pearson residuals, with each censored count drawn from its upper tail."""
    spec, (beta, t) = fit.spec, fit.point
    if spec.design.response.observed(spec.rows.values).censored is None:
        return residuals(fit, "pearson")
    pieces = []
    for part in row_slices(spec.rows.n_rows):
        chunk = chunk_of(spec.design, spec.rows.values, part)
        predictors = chunk.predictor_values(beta[None], np.array([t]))
        rows = replace(chunk.observed, y=completed(chunk, predictors, rng)[0])
        pieces.append(spec.design.density.pearson(rows, predictors)[0])
    return np.concatenate(pieces)
