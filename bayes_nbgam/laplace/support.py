"""A limit on the search for smoothness, once the data have ceased to hold a curve in.

Over a run of zeros a curve can dive at no cost. Its information then vanishes, so the criterion
falls for a reason that has nothing to do with fit, and is too rough for Newton's method.
"""

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design import Chunk
from bayes_nbgam.design.conditioning import linear_gram
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.laplace.outer import Point
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.laplace.working import SmoothnessCriterion

UNSUPPORTED = "the data cannot support the model"
# A standard error beyond this, on a log or logit scale, spans over 16 orders of magnitude.
WILD_SE = 10.0
# In passes over the rows: about what an ordinary fit takes in all, and the most for one mode.
_ALLOWANCE, _MOST_STEPS = 40, 10
# With this many events for each coefficient, the rest of the model is worth this many passes.
_PLENTY, _AMPLE_ALLOWANCE = 3, 300
_ROUGH = 1e-3


def _outcomes(chunk: Chunk) -> Vector:
    """Count the responses above the least possible, and those below the greatest."""
    (low, high), rows = chunk.design.family.mean_range, chunk.observed
    return np.array([(rows.y > low), (rows.y < high)])[:, rows.weights > 0].sum(axis=1)


def n_events(problem: Problem) -> int:
    """Count the rows that are not zeros, or for proportions those of the rarer outcome."""
    return int(problem.passes.constant(_outcomes).min())


class Support:
    """Tells whether the data hold the smooths in. `t` is the log dispersion at the start."""

    def __init__(self, problem: Problem, t: float) -> None:
        self._problem, self._t = problem, t

    def is_lacking(self, point: Point) -> bool:
        """Tell whether some smooth's standard error is wild, in root mean square over the rows."""
        problem, design = self._problem, self._problem.design
        if not design.smooths or not design.family.link_function.unit_free:
            return False
        gram, spread = problem.passes.constant(linear_gram), point.mode.inverse.selected
        products = gram.entrywise(design.positivity.pushed_arrow(point.mode.beta, spread))
        owners = np.zeros((design.width, len(design.smooths)))
        for i, (block, _) in enumerate(design.smooths):
            owners[block.positions, i] = 1.0
        variance = (owners * (products @ owners)).sum(axis=0).max() / problem.n_rows
        # A scale that collapses along with the means would hide the loss of information.
        collapse = problem.is_scaled * min(point.x[DISPERSION] - self._t, 0.0)
        return variance > WILD_SE**2 * np.exp(collapse) and n_events(problem) < problem.n_rows

    @property
    def allowance(self) -> int:
        """The work that an unsupported model is worth: next to none, with a handful of events."""
        events = n_events(self._problem)
        is_plenty = events > _PLENTY * self._problem.design.dense_width
        return _AMPLE_ALLOWANCE if is_plenty else min(_ALLOWANCE, events)


class Rationed:
    """A criterion that asks less of unsupported points, and fails after their share of work."""

    def __init__(self, criterion: SmoothnessCriterion, support: Support) -> None:
        self._criterion, self._support, self._spent = criterion, support, 0
        self.is_used_up = False

    def __call__(self, x: Vector, near: Point, tolerance: float) -> Point | None:
        if self.is_used_up:
            return None
        if not self._support.is_lacking(near):
            return self._criterion(x, near, tolerance)
        if self._spent + 2 > self._support.allowance:
            self.is_used_up = True
            return None
        point = self._criterion.within(_MOST_STEPS)(x, near, tolerance)
        self._spent += 2 + point.mode.iterations if point else 2 * _MOST_STEPS
        if point and self._support.is_lacking(point):
            return point._replace(blur=max(point.blur, _ROUGH))
        return point
