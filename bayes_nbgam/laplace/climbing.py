"""Trust-region steps in the coefficients and the dispersion, for a likelihood with plateaus.

Where a probability nears 0 or 1 the Hessian vanishes, so Newton's step can leap onto a plateau and
stay. These steps are damped by how far they move the predictors, which never vanishes.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design import Arrow, Precision
from bayes_nbgam.design.conditioning import linear_gram, local_gram
from bayes_nbgam.laplace import sums
from bayes_nbgam.laplace.problem import Problem, State
from bayes_nbgam.laplace.starts import dispersion_range

# Damping is in units of information for each row.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-12, 1e6
_SETTLED = 1e-4
_MOST_STEPS = 80
_LOG_PRECISION_RANGE = np.log([1e-4, 1e6])


@dataclass(frozen=True)
class Climber:
    """Minimises over (t, beta) under one `penalty`. `gram` measures the length of a step."""

    problem: Problem
    penalty: Precision
    gram: Arrow

    @classmethod
    def near(cls, problem: Problem, penalty: Precision, beta: Vector) -> Self:
        """Measure steps by the local design at beta."""
        if problem.design.is_nonlinear:
            return cls(problem, penalty, problem.passes.total(partial(local_gram, beta)))
        return cls(problem, penalty, problem.passes.constant(linear_gram))

    @cached_property
    def t_range(self) -> tuple[float, float]:
        """The bounds on t, which meet if the dispersion is fixed, absent or has a formula."""
        design = self.problem.design
        if not design.shares_dispersion:
            return 0.0, 0.0
        return dispersion_range(design.family, *_LOG_PRECISION_RANGE)

    def state(self, point: Vector) -> State:
        """Evaluate the objective, with the log dispersion t as the first coefficient.

        The information includes the penalty.
        """
        t, beta = float(np.clip(point[0], *self.t_range)), point[1:]
        data, rows = self.problem.passes.total(partial(sums.joint_quadratic, beta, t))
        state, d = self.problem.state(beta, self.penalty, data), self.problem.design.dense_width
        inner, border = state.hessian, rows.information_t
        corner = np.empty((d + 1, d + 1))
        corner[0, 0], corner[1:, 1:] = rows.information_tt, inner.corner
        corner[0, 1:] = corner[1:, 0] = border[:d]
        return state._replace(
            beta=np.append(t, beta),
            gradient=np.append(-rows.score_t, state.gradient),
            information=Arrow(corner, np.column_stack([border[d:], inner.edge]), inner.tail),
            precision=Precision(np.zeros(len(point))),
        )

    def _step(self, state: State, damping: float) -> tuple[Vector, float] | None:
        """Give the damped step and the gain that it promises, or None if it needs more damping."""
        (low, high), t = self.t_range, state.beta[0]
        free = np.append(t > low if state.gradient[0] > 0 else t < high, self.problem.free)
        ridge = damping * np.append(self.problem.n_rows, self.gram.diagonal() + 1e-12)
        try:
            inverse = state.information.plus_diagonal(ridge).inverse(free)
        except np.linalg.LinAlgError:
            return None
        step = -(inverse @ state.gradient)
        return step, float(step @ (ridge * step - state.gradient)) / 2

    def climb(self, point: Vector, rival: float = np.inf) -> State:
        """Go to the nearest optimum. Give up if the steps left are too few to pass `rival`."""
        state, damping = self.state(point), _FIRST_DAMPING
        values = [state.value]
        while len(values) <= _MOST_STEPS and damping < _MOST_DAMPING and np.isfinite(state.value):
            if (proposal := self._step(state, damping)) is None:
                damping *= 3
                continue
            step, promised = proposal
            if promised < _SETTLED:
                bold = self._step(state, damping := max(damping / 100, _LEAST_DAMPING))
                if bold is None or bold[1] < _SETTLED:
                    break
                step, promised = bold
            trial = self.state(state.beta + step)
            share = (state.value - trial.value) / promised
            state = trial if share > 0 else state
            damping *= 0.2 if share > 0.7 else 1 if share > 0.25 else 4
            values.append(state.value)
            if len(values) > 10 and state.value - 10 * (values[-7] - state.value) > rival:
                break
        return state
