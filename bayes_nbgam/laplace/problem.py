"""A model's rows, penalties and priors: the function of the coefficients that a fit minimises."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import Arrow, Design, Inverse, Passes, Penalties, Precision
from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING
from bayes_nbgam.laplace import sums
from bayes_nbgam.laplace.rounding import Rounding, rounding_of
from bayes_nbgam.priors import PriorDensity

# A ridge penalty draws each unpenalised coefficient to its start, with this share of its
# information there. A proper estimate moves by less than rounding, and an infinite one gets a mode.
RIDGE_SHARE = 1e-11
# A coefficient is unbounded when the ridge penalty supplies this share of its final information.
UNBOUNDED_SHARE = 1e-4


class State(NamedTuple):
    """The objective at `beta`. Its Hessian is `information` plus `precision`.

    `expected` is the expected information, where a criterion has needed it as well. Rounding
    makes `value` uncertain by `noise`, and a score over its standard deviation by `blur`.
    """

    beta: Vector
    value: float
    noise: float
    gradient: Vector
    information: Arrow
    precision: Precision
    expected: Arrow | None = None
    blur: float = 0.0
    score: Vector | None = None

    @property
    def hessian(self) -> Arrow:
        """The second derivative."""
        return self.precision.added_to(self.information)

    @property
    def scaling(self) -> Vector:
        """Marquardt's (1963) scale for damping: the size of each diagonal entry of the Hessian."""
        size = np.abs(self.information.diagonal()) + self.precision.diagonal
        return np.where(size > 0, size, 1.0)

    def damped_inverse(self, free: Vector, damping: float) -> tuple[Inverse, float]:
        """Invert Hessian + d diag(scaling), for the least d >= `damping` that makes it positive."""
        while True:
            precision = self.precision + damping * self.scaling if damping else self.precision
            try:
                return precision.added_to(self.information).inverse(free), damping
            except np.linalg.LinAlgError:
                if damping > 1e30:
                    raise
                damping = max(10 * damping, 1e-8 if damping == 0 else 1e-5)

    def inverse(self, free: Vector) -> Inverse:
        """Invert the Hessian of the free coefficients, damped only if it must be."""
        return self.damped_inverse(free, 0.0)[0]


type Objective = Callable[[Vector], State]


