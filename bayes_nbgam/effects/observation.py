"""The distribution of a new response: a mixture over what is known of the predictors."""

from collections.abc import Sequence

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import Design
from bayes_nbgam.families.base import Law
from bayes_nbgam.inference.distributions import Summary


def _quantile(law: Law, low: Vector, high: Vector, probability: float, whole: bool) -> Vector:
    """Bisect the mixture's distribution function."""
    if whole:
        low, high = np.floor(low) - 1, np.ceil(high)
    for _ in range(200 if whole else 45):
        if whole and not (high - low > 1).any():
            break
        middle = np.floor((low + high) / 2) if whole else (low + high) / 2
        reached = np.nanmean(law.cdf(middle), axis=0) >= probability
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high


def interval(design: Design, predictors: list[Matrix], size: Vector, level: float) -> Summary:
    """Give the mean, standard deviation and equal-tailed interval of a new response."""
    density, family = design.density, design.family
    law, means = density.law(size, predictors), density.mean.value(*predictors)
    mean = means.mean(axis=0)
    sd = np.sqrt((density.variance.value(*predictors) / size).mean(axis=0) + means.var(axis=0))
    # By Cantelli's inequality, both quantiles lie within this distance of the mean.
    reach, unit = sd * np.sqrt(2 / (1 - level)), size if family.has_trials else 1.0
    low, high = (mean - reach) * unit, (mean + reach) * unit
    low = np.maximum(low, 0.0) if family.is_discrete else low
    tails = ((1 - level) / 2, (1 + level) / 2)
    lower, upper = (_quantile(law, low, high, tail, family.is_discrete) / unit for tail in tails)
    return {"estimate": mean, "se": sd, "lower": lower, "upper": upper}


def probabilities(
    design: Design, predictors: list[Matrix], counts: Sequence[int]
) -> dict[int, Vector]:
    """Give the probability of each count."""
    law = design.density.law(1.0, predictors)
    return {count: law.pmf(np.float64(count)).mean(axis=0) for count in counts}
