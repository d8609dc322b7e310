"""The search among the local optima of a model with nonlinear terms."""

from functools import partial

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design.chunk import Chunk
from bayes_nbgam.laplace import sums
from bayes_nbgam.laplace.gauge import gauge_directions, pins
from bayes_nbgam.laplace.mode import Mode, find_mode
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.laplace.record import Settings
from bayes_nbgam.laplace.starts import (
    Start,
    inside_priors,
    invalid_start,
    scale_near,
    starting_rho,
    with_given,
    working_objective,
)

_AGREEING, _MOST_STARTS = 3, 12
SAME_OPTIMUM = 1e-3
_SEARCH_TOLERANCE = 1e-3


def _leaf_squares(chunk: Chunk) -> Vector:
    return chunk.gram({(leaf, leaf): 1.0 for leaf in range(len(chunk.parts))}).diagonal()


def column_sizes(problem: Problem) -> Vector:
    """Give each column's root mean square, times the root of its block's width."""
    squares = problem.passes.total(_leaf_squares) / problem.passes.rows.n_rows
    for block in problem.design.blocks:
        squares[block.positions] *= len(block.names)
    return np.sqrt(np.where(squares > 0, squares, 1.0))


class Search:
    """Fit from several random starts. Penalties inside nonlinear terms wait until the end."""

    def __init__(
        self, problem: Problem, beta: Vector, t: float, mean: float, settings: Settings
    ) -> None:
        design = problem.design
        self.problem, self.beta, self.t, self.mean, self.settings = problem, beta, t, mean, settings
        self.nested = design.mask(lambda block: block.nested)
        self.unknown = np.isnan(settings.start) & problem.free
        self.sizes = column_sizes(problem)
        self.rng = np.random.default_rng(settings.seed)
        self.rho: Vector | None = None
        outer = {node.leaf for node in design.predictors if node}
        groups = {
            tuple(item.block for item in leaf.placements)
            for i, leaf in enumerate(design.leaves)
            if i not in outer and leaf.placements
        }
        self.groups = [
            design.mask(lambda block, g=group: any(block is design.blocks[i] for i in g))  # type: ignore[misc]
            for group in sorted(groups)
        ]

    def penalty(self, beta: Vector) -> Vector:
        if not self.problem.penalties.labels:
            return np.zeros(len(beta))
        if self.rho is None:
            state = working_objective(self.problem, np.zeros(len(beta)), self.t, None)(beta)
            self.rho = starting_rho(self.problem, state.information.diagonal(), self.t)
        return self.problem.precisions(np.append(self.rho, self.t)).sum(axis=0) * ~self.nested

    def start_up(self, flat: float | None, positive: bool) -> Vector | None:
        """Alternate between the predictors inside nonlinear terms, on the linked response.

        For a product, that is the power method for the SVD of the residuals.
        """
        draws = self.rng.uniform(0.1, 0.5, len(self.beta)) / self.sizes
        signs = 1 if positive else self.rng.choice([-1, 1], len(self.beta))
        beta = np.where(self.nested & self.unknown, draws * signs, self.beta)
        beta = with_given(self.problem, beta, self.settings.start)
        objective = working_objective(self.problem, self.penalty(beta), self.t, flat)
        if not np.isfinite((state := objective(beta)).value):
            return None
        outside = self.unknown & ~self.nested
        order = [self.groups[i] for i in self.rng.permutation(len(self.groups))]
        for group in [outside, *order * self.settings.startup]:
            if (moving := outside | (group & self.unknown)).any():
                state = find_mode(objective, state, moving, 1e-3, 1, self.settings.ridge).state
                self.settings.watch("start-up", state.beta, self.t)
        beta = with_given(self.problem, state.beta, self.settings.start)
        return inside_priors(self.problem, beta, state.information.diagonal())

    def climb(self, beta: Vector, most: int) -> Mode | None:
        objective = self.problem.objective(self.penalty(beta), self.t, "expected")
        if not np.isfinite((state := objective(beta)).value):
            return None
        settings = self.settings
        watch = partial(_watch_at, settings, self.t)
        steps = min(most, settings.max_iter)
        return find_mode(
            objective, state, self.problem.free, _SEARCH_TOLERANCE, steps, settings.ridge, watch
        )

    def attempt(self, number: int) -> Mode | None:
        for flat in (None, self.mean):
            beta = self.start_up(flat, positive=number % 3 == 1)
            if beta is not None and (mode := self.climb(beta, 200)):
                return mode
        return None

    def settle_dispersion(self, mode: Mode) -> Mode:
        """Compare starts at a dispersion that suits the data, which only a fit can tell."""
        problem, beta = self.problem, mode.state.beta
        if problem.is_scaled:
            self.t = scale_near(problem, beta, self.t)
        elif problem.design.shares_dispersion and not problem.design.family.theta_choices:
            for _ in range(8):
                rows = problem.passes.total(partial(sums.sensitivity, beta, self.t, None))
                self.t += float(np.clip(rows.score_t / (abs(rows.information_tt) + 1e-9), -1, 1))
        else:
            return mode
        self.rho = None
        return self.climb(beta, 200) or mode

    def balanced(self, mode: Mode) -> Mode:
        """Slide along the null directions towards the least norm, so penalties see a fair scale."""
        d = self.problem.design.dense_width
        for _ in range(12):
            beta = mode.state.beta.copy()
            null, norms = gauge_directions(self.problem, beta)
            null, weights = null / norms[:d, None], (self.sizes * self.nested)[:d]
            shift = null @ np.linalg.lstsq(null * weights[:, None], -beta[:d] * weights)[0] / 2
            if np.linalg.norm(shift * weights) < 0.01 * np.linalg.norm(beta[:d] * weights):
                break
            beta[:d] += shift
            moved = self.climb(beta, 50)
            if moved is None or moved.state.value > mode.state.value + 1:
                break
            mode = moved
        return mode

    def run(self) -> Start:
        settings, problem, modes = self.settings, self.problem, []
        random = (self.nested & self.unknown).any()
        for number in range(settings.starts or _MOST_STARTS if random else 1):
            if (mode := self.attempt(number)) is not None:
                modes.append(mode if modes else self.settle_dispersion(mode))
            values = np.array([mode.value for mode in modes])
            agreeing = (values < values.min(initial=np.inf) + SAME_OPTIMUM).sum()
            if settings.starts is None and agreeing >= _AGREEING + (agreeing < len(values)):
                break
        if not modes:
            raise invalid_start(problem)
        deviances = tuple(problem.goodness(mode.state.beta, self.t).deviance for mode in modes)
        best = min(modes, key=lambda mode: mode.value)
        iterations = best.iterations
        if problem.penalties.labels or problem.coef_prior:
            best = self.balanced(best)
        beta, t = best.state.beta, scale_near(problem, best.state.beta, self.t)
        rho = starting_rho(problem, best.state.information.diagonal(), self.t)
        return Start(beta, np.append(rho, t), pins(problem, beta), deviances, iterations)


def _watch_at(settings: Settings, t: float, beta: Vector) -> None:
    settings.watch("joint steps", beta, t)
