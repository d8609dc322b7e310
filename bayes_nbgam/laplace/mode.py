"""Newton's method for the coefficients, with Levenberg-Marquardt damping and step halving."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design.arrow import Inverse
from bayes_nbgam.laplace.problem import Objective, State

# This many steps that invalid means cut short show a mode on the edge of the link's range.
_WALLED_STEPS = 12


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
        information = np.abs(self.state.information.diagonal() + self.state.precision)
        return free * np.abs(self.state.gradient) / np.sqrt(np.maximum(information, 1e-300))


def damped_inverse(state: State, free: Vector, damping: float) -> tuple[Inverse, float]:
    """Invert the Hessian with its diagonal enlarged by the least damping that makes it positive."""
    size = np.abs(state.information.diagonal()) + state.precision
    size = np.where(size > 0, size, 1.0)
    while True:
        try:
            return state.information.plus_diagonal(state.precision + damping * size).inverse(
                free
            ), damping
        except np.linalg.LinAlgError:
            if damping > 1e30:
                raise
            damping = max(10 * damping, 1e-8 if damping == 0 else 1e-5)


def _descend(
    objective: Objective, state: State, step: Vector, slope: float
) -> tuple[State | None, float, bool]:
    """Give a lower state, its step length, and whether the next longer step was invalid."""
    length, walled = 1.0, False
    while length > 1e-18:
        trial = objective(state.beta + length * step)
        if trial.value <= state.value - 1e-4 * length * slope + state.noise:
            return trial, length, walled
        # The noise comes from the rows alone. A prior's edge has a barrier, so it is no wall.
        walled = not np.isfinite(trial.noise)
        length /= 2 if length > 0.2 else 8
    return None, 0.0, walled


def find_mode(
    objective: Objective,
    state: State,
    free: Vector,
    tolerance: float,
    max_iter: int,
    ridge: float = 0.0,
    watch: Callable[[Vector], None] | None = None,
) -> Mode:
    """Minimise until the Newton decrement is below tolerance**2.

    Then each squared score is also below tolerance**2 times its information. `ridge` is the least
    damping, which an over-parameterised model needs.
    """
    damping, last, iteration = max(ridge, 1e-3) if ridge else 0.0, np.inf, 0
    n_walled = 0
    while True:
        inverse, damping = damped_inverse(state, free, damping)
        step = -(inverse @ state.gradient)
        decrement = -float(state.gradient @ step)
        if decrement < tolerance**2 and damping > ridge:
            inverse, damping = damped_inverse(state, free, ridge)
            step = -(inverse @ state.gradient)
            decrement = -float(state.gradient @ step)
        mode = Mode(state, inverse, step, decrement, iteration, damping <= max(ridge, 1e-8))
        if decrement < tolerance**2:
            return mode
        # Rounding can hold up the decrement of a badly conditioned model, but not its scores.
        if 0.9 * last < decrement < 1e-6 and mode.scaled_scores(free).max() < tolerance:
            return mode
        if iteration == max_iter:
            return mode._replace(converged=False, out_of_steps=True)
        trial, length, walled = _descend(objective, state, step, decrement)
        n_walled += walled and length < 1e-3
        if trial is None or n_walled == _WALLED_STEPS:
            return mode._replace(converged=False, at_edge=walled)
        if length < 0.25 and (ridge or damping):
            damping = max(10 * damping, 1e-4)
        elif length == 1:
            damping = max(damping / 10 if damping > 2e-8 else 0.0, ridge)
        state, last, iteration = trial, decrement, iteration + 1
        if watch:
            watch(state.beta)
