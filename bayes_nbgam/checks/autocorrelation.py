"""Whether residuals that follow each other in time are alike.

Residuals at an estimate are correlated by the fitting itself: negatively, within groups that have
their own effects. Those at a draw of the parameters are independent under the model (Yuan and
Johnson 2012), so the statistic is the mean over draws of a sum of products of neighbours.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse, special

from bayes_nbgam.arrays import Matrix, PerRow, Vector
from bayes_nbgam.checks.censoring import completed, completed_residuals
from bayes_nbgam.design import chunk_of, row_slices
from bayes_nbgam.design.new_levels import is_serial
from bayes_nbgam.errors import DataError, ModelError
from bayes_nbgam.formula.syntax import Name, deparse
from bayes_nbgam.frame.columns import read_column
from bayes_nbgam.frame.factors import Factor
from bayes_nbgam.frame.times import as_time, reading_of
from bayes_nbgam.inference.beside import column_beside
from bayes_nbgam.inference.distributions import Draws, NormalApproximation
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.smooths import steps
from bayes_nbgam.smooths.spec import Clock
from bayes_nbgam.specification import Specification

_LAGS = 5
_LEAST_PAIRS = 10
_CELLS = 10_000_000
# Where effects take up most of the residuals, a normal approximation to them is too rough for the
# variance between draws to be taken off in full. This share of the whole is always left.
_LEAST_SHARE = 0.75
_STEP = 1e-5


@dataclass(frozen=True)
class Timeline:
    """The distinct groups and times, in order. `sums` adds up and scales the rows of each."""

    groups: Vector
    times: Vector
    clock: Clock
    sums: sparse.csc_array

    @classmethod
    def of(cls, spec: Specification, time: PerRow, group: PerRow | None) -> "Timeline":
        """Read the times as `ar1` does. Rows with no time, group or weight are left out."""
        name = time if isinstance(time, str) else "time"
        column, storage = read_column(name, column_beside(spec, "time", time), as_factor=False)
        if isinstance(column, Factor):
            reading, known = reading_of(name, column, False), column.codes >= 0
            times = np.full(len(known), np.nan)
            times[known] = as_time([Factor(column.codes[known], column.levels)], reading)
            clock = Clock(reading["reading"] == "date", reading.get("levels", ()))
        else:
            times, clock = column, Clock(storage.kind == "date")
        codes = np.zeros(len(times), dtype=int)
        if group is not None:
            codes = pd.factorize(column_beside(spec, "group", group))[0]
        weights = spec.design.response.observed(spec.rows.values).weights
        rows = np.flatnonzero(np.isfinite(times) & (codes >= 0) & (weights > 0))
        pairs, cell, counts = np.unique(
            codes[rows] + 1j * times[rows], return_inverse=True, return_counts=True
        )
        sums = sparse.csc_array((counts[cell] ** -0.5, (cell, rows)), (len(pairs), len(times)))
        return cls(pairs.real, pairs.imag, clock, sums)

    def pairs(self, lag: int) -> Vector:
        """Give the cells that have another `lag` places later in their series."""
        return np.flatnonzero(self.groups[lag:] == self.groups[: max(len(self.groups) - lag, 0)])

    @property
    def is_regular(self) -> bool:
        """Whether the times are on steps, with most of those taken."""
        is_monthly = self.clock.is_date and steps.are_monthly(self.times)
        gaps = np.diff(steps.months(self.times) if is_monthly else self.times)[self.pairs(1)]
        if self.clock.levels or not gaps.all():
            return bool(self.clock.levels)
        step = steps.shortest_step(gaps, self.clock)
        return not steps.off_step(gaps, step).any() and np.median(gaps) < 2.5 * step


def _drawn_residuals(fit: FittedModel, sums: sparse.csc_array, rng: np.random.Generator) -> Matrix:
    """Give the cells' Pearson residuals, a column for each draw."""
    spec, known, density = fit.spec, fit.distribution(), fit.spec.design.density
    n = int(np.clip(_CELLS // max(spec.rows.n_rows, spec.design.width), 40, 400))
    if isinstance(known, NormalApproximation):
        # A normal approximation holds only near the mode, so residuals are taken as linear in it.
        moves = np.vstack([np.zeros(len(known.beta)), _STEP * known.covariance.draw(n // 2, rng)])
        draws = Draws(known.beta + moves, np.full(len(moves), known.t))
    else:
        assert isinstance(known, Draws)
        draws = known.thinned(n)
    total = np.zeros((sums.shape[0], len(draws.t)))
    for part in row_slices(spec.rows.n_rows, draws.chunk_rows):
        chunk = chunk_of(spec.design, spec.rows.values, part)
        predictors = chunk.predictor_values(draws.beta, draws.t)
        rows, own = replace(chunk.observed, weight=chunk.observed.weights), sums[:, part].tocoo()
        if isinstance(known, NormalApproximation):
            at_mode = [np.broadcast_to(x, predictors[0].shape)[0] for x in predictors]
            y = density.mean.value(*predictors)
            found = density.pearson(replace(rows, y=y), at_mode) / _STEP
        else:
            y = rows.y if rows.censored is None else completed(chunk, predictors, rng)
            found = density.pearson(replace(rows, y=y), predictors)
        cells, row = np.unique(own.row, return_inverse=True)
        total[cells] += (
            sparse.csr_array((own.data, (row, own.col)), (len(cells), chunk.n_rows)) @ found.T
        )
    if not isinstance(known, NormalApproximation):
        return total
    residuals = (sums @ completed_residuals(fit, rng))[:, None]
    return np.hstack([residuals - total[:, 1:], residuals + total[:, 1:]])


def _lag(residuals: Matrix, at: Vector, lag: int) -> tuple[int, float, float, float]:
    products = residuals[at] * residuals[at + lag]
    totals = products.sum(axis=0)
    squares = np.square(residuals).mean(axis=1)
    unit = np.sqrt(squares[at].sum() * squares[at + lag].sum())
    # The first allows for unequal variances, but is too small if no two rare events are neighbours.
    whole = max(np.square(products).sum(axis=0).mean(), unit**2 / len(at))
    # The variance of a sum at one draw is that of its mean over draws, plus that between draws.
    between = totals.var()
    sd = np.sqrt(max(whole - between, _LEAST_SHARE * whole) + between / len(totals))
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = totals.mean()
        return len(at), mean / unit, sd / unit, 2 * special.ndtr(-abs(mean) / sd)


def _reading(
    spec: Specification, line: Timeline, first: pd.Series, time: object, group: object
) -> str:
    found = (
        f"Residuals at successive times have a correlation of {first['estimate']:.2f} "
        f"(p = {max(first['p_value'], 1e-16):.2g}), so standard errors and forecasts may mislead."
    )
    t, g = (deparse(Name(x if isinstance(x, str) else y)) for x, y in ((time, "t"), (group, "g")))
    term = f"{'ar1' if line.is_regular else 'ou'}({t}{f' + 0 | {g}' * (group is not None)})"
    frame, wanted = spec.design.frame, {x for x in (time, group) if isinstance(x, str)}
    for block, smooth in spec.design.smooths:
        if is_serial(smooth) and {*frame.columns_of(smooth.covariates)} == wanted:
            return f"{found} {block.label} does not remove it: look for a season or a trend."
    if first["estimate"] < 0 and not line.is_regular:
        return f"{found} ou() cannot model a negative one: look for a missing term."
    if isinstance(group, str) and group not in spec.design.term_columns:
        return f"{found} Add {term}, and perhaps (1 | {g}) for each series' own level."
    return f"{found} Add {term}."


def autocorrelation(
    fit: FittedModel, time: PerRow | None, group: PerRow | None, rng: np.random.Generator
) -> tuple[pd.DataFrame, list[str]]:
    """Tabulate the first lags, and say what the first of them means."""
    columns = ["pairs", "estimate", "se", "p_value"]
    if time is None:
        if group is not None:
            raise ModelError("`group` separates series, so it needs `time` too.")
        return pd.DataFrame(columns=columns), []
    fit.extension.check_likelihood("check()")
    line = Timeline.of(fit.spec, time, group)
    lags = {lag: at for lag in range(1, _LAGS + 1) if len(at := line.pairs(lag)) >= _LEAST_PAIRS}
    if not lags:
        raise DataError(
            f"Autocorrelation needs {_LEAST_PAIRS} pairs of successive times, but the series have "
            f"{len(line.pairs(1))}. Check `time` and `group`."
        )
    residuals = _drawn_residuals(fit, line.sums, rng)
    rows = {lag: _lag(residuals, at, lag) for lag, at in lags.items()}
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("lag")
    is_alarm = table["p_value"].iloc[0] < 0.05
    return table, [_reading(fit.spec, line, table.iloc[0], time, group)] if is_alarm else []
