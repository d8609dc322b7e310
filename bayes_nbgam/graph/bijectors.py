"""Smooth increasing maps of one coordinate each, which take a normal shape to the posterior's."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy import integrate, interpolate, optimize, special
from scipy.optimize import elementwise

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Tensor


def soft_clip(x: Tensor, low: Tensor, high: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """Map the line into (low, high), and give the log of the slope. Either end may be infinite.

    The map is x + w softplus((low - x) / w) - w softplus((x - high) / w): the identity well inside,
    and exponential within the `width` w of an end. It is arranged so that nothing cancels.
    """
    below, above = (low - x) / width, (x - high) / width
    bends = pt.softplus(-pt.abs(below)) - pt.softplus(-pt.abs(above))
    log_slope = pt.log1mexp(below + above) - pt.softplus(below) - pt.softplus(above)
    return pt.clip(x, low, high) + width * bends, log_slope


def inverse_soft_clip(value: Tensor, low: Tensor, high: Tensor, width: Tensor) -> Tensor:
    """Undo `soft_clip`."""
    return value + width * (
        pt.log1mexp((low - value) / width) - pt.log1mexp((value - high) / width)
    )


def stretch(z: Tensor, a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
    """Give a + b z + c softplus(z)**2 - d softplus(-z)**2, and the log of its slope.

    The squares turn a normal tail into an exponential one, which is what a log standard deviation
    has when the data allow zero, and log theta when they allow a Poisson model.
    """
    up, rising = pt.softplus(z), pt.sigmoid(z)
    right, left = c * up, d * (up - z)
    slope = b + 2 * (right * rising + left * (1 - rising))
    return a + b * z + right * up - left * (up - z), pt.log(slope)


def _stretched(z: Vector, a: Vector, b: Vector, c: Vector, d: Vector) -> Vector:
    up = np.logaddexp(0, z)
    return a + b * z + c * up**2 - d * (up - z) ** 2


@pytensor.wrap_py(itypes=[pt.dvector, pt.dmatrix], otypes=[pt.dvector])  # type: ignore[untyped-decorator]
def unstretch(value: Vector, weights: Matrix) -> Vector:
    """Undo `stretch`, whose a to d are the rows of `weights`. Only starting values need this."""
    a, b, c, d = weights
    arguments, reach = (a - value, b, c, d), (np.abs(a - value) + c + d) / b + 1
    return elementwise.find_root(_stretched, (-reach, reach), args=arguments).x


def fit_stretch(grid: Vector, log_density: Vector) -> Vector:
    """Choose one coordinate's a to d, to match the quantiles of a density known on a grid."""
    usable = np.isfinite(log_density)
    heights = np.maximum(log_density[usable] - log_density[usable].max(), -60.0)
    fine = np.interp(np.linspace(0, usable.sum() - 1, 1500), np.arange(usable.sum()), grid[usable])
    density = np.exp(interpolate.PchipInterpolator(grid[usable], heights)(fine))
    mass = integrate.cumulative_trapezoid(density, fine, initial=0)
    z = np.linspace(-3, 3, 41)
    quantiles = np.interp(special.ndtr(z), mass / mass[-1], fine)
    basis = _stretched(z[:, None], *np.eye(4))
    # Errors count in units of z, where the sampler meets them.
    weight = np.exp(-(z**2) / 8) / np.maximum(np.gradient(quantiles, z), 1e-12)
    least = np.gradient(quantiles, z).min() / 2
    lower = [-np.inf, max(least, 1e-12), 0, 0]
    return optimize.lsq_linear(
        basis * weight[:, None], quantiles * weight, (lower, np.inf), "bvls"
    ).x
