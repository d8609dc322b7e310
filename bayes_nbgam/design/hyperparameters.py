"""The places in x, the vector of hyperparameters, and in anything that is laid out like it.

x holds rho, and then t, the log of theta or of the scale. Rho has the free log smoothing
parameters, and then psi, the parameters of any dependence. The place of t is there even in a model
that has no dispersion, or holds it fixed.
"""

import numpy as np

from bayes_nbgam.arrays import Vector

SMOOTHING = slice(None, -1)
DISPERSION = -1


def hyperparameters(rho: Vector, t: float) -> Vector:
    """Lay out x."""
    return np.append(rho, t)
