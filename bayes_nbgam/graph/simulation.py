"""Random responses, given the predictors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.families import Density

# A weak prior can put a mean beyond what a generator of 64-bit counts accepts.
LARGEST_MEAN = 1e12


def draw_responses(
    density: Density, size: Any, predictors: Sequence[Any], rng: np.random.Generator
) -> Matrix:
    """Draw a response for each value of the predictors; NaN where the mean is invalid."""
    family = density.family
    with np.errstate(all="ignore"):
        mu, *others = np.broadcast_arrays(
            density.inverse_link.value(predictors[0]), *predictors[1:]
        )
        low, high = family.mean_range
        valid = (mu >= low) & (mu <= high)
        largest = LARGEST_MEAN if family.is_discrete else 1e100
        mu = np.clip(np.where(valid, mu, 0.5), 1e-100 if low == 0 else -largest, largest)
        if family.dispersion == "theta":
            others[0] = np.maximum(others[0], -12.0)
        draws = family.law(mu, size, *others).rvs(random_state=rng)
    return np.where(valid, draws, np.nan)
