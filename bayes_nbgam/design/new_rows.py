"""Read from new rows the variables that some predictors need."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_nbgam.arrays import Data, Vector
from bayes_nbgam.design.new_levels import NewEffects, new_effects, random_factors
from bayes_nbgam.design.structure import Design, Placement
from bayes_nbgam.errors import ExtrapolationWarning, warn
from bayes_nbgam.frame import NewRows, column_names
from bayes_nbgam.smooths import Smooth, Values


@dataclass(frozen=True)
class RowReader:
    """Reads rows for some of a design's linear predictors, without the terms in `left_out`."""

    design: Design
    leaves: frozenset[int]
    left_out: frozenset[str] = frozenset()

    def _placements(self) -> Iterator[tuple[int, Placement]]:
        for i in sorted(self.leaves):
            for placement in self.design.leaves[i].placements:
                if self.design.blocks[placement.block].term not in self.left_out:
                    yield i, placement

    @property
    def labels(self) -> list[str]:
        """The variables that those predictors read."""
        offsets = (x for i in sorted(self.leaves) for x in self.design.leaves[i].offsets)
        terms = (label for _, placement in self._placements() for label in placement.variables)
        return list(dict.fromkeys([*terms, *(x for x in offsets if x not in self.left_out)]))

    @property
    def lenient(self) -> frozenset[str]:
        """Those that only random effects read, and that may therefore have new levels."""
        strict = set[str | None]()
        for _, placement in self._placements():
            smooth = self.design.blocks[placement.block].smooth
            strict |= {*placement.variables} - {*random_factors(smooth)}
            strict.add(smooth.by if smooth else None)
        return frozenset(label for label in self.labels if label not in strict)

    def read(self, new: Data, optional: Sequence[tuple[str, ...]] = ()) -> NewRows:
        """Evaluate their variables, and each `optional` group of variables whose columns are there.

        A level of a random effect that the model has not seen gets the code -1.
        """
        frame, labels = self.design.frame, self.labels
        for group in optional:
            if {*frame.columns_of(group)} <= {*column_names(new)}:
                labels += group
        rows = frame.evaluate(new, dict.fromkeys(labels), lenient=self.lenient)
        self.warn_of_range(self.outside_range(rows.values))
        return rows

    def new_effects(self, values: Values, empty: Vector | None = None) -> list[NewEffects]:
        """Find the random terms that meet new levels, or coefficients marked as `empty`."""
        design = self.design
        empty = np.zeros(design.width, dtype=bool) if empty is None else empty
        found = (
            new_effects(design, leaf, design.blocks[placement.block], values, empty)
            for leaf, placement in self._placements()
        )
        return [item for item in found if item]

    @property
    def _ranges(self) -> dict[str, tuple[float, float]]:
        return {
            name: ends
            for _, placement in self._placements()
            if isinstance(smooth := placement.source, Smooth) and smooth.extrapolates
            for name, ends in zip(smooth.covariates, smooth.ranges, strict=True)
            if ends is not None
        }

    def outside_range(self, values: Values) -> Counter[str]:
        """Count, by covariate, the rows that ask a smooth for values that it never saw."""
        counts = Counter[str]()
        for name, (low, high) in self._ranges.items():
            slack = 1e-9 * (high - low)
            beyond = (values[name] < low - slack) | (values[name] > high + slack)
            counts[name] = int(np.count_nonzero(beyond if beyond.ndim == 1 else beyond.any(axis=1)))
        return +counts

    def warn_of_range(self, counts: Mapping[str, int]) -> None:
        """Warn of such rows."""
        for name, outside in counts.items():
            low, high = self._ranges[name]
            warn(
                f"'{name}' lies outside its training range, {low:g} to {high:g}, in {outside} "
                f"row{'s' * (outside > 1)}. The smooth is extrapolated there.",
                ExtrapolationWarning,
            )
