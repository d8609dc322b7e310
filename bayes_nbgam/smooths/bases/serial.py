"""Effects that are correlated over time: `ar1` and `ou`."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.errors import DataError
from bayes_nbgam.saved import saved_as
from bayes_nbgam.smooths import steps
from bayes_nbgam.smooths.bases.cells import Cells, refuse_width, train_cells
from bayes_nbgam.smooths.bases.random_effect import grouped_rows
from bayes_nbgam.smooths.basis import Penalised, Traits
from bayes_nbgam.smooths.dependence import Autoregressive, OrnsteinUhlenbeck, Serial
from bayes_nbgam.smooths.smooth import stack
from bayes_nbgam.smooths.spec import Bar, Clock, Source, Values

# Times that differ by less than this share of their size differ by rounding alone.
_ROUNDING = 1e-13


class Neighbours(NamedTuple):
    """For each row, the coefficients before and after its time, and the gaps to them.

    Both have a row for each side. A side with no coefficient has -1 and an infinite gap.
    """

    places: Matrix
    gaps: Matrix


@saved_as("series")
@dataclass(frozen=True, eq=False)
class Series:
    """A coefficient for each group and time that occurs, sorted. The time is the last covariate.

    Gaps are counted in `step`, if there is one, and that in calendar months if `is_monthly`.
    """

    label: str
    cells: Cells
    groups: Vector
    times: Vector
    clock: Clock
    step: float | None = None
    is_monthly: bool = False

    def position(self, times: Vector) -> Vector:
        """Put times on the scale on which gaps are measured."""
        return (steps.months(times) if self.is_monthly else times) / (self.step or 1.0)

    def whole(self, gaps: Vector) -> Vector:
        """Round the gaps between positions, which must be whole if there are steps."""
        if self.step is None:
            return np.where(gaps > _ROUNDING * np.abs(self.times).max(), gaps, 0.0)
        if steps.off_step(gaps[np.isfinite(gaps)], 1.0).any():
            unit = " months" if self.is_monthly else " days" * self.clock.is_date
            raise DataError(
                f"{self.label} moves in steps of {self.step:g}{unit}, but some new times lie "
                "between them. Use times on those steps, or ou(), which takes any time."
            )
        return np.round(gaps)

    def neighbours(self, x: Matrix) -> Neighbours:
        """Place rows among the coefficients of their series."""
        groups, own, known = self.cells.find(x), self.position(x[:, -1]), self.position(self.times)
        # Complex numbers sort by their real parts, and then by their imaginary parts.
        after = np.searchsorted(self.groups + 1j * known, groups + 1j * own)
        places = np.array([after - 1, after])
        at = np.clip(places, 0, len(known) - 1)
        exists = (at == places) & (self.groups[at] == groups)
        gaps = np.where(exists, np.abs(known[at] - own), np.inf)
        return Neighbours(np.where(exists, places, -1), self.whole(gaps))

    def columns(self, x: Matrix) -> csr_array:
        """Pick each row's coefficient. One at a new time gets zeros: a forecast needs a fit."""
        (before, after), gaps = self.neighbours(x)
        codes = np.where(gaps[1] == 0, after, np.where(gaps[0] == 0, before, -1))
        return grouped_rows(np.ones((len(x), 1)), codes, len(self.times))


@dataclass(frozen=True, eq=False)
class Bridged(Series):
    """Series whose correlation is known, so that a new time has the mean given its neighbours."""

    dependence: Serial = field(kw_only=True)
    psi: float = field(kw_only=True)

    def columns(self, x: Matrix) -> csr_array:
        places, gaps = self.neighbours(x)
        is_new = gaps.all(axis=0)
        weights = np.array(self.dependence.bridge(self.psi, gaps[:, is_new])[:2])
        rows, exists = np.tile(np.flatnonzero(is_new), (2, 1)), places[:, is_new] >= 0
        entries = weights[exists], (rows[exists], places[:, is_new][exists])
        return super().columns(x) + csr_array(entries, (len(x), len(self.times)))