@dataclass(frozen=True)
class Problem:
    """Minimise -loglik + beta' S beta / 2 - log prior, for the S that x sets.

    Coefficients that are not `free` keep their starting values.
    """

    passes: Passes
    penalties: Penalties
    n_rows: int
    free: Vector
    ridge_penalty: Vector
    centre: Vector
    coef_prior: PriorDensity | None = None
    hyper_prior: PriorDensity | None = None

    @property
    def design(self) -> Design:
        """The model's design."""
        return self.passes.design

    @property
    def is_scaled(self) -> bool:
        """Whether the dispersion is a scale, which also divides the penalties."""
        return self.design.is_scaled

    @property
    def rounding(self) -> Rounding:
        """What limits the scale, in a family that has one."""
        return rounding_of(self.passes, self.n_rows)

    def fixing(self, fixed: Vector) -> "Problem":
        """Hold more coefficients fixed."""
        return replace(self, free=self.free & ~fixed)

    def with_ridge(self, state: State) -> "Problem":
        """Centre the ridge penalty on this state; see `RIDGE_SHARE`."""
        ridge = RIDGE_SHARE * np.abs(state.information.diagonal()) * ~self.penalties.penalised
        return replace(self, ridge_penalty=ridge, centre=state.beta)

    def allows(self, x: Vector) -> bool:
        """Tell whether the hyperparameters are inside their priors' support."""
        return not self.hyper_prior or bool(np.isfinite(self.hyper_prior.terms(x, 0).sum()))

    def multipliers(self, x: Matrix) -> Matrix:
        """Give each penalty's smoothing parameter over the scale, along the last axis."""
        log_sp = self.penalties.log_sp(x[..., SMOOTHING])
        return np.exp(log_sp - x[..., DISPERSION, None] if self.is_scaled else log_sp)

    @cached_property
    def links(self) -> Matrix:
        """The derivatives in x of each penalty's log smoothing parameter."""
        return np.column_stack([self.penalties.links, np.zeros(len(self.penalties.labels))])

    @cached_property
    def chain(self) -> Matrix:
        """The derivatives in x of each penalty's log multiplier, which a scale divides."""
        chain = self.links.copy()
        chain[:, DISPERSION] = -float(self.is_scaled)
        return chain

    def precisions(self, x: Vector) -> Matrix:
        """Give each penalty's diagonal precision, a row each."""
        return self.multipliers(x)[:, None] * self.penalties.diagonals * self.free

    def penalty(self, x: Vector) -> Precision:
        """Give S."""
        return self.penalties.precision(self.multipliers(x), self.free, x)

    @cached_property
    def plain_diagonals(self) -> Matrix:
        """Each penalty on the free coefficients, with zeros where S is not diagonal."""
        is_coupled = self.design.structured | self.penalties.overlapped
        return self.penalties.diagonals * (self.free & ~is_coupled)

    def pulls(self, multipliers: Vector, beta: Vector) -> Matrix:
        """Give each penalty times beta, a row each, with zeros for the structured terms."""
        result = multipliers[:, None] * self.plain_diagonals * beta
        for term in self.penalties.overlapping:
            own = term.times(multipliers, beta * self.free)
            result[np.ix_(term.numbers, term.at)] = own * self.free[term.at]
        return result

    @property
    def no_penalty(self) -> Precision:
        """An S of zeros."""
        return Precision(np.zeros(len(self.free)))

    @property
    def rank(self) -> int:
        """The number of free coefficients, less the constraints on them."""
        return int((self.free & ~self.penalties.pins).sum())

    def edf(self, penalty: Precision, inverse: Inverse) -> float:
        """Give tr((H + S)^-1 H)."""
        return self.rank - float(penalty.along(inverse.selected).sum())

    @np.errstate(all="ignore")
    def state(
        self, beta: Vector, penalty: Precision, data: sums.Quadratic, priors: bool = True
    ) -> State:
        """Add the penalty, the ridge and the priors to the rows' sums."""
        away = beta - self.centre
        value = (penalty.quadratic(beta) + self.ridge_penalty @ away**2) / 2 - data.loglik
        gradient = penalty @ beta + self.ridge_penalty * away - data.score
        information = data.information
        if priors and self.coef_prior:
            rows, d = self.coef_prior.rows, self.design.dense_width
            log_density, first, second = self.coef_prior.terms(beta, 2)
            value -= log_density.sum()
            gradient -= rows.T @ first
            curvature = rows.T @ sparse.diags_array(-second) @ rows
            corner = information.corner + curvature[:d, :d].toarray()
            tail = np.append(np.zeros(d), curvature.diagonal()[d:])
            information = replace(information, corner=corner).plus_diagonal(tail)
        if (pattern := self.design.pattern) and len(pattern.pins):
            gradient[-len(pattern) :] = pattern.projected(gradient[-len(pattern) :])
        finite = np.isfinite(value) and np.isfinite(gradient @ information.diagonal())
        # Strongly coupled coefficients have large squares that cancel.
        cancelled = 0.0 if penalty.is_diagonal else penalty.diagonal @ beta**2 / 10
        noise = 1e-14 * (data.magnitude + self.n_rows + cancelled)
        precision = penalty + self.ridge_penalty
        value = value if finite else np.inf
        return State(beta, value, noise, gradient, information, precision, score=data.score)

    def unbent(self, state: State) -> State:
        """Take the curvature of the map to positive increments out of the observed information.

        It can make the Hessian singular at a mode, where a determinant would lure the search.
        """
        if not self.design.positivity or state.score is None:
            return state
        information = self.design.positivity.bent(state.information, -state.score)
        return state._replace(information=information, score=None)

    def objective(
        self, penalty: Precision, t: float, curvature: sums.Curvature = "observed"
    ) -> Objective:
        """Give the negative log posterior of the coefficients, for one precision and dispersion."""
        error = self.rounding.error(t) if self.is_scaled else 0.0

        def evaluate(beta: Vector) -> State:
            data = self.passes.total(partial(sums.quadratic, beta, t, curvature))
            state, n = self.state(beta, penalty, data), self.n_rows
            return state._replace(noise=state.noise + n * error, blur=n**0.5 * error)

        return evaluate

    def objective_at(self, x: Vector, curvature: sums.Curvature = "observed") -> Objective:
        """Give the objective at these hyperparameters."""
        return self.objective(self.penalty(x), x[DISPERSION], curvature)

    def goodness(self, beta: Vector, t: float) -> sums.Goodness:
        """Sum the deviance and its kin over all rows."""
        return self.passes.total(partial(sums.goodness, beta, t))
