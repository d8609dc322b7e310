"""Newton's method for the coefficients, with Levenberg-Marquardt damping and step halving."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design import Inverse
from bayes_nbgam.laplace.problem import RIDGE_SHARE, Objective, Problem, State

# This many steps that invalid means cut short show a mode on the edge of the link's range.
_MOST_CUT_SHORT = 12
# A Hessian that needs no more damping than this counts as positive definite.
NO_DAMPING = 1e-8


class Mode(NamedTuple):
    """The last state, and the Newton `step` from it, which lowers the value by decrement / 2."""

    state: State
    inverse: Inverse
    step: Vector
    decrement: float
    iterations: int
    converged: bool
    out_of_steps: bool = False
    at_edge: bool = False

    @property
    def beta(self) -> Vector:
        """The coefficients. After convergence the last step is safe, and doubles their digits."""
        return self.state.beta + self.step if self.converged else self.state.beta

    @property
    def value(self) -> float:
        """The objective at `beta`."""
        return self.state.value - self.converged * self.decrement / 2

    def scaled_scores(self, free: Vector) -> Vector:
        """Give each score over the square root of its information."""
        information = np.abs(self.state.information.diagonal() + self.state.precision.diagonal)
        return free * np.abs(self.state.gradient) / np.sqrt(np.maximum(information, 1e-300))


def newton_step(state: State, inverse: Inverse, iteration: int, converged: bool) -> Mode:
    """Give the step -H^-1 g, and Newton's decrement g' H^-1 g."""
    step = -(inverse @ state.gradient)
    return Mode(state, inverse, step, -float(state.gradient @ step), iteration, converged)


def backtrack(objective: Objective, mode: Mode) -> tuple[State | None, float, bool]:
    """Shorten the step until Armijo's condition holds.

    Give the new state, its step length, and whether the next longer step had invalid means.
    """
    state, length, invalid = mode.state, 1.0, False
    while length > 1e-18:
        trial = objective(state.beta + length * mode.step)
        if trial.value <= state.value - 1e-4 * length * mode.decrement + state.noise:
            return trial, length, invalid
        # The noise comes from the rows alone, so a step outside a prior's support does not count.
        invalid = not np.isfinite(trial.noise)
        length /= 2 if length > 0.2 else 8
    return None, 0.0, invalid


# The information overflows where a modelled scale runs to zero, of which the fit then warns.
@np.errstate(over="ignore", divide="ignore")
def find_mode(
    objective: Objective,
    state: State,
    free: Vector,
    tolerance: float,
    max_iter: int,
    watch: Callable[[Vector], None] | None = None,
) -> Mode:
    """Minimise until the Newton decrement is below tolerance**2.

    Then each squared score is also below tolerance**2 times its information.
    """
    tolerance = max(tolerance, state.blur)
    damping, last, iteration, n_cut_short = 0.0, np.inf, 0, 0
    while True:
        inverse, damping = state.damped_inverse(free, damping)
        mode = newton_step(state, inverse, iteration, damping <= NO_DAMPING)
        if mode.decrement < tolerance**2 and damping:
            inverse, damping = state.damped_inverse(free, 0.0)
            mode = newton_step(state, inverse, iteration, damping <= NO_DAMPING)
        if mode.decrement < tolerance**2:
            return mode
        # Rounding can hold up the decrement of a badly conditioned model, but not its scores.
        if 0.9 * last < mode.decrement < 1e-6 and mode.scaled_scores(free).max() < tolerance:
            return mode
        if iteration == max_iter:
            return mode._replace(converged=False, out_of_steps=True)
        trial, length, invalid = backtrack(objective, mode)
        n_cut_short += invalid and length < 1e-3
        if trial is None or n_cut_short == _MOST_CUT_SHORT:
            return mode._replace(converged=False, at_edge=invalid)
        if length < 0.25 and damping:
            damping = max(10 * damping, 1e-4)
        elif length == 1:
            damping = damping / 10 if damping > 2 * NO_DAMPING else 0.0
        state, last, iteration = trial, mode.decrement, iteration + 1
        if watch:
            watch(state.beta)


def settled(problem: Problem, objective: Objective, mode: Mode, max_iter: int) -> Mode:
    """Go on if the last step is a long one that the ridge alone asks for.

    Far out on a plateau, that step has a tiny decrement, yet leads all the way back to the start.
    """
    stretch = problem.ridge_penalty @ mode.step**2
    if not mode.converged or stretch <= max(mode.decrement / 2, RIDGE_SHARE):
        return mode
    return find_mode(objective, mode.state, problem.free, mode.decrement**0.5 / 30, max_iter)


def mode_at(problem: Problem, x: Vector, beta: Vector, tolerance: float, max_iter: int) -> Mode:
    """Find the coefficients at the hyperparameters x, starting from beta."""
    objective = problem.objective_at(x)
    return find_mode(objective, objective(beta), problem.free, tolerance, max_iter)