def _distinct_pairs(cells: Cells, covariates: tuple[str, ...], values: Values) -> Vector:
    x = stack(values, covariates)
    pairs = np.sort(cells.find(x) + 1j * x[:, -1])
    return pairs[np.append(True, np.diff(pairs) != 0)]


def _step(bar: Bar, times: Vector, follows: Vector, clock: Clock) -> tuple[float, bool]:
    """Find the step of the series, and tell whether it is in calendar months."""
    is_monthly = bar.step is None and clock.is_date and steps.are_monthly(times)
    if is_monthly and (np.diff(steps.months(times))[follows] > 0).all():
        return float(np.gcd.reduce(np.diff(steps.months(times))[follows].astype(int))), True
    gaps, pooled = np.diff(times)[follows], np.diff(np.unique(times))
    if bar.step or clock.levels:
        candidates = [bar.step or 1.0]
    else:
        pooled = pooled[pooled > _ROUNDING * np.abs(times).max()]
        candidates = [steps.shortest_step(gaps, clock)]
        # Series that each skip steps may still lie on one grid.
        if not steps.off_step(pooled, shared := steps.shortest_step(pooled, clock)).any():
            candidates.append(shared)
    for step in candidates:
        if not (steps.off_step(gaps, step) | (gaps < step / 2)).any():
            return step, False
    step = candidates[0]
    at = np.flatnonzero(follows)[np.argmax(steps.off_step(gaps, step) | (gaps < step / 2))]
    first, second = steps.time_names(times[at : at + 2], clock)
    raise DataError(
        f"{bar.label} needs regular steps, but from {first} to {second} is no whole number of "
        f"steps of {step:g}{' days' * clock.is_date}. For irregular times, use "
        f"ou{bar.label.removeprefix('ar1')}. Otherwise give step=, or count each distinct time as "
        "one step by writing ordered() around it."
    )


def train_serial(bar: Bar, covariates: tuple[str, ...], source: Source) -> Penalised:
    """Find the times that each series has, and the gaps between them."""
    cells, clock = train_cells(bar, source), source.clock(covariates[-1])
    pairs = np.sort(np.concatenate(source.map(partial(_distinct_pairs, cells, covariates))))
    is_distinct = np.diff(pairs.imag) > _ROUNDING * np.abs(pairs.imag).max()
    pairs = pairs[np.append(True, is_distinct | (np.diff(pairs.real) > 0))]
    groups, times = pairs.real.astype(np.intp), pairs.imag.copy()
    refuse_width(bar, len(times))
    if not (follows := np.diff(groups) == 0).any():
        raise DataError(
            f"No series of {bar.label} has two times, so there is no correlation to estimate. "
            "Check its time and its groups, or use a plain random effect."
        )
    if bar.structure == "ou" and clock.levels:
        raise DataError(
            f"{bar.label} needs the distances between times, but its levels have only an order. "
            "Give numbers or dates, or use ar1()."
        )
    grid = _step(bar, times, follows, clock) if bar.structure == "ar1" else (None, False)
    series = Series(bar.label, cells, groups, times, clock, *grid)
    gaps = np.append(0.0, series.whole(np.where(follows, np.diff(series.position(times)), 0.0)))
    distinct, which = np.unique(times, return_inverse=True)
    names = steps.time_names(distinct, clock)[which].tolist()
    if bar.groups:
        owners = cells.names(bar, source)
        names = [f"{owners[i]}, {name}" for i, name in zip(groups.tolist(), names, strict=True)]
    traits = Traits(
        centred=False,
        extrapolates=False,
        random=True,
        null_dimension=0,
        names=tuple(names),
        dependence=Autoregressive(gaps)
        if series.step
        else OrnsteinUhlenbeck(gaps, float(np.median(gaps[gaps > 0]))),
    )
    return Penalised(series, (np.ones(len(times)),), traits)
