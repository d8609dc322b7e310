"""Statistics of the data and of replicates of them, added up in chunks of rows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import VALUE
from bayes_nbgam.checks.censoring import completed
from bayes_nbgam.checks.loo import smoothed_weights
from bayes_nbgam.checks.pointwise import by_chunk
from bayes_nbgam.inference.distributions import Draws
from bayes_nbgam.specification import Specification

_MOST_COPIES = 50_000
_MOST_PIT_ROWS = 5000


@dataclass(frozen=True)
class Units:
    """Observations: the row of each, and its weight. A row of frequency three makes three."""

    rows: Vector
    weights: Vector

    @classmethod
    def of(cls, spec: Specification) -> "Units":
        """Copy rows. Past a limit a copy stands for several, which makes the checks lenient."""
        weights = spec.design.response.observed(spec.rows.values).weights
        copies = np.ceil(weights * min(1.0, _MOST_COPIES / weights.sum()) - 1e-9).astype(int)
        copies = np.maximum(copies, weights > 0)
        rows = np.repeat(np.arange(len(weights)), copies)
        return cls(rows, weights[rows] / copies[rows])


@dataclass(frozen=True)
class Tally:
    """Sums and extremes over observations, with a value or a row of `bins` for each draw."""

    zeros: Vector
    squares: Vector
    cubes: Vector
    least: Vector
    most: Vector
    bins: Matrix

    @classmethod
    def of(cls, y: Matrix, mean: Matrix, sd: Matrix, weights: Vector, edges: Vector) -> "Tally":
        """Tally responses, a row for each draw, with their Pearson residuals."""
        pearson, count = (y - mean) / sd, len(edges) + 1
        places = np.searchsorted(edges, y, "right") + count * np.arange(len(y))[:, None]
        bins = np.bincount(places.ravel(), np.tile(weights, len(y)), count * len(y))
        sums = (x @ weights for x in (y == 0, pearson**2, pearson**2 * pearson))
        zeros, squares, cubes = sums
        return cls(zeros, squares, cubes, y.min(1), y.max(1), bins.reshape(-1, count)[:, 1:-1])

    def __add__(self, other: "Tally") -> "Tally":
        sums = {k: vars(self)[k] + vars(other)[k] for k in ("zeros", "squares", "cubes", "bins")}
        least, most = np.minimum(self.least, other.least), np.maximum(self.most, other.most)
        return replace(self, least=least, most=most, **sums)

    def statistics(self, total: float) -> dict[str, Vector]:
        """Give the statistics that checks choose from."""
        return {
            "share of zeros": self.zeros / total,
            "dispersion": self.squares / total,
            "skewness": self.cubes / total / np.maximum(self.squares / total, 1e-300) ** 1.5,
            "minimum": self.least,
            "maximum": self.most,
        }


def tallies(
    spec: Specification, draws: Draws, units: Units, edges: Vector, rng: np.random.Generator
) -> tuple[Tally, Tally]:
    """Tally the data and one replicate of them under each draw."""
    density, totals = spec.design.density, None
    for part, chunk, predictors in by_chunk(spec, draws, units.rows):
        size = chunk.observed.size
        trials = size if spec.design.family.has_trials else 1.0
        mean = density.mean.value(*predictors) * trials
        sd = np.sqrt(np.maximum(density.variance.value(*predictors) / size, 1e-300)) * trials
        both = completed(chunk, predictors, rng), density.draw(size, predictors, rng)
        seen, new = (Tally.of(y, mean, sd, units.weights[part], edges) for y in both)
        totals = (seen, new) if totals is None else (totals[0] + seen, totals[1] + new)
    assert totals is not None
    return totals


def _leaving_out(log_density: Matrix) -> Matrix:
    """Give importance weights. Smoothing is slow, and changes little where they are nearly even."""
    weights = special.softmax(-log_density, axis=0)
    uneven = np.square(weights).sum(axis=0) * len(weights) > 1.5
    weights[:, uneven] = np.exp(smoothed_weights(log_density[:, uneven])[0])
    return weights


def loo_pit(
    spec: Specification, draws: Draws, units: Units, rng: np.random.Generator
) -> tuple[Vector, Vector]:
    """Give the randomised LOO-PIT of the observations, or of a sample of them, and its weights."""
    if len(units.rows) > _MOST_PIT_ROWS:
        at = rng.choice(len(units.rows), _MOST_PIT_ROWS, replace=False)
        units = Units(units.rows[at], units.weights[at])
    rows, copies = np.unique(units.rows, return_inverse=True)
    density, pieces = spec.design.density, []
    for _, chunk, predictors in by_chunk(spec, draws, rows):
        seen, y = chunk.observed, chunk.observed.outcomes(chunk.design.family)
        log_density = density.log_density(seen, predictors, (VALUE,))[VALUE]
        weights = _leaving_out(log_density * np.minimum(seen.weights, 1))
        has_mass = spec.design.family.has_mass_at(y)
        lower = density.law(seen.size, predictors).cdf(y - has_mass)
        # The density of a censored row is its whole upper tail, so this holds there too.
        mass = np.exp(np.where(has_mass, log_density, -np.inf))
        pieces.append(((weights * lower).sum(axis=0), (weights * mass).sum(axis=0)))
    lower, mass = np.concatenate(pieces, axis=1)[:, copies]
    return np.clip(lower + rng.random(len(copies)) * mass, 0, 1), units.weights
