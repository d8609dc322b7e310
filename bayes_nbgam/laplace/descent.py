"""Minimise a smoothness criterion as the settings ask, by whichever steps suit the problem."""

from functools import partial

import numpy as np

from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.laplace.basins import lowest_basin, roots_near
from bayes_nbgam.laplace.outer import Bounds, Minimum, Point, minimise
from bayes_nbgam.laplace.record import Settings
from bayes_nbgam.laplace.support import UNSUPPORTED, Rationed, Support
from bayes_nbgam.laplace.working import SmoothnessCriterion, working_optimum

# With fewer rows than these, a pass over them is about as cheap as a step on the working model.
_MANY_ROWS, _ROWS_PER_COEFFICIENT = 4000, 50
# After this many trials with no valid mode, the search is only creeping up on the last valid one.
FAILURES = 20
# Where only the dispersion moves, a nonlinear mode that takes more steps is sliding to infinity.
_STEPS = 40


def descend(
    criterion: SmoothnessCriterion, point: Point, limits: Bounds, settings: Settings
) -> Minimum:
    """Find the nearest minimum, and then any lower one unless the settings say to stay."""
    problem, design = criterion.problem, criterion.problem.design
    many = problem.n_rows > max(_MANY_ROWS, _ROWS_PER_COEFFICIENT * design.width)
    propose = partial(working_optimum, criterion, limits, settings.tolerance)
    is_quicker = many and problem.penalties.n_free and design.is_linear
    support = Support(problem, point.x[DISPERSION])
    is_plain_curve = design.is_nonlinear and not problem.penalties.labels
    rationed = Rationed(criterion.within(_STEPS) if is_plain_curve else criterion, support)
    nearest = partial(
        minimise,
        rationed,
        limits=limits,
        tolerance=settings.tolerance,
        max_iter=settings.max_iter if point.mode.converged else 0,
        watch=partial(settings.watch, "hyperparameters"),
        propose=propose if is_quicker else None,
        # Trials outside a prior's support are cheap, and many are needed to settle on its edge.
        max_failures=np.inf if problem.hyper_prior else FAILURES,
        roots=roots_near(problem, point),
    )
    found = nearest(point)
    if rationed.is_used_up and found.reason != "converged":
        return found._replace(reason=UNSUPPORTED)
    if not settings.explore or support.is_lacking(found.point):
        return found
    return lowest_basin(criterion, found, limits, nearest, not problem.penalties.dependent)
