"""Minimise a smoothness criterion as the settings ask, by whichever steps suit the problem."""

from functools import partial

import numpy as np

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.laplace.basins import lowest_basin
from bayes_nbgam.laplace.outer import Minimum, Point, minimise
from bayes_nbgam.laplace.record import Settings
from bayes_nbgam.laplace.working import Smoothness, leap

# With fewer rows than these, a pass over them is about as cheap as a step on the working model.
_MANY_ROWS, _ROWS_PER_COEFFICIENT = 4000, 50
# After this many trials with no valid mode, the search is only creeping up on the last valid one.
_FAILURES = 20


def descend(criterion: Smoothness, point: Point, limits: Matrix, settings: Settings) -> Minimum:
    """Find the nearest minimum, and then any lower one unless the settings say to stay."""
    problem, design = criterion.problem, criterion.problem.design
    many = problem.n_rows > max(_MANY_ROWS, _ROWS_PER_COEFFICIENT * design.width)
    leaps = many and problem.penalties.n_free and not design.is_nonlinear
    nearest = partial(
        minimise,
        criterion,
        limits=limits,
        tolerance=settings.tolerance,
        max_iter=settings.max_iter * point.mode.converged,
        watch=partial(settings.watch, "hyperparameters"),
        leap=partial(leap, criterion, limits, settings.tolerance) if leaps else None,
        # Trials outside a prior's support are cheap, and many are needed to settle on its edge.
        max_failures=np.inf if problem.hyper_prior else _FAILURES,
    )
    found = nearest(point)
    return lowest_basin(criterion, found, limits, nearest) if settings.explore else found
