"""The posterior of one hyperparameter, traced on a grid: its modes, and a map that makes it normal.

A log standard deviation has a long left tail where the data allow zero, and log theta a long right
tail where they allow a Poisson model. A smooth that may be flat or wiggly has two modes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import integrate, interpolate, special

from bayes_nbgam.arrays import Broadcast, Matrix, Vector

# The first trace is at these distances from the reference: some in conditional standard deviations,
# and some on the log scale itself, where another mode may lie.
_NEAR, _FAR = np.array([1.0, 2.2, 4, 7]), np.array([1.0, 2, 3, 4.5, 6, 9, 15])
_REFINEMENTS = 12
_KNOTS, _LAST_SCORE = 32, 4.5
# A valley is filled until the map crosses it at this slope. On a steeper one the sampler diverges.
_STEEPEST = 20.0
_NO_BEND = 1e-9


class TwoModes(NamedTuple):
    """The places of two modes and of the valley between them, and the lower one's probability."""

    lower: float
    valley: float
    upper: float
    share: float


def _masses(x: Vector, density: Vector) -> Vector:
    masses = integrate.cumulative_trapezoid(density, x, initial=0)
    return masses / masses[-1]


@dataclass(frozen=True)
class Trace:
    """A log density at some points, up to a constant, and how far the log dispersion moved."""

    points: Vector
    heights: Vector
    moves: Vector | None = None

    @cached_property
    def _fine(self) -> tuple[Vector, Vector]:
        usable = np.isfinite(self.heights)
        points, first = np.unique(self.points[usable], return_index=True)
        heights = np.maximum(self.heights[usable][first] - self.heights[usable].max(), -60.0)
        x = np.interp(np.linspace(0, len(points) - 1, 1500), np.arange(len(points)), points)
        return x, interpolate.PchipInterpolator(points, heights)(x)

    @property
    def _rim(self) -> Vector:
        """The level to which water would fill each valley."""
        heights = self._fine[1]
        return np.minimum(
            np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]
        )

    def where_it_matters(self, n: int) -> Vector:
        """Spread points over the density, flattened so that tails and lesser modes get some."""
        x, heights = self._fine
        return np.interp((np.arange(n) + 0.5) / n, _masses(x, np.exp(heights / 4)), x)

    def modes(self, least_share: float = 0.01, least_depth: float = 1.0) -> TwoModes | None:
        """Give the modes on either side of the deepest valley, if there is one that matters."""
        x, heights = self._fine
        masses = _masses(x, np.exp(heights))
        depths = (self._rim - heights) * (np.abs(masses - 0.5) < 0.5 - least_share)
        if depths[at := int(depths.argmax())] < least_depth:
            return None
        return TwoModes(x[heights[:at].argmax()], x[at], x[at + heights[at:].argmax()], masses[at])

    def hinges(self, step: float) -> Matrix | None:
        """Give the moves as a broken line, by its knots and changes of slope, if they are needed.

        They are if the dispersion differs by a `step` between two modes, which would part them.
        """
        if self.moves is None or not (modes := self.modes(1e-4, 0.2)):
            return None
        knots, first = np.unique(self.points, return_index=True)
        moves = self.moves[first]
        if np.ptp(np.interp([modes.lower, modes.upper], knots, moves)) <= step:
            return None
        return np.array([knots, np.diff(np.diff(moves) / np.diff(knots), prepend=0, append=0)])

    def table(self) -> Matrix:
        """Give the knots at which `warp` takes a standard normal z to this density."""
        x, heights = self._fine
        true, rim = np.exp([heights, self._rim]) / integrate.trapezoid(np.exp(heights), x)
        z = special.ndtri(_masses(x, density := true))
        for _ in range(4):
            density = np.clip(np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / _STEEPEST, true, rim)
            z = special.ndtri(_masses(x, density))
        inside = np.abs(z) < _LAST_SCORE
        x, z, density = x[inside], z[inside], density[inside] / integrate.trapezoid(density, x)
        log_h = np.log(density) + (z**2 + np.log(2 * np.pi)) / 2
        # Knots are closer where the slope changes faster.
        along = np.append(0, np.cumsum(np.hypot(np.diff(z), np.diff(log_h))))
        at = np.linspace(0, along[-1], _KNOTS)
        y, log_h = np.interp(at, along, x), np.interp(at, along, log_h)
        # Beyond its knots the map is straight.
        y, log_h = np.append(y[0] - np.exp(-log_h[0]), y), np.append(log_h[0], log_h)
        bend = np.append(np.diff(log_h) / np.diff(y), 0.0)
        bend = np.where(np.abs(bend) > _NO_BEND, bend, np.append(-_NO_BEND, [_NO_BEND] * _KNOTS))
        rises = bend[:-1] * np.diff(y)
        h = np.exp(log_h[0] + np.append(0, np.cumsum(rises)))
        knots = np.append(0, np.cumsum(h[:-1] * np.expm1(rises) / bend[:-1]))
        middle = np.interp(np.interp(0, z, x), y, knots)
        return np.column_stack([knots - middle, y, h, bend])


def traced(heights: Callable[[Vector, Broadcast], Vector], spread: float, step: float) -> Trace:
    """Trace a log posterior, given distances along its axis and moves of the log dispersion.

    `spread` is its standard deviation, and `step` the dispersion's, or zero if that is held. The
    dispersion follows by a damped Newton step, since a wiggly curve leaves less noise.
    """
    half = np.concatenate([spread * _NEAR, _FAR])
    coarse = np.sort(np.concatenate([-half, [0], half]))
    values, moves = heights(coarse, 0.0), np.zeros(len(coarse))
    if step:
        with np.errstate(invalid="ignore"):
            slopes = np.nan_to_num(heights(coarse, step) - values + 0.5, posinf=0, neginf=0)
        moves = np.sign(slopes) * np.log1p(np.abs(slopes) * step)
        with np.errstate(over="ignore", invalid="ignore"):
            matters = (np.abs(slopes) > 0.2) & (values + slopes**2 > values.max() - 40)
        if matters.any():
            values[matters] = np.maximum(values[matters], heights(coarse[matters], moves[matters]))
    added = Trace(coarse, values).where_it_matters(_REFINEMENTS)
    moves = np.interp(points := np.append(coarse, added), coarse, moves)
    return Trace(points, np.append(values, heights(added, moves[len(coarse) :])), moves)
