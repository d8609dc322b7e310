"""The places in x, the vector of hyperparameters, and in anything that is laid out like it.

x holds rho, the free log smoothing parameters, and then t, the log of theta or of the scale. The
place of t is there even in a model that has no dispersion, or holds it fixed.
"""

SMOOTHING = slice(None, -1)
DISPERSION = -1
