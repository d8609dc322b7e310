"""Smooth increasing maps of one coordinate each, which take a normal shape to the posterior's."""

from dataclasses import dataclass

import numpy as np
from scipy import integrate, interpolate, optimize, special

from bayes_nbgam.arrays import Matrix, Vector

type Warped = tuple[Vector, Vector, Vector]
"""The value, its slope, and the slope of the log of that slope."""


@dataclass(frozen=True)
class Squash:
    """Fold the line into (low, high): the identity inside, exponential within `width` of an end."""

    low: Vector
    high: Vector
    width: Vector

    def __call__(self, x: Vector) -> Warped:
        above = np.where(np.isfinite(self.low), (x - self.low) / self.width, 800.0)
        beyond = np.where(np.isfinite(self.high), (x - self.high) / self.width, -800.0)
        from_low = self.low + self.width * (np.logaddexp(0, above) - np.logaddexp(0, beyond))
        from_high = self.high - self.width * np.logaddexp(0, -beyond)
        value = np.where(
            np.isfinite(self.low), from_low, np.where(np.isfinite(self.high), from_high, x)
        )
        rising, falling = special.expit(above), special.expit(-beyond)
        slope = rising * falling * -np.expm1((self.low - self.high) / self.width)
        return value, slope, (falling - rising) / self.width


@dataclass(frozen=True)
class Tails:
    """x = a + b z + c softplus(z)**2 - d softplus(-z)**2, where `weights` has rows a to d.

    The squares turn a normal tail into an exponential one, which is what a log standard deviation
    has when the data allow zero, and log theta when they allow a Poisson model.
    """

    weights: Matrix

    def __call__(self, z: Vector) -> Warped:
        a, b, c, d = self.weights
        up, rising = np.logaddexp(0.0, z), special.expit(z)
        down, falling = up - z, 1 - rising
        right, left = c * up, d * down
        slope = b + 2 * (right * rising + left * falling)
        bend = 2 * (c * rising**2 - d * falling**2 + (right - left) * rising * falling)
        return a + b * z + right * up - left * down, slope, bend / slope


def fit_tails(grid: Vector, log_density: Vector) -> Vector:
    """Choose one coordinate's weights to match the quantiles of a density known on a grid."""
    usable = np.isfinite(log_density)
    heights = np.maximum(log_density[usable] - log_density[usable].max(), -60.0)
    fine = np.interp(np.linspace(0, usable.sum() - 1, 1500), np.arange(usable.sum()), grid[usable])
    density = np.exp(interpolate.PchipInterpolator(grid[usable], heights)(fine))
    mass = integrate.cumulative_trapezoid(density, fine, initial=0)
    z = np.linspace(-3, 3, 41)
    quantiles = np.interp(special.ndtr(z), mass / mass[-1], fine)
    up = np.logaddexp(0, z)
    basis = np.column_stack([np.ones(len(z)), z, up**2, -((up - z) ** 2)])
    # Errors count in units of z, where the sampler meets them.
    weight = np.exp(-(z**2) / 8) / np.maximum(np.gradient(quantiles, z), 1e-12)
    least = np.gradient(quantiles, z).min() / 2
    lower = [-np.inf, max(least, 1e-12), 0, 0]
    return optimize.lsq_linear(
        basis * weight[:, None], quantiles * weight, (lower, np.inf), "bvls"
    ).x
