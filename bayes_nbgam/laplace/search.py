"""The search among the local optima of a model with nonlinear terms."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.calculus import VALUE, kernel_of, keys_to
from bayes_nbgam.design import Block, Design, Node, Precision
from bayes_nbgam.design.conditioning import column_moments
from bayes_nbgam.design.hyperparameters import hyperparameters
from bayes_nbgam.laplace import starts, sums
from bayes_nbgam.laplace.marquardt import descend, one_step
from bayes_nbgam.laplace.mode import Mode
from bayes_nbgam.laplace.null_space import identifying_constraints, towards_balance
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.laplace.record import Settings

AGREEING, _MOST_STARTS = 3, 16
SAME_OPTIMUM = 1e-3
_SEARCH_TOLERANCE = 1e-3
# Starts are compared at a scale of at least this share of the response's variance.
FINEST_SCALE = 1e-6
_FISHER_STEPS, _NEWTON_STEPS = 12, 30
# Without penalties, balancing only tidies the values, which is not worth a wide model's time.
_BALANCED_WIDTH = 120
# A product can take over a penalised term's work at no cost, with a multiplier that grows without
# bound. So the search keeps only as much of the penalties as identifies their coefficients.
_PENALTY_SHARE = 1e-7
_NESTED_RIDGE = 1e-2


def _linear_leaves(node: Node) -> Iterator[int]:
    """Go through the leaves in which a predictor is linear while the others are held."""
    yield node.leaf
    for term in node.terms:
        n = len(term.arguments)
        with np.errstate(all="ignore"):
            bends = kernel_of(term.expression, n)(keys_to(2, tuple(range(n))), *np.ones(n))
        for i, argument in enumerate(term.arguments):
            if (i, i) not in bends:
                yield from _linear_leaves(argument)


def _exponent_blocks(design: Design) -> Iterator[Block]:
    """Go through the first blocks of the arguments in which the mean's terms are exponential."""
    for term in design.nodes[0].terms:
        n = len(term.arguments)
        derivs = kernel_of(term.expression, n)(keys_to(1, tuple(range(n))), *np.full(n, 0.7))
        for i, argument in enumerate(term.arguments):
            if np.isclose(derivs.get((i,), np.nan), derivs[VALUE]):
                placements = design.leaves[argument.leaf].placements
                yield from (design.blocks[item.block] for item in placements[:1])


