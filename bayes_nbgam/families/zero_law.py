"""The distribution of counts whose zeros have a probability of their own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_nbgam.arrays import Broadcast, Vector
from bayes_nbgam.families.base import Family

_TINY = 1e-290


class ZeroModified:
    """A law whose positive counts are those of a family, rescaled to have this probability."""

    def __init__(
        self, family: Family, mu: Vector, others: Sequence[Vector], positive: Vector
    ) -> None:
        self._family = family
        self._positive, *self._arguments = np.broadcast_arrays(positive, mu, *others)
        self._parent = self._parent_of(*self._arguments)
        self._above_zero = self._parent.sf(0)
        self._factor = self._positive / np.maximum(self._above_zero, _TINY)

    def _parent_of(self, mu: Vector, *others: Vector) -> Any:
        return self._family.law(mu, np.ones(()), *others)

    def pmf(self, count: Broadcast) -> Vector:
        """Give P(Y = count). If the family leaves no room for a positive count, that is one."""
        rescaled = self._factor * self._parent.pmf(count)
        rescaled = np.where(self._above_zero < _TINY, (count == 1) * self._positive, rescaled)
        return np.where(count == 0, 1 - self._positive, rescaled)

    def sf(self, count: Broadcast) -> Vector:
        """Give P(Y > count)."""
        above = np.where(count < 1, self._positive, self._factor * self._parent.sf(count))
        return np.where(count < 0, 1.0, above)

    def cdf(self, count: Broadcast) -> Vector:
        """Give P(Y <= count)."""
        return 1 - self.sf(count)

    def _positive_counts(self, share: Vector, at: Vector) -> Vector:
        """Give, in some places, the least positive count that leaves this share of them above."""
        *arguments, above_zero = (
            np.broadcast_to(x, at.shape)[at] for x in (*self._arguments, self._above_zero)
        )
        tail, counts = np.maximum(share * above_zero, 1e-300), np.ones(len(share))
        # SciPy's inverses are slow, and lose their way in the tails of the smallest means.
        if (more := self._parent_of(*arguments).sf(1) > tail).any():
            found = self._parent_of(*(x[more] for x in arguments)).isf(tail[more])
            counts[more] = np.fmax(found, 2.0)
        return counts

    def ppf(self, probability: Broadcast) -> Vector:
        """Give the least count whose distribution function reaches the probability."""
        tail, positive = np.broadcast_arrays(1 - probability, self._positive)
        counts, at = np.where(np.isnan(tail + positive), np.nan, 0.0), tail < positive
        counts[at] = self._positive_counts(tail[at] / positive[at], at)
        return counts

    def rvs(self, *, random_state: np.random.Generator) -> Vector:
        """Draw counts. Inversion is slow, so it only replaces the family's zeros."""
        shape = self._positive.shape
        counts = np.array(self._parent.rvs(random_state=random_state), dtype=float).reshape(shape)
        positive = random_state.random(shape) < self._positive
        redo = positive & (counts == 0)
        counts[redo] = self._positive_counts(1 - random_state.random(redo.sum()), redo)
        return np.where(positive, counts, 0.0)
