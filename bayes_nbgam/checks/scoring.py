"""Score responses under the predictive distribution of a fit that has not seen them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import VALUE
from bayes_nbgam.design import Chunk
from bayes_nbgam.effects.observation import Mixture
from bayes_nbgam.effects.prediction import Predicted, Predictor
from bayes_nbgam.inference.distributions import ParameterDistribution
from bayes_nbgam.inference.new_levels import NewLevels, normal_scores, sobol_points

SCORES = ("log_score", "crps", "pit", "median", "lower", "upper", "covered")
_POINTS = 256


def ranked_probability_scores(ordered: Matrix, y: Vector) -> Vector:
    """Estimate the CRPS without bias, from each row's sorted draws with any NaN last (Ferro 2014).

    E|X - y| - E|X - X'| / 2 is written as one sum, in which a far draw has next to no weight.
    """
    m, gaps = (~np.isnan(ordered)).sum(axis=1), ordered - y[:, None]
    weights = (m[:, None] - 1) * (gaps > 0) - np.arange(ordered.shape[1])
    return 2 * np.nansum(gaps * weights, axis=1) / (m * (m - 1))


def _order_statistic(ordered: Matrix, share: float) -> Vector:
    """Give the draw below which a further one falls with this probability."""
    m = (~np.isnan(ordered)).sum(axis=1)
    return ordered[np.arange(len(m)), np.clip(np.rint(share * (m + 1)).astype(int), 1, m) - 1]


@dataclass(frozen=True, kw_only=True)
class Scorer(Predictor):
    """Gives the `SCORES` of rows. The log score is an integral, and the rest come from draws."""

    rng: np.random.Generator
    n_draws: int

    points: ClassVar[Mapping[str, int]] = {"observation": 2048}

    def _integrated(self, new: NewLevels, chunk: Chunk) -> Predicted:
        effects = self.reader.new_effects(chunk.values, new.empty)
        return self._scores(chunk, new.predictors(chunk, effects), new.weights)

    def _observation(self, chunk: Chunk, distribution: ParameterDistribution) -> Predicted:
        """Reach further into the mean's tails than an interval needs to, for a surprising row."""
        is_mean = np.arange(self.design.dispersion_input + 1) == self.design.nodes[0].leaf
        scores, weights = normal_scores(sobol_points(_POINTS, len(is_mean)), is_mean)
        return self._scores(chunk, distribution.scattered(chunk, {}, scores), weights)

    @np.errstate(all="ignore")
    def _scores(self, chunk: Chunk, predictors: list[Matrix], weights: Vector) -> Predicted:
        design, rows, shape = self.design, chunk.observed, (len(weights), chunk.n_rows)
        if not chunk.n_rows:
            return dict.fromkeys(SCORES, np.zeros(0))
        predictors = [np.broadcast_to(predictors[0], shape), *predictors[1:]]
        shares = Mixture.in_range(design, predictors, weights).weights
        logs = design.density.log_density(rows, predictors, (VALUE,))[VALUE]
        logs = np.where(np.isnan(logs) | (shares == 0), -np.inf, logs)
        log_score = special.logsumexp(logs, axis=0, b=shares) - np.log(np.sum(shares, axis=0))

        places = (np.arange(self.n_draws) + 0.5) / self.n_draws
        chosen = np.minimum(np.searchsorted(np.cumsum(weights), places), len(weights) - 1)
        drawn = [np.broadcast_to(x, shape)[chosen] for x in predictors]
        draws = design.density.draw(rows.size, drawn, self.rng).T
        unit = np.reshape(rows.size, (-1, 1)) if design.family.has_trials else 1.0
        ordered, y = np.sort(draws / unit, axis=1), design.family.recorded(rows.y)
        below, up_to = ((ordered < y[:, None]).sum(axis=1), (ordered <= y[:, None]).sum(axis=1))
        n_drawn = (~np.isnan(ordered)).sum(axis=1)
        if rows.censored is not None:
            up_to = np.where(rows.censored, n_drawn, up_to)
        rank = below + self.rng.random(len(y)) * (up_to - below + 1)
        tail = (1 - self.level) / 2
        median, lower, upper = (_order_statistic(ordered, p) for p in (0.5, tail, 1 - tail))
        return {
            "log_score": log_score,
            "crps": ranked_probability_scores(ordered, y),
            "pit": rank / (n_drawn + 1),
            "median": median,
            "lower": lower,
            "upper": upper,
            "covered": 1.0 * ((lower <= y) & (y <= upper)),
        }
