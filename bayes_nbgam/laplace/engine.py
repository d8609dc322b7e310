"""Solve a problem by the method asked for."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design import serial_blas
from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING, hyperparameters
from bayes_nbgam.errors import ModelError
from bayes_nbgam.laplace import starts
from bayes_nbgam.laplace.descent import descend
from bayes_nbgam.laplace.fixed_effects import FullMarginal, fixed_effects, held_shapes
from bayes_nbgam.laplace.marginal import Marginal
from bayes_nbgam.laplace.mode import Mode, find_mode, mode_at, settled
from bayes_nbgam.laplace.outer import EDGE, PATIENCE, Bounds, Minimum, Point
from bayes_nbgam.laplace.performance import by_performance_iteration
from bayes_nbgam.laplace.problem import RIDGE_SHARE, UNBOUNDED_SHARE, Problem
from bayes_nbgam.laplace.record import LAPLACE, MARGINAL_METHODS, Convergence, Estimate, Settings
from bayes_nbgam.laplace.restarts import SAME_MODE, better_start, climbed, is_mixture, is_multimodal
from bayes_nbgam.laplace.search import Search
from bayes_nbgam.laplace.shapes import descend_with_shapes, spread_at, with_shape_starts
from bayes_nbgam.laplace.starts import Start, invalid_start
from bayes_nbgam.laplace.support import UNSUPPORTED, n_events
from bayes_nbgam.laplace.theta_search import by_aic, by_prediction_error
from bayes_nbgam.laplace.thinning import thinned
from bayes_nbgam.laplace.unconstrained import constrained_start, unconstrained
from bayes_nbgam.laplace.zero_part import FIRM, LOST, looseness, unpenalised_zeros

# How far the log smoothing parameters may move from their starts, and the log scale rise.
_RHO_RANGE, _LOG_SCALE_RISE = (-30.0, 40.0), 30.0
# These are of any other dispersion, as a precision such as theta.
_LOG_PRECISION_RANGE = np.log([1e-8, 1e14])
# A sample cannot tell a larger one from the plateau at infinity.
_HIGHEST_LOG_START = np.log(100.0)
# A Newton step is nearly exact if it moves a typical row by less than this many of its own SDs.
_CLOSE = 0.1


def marginal_of(
    problem: Problem, method: str, gamma: float, max_iter: int = 100, zeros_profiled: bool = False
) -> Marginal:
    """Set up REML, ML, or the marginal likelihood at given fixed effects."""
    if method == LAPLACE:
        problem = problem.fixing(fixed_effects(problem))
    integrated = problem.free & (problem.penalties.penalised | (method == "REML"))
    if zeros_profiled:
        integrated &= ~unpenalised_zeros(problem)
    # The size of a shape-constrained curve may be zero, so that its log has no finite integral.
    at = problem.design.positivity.at
    integrated[at] &= problem.penalties.penalised[at]
    return Marginal(problem, integrated, gamma, max_iter)


def criterion_of(problem: Problem, estimate: Estimate) -> Marginal:
    """Set up the criterion that an estimate minimises, as a function of x."""
    # With no penalty "Laplace" is ML, in which the coefficients follow the dispersion.
    is_ml = estimate.method == LAPLACE and not problem.penalties.labels
    method = "ML" if is_ml else estimate.method
    return marginal_of(problem, method, estimate.gamma, zeros_profiled=estimate.zeros_profiled)


def hyper_limits(problem: Problem, x: Vector) -> Bounds:
    """Bound the hyperparameters, so widely that only an infinite estimate meets a bound."""
    ends = np.full(2, x[DISPERSION])
    if problem.is_scaled:
        ends = np.array([problem.rounding.least_log_scale, x[DISPERSION] + _LOG_SCALE_RISE])
    elif problem.design.shares_dispersion:
        ends = np.array(starts.dispersion_range(problem.design.family, *_LOG_PRECISION_RANGE))
    rho = x[SMOOTHING] + np.array(_RHO_RANGE)[:, None]
    rho[:, problem.penalties.psi] = problem.penalties.of_dependence("limits", 2)
    return Bounds(*map(hyperparameters, rho, ends))


def _inside_prior(problem: Problem, x: Vector) -> Vector:
    prior = problem.hyper_prior
    if prior is None or not len(prior.bounded):
        return x
    return x + np.linalg.lstsq(prior.rows, prior.shortfall(x, 0.1))[0]


def _by_likelihood(
    problem: Problem, x: Vector, mode: Mode, limits: Bounds, settings: Settings
) -> tuple[Minimum, list[float]]:
    criterion = marginal_of(
        problem, settings.method, settings.gamma, settings.max_iter, settings.zeros_profiled
    )
    point = criterion.at(x, mode)
    if mode.converged and mode.decrement > 1 and not np.isfinite(point.gradient).all():
        raise invalid_start(problem)
    search = descend_with_shapes if held_shapes(problem) else descend
    found = search(criterion, point, limits, settings)
    # The ridge penalty is a device of ours, and no part of the score that R reports.
    ridge = problem.ridge_penalty / (2 * settings.gamma)
    return found, [
        point.value - float(ridge @ (point.mode.beta - problem.centre) ** 2)
        for point in found.minima
    ]


def hyper_names(problem: Problem) -> Vector:
    """Name the hyperparameters, for a message."""
    penalties = problem.penalties
    labels = [f"sp of {penalties.labels[j]}" for j in penalties.leaders]
    return np.array(
        [*labels, *penalties.dependence_labels, problem.design.family.dispersion], object
    )


def _record(
    problem: Problem, found: Minimum, start: Start, first: Mode, tolerance: float
) -> Convergence:
    mode = found.point.mode
    scores = mode.scaled_scores(problem.free)
    names = np.append(problem.design.names, hyper_names(problem))
    left = np.append(scores, found.remaining)
    reason = found.reason
    if mode.at_edge or mode.out_of_steps:
        reason = EDGE if mode.at_edge else "iteration limit"
    elif not mode.converged and scores.max() < tolerance:
        reason = "the Hessian is not positive definite"
    elif not mode.converged:
        reason = "no step improves the likelihood"
    order = np.argsort(-left)
    failed = () if reason == "converged" else tuple(names[order[left[order] >= tolerance]])
    iterations = found.iterations or first.iterations + start.iterations
    return Convergence(reason, float(left.max()), iterations, failed, start.deviances)


def _start_from_sample(problem: Problem, fixed: Vector, settings: Settings) -> Start | None:
    """Fit a share of the rows roughly, unless that leaves some coefficient undetermined."""
    plain = np.isnan(settings.start).all() and not problem.design.is_nonlinear
    if not plain or (sample := thinned(problem)) is None:
        return None
    rough = replace(settings, method="REML", tolerance=0.03, max_iter=30, explore=False)
    try:
        with np.errstate(all="ignore"):
            found = _from_first_start(sample, fixed, replace(rough, watch=lambda *_: None))
    except ModelError:
        return None
    x, penalty = found.x.copy(), sample.penalty(found.x)
    information = sample.objective_at(x, "expected")(found.beta).information.diagonal()
    # A level that is missing from the sample, or has only zeros there, would start at infinity.
    share = information / np.maximum(found.ridge_penalty / RIDGE_SHARE, 1e-300)
    determined = (information > 0) & (share > 0.05)
    if not found.converged or not determined[sample.free & (penalty.diagonal == 0)].all():
        return None
    highest = starts.starting_rho(sample, information, x[DISPERSION]) + 3
    x[SMOOTHING] = np.minimum(x[SMOOTHING], highest)
    if not (family := problem.design.family).is_scaled and not family.theta_choices:
        x[DISPERSION] = family.dispersion_kind.capped(x[DISPERSION], _HIGHEST_LOG_START)
    return Start(found.beta, x, found.pinned)


def _from_first_start(problem: Problem, fixed: Vector, settings: Settings) -> Estimate:
    if start := _start_from_sample(problem, fixed, settings):
        # Under some links, the sample's coefficients give invalid means in other rows.
        with suppress(ModelError):
            return solve_from(problem, start, settings, _CLOSE * problem.n_rows**0.5)
    if problem.design.positivity:
        rough = replace(settings, method="REML", tolerance=0.1, explore=False)
        rough = replace(rough, max_iter=30, watch=lambda *_: None)
        free = _from_first_start(unconstrained(problem), fixed, rough)
        return solve_from(problem, constrained_start(problem, free), settings)
    moments = starts.response_moments(problem.passes)
    t, mean = starts.first_dispersion(problem, moments), moments.mean
    if problem.design.is_nonlinear:
        start = Search(problem, fixed, t, mean, settings).run()
    else:
        start = starts.linear_start(problem, fixed, t, mean, settings.start)
    has_determinant = settings.method == "REML" or problem.penalties.labels
    if is_mixture(problem.design) and has_determinant and np.isnan(settings.start).all():
        # On a mixture's plateaus the Hessian is singular, and its determinant lures the search.
        problem = problem.with_ridge(problem.objective_at(start.x)(start.beta))
        start = climbed(problem, start)
    return solve_from(problem, start, settings)


def _at_highest_mode(problem: Problem, estimate: Estimate, settings: Settings) -> Estimate:
    """Solve again from any higher mode of the likelihood. A user's start stays, if it ends well."""
    reason = estimate.convergence.reason
    is_hopeless = reason == UNSUPPORTED and n_events(problem) < problem.design.width
    if reason == "iteration limit" or is_hopeless or settings.first_mode:
        return estimate
    # REML would reward an infinite estimate for its vanishing information, so modes compete by ML.
    criterion = marginal_of(problem, "ML", settings.gamma)
    point = point_of(criterion, estimate)
    unbounded = problem.ridge_penalty * point.mode.inverse.diagonal() > UNBOUNDED_SHARE
    in_mean = problem.design.mask(lambda block: block.parameter == "mean")
    doubt = bool(unbounded[~in_mean].any()) or not estimate.converged
    wanted = doubt or (is_mixture(problem.design) and np.isnan(settings.start).all())
    if not wanted or (start := better_start(problem, estimate, doubt)) is None:
        return estimate
    rival = solve_from(problem, start, settings)
    gain = point.value - point_of(criterion, rival).value
    is_better = gain > (-SAME_MODE if rival.converged > estimate.converged else SAME_MODE)
    return continued(estimate, rival) if is_better else estimate