class Search:
    """Fit from several random starts. Smoothing waits until the best is found."""

    def __init__(
        self, problem: Problem, beta: Vector, t: float, mean: float, settings: Settings
    ) -> None:
        design = problem.design
        self.problem, self.beta, self.t, self.mean, self.settings = problem, beta, t, mean, settings
        self.nested = design.nested
        self.unknown = np.isnan(settings.start) & problem.free
        self.means, squares = np.divide(
            problem.passes.total(column_moments), problem.passes.rows.n_rows
        )
        for block in design.blocks:
            squares[block.positions] *= len(block.names)
        # Each column's root mean square, times the root of its block's width.
        self.sizes = np.sqrt(np.where(squares > 0, squares, 1.0))
        self.rng = np.random.default_rng(settings.seed)
        self.rho: Vector | None = None
        outer = {node.leaf for node in design.nodes}
        linear = {leaf for node in design.nodes for leaf in _linear_leaves(node)}
        curved = {
            tuple(item.block for item in leaf.placements): i not in linear
            for i, leaf in enumerate(design.leaves)
            if i not in outer and leaf.placements
        }
        self.curved = np.array(list(curved.values()))
        self.groups = [
            np.isin(np.arange(len(beta)), np.hstack([design.blocks[i].positions for i in group]))
            for group in curved
        ]
        # In s(x) + Mult(Exp(s(x)), k), a shift of k is almost but not quite null, and unpenalised
        # starts would wander far along it. A ridge penalty stops them.
        bent = [group for group, bends in zip(self.groups, self.curved, strict=True) if bends]
        loose = any(problem.penalties.penalised[group].any() for group in bent)
        is_ridged = self.nested & problem.free & loose & design.family.link_function.unit_free
        self.ridge = _NESTED_RIDGE * self.sizes**2 * is_ridged
        self.shift = self.in_units_of_response(squares)

    def in_units_of_response(self, squares: Vector) -> Vector:
        """Give the constants that bring exponential terms to the size of the linked response."""
        design, shift = self.problem.design, np.zeros(len(squares))
        if design.family.link_function.unit_free:
            return shift
        spread = starts.response_moments(self.problem.passes).link_variance
        for block in _exponent_blocks(design):
            at = block.positions
            # Columns that are indicators of a partition can add a constant between them.
            if spread > 0 and np.allclose([self.means[at].sum(), squares[at].mean()], 1.0):
                shift[at] = np.log(spread) / 2
        return shift

    def penalty(self, beta: Vector) -> Precision:
        """Give the weak penalty under which starts are compared."""
        if not self.problem.penalties.labels:
            return self.problem.no_penalty
        if self.rho is None:
            state = starts.working_objective(self.problem, self.problem.no_penalty, self.t, None)(
                beta
            )
            self.rho = starts.starting_rho(self.problem, state.information.diagonal(), self.t)
        penalty = self.problem.penalty(hyperparameters(self.rho, self.t))
        # An effect for each time or place could stand in for any nonlinear term, if left so free.
        shares = np.where(self.problem.design.structured, 1.0, _PENALTY_SHARE)
        return penalty.part(shares * ~self.nested) + self.ridge

    def start_up(self, flat: float | None, number: int) -> Vector | None:
        """Alternate between the predictors inside nonlinear terms, on the linked response.

        For a product, that is the power method for the SVD of the residuals.
        """
        draws = self.rng.uniform(0.1, 0.5, len(self.beta)) / self.sizes
        signs = 1 if number % 3 == 1 else self.rng.choice([-1, 1], len(self.beta))
        beta = np.where(self.nested & self.unknown, draws * signs + self.shift, self.beta)
        beta = starts.with_given(self.problem, beta, self.settings.start)
        objective = starts.working_objective(self.problem, self.penalty(beta), self.t, flat)
        if not np.isfinite((state := objective(beta)).value):
            return None
        outside = self.unknown & ~self.nested
        # A curved predictor that is fitted against random multipliers tends to saturate, so in most
        # starts it goes last.
        ranks = self.rng.random(len(self.groups)) + self.curved * (number % 4 != 2)
        order = [self.groups[i] for i in np.argsort(ranks)]
        for group in [outside, *order * self.settings.startup]:
            if (moving := outside | (group & self.unknown)).any():
                state = one_step(objective, state, moving, self.nested)
                self.settings.watch("start-up", state.beta, self.t)
        beta = starts.with_given(self.problem, state.beta, self.settings.start)
        return starts.inside_priors(self.problem, beta, state.information.diagonal())

    def joint_steps(self, beta: Vector, most: int, rival: float = np.inf) -> Mode | None:
        """Take joint steps: first Fisher's, which are robust, then Newton's, which finish fast.

        Give up if, at the present pace, the steps allowed would not reach the `rival` value.
        """
        settings, penalty, taken = self.settings, self.penalty(beta), 0
        most, mode = min(most, settings.max_iter), None
        while True:
            objective = self.problem.objective(penalty, self.t, "observed" if taken else "expected")
            if not np.isfinite((state := objective(beta)).value):
                return mode
            mode = descend(
                objective,
                state,
                self.problem.free,
                self.nested,
                tolerance=_SEARCH_TOLERANCE,
                max_iter=min(_NEWTON_STEPS if taken else _FISHER_STEPS, most - taken),
                ridge=settings.ridge,
                watch=lambda beta: settings.watch("joint steps", beta, self.t),
            )
            beta, pace = mode.state.beta, (state.value - mode.value) / max(mode.iterations, 1)
            mode = mode._replace(iterations=(taken := taken + mode.iterations))
            if not mode.out_of_steps or taken >= most or mode.value - most * pace > rival:
                return mode

    def attempt(self, number: int, rival: float) -> Mode | None:
        """Fit from one random start, or from a flat mean if that start gives invalid means."""
        for flat in (None, self.mean):
            beta = self.start_up(flat, number)
            if beta is not None and (mode := self.joint_steps(beta, 200, rival)):
                return mode
        return None

    def settle_dispersion(self, mode: Mode) -> Mode:
        """Compare starts at a dispersion that suits the data, which only a fit can tell."""
        problem, beta = self.problem, mode.state.beta
        if problem.is_scaled:
            self.t = max(starts.scale_near(problem, beta, self.t), self.t + np.log(FINEST_SCALE))
        elif problem.design.shares_dispersion and not problem.design.family.theta_choices:
            for _ in range(8):
                rows = problem.passes.total(partial(sums.sensitivity, beta, self.t, None))
                self.t += float(np.clip(rows.score_t / (abs(rows.information_tt) + 1e-9), -1, 1))
        else:
            return mode
        self.rho = None
        return self.joint_steps(beta, 200) or mode

    def balanced(self, mode: Mode) -> Mode:
        """Slide along the null directions to the least norm, a point that all seeds share."""
        slack = 1.0 if self.problem.coef_prior else 10 * SAME_OPTIMUM
        # The REML score depends on the scale that is chosen, so penalties need more digits.
        near = 1e-4 if self.problem.penalties.labels else 1e-2
        for _ in range(16):
            shift, distance = towards_balance(self.problem, mode.state.beta, self.sizes)
            moved = None if distance < near else self.joint_steps(mode.state.beta + shift, 50)
            if moved is None or moved.value > mode.value + slack:
                break
            mode = moved
        return mode

    def oriented(self, beta: Vector) -> Vector:
        """Settle the signs in products: earlier factors are positive, or else rise."""
        objective = self.problem.objective(self.penalty(beta), self.t, "expected")
        for i, group in enumerate(self.groups):
            own = beta[group]
            level, size = self.means[group] @ own, np.linalg.norm(own * self.sizes[group])
            clear = abs(level) > 0.3 * size / np.sqrt(len(own))
            if (level if clear else own @ np.linspace(-1, 1, len(own))) >= 0:
                continue
            value = objective(beta).value
            for partner in [*self.groups[i + 1 : i + 3], group]:
                flipped = np.where((group | partner) & self.unknown, -beta, beta)
                if abs(objective(flipped).value - value) < 1e-9 * (1 + abs(value)):
                    beta = flipped
                    break
        return beta

    def credible(self, modes: list[Mode]) -> list[Mode]:
        """Drop starts that ran away, as a quasi-likelihood with no upper bound lets them."""
        if self.problem.design.family.has_likelihood:
            return modes
        return [mode for mode in modes if mode.converged] or modes

    def run(self) -> starts.Start:
        """Give the best of the starts, balanced and oriented, with the coefficients to pin."""
        settings, problem = self.settings, self.problem
        modes: list[Mode] = []
        random = (self.nested & self.unknown).any()
        for number in range(settings.starts or _MOST_STARTS if random else 1):
            rival = min((mode.value for mode in modes if mode.converged), default=np.inf)
            if (mode := self.attempt(number, rival)) is not None:
                modes = self.credible([*modes, mode if modes else self.settle_dispersion(mode)])
            values = np.array([mode.value for mode in modes])
            agreeing = (values < values.min(initial=np.inf) + SAME_OPTIMUM).sum()
            if settings.starts is None and agreeing >= AGREEING + (agreeing < len(values)):
                break
        if not modes:
            raise starts.invalid_start(problem)
        deviances = tuple(problem.goodness(mode.state.beta, self.t).deviance for mode in modes)
        best = min(modes, key=lambda mode: mode.value)
        iterations = best.iterations
        chosen = np.isnan(settings.start).all() and best.converged
        narrow = problem.design.dense_width <= _BALANCED_WIDTH
        if (chosen and narrow) or problem.penalties.labels or problem.coef_prior:
            best = self.balanced(best)
        beta = self.oriented(best.state.beta) if chosen else best.state.beta
        information = problem.objective(problem.no_penalty, self.t, "expected")(beta).information
        rho = starts.starting_rho(problem, information.diagonal(), self.t)
        x = hyperparameters(rho, starts.scale_near(problem, beta, self.t))
        return starts.Start(beta, x, identifying_constraints(problem, beta), deviances, iterations)
