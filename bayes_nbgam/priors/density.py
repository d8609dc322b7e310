"""The joint log density of priors that each act on one linear function of a vector."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Columns, Matrix, Vector
from bayes_nbgam.design import Design, Penalties
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.priors.named import Assigned
from bayes_nbgam.priors.prior import Prior
from bayes_nbgam.priors.shares import OfOdds, shapes_of


@dataclass(frozen=True)
class PriorDensity:
    """Priors on `rows @ x + shift`, or if `logged` on its exponential.

    `positions` says which parameter each row stands for. `jacobian` makes the density one of the
    logarithm. `barrier` times the log distance from each end of the support is added, so that
    Newton's method can settle next to one.
    """

    rows: Columns
    shift: Vector
    positions: Vector
    groups: tuple[tuple[Prior | OfOdds, slice], ...]
    logged: bool
    jacobian: bool = False
    barrier: float = 0.0

    @cached_property
    def bounds(self) -> Matrix:
        """The lower and upper ends of each row's support, on the scale of `rows @ x + shift`."""
        ends = np.zeros((2, len(self.shift)))
        for prior, at in self.groups:
            ends[:, at] = prior.bounds
        with np.errstate(divide="ignore"):
            return np.log(ends) if self.logged else ends

    @cached_property
    def bounded(self) -> Vector:
        """The rows with a finite end."""
        return np.flatnonzero(np.isfinite(self.bounds).any(axis=0))

    @cached_property
    def exact(self) -> "PriorDensity":
        """The density without its barrier."""
        return replace(self, barrier=0.0)

    def terms(self, x: Vector, order: int) -> Matrix:
        """Give each row's log density and its derivatives, one order to a row of the result."""
        values = x @ self._transposed + self.shift
        result = np.zeros_like(values, shape=(order + 1, len(values)))
        for prior, at in self.groups:
            for key, term in prior.log_density(values[at], order, self.logged).items():
                result[len(key), at] = term
            if (
                self.barrier
                and isinstance(prior, Prior)
                and prior.name == "Laplace"
                and not self.logged
            ):
                result[:, at] = _rounded_laplace(prior, values[at], self.barrier)[: order + 1]
        if self.jacobian:
            result[0] += values
            result[1:2] += 1.0
        if self.barrier and len(self.bounded):
            for sign, end in zip((1.0, -1.0), self.bounds, strict=True):
                at_end = np.isfinite(end)
                gap = sign * (values - end)[at_end]
                result[:, at_end] += self.barrier * log_series(gap, sign, order)
        return result

    @cached_property
    def _transposed(self) -> Columns:
        """The transpose of the rows, dense where that is quicker."""
        small = sparse.issparse(self.rows) and np.prod(self.rows.shape) < 50_000
        rows = self.rows.toarray() if small else self.rows  # type: ignore[union-attr]
        return rows.T

    def shortfall(self, x: Vector, margin: Vector | float) -> Vector:
        """Give the change in each row that puts it inside its support by a margin."""
        low, high = self.bounds
        margin = np.minimum(margin, (high - low) / 4)
        values = self.rows @ x + self.shift
        return np.clip(values, low + margin, high - margin) - values


@np.errstate(all="ignore")
def log_series(gap: Vector, sign: float, order: int) -> Matrix:
    """Give log(gap) and its derivatives in x, where the gap grows as `sign` times x."""
    return np.array([np.log(gap), sign / gap, -(gap**-2), 2 * sign * gap**-3][: order + 1])


def _rounded_laplace(prior: Prior, x: Vector, radius: float) -> Matrix:
    """Round the peak, where a lasso puts its modes and Newton's method would have no curvature."""
    mu, b = (np.array(dict(prior.parameters)[key]) for key in ("mu", "b"))
    z = (x - mu) / b
    length = np.hypot(z, radius)
    bend = radius**2 / length**3 / b**2
    return np.array([-length - np.log(2 * b), -z / length / b, -bend, 3 * bend * z / length**2 / b])


def joined(items: Sequence[Assigned]) -> Prior:
    """Make one prior of several with the same distribution, end to end."""
    if len(items) == 1:
        return items[0].prior
    given = [(dict(item.prior.parameters), len(item.positions)) for item in items]
    columns = {
        key: np.concatenate([np.broadcast_to(p[key], n) for p, n in given]) for key in given[0][0]
    }
    return Prior(items[0].prior.name, **{k: v if np.ptp(v) else v[0] for k, v in columns.items()})


def _of_odds(items: Sequence[Assigned], jacobian: bool) -> OfOdds:
    alpha, beta = shapes_of(joined(items))
    # A mode is taken in the correlations themselves, where LKJ has no Jacobian of the vine's.
    if not jacobian and (eta := items[0].eta):
        alpha = beta = np.asarray(eta)
    return OfOdds(alpha, beta, jacobian)


def _groups(
    items: Sequence[Assigned], jacobian: bool = False
) -> tuple[tuple[Prior | OfOdds, slice], ...]:
    """Join the defaults for each kind of parameter, so that their kernel runs once."""
    groups, start = [], 0
    for _, group in groupby(items, lambda x: (x.target, x.prior.name) if x.is_default else id(x)):
        run = list(group)
        n = sum(len(item.positions) for item in run)
        prior = _of_odds(run, jacobian) if run[0].target == "dependence" else joined(run)
        groups.append((prior, slice(start, start + n)))
        start += n
    return tuple(groups)


def log_sd_map(design: Design, penalties: Penalties) -> tuple[Matrix, Vector]:
    """Give A and b in log(sd) = A @ x + b, a row for each penalty."""
    scaled = np.full(len(penalties.fixed), float(design.is_scaled))
    rows = np.column_stack([-penalties.links, scaled]) / 2
    return rows, (np.log(penalties.spread) - penalties.fixed) / 2


def log_hyperparameter_map(design: Design, penalties: Penalties) -> tuple[Matrix, Vector]:
    """Give the A and b that take x to the log sd of each free penalty, and keep the rest."""
    (rows, shift), at = log_sd_map(design, penalties), penalties.leaders
    rest = np.eye(penalties.n_free + 1)[len(at) :]
    return np.vstack([rows[at], rest]), np.append(shift[at], np.zeros(len(rest)))


def densities_of(
    items: Sequence[Assigned], design: Design, penalties: Penalties, jacobian: bool, barrier: float
) -> tuple[PriorDensity | None, PriorDensity | None]:
    """Give the densities of the working coefficients, and of the hyperparameters x."""
    on_coef = [item for item in items if item.target == "coef"]
    on_hyper = [item for item in items if item.target != "coef"]
    coef = hyper = None
    if on_coef:
        blocks = [
            design.transform[item.positions]
            if item.means is None
            else design.transform[item.positions]
            + sparse.csr_array(item.means[None]) @ design.transform
            for item in on_coef
        ]
        rows = sparse.vstack(blocks, format="csr")
        at = np.concatenate([item.positions for item in on_coef])
        coef = PriorDensity(rows, np.zeros(len(at)), at, _groups(on_coef), False, False, barrier)
    if on_hyper:
        rows, shift = log_hyperparameter_map(design, penalties)
        first = {"sd": 0, "dependence": penalties.n_variances, "dispersion": DISPERSION}
        at = np.concatenate([item.positions + first[item.target] for item in on_hyper])
        hyper = PriorDensity(
            rows[at], shift[at], at, _groups(on_hyper, jacobian), True, jacobian, barrier
        )
    return coef, hyper
