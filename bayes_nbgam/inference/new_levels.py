"""The distribution of the predictors in rows whose level of a random effect is new.

A row's new effects add up to one normal deviate in each linear predictor, given their variances.
Quasi-Monte Carlo integrates over those deviates, the variances and the parameters. All rows use the
same points, so no row's answer depends on another's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy import special

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import Chunk
from bayes_nbgam.design.new_levels import NewEffects
from bayes_nbgam.inference.distributions import Draws, ParameterDistribution, moved
from bayes_nbgam.inference.effect_variances import (
    Variances,
    drawn_variances,
    pivotal_variances,
    random_mask,
)
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.inference.forecasts import drawn_means
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.inference.sampled_fit import SampledFit

# New effects are drawn this much too widely and weighted back, to reach far into their tails.
_WIDENING = 1.5


@dataclass(frozen=True)
class NewLevels:
    """The points of the integral: parameters, variances, and a normal score for each leaf.

    `empty` marks coefficients that no training row informs, such as those of a new combination of
    known levels, where `distribution` holds them at zero.
    """

    distribution: ParameterDistribution
    variances: Variances
    empty: Vector
    scores: Matrix
    weights: Vector

    @property
    def estimated(self) -> "NewLevels":
        """The same, with the variances held at their point estimates."""
        psi = {k: np.median(x, axis=0, keepdims=True) for k, x in self.variances.psi.items()}
        variances = replace(self.variances, multipliers=self.variances.estimate[None], psi=psi)
        return replace(self, variances=variances)

    def uninformed(self, effects: Sequence[NewEffects]) -> list[str]:
        """Name the terms whose new effects are left out, since nothing informs their variance."""
        return [item.term for item in effects if self.variances.leaves_out(item.columns)]

    def predictors(self, chunk: Chunk, effects: Sequence[NewEffects]) -> list[Matrix]:
        """Give the family's predictors, a row for each point."""
        by_leaf: dict[int, Matrix] = {}
        for item in effects:
            by_leaf[item.leaf] = by_leaf.get(item.leaf, 0.0) + self.variances.of(item)
        if isinstance(self.distribution, Draws):
            chunk = moved(chunk, drawn_means(self.distribution, self.variances, effects))
        return self.distribution.scattered(chunk, by_leaf, self.scores)


def sobol_points(n: int, n_dimensions: int) -> Matrix:
    """Give Sobol's points, moved to the middles of their cells."""
    return scipy.stats.qmc.Sobol(n_dimensions, scramble=False).random(n) + 0.5 / n


def normal_scores(points: Matrix, is_widened: Vector) -> tuple[Matrix, Vector]:
    """Give a row of scores for each dimension, with the points' weights. The widened come first."""
    standard = np.empty_like(points)
    standard[:, np.argsort(~is_widened, kind="stable")] = special.ndtri(points)
    scores = standard * np.where(is_widened, _WIDENING, 1.0)
    return scores.T, special.softmax((standard**2 - scores**2).sum(axis=1) / 2)


def new_levels_of(fit: FittedModel, unconditional: bool, n: int) -> NewLevels | None:
    """Prepare the integral on n points, a power of two, if the model has a random term."""
    design = fit.spec.design
    is_random = random_mask(design)
    if not is_random.any():
        return None
    is_widened = np.zeros(len(design.leaves) + 1, dtype=bool)
    for i, leaf in enumerate(design.leaves):
        is_widened[i] = any(is_random[design.positions_of(x)].any() for x in leaf.placements)
    distribution: ParameterDistribution
    n_first = is_widened.sum()
    if isinstance(fit, SampledFit):
        points, empty = sobol_points(n, len(is_widened)), np.zeros(design.width, dtype=bool)
        distribution, variances = drawn_variances(fit, n)
    else:
        assert isinstance(fit, LaplaceFit)
        pivots = pivotal_variances(fit, is_random)
        points = sobol_points(n, len(is_widened) + len(pivots.df))
        # Sobol's first dimensions are the most even, so they go to what matters most.
        between = slice(n_first, n_first + len(pivots.df))
        variances, points = pivots.at(points[:, between]), np.delete(points, between, axis=1)
        empty = (
            is_random & (fit.inference.penalty > 0) & (fit.inference.information.diagonal() == 0)
        )
        empty &= ~design.mask(lambda block: block.smooth and block.smooth.dependence)
        normal = fit.distribution(unconditional)
        distribution = replace(normal, covariance=normal.covariance.without(empty))
    return NewLevels(distribution, variances, empty, *normal_scores(points, is_widened))
