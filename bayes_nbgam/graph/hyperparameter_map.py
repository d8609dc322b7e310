"""A map from standard normal coordinates to the log standard deviations and the log dispersion."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bayes_nbgam.arrays import Broadcast, Matrix, Vector
from bayes_nbgam.graph.hyperparameter_coordinates import Drift, Warped
from bayes_nbgam.graph.marginals import Trace, traced
from bayes_nbgam.graph.ops import warp

_LEAST_CURVATURE = 0.1


@dataclass(frozen=True)
class HyperparameterMap:
    """Correlated normal scores, each warped to its trace. The dispersion, last, may also drift."""

    correlation: Matrix
    traces: tuple[Trace, ...]
    drift: Drift | None

    @cached_property
    def _tables(self) -> Matrix:
        return np.array([trace.table() for trace in self.traces])

    def warped(self, at: slice | int) -> Warped:
        """Give the coordinates of some of them, which ignore their correlation with the rest."""
        if isinstance(at, int):
            return Warped(self._tables[[at]])
        return Warped(self._tables[at], np.linalg.cholesky(self.correlation[at, at]))

    def conditional(self, at: slice, is_single: bool = False) -> Warped:
        """Give the coordinates of some of them, given all those before."""
        lower, before = np.linalg.cholesky(self.correlation), slice(at.start)
        slopes = lower[at, before] @ np.linalg.inv(lower[before, before])
        given = (self._tables[before], slopes) if at.start else None
        return Warped(self._tables[at], lower[at, at], given, is_single)

    def in_numpy(self, positions: Matrix) -> tuple[Matrix, Vector]:
        """Map rows of coordinates, and give the log Jacobians up to a constant."""
        z = positions @ np.linalg.cholesky(self.correlation).T
        y, log_jacobian = np.zeros(z.shape), np.zeros(len(z))
        for j, table in enumerate(self._tables):
            y[:, j], h, _ = warp.in_numpy(z[:, j], np.broadcast_to(table, (len(z), *table.shape)))
            log_jacobian -= np.log(h)
        if self.drift:
            y[:, -1] += self.drift.of(y)
        return y, log_jacobian


def floored(hessian: Matrix) -> Matrix:
    """Give a precision matrix that stays proper on a plateau."""
    values, vectors = np.linalg.eigh(hessian)
    return (vectors * np.maximum(values, _LEAST_CURVATURE)) @ vectors.T


def traced_map(
    log_posterior: Callable[[Matrix], Vector], y: Vector, precision: Matrix, has_dispersion: bool
) -> HyperparameterMap:
    """Trace the posterior along each axis from its mode y, and widen that to the marginal."""

    def heights(j: int, distances: Vector, moves: Broadcast) -> Vector:
        points = y + np.outer(distances, np.arange(len(y)) == j)
        points[:, -1] += moves
        return log_posterior(points)

    def along(j: int, precision: Matrix, curvature: float, step: float) -> Trace:
        trace = traced(partial(heights, j), curvature**-0.5, step)
        widening = np.sqrt(np.linalg.inv(precision)[j, j] * curvature)
        return replace(trace, points=y[j] + trace.points * widening)

    if not has_dispersion:
        traces = [along(j, precision, precision[j, j], 0.0) for j in range(len(y))]
        return HyperparameterMap(_correlation(precision), tuple(traces), None)
    # The dispersion follows along the other axes, which accounts for part of their widening.
    step, slopes = precision[-1, -1] ** -0.5, -precision[-1] / precision[-1, -1]
    curvatures = precision.diagonal() + slopes * precision[-1]
    traces = [along(j, precision, curvatures[j], step) for j in range(len(y) - 1)]
    hinges = {j: x for j, trace in enumerate(traces) if (x := trace.hinges(step)) is not None}
    drift, shear = None, np.eye(len(y))
    if hinges:
        index = np.concatenate([np.full(x.shape[1], j) for j, x in hinges.items()])
        knots, bends = np.hstack(list(hinges.values()))
        drift = Drift(index, knots, bends, 0.0)
        drift, shear[-1, index] = replace(drift, level=-float(drift.of(y))), slopes[index]
    precision = shear.T @ precision @ shear
    traces.append(along(len(y) - 1, precision, precision[-1, -1], 0.0))
    return HyperparameterMap(_correlation(precision), tuple(traces), drift)


def _correlation(precision: Matrix) -> Matrix:
    covariance = np.linalg.inv(precision)
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
