"""Refuse a model in which other terms take away the meaning of a shape constraint."""

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design.structure import Design
from bayes_nbgam.errors import ModelWarning, UnsupportedError, warn


def check_shaped(design: Design, free: Vector, select: bool) -> None:
    """Require each shape-constrained smooth to stand alone, with all its parameters `free`."""
    for block, smooth in design.smooths:
        if smooth.to_logs is None:
            continue
        if block.nested:
            raise UnsupportedError(
                f"{smooth.label} has a shape constraint, which does not work inside {block.term}. "
                "Use a plain smooth there, or give each level a constrained curve of its own, "
                "with by=."
            )
        if smooth.sp[0] == 0:
            raise UnsupportedError(
                f"{block.label} needs its penalty, or the curve would have no estimate wherever it "
                "is flat. Give a small sp, and not 0."
            )
        if select:
            warn(
                f"select=True cannot shrink {block.label} away, since its penalty is on the logs "
                "of its increments. Compare the model with one that lacks the term.",
                ModelWarning,
            )
        if not free[np.intersect1d(block.positions, design.positivity.at)].all():
            raise UnsupportedError(
                f"{block.label} has a shape constraint, but other terms hold its trend too, and "
                f"could undo it. Remove the other terms in '{smooth.covariates[0]}'."
            )
