"""Fitted means and residuals of the training rows."""

from functools import partial

import numpy as np
from scipy import special

from bayes_nbgam import require
from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import SLOPE, VALUE
from bayes_nbgam.design import Chunk
from bayes_nbgam.errors import ModelError
from bayes_nbgam.families.zeros import Wrapper
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.inference.laplace_fit import LaplaceFit

_KINDS = ("deviance", "pearson", "response", "working", "quantile")


def fitted_means(fit: FittedModel) -> Vector:
    """Give the expected response."""
    mean, point = fit.spec.design.density.mean, fit.point
    return fit.spec.by_row(lambda chunk: mean.value(*chunk.predictor_values(*point)))


def _probability_range(beta: Vector, t: float, chunk: Chunk) -> Matrix:
    """Give the columns P(Y < y) and P(Y <= y); for a censored row the second is one."""
    rows, y = chunk.observed, chunk.observed.outcomes(chunk.design.family)
    law = chunk.design.density.law(rows.size, chunk.predictor_values(beta, t))
    upper = law.cdf(y)
    has_mass = chunk.design.family.has_mass_at(y)
    lower = np.where(has_mass, law.cdf(y - 1), upper) if has_mass.any() else upper
    upper = upper if rows.censored is None else np.where(rows.censored, 1.0, upper)
    return np.column_stack([lower, upper])


def _residuals(kind: str, beta: Vector, t: float, chunk: Chunk) -> Vector:
    density, rows = chunk.design.density, chunk.observed
    values = chunk.predictor_values(beta, t)
    mean = density.mean((VALUE, SLOPE), *values)
    if kind == "pearson":
        return density.pearson(rows, values)
    if kind == "deviance":
        sign = np.sign(rows.y - mean[VALUE])
        sign = sign if rows.censored is None else np.where(rows.censored, 1.0, sign)
        return sign * np.sqrt(np.maximum(density.deviance(rows, values), 0.0))
    return (rows.y - mean[VALUE]) / (mean[SLOPE] if kind == "working" else 1.0)


def residuals(fit: FittedModel, kind: str, seed: int | None = None) -> Vector:
    """Give residuals. Those of the kind "quantile" are Dunn and Smyth's (1996), and random."""
    if require.one_of("kind", kind, _KINDS) != "quantile":
        return fit.spec.by_row(partial(_residuals, kind, *fit.point))
    lower, upper = fit.spec.by_row(partial(_probability_range, *fit.point)).T
    uniform = lower + require.generator(seed).random(len(lower)) * (upper - lower)
    return special.ndtri(np.clip(uniform, 1e-300, 1 - 1e-16))


def standardized_residuals(fit: LaplaceFit, kind: str) -> Vector:
    """Give r / sqrt(scale (1 - h)) for the leverage h, or NaN where h is one."""
    if require.one_of("kind", kind, _KINDS) not in ("deviance", "pearson"):
        raise ModelError(f"Only deviance and Pearson residuals are standardized, not {kind}.")
    values, room = residuals(fit, kind), 1 - fit.leverage
    return values / np.sqrt(fit.inference.scale * np.where(room > 1e-8, room, np.nan))


def cooks_distance(fit: LaplaceFit) -> Vector:
    """Give r^2 h / ((1 - h) edf), for the standardized Pearson residual r."""
    squares = standardized_residuals(fit, "pearson") ** 2
    return squares * fit.leverage / (1 - fit.leverage) / fit.edf.sum()


def overdispersion_readings(fit: LaplaceFit, pearson: float) -> list[str]:
    """Point out overdispersion in a family that has no parameter for it, by Pearson's statistic."""
    family, rows = fit.spec.design.family, fit.spec.design.response.observed(fit.spec.rows.values)
    df = rows.weights.sum() - fit.edf.sum()
    is_binary = family.has_trials and np.isin(rows.y, (0, 1)).all()
    if family.dispersion or is_binary or df < 1 or pearson / df < max(1.2, 1 + 3 * np.sqrt(2 / df)):
        return []
    cure = "family='quasibinomial', or a random effect"
    if family.is_count:
        cure = f"family='{family.prefix if isinstance(family, Wrapper) else ''}nb'"
    return [
        f"Pearson's statistic is {pearson / df:.3g} times its degrees of freedom: the data vary "
        f"more than a {family.name} model allows, so the standard errors are too small. Try {cure}."
    ]
