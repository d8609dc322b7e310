"""How small a scale the arithmetic can resolve, for data that a model fits exactly or nearly."""

from dataclasses import dataclass

import numpy as np

from bayes_nbgam.design import Chunk, Passes

# The rounding error in one row's log density that sets the least scale.
_MOST_ERROR = 1e-3
# Relative errors: of a residual, and of a log density whose large terms cancel.
_OF_RESIDUAL, _OF_TERMS = 2e-15, 1e-14
# Residuals under this share of the response are taken for rounding error.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Rounding:
    """`signal` is the response's mean square, in the units of the scale.

    The normal log density is a squared residual over the scale. In the others, terms the size of
    `signal` over the scale cancel, so they run out of digits far sooner.
    """

    signal: float
    is_normal: bool

    def error(self, t: float) -> float:
        """Give the rounding error in a row's log density at the log scale t."""
        ratio = self.signal * np.exp(-t)
        return float(_OF_RESIDUAL * np.sqrt(ratio) if self.is_normal else _OF_TERMS * ratio)

    @property
    def least_log_scale(self) -> float:
        """The log scale below which the likelihood is mostly rounding error."""
        return float((1 + self.is_normal) * np.log(self.error(0.0) / _MOST_ERROR))

    def log_scale(self, estimate: float) -> float:
        """Give the log of a scale, but none so small that rounding error would be significant."""
        return float(np.log(max(estimate, _ROUNDING**2 * self.signal)))

    def is_exact(self, scale: float) -> bool:
        """Tell whether the likelihood cannot tell this scale from zero."""
        return self.log_scale(scale) <= self.least_log_scale


@np.errstate(all="ignore")
def _signal(chunk: Chunk) -> float:
    family, rows = chunk.design.family, chunk.observed
    means = family.start_mean(rows.y, rows.size)
    eta = family.link_function.apply(means)
    variance = chunk.design.density.variance.value(eta, 0.0, *family.shape_starts)
    return float(np.nansum(rows.weights * rows.size * means**2 / variance))


def rounding_of(passes: Passes, n_rows: int) -> Rounding:
    """Measure the response of a family with a scale. One that is all zero has no unit."""
    signal = passes.constant(_signal) / n_rows
    return Rounding(signal or 1.0, passes.design.family.name == "gaussian")