def continued(earlier: Estimate, later: Estimate) -> Estimate:
    """Carry the record of the earlier steps into the later estimate."""
    old, new = earlier.convergence, later.convergence
    steps = old.iterations + new.iterations
    record = replace(new, iterations=steps, start_deviances=old.start_deviances)
    return replace(later, convergence=record)


def _looseness(problem: Problem, estimate: Estimate) -> float:
    return looseness(problem, point_of(criterion_of(problem, estimate), estimate))


def _resumed(problem: Problem, estimate: Estimate, settings: Settings) -> Estimate | None:
    """Go on under other settings. Give None if that fails, or REML loses hold of the zero part."""
    found = solve_from(problem, Start(estimate.beta, estimate.x, estimate.pinned), settings)
    is_exposed = _integrates_zeros(problem, settings) and not settings.zeros_profiled
    if not found.converged or (is_exposed and _looseness(problem, found) > LOST):
        return None
    return continued(estimate, found)


def _integrates_zeros(problem: Problem, settings: Settings) -> bool:
    return is_mixture(problem.design) and settings.method == "REML"


def _among_modes(problem: Problem, fixed: Vector, settings: Settings) -> Estimate:
    """Find the highest mode first, so that both searches of the smoothness criterion share it."""
    local = replace(settings, explore=False, zeros_profiled=_integrates_zeros(problem, settings))
    estimate = _from_first_start(problem, fixed, local)
    problem = solved(problem, estimate)
    estimate = _at_highest_mode(problem, estimate, local)
    if estimate.zeros_profiled and estimate.converged and _looseness(problem, estimate) < FIRM:
        whole = replace(settings, explore=False, max_iter=min(settings.max_iter, PATIENCE + 5))
        estimate = _resumed(problem, estimate, whole) or estimate
    if not (settings.explore and problem.penalties.n_free and estimate.converged):
        return estimate
    lower = _resumed(problem, estimate, replace(settings, zeros_profiled=estimate.zeros_profiled))
    return lower if lower and lower.convergence.minima else estimate


