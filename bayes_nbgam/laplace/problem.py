"""A model's rows, penalties and priors: the function of the coefficients that a fit minimises."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design.arrow import Arrow
from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING
from bayes_nbgam.design.passes import Passes
from bayes_nbgam.design.penalties import Penalties
from bayes_nbgam.design.structure import Design
from bayes_nbgam.laplace import sums
from bayes_nbgam.priors import PriorDensity

# Each unpenalised coefficient is tied to its start by this share of its information there. That
# moves a proper estimate by less than rounding does, and gives an infinite one a finite mode.
RIDGE_SHARE = 1e-11


class State(NamedTuple):
    """The objective at `beta`. Its Hessian is `information` plus the diagonal `precision`.

    `expected` is the expected information, where a criterion has needed it as well.
    """

    beta: Vector
    value: float
    noise: float
    gradient: Vector
    information: Arrow
    precision: Vector
    expected: Arrow | None = None

    @property
    def hessian(self) -> Arrow:
        """The second derivative."""
        return self.information.plus_diagonal(self.precision)


type Objective = Callable[[Vector], State]


@dataclass(frozen=True)
class Problem:
    """The hyperparameters x are rho, the free log smoothing parameters, then the log dispersion.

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
        return self.design.family.is_scaled

    def fixing(self, fixed: Vector) -> "Problem":
        """Hold more coefficients fixed."""
        return replace(self, free=self.free & ~fixed)

    def with_ridge(self, state: State) -> "Problem":
        """Tie the unpenalised coefficients to this state; see `RIDGE_SHARE`."""
        anchor = RIDGE_SHARE * np.abs(state.information.diagonal()) * ~self.penalties.penalised
        return replace(self, ridge_penalty=anchor, centre=state.beta)

    def allows(self, x: Vector) -> bool:
        """Tell whether the hyperparameters are inside their priors' support."""
        return not self.hyper_prior or bool(np.isfinite(self.hyper_prior.terms(x, 0).sum()))

    def precisions(self, x: Vector) -> Matrix:
        """Give each penalty's diagonal precision, a row each."""
        scales = np.exp(self.penalties.log_sp(x[SMOOTHING]) - self.is_scaled * x[DISPERSION])
        return scales[:, None] * self.penalties.diagonals * self.free

    def state(
        self, beta: Vector, penalty: Vector, data: sums.Quadratic, priors: bool = True
    ) -> State:
        """Add the penalty, the anchor and the priors to the rows' sums."""
        away = beta - self.centre
        value = (penalty @ beta**2 + self.ridge_penalty @ away**2) / 2 - data.loglik
        gradient, information = (
            penalty * beta + self.ridge_penalty * away - data.score,
            data.information,
        )
        if priors and self.coef_prior:
            rows, terms = self.coef_prior.rows, self.coef_prior.terms(beta, 2)
            value -= terms[0].sum()
            gradient -= rows.T @ terms[1]
            curvature = rows.T @ sparse.diags_array(-terms[2]) @ rows
            d = self.design.dense_width
            information = replace(
                information, corner=information.corner + curvature[:d, :d].toarray()
            )
            information = information.plus_diagonal(
                np.append(np.zeros(d), curvature.diagonal()[d:])
            )
        finite = np.isfinite(value) and np.isfinite(gradient @ information.diagonal())
        noise = 1e-14 * (data.bulk + self.n_rows)
        precision = penalty + self.ridge_penalty
        return State(beta, value if finite else np.inf, noise, gradient, information, precision)

    def objective(
        self, penalty: Vector, t: float, curvature: sums.Curvature = "observed"
    ) -> Objective:
        """Give the negative log posterior of the coefficients, for one precision and dispersion."""

        def evaluate(beta: Vector) -> State:
            data = self.passes.total(partial(sums.quadratic, beta, t, curvature))
            with np.errstate(all="ignore"):
                return self.state(beta, penalty, data)

        return evaluate

    def goodness(self, beta: Vector, t: float) -> sums.Goodness:
        """Sum the deviance and its kin over all rows."""
        return self.passes.total(partial(sums.goodness, beta, t))
