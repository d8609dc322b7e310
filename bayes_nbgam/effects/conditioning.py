"""What an average does with random effects: keep them, zero them, or integrate over them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from bayes_nbgam import require
from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Derivatives, add
from bayes_nbgam.design import Block, Chunk, Design
from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING
from bayes_nbgam.design.new_levels import NewTimes, all_new, is_serial, random_factors
from bayes_nbgam.design.new_rows import RowReader
from bayes_nbgam.effects.prediction import expected, is_mean_mu, reader_for
from bayes_nbgam.errors import DataError, UnsupportedError, listing
from bayes_nbgam.families.zeros import ZeroInflated
from bayes_nbgam.inference.distributions import moved
from bayes_nbgam.inference.effect_variances import (
    Variances,
    all_variances,
    fitted_variances,
    pivotal_variances,
    random_mask,
)
from bayes_nbgam.inference.estimands import Point
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.inference.sampled_fit import SampledFit
from bayes_nbgam.smooths import Values

TREATMENTS = ("fitted", "zero", "integrated")
# Gauss and Hermite's points along each predictor, by the number of predictors that need them.
_POINTS = {1: 40, 2: 20, 3: 10}
_STEP = 1e-5


def _is_random(block: Block) -> bool:
    smooth = block.smooth
    if smooth is None:
        return False
    return (
        bool(random_factors(smooth))
        or is_serial(smooth)
        or (smooth.random and None in smooth.ranges)
    )


def _variances_near(fit: LaplaceFit) -> Variances:
    """Give the estimated variances, and then those a step up and down in each hyperparameter."""
    penalties, steps = fit.spec.penalties, _STEP * np.eye(len(fit.estimate.x))
    steps = np.vstack([0 * steps[:1], steps, -steps])
    logs = (
        steps[:, SMOOTHING] @ penalties.links.T - fit.spec.design.is_scaled * steps[:, [DISPERSION]]
    )
    psi = {term.label: (fit.estimate.x + steps)[:, term.parameters] for term in penalties.dependent}
    return replace(fitted_variances(fit), multipliers=fit.multipliers * np.exp(logs), psi=psi)


@dataclass(frozen=True)
class Expectation:
    """One kind of prediction for each row, with its random effects treated in one way."""

    design: Design
    kind: str
    treatment: str
    variances: Variances | None = None

    @cached_property
    def _random(self) -> list[tuple[int, Block]]:
        """The random terms that this kind of prediction has, with their leaves."""
        design, leaves = self.design, reader_for(self.design, self.kind, frozenset()).leaves
        blocks = (
            (i, design.blocks[x.block]) for i in sorted(leaves) for x in design.leaves[i].placements
        )
        return [(leaf, block) for leaf, block in blocks if _is_random(block)]

    @property
    def random_terms(self) -> list[str]:
        """Their labels."""
        return list(dict.fromkeys(block.label for _, block in self._random))

    @property
    def random_columns(self) -> set[str]:
        """The columns that only say which of their effects a row has."""
        frame, fixed = self.design.frame, replace(self, treatment="zero", variances=None).labels
        placing = (x for x in self.labels if frame.levels(x) or x in self.times)
        return {*frame.columns_of(placing)} - {*frame.columns_of(fixed)}

    @cached_property
    def is_kept(self) -> Vector:
        """The mask of the coefficients that act."""
        return ~self.design.mask(lambda block: self.treatment != "fitted" and _is_random(block))

    @cached_property
    def reader(self) -> RowReader:
        """The reader of the terms that act."""
        gone = (b.term for _, b in self._random if self.treatment != "fitted" and not b.nested)
        return reader_for(self.design, self.kind, frozenset(gone))

    @property
    def labels(self) -> list[str]:
        """The variables that are needed, among them the covariates of integrated random slopes."""
        labels = self.reader.labels
        for _, block in self._random if self.variances else ():
            assert block.smooth
            own = [*block.smooth.covariates, *filter(None, [block.smooth.by])]
            if not is_serial(block.smooth):
                labels += [x for x in own if x not in random_factors(block.smooth)]
        return list(dict.fromkeys(labels))

    @property
    def times(self) -> list[str]:
        """The variables that place the rows in the series that act."""
        serial = (block.smooth for _, block in self._random if self.treatment == "fitted")
        return [smooth.covariates[-1] for smooth in serial if smooth and is_serial(smooth)]

    def require_known_times(self, values: Values) -> None:
        """Refuse forecasts, whose errors are shared between rows."""
        for item in self.reader.new_effects(values) if self.times else ():
            if isinstance(item, NewTimes) and item.continues.any():
                raise UnsupportedError(
                    f"Some rows have times at which {item.term} was not fitted. Use "
                    "random_effects='integrated' or 'zero', or draw forecasts with set_data()."
                )

    def _is_proportional(self, leaf: int) -> bool:
        """Tell whether the prediction is exp(leaf) times what does not depend on it."""
        family = self.design.family
        is_plain = self.kind == "count" or is_mean_mu(family) or isinstance(family, ZeroInflated)
        return (
            is_plain
            and leaf == self.design.nodes[0].leaf
            and family.link == "log"
            and self.kind != "link"
        )

    def _is_linear(self, leaf: int) -> bool:
        family = self.design.family
        is_straight = self.kind == "link" or (is_mean_mu(family) and family.link == "identity")
        return is_straight and leaf == self.design.nodes[0].leaf

    def _nodes(self, variances: dict[int, Matrix]) -> Iterator[tuple[float, dict[int, Matrix]]]:
        """Give the weights and the shifts of the leaves that integrate over normal deviates."""
        exact = {leaf: x / 2 for leaf, x in variances.items() if self._is_proportional(leaf)}
        sds = {leaf: np.sqrt(x) for leaf, x in variances.items() if leaf not in exact}
        if len(sds) > max(_POINTS):
            raise UnsupportedError(
                f"Random effects can be integrated over in up to {max(_POINTS)} linear predictors, "
                f"but lie in {len(sds)}. Use random_effects='fitted'."
            )
        scores, weights = np.polynomial.hermite_e.hermegauss(_POINTS.get(len(sds), 1))
        for at in product(range(len(scores)), repeat=len(sds)):
            shifts = {leaf: scores[i] * sd for i, (leaf, sd) in zip(at, sds.items(), strict=True)}
            yield float(np.prod(weights[list(at)] / weights.sum())), exact | shifts

    def __call__(self, chunk: Chunk, point: Point) -> Derivatives:
        """Evaluate the rows. Inputs after the dispersion's are the hyperparameters."""
        if self.variances is None:
            return expected(self.kind, chunk, point.beta, point.t, point.order)
        variances: dict[int, Matrix] = {}
        for leaf, block in (pair for pair in self._random if not self._is_linear(pair[0])):
            effects = all_new(self.design, leaf, block, chunk.values, chunk.n_rows)
            variances[leaf] = variances.get(leaf, 0.0) + self.variances.of(effects)
        total: Derivatives = {}
        for weight, shifts in self._nodes(variances):
            derivs = self._shifted(chunk, point, shifts)
            total = add([total, {key: weight * value for key, value in derivs.items()}])
        return total

    def _shifted(self, chunk: Chunk, point: Point, shifts: dict[int, Matrix]) -> Derivatives:
        if not point.order:
            return expected(self.kind, moved(chunk, shifts), point.beta, point.t, 0)
        central = moved(chunk, {leaf: x[0] for leaf, x in shifts.items()})
        derivs, n = expected(self.kind, central, point.beta, point.t, 1), point.n_hyper
        for leaf, x in (pair for pair in shifts.items() if len(pair[1]) > 1):
            slopes = derivs[leaf,] * (x[1 : n + 1] - x[n + 1 :]) / (2 * _STEP)
            first = self.design.dispersion_input + 1
            derivs = add([derivs, {(first + j,): slope for j, slope in enumerate(slopes)}])
        return derivs

    def at_mode(self) -> "Expectation":
        """Hold a posterior's variances at one value, to go with one value of its coefficients."""
        first = self.variances and self.variances.rows(np.zeros(1, dtype=int))
        return replace(self, variances=first)


