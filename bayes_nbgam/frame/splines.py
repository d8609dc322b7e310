"""Unpenalised regression splines, with the columns of R's `ns()` and `bs()`."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.errors import ExtrapolationWarning, warn
from bayes_nbgam.saved import saved_as

MAX_COLUMNS = 1000

type Range = tuple[float, float]


@saved_as("regression spline")
@dataclass(frozen=True)
class Spline:
    """Combinations of B-splines, a column of `weights` for each.

    A natural spline is straight beyond its end knots, and has no `reach`. Any other continues its
    end pieces, with a warning outside its `reach`.
    """

    label: str
    knots: Vector
    degree: int
    weights: Matrix
    reach: Range | None

    @classmethod
    def of(
        cls,
        label: str,
        inner: Vector,
        boundary: Range,
        degree: int,
        intercept: bool,
        reach: Range | None,
    ) -> "Spline":
        """Take all the B-splines, or without an `intercept` all but the first."""
        low, high = boundary
        knots = np.r_[
            [low] * (degree + 1), inner[(inner > low) & (inner < high)], [high] * (degree + 1)
        ]
        # A knot on the boundary, as ties can give, adds a B-spline that is zero everywhere.
        weights = np.eye(len(knots) - degree - 1, len(inner) + degree + 1, np.sum(inner == low))
        weights = weights[:, int(not intercept) :]
        if reach is None:
            # The last columns of Q span the combinations with no curvature at either end.
            curvature = BSpline(knots, weights, degree)(boundary, nu=2) + 0.0
            weights = weights @ np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
        return cls(label, knots, degree, np.ascontiguousarray(weights), reach)

    def columns(self, x: Vector) -> Matrix:
        """Evaluate the basis."""
        curve = BSpline(self.knots, self.weights, self.degree)
        if self.reach is not None:
            warn_outside(self.label, x, self.reach)
            return curve(x)
        nearest = np.clip(x, self.knots[0], self.knots[-1])
        values, beyond = curve(nearest), np.flatnonzero(x != nearest)
        values[beyond] += (x - nearest)[beyond, None] * curve(nearest[beyond], nu=1)
        return values


def warn_outside(label: str, x: Vector, reach: Range) -> None:
    """Warn, as R does, where B-splines continue as polynomials."""
    low, high = reach
    slack = 1e-9 * (high - low)
    if outside := np.count_nonzero((x < low - slack) | (x > high + slack)):
        warn(
            f"'{label}' was trained from {low:g} to {high:g}, and is extrapolated as a polynomial "
            f"in {outside} row{'s' * bool(outside > 1)}. ns() would continue as a straight line.",
            ExtrapolationWarning,
        )
