"""Random draws: of responses given predictors, and of parameters from their priors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.families import Density
from bayes_nbgam.graph.defaults import Bayesian
from bayes_nbgam.priors.density import log_sd_map
from bayes_nbgam.specification import Specification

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


def draw_parameters(
    spec: Specification, model: Bayesian, n: int, rng: np.random.Generator
) -> tuple[Matrix, Matrix]:
    """Draw the working coefficients and the hyperparameters x from the priors."""
    import pymc as pm

    design, penalties = spec.design, spec.penalties
    dists = [item.prior.dist(shape=(n, len(item.positions))) for item in model.priors]
    try:
        # The Python back end needs no compiler, and each distribution is drawn from only once.
        values = pm.draw(dists, random_seed=rng, mode="FAST_COMPILE") if dists else []
    except NotImplementedError:
        raise UnsupportedError(
            "A prior that is improper, such as Flat, has no draws. Name a proper one, or none."
        ) from None
    user, log_sd = np.tile(model.fixed, (n, 1)), np.zeros((n, penalties.n_free))
    t = np.full(n, design.family.fixed_log_dispersion)
    for item, value in zip(model.priors, values, strict=True):
        if item.target == "coef":
            user[:, item.positions] = value
        elif item.target == "sd":
            log_sd[:, item.positions] = np.log(value)
        else:
            t = np.log(value[:, 0])
    for item in model.priors:
        if item.means is not None:
            user[:, item.positions[0]] -= user @ item.means
    rows, shift = (part[penalties.leaders] for part in log_sd_map(design, penalties))
    x = np.column_stack([2 * (shift + np.outer(t, rows[:, -1]) - log_sd), t])
    scaled = design.family.is_scaled
    precision = np.exp(penalties.log_sp(x[:, :-1]) - scaled * t[:, None]) @ penalties.diagonals
    at = penalties.penalised & ~model.pinned
    user[:, at] = rng.standard_normal((n, at.sum())) / np.sqrt(precision[:, at])
    return design.to_working(user), x