def solve(problem: Problem, fixed: Vector, settings: Settings) -> Estimate:
    """Estimate everything. `fixed` holds the values of the coefficients that are not free."""
    with serial_blas(problem.design.dense_width):
        search = _among_modes if is_multimodal(problem.design) else _from_first_start
        return search(problem, with_shape_starts(problem, fixed), settings)


def solve_from(problem: Problem, start: Start, settings: Settings, near: float = 1e-2) -> Estimate:
    """Estimate everything from a valid start.

    The hyperparameters begin to move once the coefficients are within `near` standard errors.
    """
    problem, x = problem.fixing(start.pinned), _inside_prior(problem, start.x)
    state = problem.objective_at(x)(start.beta)
    if not np.isfinite(state.value):
        raise invalid_start(problem)
    problem = problem if problem.ridge_penalty.any() else problem.with_ridge(state)
    state = state._replace(precision=problem.penalty(x) + problem.ridge_penalty)
    limits = hyper_limits(problem, x)
    varied = limits.varied
    by_likelihood = settings.method in MARGINAL_METHODS
    tolerance = near if varied.any() and by_likelihood else settings.tolerance
    first = find_mode(
        problem.objective_at(x),
        state,
        problem.free,
        max(tolerance, settings.tolerance),
        settings.max_iter,
        watch=lambda beta: settings.watch("coefficients", beta, x[DISPERSION]),
    )
    first = settled(problem, problem.objective_at(x), first, settings.max_iter)
    if by_likelihood:
        found, scores = _by_likelihood(problem, x, first, limits, settings)
    elif settings.method == "perf":
        found, scores = by_performance_iteration(problem, x, first.beta, limits, settings)
    elif len(problem.design.family.theta_choices) > 1:
        found, scores = by_aic(problem, x, first.beta, limits, settings)
    else:
        found, scores = by_prediction_error(problem, x, first.beta, limits, settings)
    point = found.point
    record = _record(problem, found, start, first, settings.tolerance)
    spread = None
    if held_shapes(problem):
        spread = spread_at(marginal_of(problem, settings.method, settings.gamma), point, varied)
    return Estimate(
        beta=point.mode.beta,
        x=point.x,
        varied=varied,
        pinned=start.pinned,
        ridge_penalty=problem.ridge_penalty,
        centre=problem.centre,
        slopes=point.slopes,
        method=settings.method,
        gamma=settings.gamma,
        score=scores[-1],
        convergence=replace(record, minima=tuple(map(float, scores)) if found.first else ()),
        zeros_profiled=settings.zeros_profiled,
        shape_spread=spread,
    )


def solved(problem: Problem, estimate: Estimate) -> Problem:
    """Give the problem as it stood when the estimate was found."""
    return replace(
        problem.fixing(estimate.pinned),
        ridge_penalty=estimate.ridge_penalty,
        centre=estimate.centre,
    )


def point_of(criterion: Marginal, estimate: Estimate) -> Point:
    """Evaluate a criterion at an estimate."""
    steps = 20 if estimate.converged else 0
    mode = mode_at(criterion.problem, estimate.x, estimate.beta, 1e-8, steps)
    return criterion.at(estimate.x, mode)


def full_criterion(
    problem: Problem, estimate: Estimate, tolerance: float = 1e-8
) -> tuple[FullMarginal, Point]:
    """Set up the marginal likelihood in all its parameters, and evaluate it at an estimate."""
    inner = marginal_of(problem, LAPLACE, 1.0)
    mode = mode_at(inner.problem, estimate.x, estimate.beta, tolerance, 20)
    point = inner.at(estimate.x, mode)
    criterion = FullMarginal.around(inner, fixed_effects(problem), point)
    return criterion, criterion.extended(point)
