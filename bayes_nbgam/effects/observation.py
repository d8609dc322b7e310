"""The distribution of a new response: a mixture over what is known of the predictors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_nbgam.arrays import Broadcast, Matrix, Vector
from bayes_nbgam.design import Design
from bayes_nbgam.families.base import Law
from bayes_nbgam.inference.distributions import Summary


@dataclass(frozen=True)
class Mixture:
    """Values of the family's predictors, a row for each component, with the components' weights."""

    predictors: list[Matrix]
    weights: Broadcast = 1.0

    @classmethod
    def in_range(cls, design: Design, predictors: list[Matrix], weights: Vector) -> "Mixture":
        """Leave out the components whose mean the family does not allow."""
        mu, (low, high) = design.density.inverse_link.value(predictors[0]), design.family.mean_range
        return cls(predictors, weights[:, None] * ((mu >= low) & (mu <= high)))

    def average(self, values: Matrix) -> Vector:
        """Average over the components that have a value."""
        weights = np.where(np.isnan(values), 0.0, self.weights)
        return (np.where(weights > 0, values, 0.0) * weights).sum(axis=0) / weights.sum(axis=0)


def _quantile(
    mixture: Mixture, law: Law, low: Vector, high: Vector, probability: float, whole: bool
) -> Vector:
    """Bisect the mixture's distribution function."""
    if whole:
        low, high = np.floor(low) - 1, np.ceil(high)
    for _ in range(200 if whole else 45):
        if whole and not (high - low > np.maximum(1, 1e-15 * high)).any():
            break
        middle = np.floor((low + high) / 2) if whole else (low + high) / 2
        reached = mixture.average(law.cdf(middle)) >= probability
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high


def _moments(design: Design, mixture: Mixture, size: Vector) -> tuple[Vector, Vector]:
    means = design.density.mean.value(*mixture.predictors)
    mean = mixture.average(means)
    within = design.density.variance.value(*mixture.predictors) / size
    return mean, np.sqrt(mixture.average(within + (means - mean) ** 2))


def interval(
    design: Design, mixture: Mixture, size: Vector, level: float, lighter: Mixture | None = None
) -> Summary:
    """Give the mean, standard deviation and equal-tailed interval of a new response.

    A mixture whose tails are too heavy for it to have moments takes those of a `lighter` one.
    """
    family, law = design.family, design.density.law(size, mixture.predictors)
    mean, sd = _moments(design, lighter or mixture, size)
    tails, unit = ((1 - level) / 2, (1 + level) / 2), size if family.has_trials else 1.0
    # By Cantelli's inequality, both quantiles lie within this distance of the mixture's own mean.
    reach = sd * np.sqrt(2 / (1 - level))
    for _ in range(100):
        low, high = (mean - reach) * unit, (mean + reach) * unit
        if lighter is None:
            break
        below, within = (mixture.average(law.cdf(end)) for end in (low, high))
        if not (is_short := (below > tails[0]) | (within < tails[1])).any():
            break
        reach = np.where(is_short, 8 * reach + 1e-300, reach)
    low = np.maximum(low, 0.0) if family.is_discrete else low
    lower, upper = (_quantile(mixture, law, low, high, p, family.is_discrete) / unit for p in tails)
    return {"estimate": mean, "se": sd, "lower": lower, "upper": upper}


def probabilities(design: Design, mixture: Mixture, counts: Sequence[int]) -> dict[int, Vector]:
    """Give the probability of each count."""
    law = design.density.law(1.0, mixture.predictors)
    return {count: mixture.average(law.pmf(np.float64(count))) for count in counts}
