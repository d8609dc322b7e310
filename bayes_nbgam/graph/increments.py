"""Coordinates for the positive increments of shape-constrained smooths.

The prior is normal in their logs, and the likelihood nearly so in the increments themselves. A
normal approximation in the logs therefore meets an exponential wall above its mean. These
coordinates follow the log up to the size at which the data begin to tell, and are straight beyond.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.graph.ops import matvec, opaque
from bayes_nbgam.graph.transforms import Conditional, Coordinates, Mapped, Wrapping, selection
from bayes_nbgam.laplace.problem import Problem, State


@dataclass(frozen=True, eq=False)
class Logs:
    """The map from `smooth_coef` to the logs, its right inverse, and their reference values."""

    rows: Matrix
    columns: Matrix
    reference: Vector

    def of(self, smooth_coef: Tensor) -> Tensor:
        """Give the logs."""
        return matvec(opaque(self.rows), smooth_coef)

    def beyond_tangent(self, logs: Tensor, plain: Tensor) -> Tensor:
        """Give by how much exp(logs) exceeds the tangent at `plain`, relative to the reference."""
        reference = opaque(self.reference)
        return pt.exp(logs - reference) - 1 - (plain - reference)

    def __call__(self, smooth_coef: Tensor) -> Tensor:
        """Give the parameters at which the tangent has the curves that `smooth_coef` has."""
        logs = self.of(smooth_coef)
        return smooth_coef + matvec(opaque(self.columns), self.beyond_tangent(logs, logs))


def _log_softplus(x: Tensor) -> Tensor:
    return pt.switch(x < -30, x, pt.log(pt.softplus(pt.maximum(x, -30))))


def _undo_log_softplus(y: Tensor) -> Tensor:
    size = pt.exp(pt.maximum(y, -30))
    return pt.switch(y < -30, y, size + pt.log(-pt.expm1(-size)))


def _log_slope(x: Tensor) -> Tensor:
    """Give the log of the derivative of log softplus."""
    return -pt.softplus(-x) - _log_softplus(x)


@dataclass(frozen=True, eq=False)
class Straightened(Wrapping):
    """Each increment is exp(knee) softplus(x), for an x that is linear in the inner coordinates.

    The value and the slope at u = 0 stay as they were, so increments that a heavy penalty ties
    together stay tied. The other smooths move by `shear` times what the tangent misses.
    """

    logs: Logs
    knee: Vector
    shear: Matrix

    def _line(self, u: Tensor, *parents: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Give the logs at u = 0, the x there, and the log of the slope of x in the plain logs."""
        centre = self.logs.of(self.inner.map(opaque(np.zeros(self.shape)), *parents)[0])
        x = _undo_log_softplus(centre - opaque(self.knee))
        return centre, x, -_log_slope(x)

    def _change(self, logs: Tensor, plain: Tensor) -> Tensor:
        missed = matvec(opaque(self.shear), self.logs.beyond_tangent(logs, plain))
        return matvec(opaque(self.logs.columns), logs - plain) + missed

    def map(self, u: Tensor, *parents: Tensor) -> Mapped:
        value, log_jacobian = self.inner.map(u, *parents)
        plain, (centre, origin, log_rate) = self.logs.of(value), self._line(u, *parents)
        x = origin + pt.exp(log_rate) * (plain - centre)
        logs = opaque(self.knee) + _log_softplus(x)
        return value + self._change(logs, plain), log_jacobian + (log_rate + _log_slope(x)).sum()

    def invert(self, value: Tensor, *parents: Tensor) -> Tensor:
        logs, (centre, origin, log_rate) = self.logs.of(value), self._line(value, *parents)
        x = _undo_log_softplus(logs - opaque(self.knee))
        plain = centre + (x - origin) * pt.exp(-log_rate)
        return self.inner.invert(value - self._change(logs, plain), *parents)


def straightened(
    coordinates: dict[str, Coordinates],
    problem: Problem,
    state: State,
    positions: dict[str, Vector],
) -> dict[str, Coordinates]:
    """Adapt the coordinates of all the coefficients, from the reference state."""
    design, positivity = problem.design, problem.design.positivity
    if not positivity:
        return coordinates
    smooth, state = positions["smooth_coef"], problem.unbent(state)
    pick, increments = selection(positivity.at, smooth).toarray(), positivity.increments(state.beta)
    logs = Logs(positivity.to_logs @ pick, pick.T @ positivity.from_logs, np.log(increments))
    moves, others = np.zeros((design.width, len(increments))), problem.free.copy()
    moves[positivity.at], others[positivity.at] = positivity.from_logs, False
    pull = state.information @ moves
    follows = -(state.inverse(others) @ pull)
    information = np.abs(np.sum((moves + follows) * pull, axis=0)) / increments**2
    knee = np.zeros(len(increments))
    for block, _ in design.smooths:
        if (own := np.isin(positivity.at, block.positions)).any():
            knee[own] = -np.log(np.median(information[own])) / 2
    shear = (follows * ~design.structured[:, None])[smooth]
    return {
        name: replace(part, given_as=logs)
        if isinstance(part, Conditional)
        else Straightened(part, logs, knee, shear)
        for name, part in coordinates.items()
    }
