"""Maximise the marginal likelihood in all its parameters, from an estimate by another method."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design import serial_blas
from bayes_nbgam.laplace.basins import lowest_basin, roots_near
from bayes_nbgam.laplace.descent import FAILURES
from bayes_nbgam.laplace.engine import (
    continued,
    full_criterion,
    hyper_limits,
    hyper_names,
    solve,
    solved,
)
from bayes_nbgam.laplace.fixed_effects import fixed_effects, has_constant_weights
from bayes_nbgam.laplace.mode import mode_at
from bayes_nbgam.laplace.outer import Minimum, Point, minimise
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.laplace.record import LAPLACE, Convergence, Estimate, Settings
from bayes_nbgam.laplace.restarts import is_multimodal
from bayes_nbgam.laplace.shapes import shape_spread
from bayes_nbgam.laplace.support import UNSUPPORTED

# In standard errors: how near ML's optimum to start, if its minima must be told apart, and if not.
_CLOSE, _ROUGH = 0.01, 1.0


def maximised(problem: Problem, start: Estimate, settings: Settings) -> Estimate:
    """Go from any estimate to the nearest maximum, and on to any higher one if so set."""
    problem, start = solved(problem, start), replace(start, method=LAPLACE, gamma=1.0)
    with serial_blas(problem.design.dense_width):
        criterion, point = full_criterion(problem, start, _CLOSE)
        point, limits = criterion.reduced(point), hyper_limits(problem, start.x)
        jointly = partial(
            minimise,
            criterion,
            limits=criterion.limits(limits),
            tolerance=settings.tolerance,
            max_iter=settings.max_iter if point.mode.converged else 0,
            watch=partial(settings.watch, "hyperparameters"),
            max_failures=np.inf if problem.hyper_prior else FAILURES,
            roots=roots_near(problem, point),
        )

        def nearest(start: Point) -> Minimum:
            found = jointly(criterion.extended(start))
            return found._replace(point=criterion.reduced(found.point))

        found = nearest(point)
        if settings.explore:
            found = lowest_basin(criterion.inner, found, limits, nearest)
    point, reason = found.point, found.reason
    if not point.mode.converged:
        reason = "the penalised coefficients have no mode"
    names = criterion.joined(hyper_names(problem), np.array("the fixed effects", object))
    order = np.argsort(-found.remaining)
    left = names[order[found.remaining[order] >= settings.tolerance]]
    failed = () if reason == "converged" else tuple(dict.fromkeys(left))
    scores = tuple(
        x.value - float(problem.ridge_penalty @ (x.mode.beta - problem.centre) ** 2) / 2
        for x in found.minima
    )
    record = Convergence(reason, float(found.remaining.max()), found.iterations, failed)
    return replace(
        start,
        beta=point.mode.beta,
        x=point.x,
        varied=limits.varied,
        slopes=point.slopes,
        score=scores[-1],
        convergence=replace(record, minima=scores if found.first else ()),
        zeros_profiled=False,
        shape_spread=shape_spread(criterion, point, limits.varied),
    )


def _after_ml(problem: Problem, start: Estimate, settings: Settings) -> Estimate:
    if start.convergence.reason == UNSUPPORTED:
        return replace(start, method=LAPLACE)
    if start.converged:
        # A rough mode leaves an infinite estimate short of where the ridge shows it to be one.
        with serial_blas(problem.design.dense_width):
            mode = mode_at(solved(problem, start), start.x, start.beta, 1e-5, settings.max_iter)
        start = replace(start, beta=mode.beta)
    return continued(start, maximised(problem, start, settings))


def _in_best_basin(problem: Problem, fixed: Vector, settings: Settings) -> Estimate:
    design = problem.design
    is_plain = design.has_expected_information and design.is_linear
    is_plain &= all(smooth.random for _, smooth in design.smooths)
    tolerance = max(settings.tolerance, _ROUGH if is_plain else _CLOSE)
    by_ml = replace(
        settings, method="ML", tolerance=tolerance, explore=settings.explore and not is_plain
    )
    start, settings = (
        solve(problem, fixed, by_ml),
        replace(settings, explore=settings.explore and is_plain),
    )
    found = _after_ml(problem, start, settings)
    if not start.convergence.minima:
        return found
    first = _after_ml(problem, solve(problem, fixed, replace(by_ml, explore=False)), settings)
    if (found.converged, -found.score - _CLOSE**2) <= (first.converged, -first.score):
        return first
    return replace(found, convergence=replace(found.convergence, minima=(first.score, found.score)))


def _is_mode_at_infinity(problem: Problem, estimate: Estimate) -> bool:
    if not is_multimodal(problem.design):
        return False
    with serial_blas(problem.design.dense_width):
        return bool(full_criterion(solved(problem, estimate), estimate, _CLOSE)[0].lost.any())


def solve_laplace(problem: Problem, fixed: Vector, settings: Settings) -> Estimate:
    """Let ML find the best mode and basin, and go on from there.

    A mixture's finite maximum is kept before a higher limit at infinity, which estimates nothing.
    """
    is_split = fixed_effects(problem).any() and problem.penalties.penalised.any()
    if not is_split or has_constant_weights(problem):
        return replace(solve(problem, fixed, replace(settings, method="ML")), method=LAPLACE)
    found = _in_best_basin(problem, fixed, settings)
    if not _is_mode_at_infinity(problem, found):
        return found
    first = _in_best_basin(problem, fixed, replace(settings, first_mode=True))
    if not first.converged or _is_mode_at_infinity(problem, first):
        return found
    higher = found.score if found.score < first.score else None
    return replace(first, convergence=replace(first.convergence, at_infinity=higher))


def laplace_estimate(problem: Problem, fixed: Vector, estimate: Estimate) -> Estimate:
    """Give what `solve_laplace` would, from a converged estimate by any method."""
    if estimate.method == LAPLACE:
        return estimate
    settings = Settings(LAPLACE, np.full(len(fixed), np.nan), tolerance=1e-4, max_iter=100)
    if not _is_mode_at_infinity(problem, estimate):
        found = maximised(problem, estimate, settings)
        if found.converged:
            return found
    return solve_laplace(problem, fixed, settings)


def marginal_loglik(problem: Problem, estimate: Estimate) -> float:
    """Give the log marginal likelihood at an estimate by "Laplace", without any named priors."""
    if not (problem.coef_prior or problem.hyper_prior):
        return -estimate.score
    plain = replace(solved(problem, estimate), coef_prior=None, hyper_prior=None)
    with serial_blas(problem.design.dense_width):
        return -full_criterion(plain, estimate)[1].value
