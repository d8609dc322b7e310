"""The checks of a fit and of a posterior, as objects that print and draw themselves."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from bayes_nbgam import require
from bayes_nbgam.arrays import PerRow
from bayes_nbgam.checks.autocorrelation import autocorrelation
from bayes_nbgam.checks.basis_size import basis_readings, basis_table
from bayes_nbgam.checks.censoring import completed_residuals
from bayes_nbgam.checks.concurvity import concurvity_readings, concurvity_table
from bayes_nbgam.checks.residuals import overdispersion_readings
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.reports import text
from bayes_nbgam.reports.summaries import convergence_line

if TYPE_CHECKING:
    from bayes_nbgam.reports.plots.page import Page


@dataclass(frozen=True, repr=False, eq=False)
class SerialCheck:
    """What `Posterior.check` found.

    Attributes
    ----------
    autocorrelation
        For each `lag`, counted in a series' successive times, the number of `pairs`, the `estimate`
        of the residuals' correlation, its `se` if there is none, and a two-sided `p_value`.
    readings
        What deserves attention, in plain words. It is empty if nothing does.
    """

    autocorrelation: pd.DataFrame
    readings: tuple[str, ...]

    def __repr__(self) -> str:
        found = "\n".join(f"- {x}" for x in self.readings) or "These checks found no problem."
        if self.autocorrelation.empty:
            return found
        table = text.render(self.autocorrelation.round({"estimate": 3, "se": 3}))
        return f"Autocorrelation of the residuals, by lag:\n{table}\n\n{found}"

    def _repr_html_(self) -> str:
        return text.Text(repr(self))._repr_html_()


def check_series(
    fit: FittedModel, time: PerRow | None, group: PerRow | None, seed: int | None
) -> SerialCheck:
    """Look for autocorrelation, if there is a time."""
    table, readings = autocorrelation(fit, time, group, require.generator(seed))
    return SerialCheck(table, tuple(readings))


@dataclass(frozen=True, repr=False, eq=False)
class FitCheck:
    """What `Fit.check` found. Printing it shows everything.

    Attributes
    ----------
    convergence
        How the optimisation ended, in words.
    basis
        For each smooth `k` (its coefficients, mgcv's k'), `edf`, `k_index` and `p_value`. An index
        well below one means that neighbouring residuals are alike (Wood 2017, section 5.9).
    concurvity
        For each smooth, the share of it that the other terms can mimic: for the `worst`
        coefficients, for the `observed` ones, and an `estimate` from the whole basis.
    autocorrelation
        If it was given a time, the table of `SerialCheck`.
    readings
        What deserves attention, in plain words. It is empty if nothing does.
    """

    convergence: str
    basis: pd.DataFrame
    concurvity: pd.DataFrame
    readings: tuple[str, ...]
    autocorrelation: pd.DataFrame = field(kw_only=True)
    _fit: LaplaceFit = field(kw_only=True)
    _seed: int | None = field(kw_only=True)

    def plot(self) -> Page:
        """Draw the four-panel check of the residuals."""
        from bayes_nbgam.reports.figures import draw

        return draw(self._fit, "residuals", (), {"seed": self._seed})

    def __repr__(self) -> str:
        parts = [self.convergence]
        if len(self.basis):
            headings = {"k": "k'", "k_index": "k-index"}
            parts.append(f"Basis size:\n{text.render(self.basis, headings)}")
        if len(self.concurvity):
            shares = self.concurvity.map("{:.3f}".format)
            parts.append(f"Concurvity, from 0 to 1:\n{text.render(shares)}")
        return "\n\n".join([*parts, repr(SerialCheck(self.autocorrelation, self.readings))])

    def _repr_html_(self) -> str:
        return text.Text(repr(self))._repr_html_()


def check_fit(
    fit: LaplaceFit, time: PerRow | None, group: PerRow | None, seed: int | None
) -> FitCheck:
    """Run all the checks of a fit."""
    rng = require.generator(seed)
    serial = check_series(fit, time, group, seed)
    pearson = completed_residuals(fit, rng)
    basis = basis_table(fit, pearson, rng)
    concurvity = concurvity_table(fit.spec, fit.point[0])
    readings = [
        *basis_readings(basis),
        *concurvity_readings(fit.spec, fit.point[0], concurvity),
        *overdispersion_readings(fit, float(pearson @ pearson)),
        *serial.readings,
    ]
    if not fit.estimate.converged:
        readings.insert(0, "The fit did not converge. Raise max_iter, or simplify the model.")
    return FitCheck(
        convergence_line(fit),
        basis,
        concurvity,
        tuple(readings),
        autocorrelation=serial.autocorrelation,
        _fit=fit,
        _seed=seed,
    )


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveCheck:
    """What `Posterior.ppc` found. A notebook shows its table and its figure.

    Attributes
    ----------
    table
        For each statistic its `observed` value, the interval (`lower`, `upper`) of its replicates,
        a two-sided `p_value` and a `reading`. The value is outside the interval exactly when the
        p-value is below ``1 - level``. Dispersion is the mean squared Pearson residual, at its
        median over the draws. The row "LOO-PIT" has Kolmogorov's distance from the uniform
        distribution.
    replicates
        The statistics of each replicated data set.
    rootogram
        For bins from `left` to `right`, the `observed` and `expected` frequencies, and an interval.
        The last bin is open, for "this or more", and so is the first if values fall below the rest.
    pit
        The sorted values of the randomised LOO-PIT, and the cumulative `share` of the data.
    """

    table: pd.DataFrame
    replicates: pd.DataFrame
    rootogram: pd.DataFrame
    pit: pd.DataFrame
    _response: str = field(kw_only=True)
    _level: float = field(kw_only=True)

    def plot(self) -> Page:
        """Draw the rootogram, the statistics and the LOO-PIT on a new figure."""
        from bayes_nbgam.reports.plots.predictive import draw_predictive_check

        tables = self.table, self.replicates, self.rootogram, self.pit
        return draw_predictive_check(*tables, self._response, self._level)

    @cached_property
    def figure(self) -> Page:
        """The figure of `plot`, drawn once."""
        return self.plot()

    def __repr__(self) -> str:
        shown = text.render(self.table.rename(columns={"reading": "note"}))
        return f"Posterior predictive check ({self.table.attrs['interval']}s):\n{shown}"

    def _repr_html_(self) -> str:
        return text.Text(repr(self))._repr_html_() + text.html_image(self.figure._repr_png_())
