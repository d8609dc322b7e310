"""The distribution of a new response: a mixture over what is known of the predictors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.optimize import elementwise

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

    def of_rows(self, rows: Vector) -> "Mixture":
        """Keep some rows of the data, which are the last axis."""
        *predictors, weights = (
            x if np.shape(x)[-1:] in ((), (1,)) else np.take(x, rows, axis=-1)
            for x in (*self.predictors, self.weights)
        )
        return Mixture(list(map(np.asarray, predictors)), weights)

    def average(self, values: Matrix) -> Vector:
        """Average over the components that have a value."""
        weights = np.where(np.isnan(values), 0.0, self.weights)
        return (np.where(weights > 0, values, 0.0) * weights).sum(axis=0) / weights.sum(axis=0)


def _whole_quantile(
    mixture: Mixture, law: Law, low: Vector, high: Vector, probability: float
) -> Vector:
    """Bisect the mixture's distribution function."""
    low, high = np.floor(low) - 1, np.ceil(high)
    for _ in range(200):
        if not (high - low > np.maximum(1, 1e-15 * high)).any():
            break
        middle = np.floor((low + high) / 2)
        reached = mixture.average(law.cdf(middle)) >= probability
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high


def _quantile(
    design: Design, mixture: Mixture, size: Vector, low: Vector, high: Vector, probability: float
) -> Vector:
    """Solve for the quantile of a continuous response, which may have an atom at `low`."""
    size, low, high = np.broadcast_arrays(size, low, high)

    def excess(y: Vector, rows: Vector) -> Vector:
        part = mixture.of_rows(rows)
        share = part.average(design.density.law(size[rows], part.predictors).cdf(y))
        # Normal scores are nearly straight in y, and so take few steps.
        return special.ndtri(np.clip(share, 1e-15, 1 - 1e-15)) - special.ndtri(probability)

    rows, tolerances = np.arange(len(low)), {"xrtol": 1e-13, "fatol": 1e-11}
    found = elementwise.find_root(excess, (low, high), args=(rows,), tolerances=tolerances)
    below, above = found.f_bracket
    return np.select([below * above <= 0, below > 0], [found.x, low], high)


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
    if family.is_discrete:
        low = np.maximum(low, 0.0)
        lower, upper = (_whole_quantile(mixture, law, low, high, p) / unit for p in tails)
    else:
        low, high = np.clip([low, high], *family.mean_range)
        lower, upper = (_quantile(design, mixture, size, low, high, p) for p in tails)
    return {"estimate": mean, "se": sd, "lower": lower, "upper": upper}


def probabilities(design: Design, mixture: Mixture, counts: Sequence[int]) -> dict[int, Vector]:
    """Give the probability of each count."""
    law = design.density.law(1.0, mixture.predictors)
    return {count: mixture.average(law.pmf(np.float64(count))) for count in counts}
