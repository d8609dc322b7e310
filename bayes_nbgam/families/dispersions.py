"""What the engines need to know of a dispersion that is not a scale."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Dispersion:
    """A family's second parameter, which is positive. Its predictor t is its logarithm.

    Attributes
    ----------
    name
        Its name in formulas, priors, tables and draws.
    meaning
        What a summary says of it.
    sign
        1 if the variance grows with it, and -1 if it is a precision, as theta is.
    excess_power
        The p for which the variance is ``mu + exp(sign * t) * mu**p``, if the Poisson is the limit
        at one end of its range; otherwise None.
    prior
        The name of a PyMC distribution and its arguments, for the default prior.
    typical
        The centre of the default prior for the intercept of its formula.
    reciprocal
        The name under which tables also give one over it, if they do.
    """

    name: str
    meaning: str = ""
    sign: int = -1
    excess_power: int | None = None
    prior: tuple[str, tuple[tuple[str, float], ...]] = ("LogNormal", (("mu", 0.0), ("sigma", 3.0)))
    typical: float = 0.0
    reciprocal: str | None = None

    @property
    def names(self) -> list[str]:
        """Its rows in a table."""
        return [self.name, self.reciprocal] if self.reciprocal else [self.name]

    @property
    def poisson_side(self) -> int:
        """The sign of the infinite t at which the family is Poisson's, or 0 if there is none."""
        return 0 if self.excess_power is None else -self.sign

    def log_range(self, low: float, high: float) -> tuple[float, float]:
        """Turn the ends of a range for the log precision, -sign * t, into those for t."""
        return (low, high) if self.sign < 0 else (-high, -low)

    def capped(self, t: float, highest: float) -> float:
        """Keep t off the plateau that lies beyond this log precision."""
        return float(np.clip(t, *self.log_range(-np.inf, highest)))

    @property
    def drawn(self) -> tuple[float, float]:
        """The range of t in which random draws can be made."""
        return self.log_range(-12.0, np.inf)


THETA = Dispersion(
    "theta",
    "variance = mu + mu^2/theta, alpha = 1/theta",
    excess_power=2,
    # 1 / sqrt(theta) is then half-normal with sd 2.2, and so has its mode at the Poisson limit.
    prior=("InverseGamma", (("alpha", 0.5), ("beta", 0.1))),
    typical=1.0,
    reciprocal="alpha",
)
