"""The search for a lower basin of a smoothness criterion, which can have several.

A term often has one minimum as a curve, and another on the plateau where it is straight. The
search runs on the working model, so the rows are read again only when it finds something.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING
from bayes_nbgam.laplace.outer import PATIENCE, Bounds, Minimum, Point, minimise
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.laplace.roots import Root, roots_of
from bayes_nbgam.laplace.starts import starting_rho
from bayes_nbgam.laplace.working import SmoothnessCriterion, WorkingCriterion

_STRIDE = 2.5
# The log smoothing parameters over which a term changes, about the one that halves its edf.
_ROUGH, STRAIGHT = -10.0, 10.0
# In units of log likelihood: the highest barrier to cross, and a tie.
_BARRIER, _TIE = 2.0, 1e-3
_LOOSE = 1e-2
ROUNDS = 3
# The curvature past which a dependence needs no other start, and the logit of those starts.
_WELL_HELD, _FRESH = 2.0, 1.5
# A probe is cubic in the coefficients, so very wide models get few probes, or none.
_WORK, _STRUCTURED_WORK = 2e8, 5e4


def roots_near(problem: Problem, point: Point) -> tuple[Root, ...]:
    """Give the roots of the correlated terms, in units that suit the information here."""
    if not problem.penalties.dependent:
        return ()
    information = point.mode.state.information.diagonal()
    return tuple(
        roots_of(problem.penalties, starting_rho(problem, information, point.x[DISPERSION]))
    )


def _probes(working: WorkingCriterion, here: Point, j: int, middle: float) -> Iterator[Point]:
    """Walk each way along one log smoothing parameter, and give the points worth a descent."""
    for direction in (-1, 1):
        x, last, beyond = here.x.copy(), here, None
        x[j] = min(x[j], middle + STRAIGHT)
        while (x[j] - middle < STRAIGHT) if direction > 0 else (x[j] - middle > _ROUGH):
            x = x + direction * _STRIDE * (np.arange(len(x)) == j)
            point = working(x, None, _LOOSE)
            if point is None or point.value > here.value + _BARRIER:
                break
            falling = point.value < last.value or direction * point.gradient[j] < 0
            if falling and (beyond is None or point.value < beyond.value):
                beyond = point
            last = point
        # With no dip on the way, the other terms may still make room for this one to change.
        if (chosen := beyond or last) is not here:
            yield chosen


def _fresh_starts(working: WorkingCriterion, middle: Vector) -> Iterator[Point]:
    """Start each dependence again from both sides, unless all the parameters are well held."""
    centre, penalties = working.centre, working.exact.problem.penalties
    if np.linalg.eigvalsh(centre.hessian[SMOOTHING, SMOOTHING])[0] > _WELL_HELD:
        return
    for term in penalties.dependent:
        for psi in (-_FRESH, _FRESH) if term.dependence.labels else ():
            x, n = centre.x.copy(), penalties.n_variances
            x[:n], x[term.parameters] = np.minimum(x[:n], middle[:n] + 1), psi
            if point := working(x, None, _LOOSE):
                yield point


def working_error(problem: Problem) -> float:
    """Bound the working model's error, which falls as each coefficient gets more rows."""
    return min(0.2, 2 * problem.design.width / problem.n_rows)


def _other_minima(working: WorkingCriterion, limits: Bounds) -> list[Point]:
    """Find the working model's other minima that could be lower in the exact criterion."""
    problem, centre = working.exact.problem, working.centre
    middle = starting_rho(problem, centre.mode.state.information.diagonal(), centre.x[DISPERSION])
    design, n = problem.design, problem.penalties.n_variances
    work = design.width * (1 + design.dense_width**2) + _STRUCTURED_WORK * design.structured.sum()
    most = int(_WORK / (work + (20 * design.pattern.analysis.work if design.pattern else 0)))
    if not most or (here := working(centre.x, None, _LOOSE)) is None:
        return []
    error = working_error(problem)
    lowest = np.where(np.arange(len(middle)) < n, -np.inf, -STRAIGHT / 2)

    def known_near(x: Vector) -> Point | None:
        places = np.array([x, here.x, *(old.x for old in found)])[:, SMOOTHING] - middle
        first, *others = np.clip(places, lowest, STRAIGHT / 2)
        gaps = np.abs(others - first).max(axis=1)
        return [here, *found][gaps.argmin()] if gaps.min() <= 1 else None

    def snapped(x: Vector, near: Point, tolerance: float) -> Point | None:
        """Take a step down into a known minimum's neighbourhood as arriving there."""
        old = None if problem.penalties.dependent else known_near(x)
        return old if old and old.value <= near.value else working(x, near, tolerance)

    found: list[Point] = []
    held = limits.holding(centre.x[DISPERSION])
    order = np.argsort((middle - centre.x[SMOOTHING])[:n])
    # The steps in a root already pass through its zero variances, so it needs fresh starts alone.
    roots = roots_near(problem, here)
    order = order[~np.isin(order, [j for root in roots for j in root.at])][:most]
    walks = (_probes(working, here, j, middle[j]) for j in order)
    for probe in chain(*walks, islice(_fresh_starts(working, middle), 2 * most)):
        point = minimise(
            snapped, probe, held, _LOOSE, PATIENCE - 1, max_failures=5, roots=roots
        ).point
        if any(point is old for old in found):
            continue
        is_new = known_near(point.x) is None
        if point.value < here.value - _TIE or (is_new and point.value < here.value + error):
            found.append(point)
    return sorted(found, key=lambda point: point.value)


def _is_settled_above(value: float, limits: Bounds, point: Point) -> bool:
    """Tell whether a point is as good as a minimum, and too high to get below this value."""
    slope = np.abs(point.gradient) * limits.varied
    # This is twice what is left to gain near a minimum, and all of it along an asymptote.
    gain = np.sum(slope**2 / np.maximum(point.hessian.diagonal(), slope + 1e-300))
    return bool(gain < _LOOSE and point.value - 3 * gain > value - _TIE)


def lowest_basin(
    criterion: SmoothnessCriterion,
    found: Minimum,
    limits: Bounds,
    descend: Callable[..., Minimum],
    is_whole: bool = False,
) -> Minimum:
    """Move on from a minimum for as long as a lower one turns up.

    The criterion `is_whole` if `descend` is `minimise` on it alone, with no ridge to follow. A
    rival is then given up as soon as it is beaten.
    """
    problem = criterion.problem
    if not problem.design.is_linear or not problem.penalties.n_free or found.reason != "converged":
        return found
    for _ in range(ROUNDS):
        for other in _other_minima(WorkingCriterion(criterion, found.point), limits)[:2]:
            start = criterion(other.x, found.point, _LOOSE)
            is_beaten = partial(_is_settled_above, found.point.value, limits)
            search = partial(descend, is_known=is_beaten) if is_whole else descend
            rival = search(start) if start else found
            if rival.reason == "converged" and rival.point.value < found.point.value - _TIE:
                steps = found.iterations + rival.iterations
                found = rival._replace(iterations=steps, first=found.minima[0])
                break
        else:
            break
    return found
