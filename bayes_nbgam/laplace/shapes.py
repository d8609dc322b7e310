"""Estimate a family's shapes, such as Tweedie's power, in the search for the hyperparameters.

A shape is stored as a coefficient, so that a set of draws carries it. A fit holds it while it finds
the mode, and moves it as method="Laplace" moves the fixed effects.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.laplace.basins import lowest_basin, roots_near
from bayes_nbgam.laplace.descent import FAILURES, descend
from bayes_nbgam.laplace.fixed_effects import FullMarginal, held_shapes
from bayes_nbgam.laplace.marginal import Marginal
from bayes_nbgam.laplace.outer import Bounds, Minimum, Point, minimise
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.laplace.record import Settings

# In standard errors: how near their optimum the hyperparameters come before the shapes move.
_ROUGH = 1.0


def with_shape_starts(problem: Problem, beta: Vector) -> Vector:
    """Put in the shapes' starting values."""
    design, beta = problem.design, beta.copy()
    beta[design.shapes] = [shape.start for shape in design.family.estimated_shapes]
    return beta


def _with_shapes(criterion: Marginal, point: Point) -> FullMarginal:
    return FullMarginal.around(criterion, np.zeros_like(criterion.integrated), point)


def descend_with_shapes(
    criterion: Marginal, point: Point, limits: Bounds, settings: Settings
) -> Minimum:
    """Do as `descend` does, in the shapes too. What is left of their scores counts with t's."""
    problem, full = criterion.problem, _with_shapes(criterion, point)
    rough = replace(settings, explore=False, tolerance=max(settings.tolerance, _ROUGH))
    if (first := descend(criterion, point, limits, rough)).reason != "converged":
        return first
    jointly = partial(
        minimise,
        full,
        limits=full.limits(limits),
        tolerance=settings.tolerance,
        max_iter=settings.max_iter,
        watch=partial(settings.watch, "hyperparameters"),
        max_failures=np.inf if problem.hyper_prior or problem.coef_prior else FAILURES,
        roots=roots_near(problem, first.point),
    )

    def nearest(start: Point) -> Minimum:
        found = jointly(full.extended(start))
        remaining = full.hyperparameters(found.remaining)
        remaining[DISPERSION] = found.remaining[full.z.start :].max()
        return found._replace(point=full.reduced(found.point), remaining=remaining)

    found = nearest(first.point)
    found = found._replace(iterations=first.iterations + found.iterations)
    return lowest_basin(criterion, found, limits, nearest) if settings.explore else found


def shape_spread(full: FullMarginal, point: Point, varied: Vector) -> Matrix | None:
    """Give a root of the covariance that the shapes' errors bring to all the coefficients.

    It is zero if a shape lies at a limit, where the criterion's curvature gives no such error.
    """
    if not (shapes := held_shapes(full.problem)):
        return None
    point = full.extended(point)
    at = np.arange(len(point.x))[full.z][full.shapes]
    values = point.mode.beta[full.problem.design.shapes]
    if any(shape.is_at_limit(value) for shape, value in zip(shapes, values, strict=True)):
        return np.zeros((len(point.slopes), len(at)))
    curved = full.joined(varied, ~full.lost) & (point.hessian.diagonal() > 1e-3)
    covariance, block = np.zeros_like(point.hessian), np.ix_(curved, curved)
    covariance[block] = np.linalg.pinv(point.hessian[block], hermitian=True)
    variances, axes = np.linalg.eigh(covariance[np.ix_(at, at)])
    return point.slopes[:, at] @ (axes * np.sqrt(np.maximum(variances, 0.0)))


def spread_at(criterion: Marginal, point: Point, varied: Vector) -> Matrix | None:
    """Give `shape_spread` at a minimum of REML or ML."""
    return shape_spread(_with_shapes(criterion, point), point, varied)
