"""Levenberg-Marquardt steps that damp only the coefficients inside nonlinear terms.

If the linear terms were damped too, a product would take over their work: in a + b * k, the mean of
k would drift far from zero, into a curved valley where every step is short.
"""

from collections.abc import Callable

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.laplace.mode import Mode, backtrack, newton_step
from bayes_nbgam.laplace.problem import Objective, State

_FIRST_DAMPING = 1e-4
_LINEAR_DAMPING = 1e-10


def _proposal(state: State, free: Vector, nested: Vector, damping: float, iteration: int) -> Mode:
    ridge = np.where(nested, damping, _LINEAR_DAMPING) * state.scaling
    inverse = state._replace(precision=state.precision + ridge).inverse(free)
    return newton_step(state, inverse, iteration, False)


def one_step(objective: Objective, state: State, free: Vector, nested: Vector) -> State:
    """Take one lightly damped step, or stay if none helps."""
    return backtrack(objective, _proposal(state, free, nested, _FIRST_DAMPING, 0))[0] or state


def descend(
    objective: Objective,
    state: State,
    free: Vector,
    nested: Vector,
    *,
    tolerance: float,
    max_iter: int,
    ridge: float,
    watch: Callable[[Vector], None],
) -> Mode:
    """Step until the decrement is below tolerance**2 at the least damping, which is `ridge`."""
    tolerance = max(tolerance, state.blur)
    damping, iteration = max(ridge, _FIRST_DAMPING), 0
    while True:
        mode = _proposal(state, free, nested, damping, iteration)
        if mode.decrement < tolerance**2 and damping > ridge:
            mode = _proposal(state, free, nested, damping := ridge, iteration)
        if mode.decrement < tolerance**2:
            return mode._replace(converged=True)
        if iteration == max_iter:
            return mode._replace(out_of_steps=True)
        trial, length, _ = backtrack(objective, mode)
        if trial is None:
            return mode
        # An exact quadratic gains half the decrement.
        if length == 1 and state.value - trial.value > mode.decrement / 8:
            damping = max(damping / 10, ridge)
        else:
            damping = max(4 * damping, 1e-5) if length > 0.25 else max(10 * damping, 1e-4)
        state, iteration = trial, iteration + 1
        watch(state.beta)
