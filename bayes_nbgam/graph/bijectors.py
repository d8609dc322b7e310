"""A smooth map of the line into an interval."""

import pytensor.tensor as pt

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