def _variances(fit: FittedModel, found: Expectation) -> Variances:
    design = fit.spec.design
    is_drawn = random_mask(design)
    if mapped := [b.label for _, b in found._random if not is_drawn[b.positions].all()]:
        raise UnsupportedError(
            f"The levels of {listing(mapped)} are those of a map or a known matrix, so there are "
            "no new ones to integrate over. Use random_effects='fitted' or 'zero'."
        )
    if found.kind != "link" and np.isinf(design.density.inverse_link.value(np.zeros(1))).all():
        raise UnsupportedError(
            f"Under the {design.family.link} link, the mean over normal effects is infinite. Use "
            "random_effects='fitted', or the log link."
        )
    if isinstance(fit, SampledFit):
        return all_variances(fit)
    assert isinstance(fit, LaplaceFit)
    pivots = pivotal_variances(fit, is_drawn)
    is_lost = pivots.precisions[pivots.df == 0].any(axis=0)
    if lost := [block.label for _, block in found._random if is_lost[block.positions].any()]:
        raise DataError(
            f"The data say nothing of the variance of {listing(lost)}, so it cannot be integrated "
            "over. Give the variance a prior, or use random_effects='fitted'."
        )
    return _variances_near(fit)


def expectation_of(fit: FittedModel, kind: str, treatment: str) -> Expectation:
    """Prepare a kind of prediction, with one of the `TREATMENTS` of the random effects."""
    found = Expectation(
        fit.spec.design, kind, require.one_of("random_effects", treatment, TREATMENTS)
    )
    if treatment != "integrated" or not found.random_terms:
        return found
    with np.errstate(divide="ignore"):
        return replace(found, variances=_variances(fit, found))
