"""Further starts for a likelihood that can have several modes.

In a mixture, a zero can be explained by a low mean, a low theta or the zero part, and each way of
sharing the zeros out can be a mode. The starts differ in which rows the zero part claims at first.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design import Chunk, Design, Precision
from bayes_nbgam.design.conditioning import column_moments
from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING, hyperparameters
from bayes_nbgam.families.zeros import ZeroInflated
from bayes_nbgam.laplace.climbing import Climber
from bayes_nbgam.laplace.problem import Problem, State
from bayes_nbgam.laplace.record import Estimate
from bayes_nbgam.laplace.starts import Start, starting_rho, working_objective
from bayes_nbgam.laplace.thinning import thinned

SAME_MODE = 3e-3
# The starts go on to the first number, plus the second for each further mode, up to the third.
_FEWEST, _PER_MODE, _MOST = 5, 10, 40
# Rows times coefficients times starts. Wide or long models get fewer starts, down to `_FEWEST`.
_WORK = 4e6
# The mean and the standard deviation over the rows of the zero part's logit, in random starts.
_SHAPES = ((-5.0, 3.0), (-2.0, 1.0), (-5.0, 3.0), (-10.0, 5.0))
_LOG_PRECISION_STARTS = (-2.0, 3.0)
# The modes of a sample that are tried on all the rows, and how far below its best they may be.
_FINALISTS, _MARGIN = 3, 10.0


def is_mixture(design: Design) -> bool:
    """Tell whether the likelihood is a mixture, which often has several finite modes."""
    return isinstance(design.family, ZeroInflated)


def is_multimodal(design: Design) -> bool:
    """Tell whether to look further. Theta can be infinite on one set of rows or on another."""
    return is_mixture(design) or design.models_dispersion


def _zero_sums(chunk: Chunk) -> Vector:
    """Sum each column over the rows whose response is zero."""
    return chunk.transposed_times(
        dict.fromkeys(range(len(chunk.parts)), (chunk.observed.y == 0).astype(float))
    )


class _Part:
    """Makes the coefficients for one parameter's predictor, by least squares."""

    def __init__(self, climber: Climber, name: str) -> None:
        problem, gram = climber.problem, climber.gram
        own = problem.design.mask(lambda block: block.parameter == name and not block.nested)
        self.mask, self._gram, self._n = own & problem.free, gram, problem.passes.rows.n_rows
        self._sums = problem.passes.constant(column_moments)[0]
        ridge = climber.penalty * 10 + (1e-9 * gram.diagonal() + 1e-12)
        self._inverse = ridge.added_to(gram).inverse(self.mask)
        self.constant = self._inverse @ self._sums

    def _standardised(self, beta: Vector) -> Vector:
        beta = beta - self.constant * (self._sums @ beta) / self._n
        squares = beta @ (self._gram @ beta)
        return beta * np.sqrt(self._n / squares) if squares > 1e-6 else 0 * beta

    def towards(self, sums: Vector) -> Vector:
        """Fit the variable whose products with the columns have these sums, at unit variance."""
        return self._standardised(self._inverse @ sums)

    def random(self, rng: np.random.Generator) -> Vector:
        """Draw a predictor with mean zero and unit variance over the rows."""
        return self._standardised(self._inverse.draw(1, rng)[0])


def _moderate(climber: Climber, t: float) -> float:
    """Move a log dispersion off its plateaus."""
    kind = climber.problem.design.family.dispersion_kind
    return float(np.clip(t, *kind.log_range(*_LOG_PRECISION_STARTS)))


def _starts(climber: Climber, estimate: Estimate) -> Iterator[Vector]:
    """Go through values of (t, coefficients): the textbook ones, then seeded draws."""
    problem, t = climber.problem, _moderate(climber, estimate.x[DISPERSION])
    kind = problem.design.family.dispersion_kind
    zero, dispersion = (_Part(climber, name) for name in ("zero", kind.name))
    base = np.where(zero.mask | dispersion.mask, 0.0, estimate.beta)
    likely = zero.towards(problem.passes.total(_zero_sums))
    yield np.append(0.0, estimate.centre)
    yield np.append(t, base - 4 * zero.constant + 3 * likely)
    yield np.append(-2.0 * kind.sign, base - 2 * kind.sign * dispersion.constant)
    rng = np.random.default_rng(0)
    for mean, spread in _SHAPES * _MOST:
        moves = spread * zero.random(rng), dispersion.random(rng)
        if not np.any(moves):
            return
        for sign in (1, -1):
            yield np.append(t, base + mean * zero.constant + sign * (moves[0] + moves[1]))


def _modes(
    problem: Problem,
    estimate: Estimate,
    penalty: Precision,
    points: list[Vector] | None,
    doubt: bool,
) -> tuple[State, list[State]]:
    """Climb from the estimate, and give with that the other modes, best first.

    They are reached from `points`, or else from as many starts as the modes that turn up call for.
    """
    climber = Climber.near(problem, penalty, estimate.beta)
    modes = [climber.climb(np.append(estimate.x[DISPERSION], estimate.beta))]
    work = problem.passes.rows.n_rows * (problem.design.dense_width + 10)
    most = int(np.clip(_WORK / work, _FEWEST, _MOST))
    starts = _starts(climber, estimate)
    if points is not None:
        starts, most = iter([*points, *islice(starts, doubt)]), _MOST
    for number, point in enumerate(starts, 1):
        found = climber.climb(point, min(mode.value for mode in modes))
        if np.isfinite(found.value) and all(abs(found.value - m.value) > SAME_MODE for m in modes):
            modes.append(found)
        if number >= min(most, _FEWEST + _PER_MODE * (len(modes) - 1 + doubt)):
            break
    return modes[0], sorted(modes[1:], key=lambda mode: mode.value)


def climbed(problem: Problem, start: Start) -> Start:
    """Move a start to the nearest mode by cautious steps."""
    problem = problem.fixing(start.pinned)
    climber = Climber.near(problem, problem.penalty(start.x), start.beta)
    point = climber.climb(np.append(start.x[DISPERSION], start.beta)).beta
    t = np.clip(_moderate(climber, point[0]), *climber.t_range)
    return start._replace(beta=point[1:], x=hyperparameters(start.x[SMOOTHING], t))


def better_start(problem: Problem, estimate: Estimate, doubt: bool) -> Start | None:
    """Give a start near a higher mode than the estimate's, if one is found.

    `problem` is as it was solved. With `doubt`, the search goes on for longer.
    """
    # Where a part has run off to infinity, its smoothing parameters are arbitrary.
    t = estimate.x[DISPERSION]
    information = working_objective(problem, problem.no_penalty, 0.0, None)(
        estimate.centre
    ).information
    middle = starting_rho(problem, information.diagonal(), t)
    rho = np.clip(estimate.x[SMOOTHING], middle - 2, middle + 6)
    penalty, points = problem.penalty(hyperparameters(rho, t)), None
    if sample := thinned(problem, 0.5):
        own, others = _modes(sample, estimate, penalty, None, doubt)
        points = [mode.beta for mode in others[:_FINALISTS] if mode.value < own.value + _MARGIN]
        if not points and not doubt:
            return None
    own, others = _modes(problem, estimate, penalty, points, doubt)
    best = min([own, *others], key=lambda mode: mode.value)
    if best is own and not doubt:
        return None
    return Start(best.beta[1:], hyperparameters(rho, best.beta[0]), estimate.pinned)
