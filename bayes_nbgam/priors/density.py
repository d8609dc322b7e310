"""The joint log density of priors that each act on one linear function of a vector."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Columns, Matrix, Vector
from bayes_nbgam.design.penalties import Penalties
from bayes_nbgam.design.structure import Design
from bayes_nbgam.priors.named import Assigned
from bayes_nbgam.priors.prior import Prior


@dataclass(frozen=True)
class PriorDensity:
    """Priors on `rows @ x + shift`, or if `logged` on its exponential.

    `positions` says which parameter each row stands for. `jacobian` makes that a density of the logarithm. `barrier` times the log distance from each
    end of the support is added, so that Newton's method can settle next to one.
    """

    rows: Columns
    shift: Vector
    positions: Vector
    groups: tuple[tuple[Prior, slice], ...]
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

    def terms(self, x: Vector, order: int) -> Matrix:
        """Give each row's log density and its derivatives, one order to a row of the result."""
        values = self.rows @ x + self.shift
        result = np.zeros((order + 1, len(values)))
        for prior, at in self.groups:
            for key, term in prior.log_density(values[at], order, self.logged).items():
                result[len(key), at] = term
        if self.jacobian:
            result[0] += values
            result[1:2] += 1.0
        if self.barrier and len(self.bounded):
            for sign, end in zip((1.0, -1.0), self.bounds, strict=True):
                at_end = np.isfinite(end)
                gap = sign * (values - end)[at_end]
                with np.errstate(all="ignore"):
                    series = [np.log(gap), sign / gap, -(gap**-2), 2 * sign * gap**-3]
                result[:, at_end] += self.barrier * np.array(series[: order + 1])
        return result

    def shortfall(self, x: Vector, margin: Vector | float) -> Vector:
        """Give the change in each row that puts it inside its support by a margin."""
        low, high = self.bounds
        margin = np.minimum(margin, (high - low) / 4)
        values = self.rows @ x + self.shift
        return np.clip(values, low + margin, high - margin) - values


def _groups(items: Sequence[Assigned]) -> tuple[tuple[Prior, slice], ...]:
    """Join neighbours of one distribution, so that its kernel runs once."""
    runs: list[list[Assigned]] = []
    for item in items:
        if runs and item.is_default and runs[-1][0].is_default and item.prior.name == runs[-1][0].prior.name:
            runs[-1].append(item)
        else:
            runs.append([item])
    groups, start = [], 0
    for run in runs:
        prior, n = run[0].prior, sum(len(item.positions) for item in run)
        if any(item.prior != prior for item in run) or (prior.vectors and len(run) > 1):
            columns = {
                key: np.concatenate(
                    [np.broadcast_to(dict(i.prior.parameters)[key], len(i.positions)) for i in run]
                )
                for key, _ in prior.parameters
            }
            prior = Prior(prior.name, **{k: v if np.ptp(v) else v[0] for k, v in columns.items()})
        groups.append((prior, slice(start, start + n)))
        start += n
    return tuple(groups)


def log_sd_map(design: Design, penalties: Penalties) -> tuple[Matrix, Vector]:
    """Give A and b in log(sd) = A @ (rho, log dispersion) + b, a row for each penalty."""
    scaled = np.full(len(penalties.fixed), float(design.family.dispersion == "scale"))
    rows = np.column_stack([-penalties.links, scaled]) / 2
    return rows, (np.log(penalties.spread) - penalties.fixed) / 2


def densities_of(
    items: Sequence[Assigned], design: Design, penalties: Penalties, jacobian: bool, barrier: float
) -> tuple[PriorDensity | None, PriorDensity | None]:
    """Give the densities of the working coefficients, and of (rho, log dispersion)."""
    on_coef = [item for item in items if item.target == "coef"]
    on_hyper = [item for item in items if item.target != "coef"]
    coef = hyper = None
    if on_coef:
        blocks = [
            design.transform[item.positions]
            if item.means is None
            else design.transform[item.positions] + sparse.csr_array(item.means[None]) @ design.transform
            for item in on_coef
        ]
        rows = sparse.vstack(blocks, format="csr")
        at = np.concatenate([item.positions for item in on_coef])
        coef = PriorDensity(rows, np.zeros(len(at)), at, _groups(on_coef), False, False, barrier)
    if on_hyper:
        sd_rows, sd_shift = log_sd_map(design, penalties)
        all_rows = np.vstack([sd_rows[penalties.leaders], np.eye(penalties.n_free + 1)[-1]])
        shift = np.append(sd_shift[penalties.leaders], 0.0)
        at = np.concatenate([i.positions if i.target == "sd" else [-1] for i in on_hyper])
        hyper = PriorDensity(all_rows[at], shift[at], at, _groups(on_hyper), True, jacobian, barrier)
    return coef, hyper
