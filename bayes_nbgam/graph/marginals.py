"""The posterior of one hyperparameter, traced on a grid: its modes, and a map that makes it normal.

A log standard deviation has a long left tail where the data allow zero, and log theta a long right
tail where they allow a Poisson model. A smooth that may be flat or wiggly has two modes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import integrate, interpolate, special

from bayes_nbgam.arrays import Matrix, Vector

_KNOTS, _LAST_SCORE = 32, 4.5
# A deeper valley, in log density, is filled to this depth. To close it all, the map would have to
# be so steep that the sampler diverged there.
_DEEPEST = 3.0
# A second mode has at least this share of the mass, beyond a valley at least this deep.
_LEAST_SHARE, _LEAST_DEPTH = 0.01, 1.0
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
    """A log density at some points, up to a constant."""

    points: Vector
    heights: Vector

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

    @property
    def modes(self) -> TwoModes | None:
        """The modes on either side of the deepest valley, if there is one that matters."""
        x, heights = self._fine
        masses = _masses(x, np.exp(heights))
        depths = (self._rim - heights) * (np.abs(masses - 0.5) < 0.5 - _LEAST_SHARE)
        if depths[at := int(depths.argmax())] < _LEAST_DEPTH:
            return None
        return TwoModes(x[heights[:at].argmax()], x[at], x[at + heights[at:].argmax()], masses[at])

    def table(self) -> Matrix:
        """Give the knots at which `warp` takes a standard normal z to this density."""
        x, heights = self._fine
        density = np.exp(np.maximum(heights, self._rim - _DEEPEST))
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
