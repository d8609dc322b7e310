"""Serial effects at new times: their mean given the times on either side, and fresh noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayes_nbgam.arrays import Columns, Matrix
from bayes_nbgam.design import Chunk, Design
from bayes_nbgam.design.new_levels import NewEffects, NewTimes, bridged, is_serial
from bayes_nbgam.inference.distributions import (
    Draws,
    NormalApproximation,
    ParameterDistribution,
    Summary,
    moved,
    summarise_draws,
)
from bayes_nbgam.inference.effect_variances import Variances, all_variances, fitted_variances
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.inference.sampled_fit import SampledFit


def drawn_means(
    draws: Draws, variances: Variances, effects: Sequence[NewEffects]
) -> dict[int, Matrix]:
    """Give what the neighbours of new times add to each leaf, under each draw."""
    means: dict[int, Matrix] = {}
    for item in (item for item in effects if isinstance(item, NewTimes)):
        places, gaps = item.neighbours
        before, after, _ = item.dependence.bridge(variances.psi[item.term], gaps)
        total = means.setdefault(item.leaf, np.zeros((len(draws.t), item.columns.shape[0])))
        total[:, item.is_new] += (
            before * draws.beta[:, places[0]] + after * draws.beta[:, places[1]]
        )
    return means


@dataclass(frozen=True)
class Forecasts:
    """Adds to predictions the effects at new times of known series.

    A fit has one value of the `variances`, and its design has the mean. Draws have one each.
    """

    distribution: ParameterDistribution
    variances: Variances

    def _noise(self, effects: Sequence[NewTimes]) -> dict[int, Matrix]:
        noise: dict[int, Matrix] = {}
        for item in effects:
            noise[item.leaf] = noise.get(item.leaf, 0.0) + item.continues * self.variances.of(item)
        return noise

    def _deviates(self, draws: Draws, effects: Sequence[NewTimes]) -> dict[int, Matrix]:
        """All rows use the same normal scores, so no row's answer depends on another's."""
        means, n = drawn_means(draws, self.variances, effects), len(draws.t)
        scores = special.ndtri((np.arange(n) + 0.5) / n)[:, None]
        return {
            leaf: means[leaf] + np.random.default_rng(leaf).permutation(scores) * np.sqrt(variance)
            for leaf, variance in self._noise(effects).items()
        }

    def applied(
        self, chunk: Chunk, effects: Sequence[NewTimes]
    ) -> tuple[Chunk, ParameterDistribution]:
        """Give a chunk and a distribution that between them hold these effects."""
        if isinstance(known := self.distribution, Draws):
            return moved(chunk, self._deviates(known, effects)), known
        assert isinstance(known, NormalApproximation)
        return chunk, replace(known, noise={k: x[0] for k, x in self._noise(effects).items()})

    def term(self, rows: Columns, item: NewTimes, level: float) -> Summary:
        """Summarise one term, whose columns are `rows`."""
        if isinstance(known := self.distribution, Draws):
            deviates = self._deviates(known, [item])[item.leaf]
            return summarise_draws((rows @ known.beta.T).T + deviates, level)
        found = known.linear(rows, level)
        se = np.sqrt(found["se"] ** 2 + self._noise([item])[item.leaf][0])
        reach, estimate = special.ndtri((1 + level) / 2) * se, found["estimate"]
        return found | {"se": se, "lower": estimate - reach, "upper": estimate + reach}


def forecasting(fit: FittedModel, unconditional: bool) -> tuple[Design, Forecasts | None]:
    """Give the design to predict with, and the forecasts if the model has a serial effect."""
    design = fit.spec.design
    if not any(is_serial(smooth) for _, smooth in design.smooths):
        return design, None
    if isinstance(fit, SampledFit):
        return design, Forecasts(fit.draws, all_variances(fit))
    assert isinstance(fit, LaplaceFit)
    variances = fitted_variances(fit)
    return bridged(design, variances.psi), Forecasts(fit.distribution(unconditional), variances)
