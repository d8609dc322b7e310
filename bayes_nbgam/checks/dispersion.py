"""Warnings of a dispersion at the edge of its range, or of what its family can describe."""

from functools import partial

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.calculus import VALUE
from bayes_nbgam.design import Chunk
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.errors import BoundaryWarning, warn
from bayes_nbgam.families import Family
from bayes_nbgam.families.counts import CountFamily
from bayes_nbgam.families.zeros import Wrapper
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.inference.laplace_fit import LaplaceFit

# How far from one the probabilities of a row may sum, without a warning.
_STRAY = 0.01

LIKE_POISSON = "The data show no overdispersion"
"""How the warnings begin that cast no doubt on the estimates."""


def _for_less_variance(family: Family) -> str:
    prefix = family.prefix if isinstance(family, Wrapper) else ""
    return f"For counts that vary less than a Poisson's, use family='{prefix}genpois'."


def warn_of_dispersion(fit: LaplaceFit) -> None:
    """Warn of an estimated dispersion, such as theta, that is at or near an end of its range."""
    if not (fit.has_dispersion and fit.estimate.varied[DISPERSION]):
        return
    family, inference, t = fit.spec.design.family, fit.inference, fit.estimate.x[DISPERSION]
    kind, value = family.dispersion_kind, float(np.exp(t))
    precision, stated = np.exp(-kind.sign * t), f"{kind.name} = {value:.4g}"
    if choices := family.theta_choices:
        if np.isclose(value, [min(choices), max(choices)], rtol=2e-3).any():
            warn(f"{stated} is at an end of the values searched.", BoundaryWarning)
    elif inference.is_poisson_limit:
        limit = "infinite" if kind.sign < 0 else "zero"
        warn(
            f"{LIKE_POISSON}: {kind.name} is in effect {limit}, and the estimates "
            f"and standard errors are those of a Poisson model. {_for_less_variance(family)}",
            BoundaryWarning,
        )
    elif inference.overdispersion_z < 2 and precision > 5:
        doubt = "has no upper bound" if kind.sign < 0 else "may be zero"
        warn(
            f"{LIKE_POISSON} beyond chance: {stated} {doubt}, and a Poisson model "
            f"fits about as well. {_for_less_variance(family)}",
            BoundaryWarning,
        )
    elif precision < 1e-4 and kind.excess_power == 2:
        warn(
            f"{kind.name} = {value:.2g} tends to {'zero' if kind.sign < 0 else 'infinity'}, so "
            "neither it nor the intercept has a finite estimate, though the fitted probabilities "
            f"do. A prior on '{kind.name}' cures this.",
            BoundaryWarning,
        )


def warn_of_shapes(fit: LaplaceFit) -> None:
    """Warn of a shape, such as Tweedie's power, that stopped at a limit."""
    design = fit.spec.design
    values = fit.estimate.beta[design.shapes]
    for shape, value in zip(design.family.estimated_shapes, values, strict=True):
        if shape.is_at_limit(value):
            is_low = value < (shape.lower + shape.upper) / 2
            nearest = "'nb' or 'quasipoisson', for counts" if is_low else "bn.gamma('log')"
            warn(
                f"The {shape.name} stopped at its limit, {value:.4g}, so it has no standard error. "
                f"Widen the family's limits{f', or try {nearest}' * (shape.name == 'power')}.",
                BoundaryWarning,
            )


@np.errstate(all="ignore")
def _stray_rows(beta: Vector, t: float, chunk: Chunk) -> Vector:
    """Count the rows in which the likelihood is not the law's, and sum the logs of their ratio."""
    density, rows, values = chunk.design.density, chunk.observed, chunk.predictor_values(beta, t)
    used = density.log_density(rows, values, (VALUE,))[VALUE]
    excess = used - np.log(density.law(rows.size, values).pmf(rows.y))
    excess = np.where(np.isfinite(excess) & (used > -600) & (rows.weights > 0), excess, 0.0)
    return np.array([(np.abs(excess) > _STRAY).sum(), rows.weights @ excess])


def warn_of_stray_probability(fit: FittedModel) -> None:
    """Warn where a likelihood whose probabilities only nearly sum to one is not near enough."""
    family = fit.spec.design.family
    if not isinstance(family, CountFamily) or family.is_normalised:
        return
    n_stray, excess = fit.spec.passes.total(partial(_stray_rows, *fit.point))
    if n_stray:
        warn(
            f"The counts vary too little for {family.name}: in {n_stray:,.0f} of "
            f"{fit.spec.n_rows:,} rows its probabilities do not sum to one within {_STRAY:.0%}. "
            f"The log likelihood is {abs(excess):.3g} too {'high' if excess > 0 else 'low'}, and "
            "the estimates may be biased. For counts out of a known total use family='binomial', "
            "or else 'quasipoisson'.",
            BoundaryWarning,
        )
