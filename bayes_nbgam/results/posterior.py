"""The result of `Model.sample` and `Fit.draw`."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from bayes_nbgam import require
from bayes_nbgam.arrays import PerRow
from bayes_nbgam.errors import ModelError
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.inference.sampled_fit import SampledFit
from bayes_nbgam.reports import summaries, text
from bayes_nbgam.reports.checks import PredictiveCheck, SerialCheck, check_series
from bayes_nbgam.results.result import Result, unwrapped

if TYPE_CHECKING:
    import xarray as xr
    from arviz_stats.utils import ELPDData


class Posterior(Result[SampledFit]):
    """Draws from `Model.sample` or `Fit.draw`.

    Tables give the posterior mean as `estimate`, its standard deviation as `se`, and equal-tailed
    intervals.

    Examples
    --------
    >>> import bayes_nbgam as bn
    >>> posterior = bn.Model("Days ~ Eth", bn.load_dataset("quine")).fit().draw(seed=1)
    >>> list(posterior.idata["posterior"].data_vars)
    ['coef', 'theta']
    """

    @property
    def idata(self) -> xr.DataTree:
        """The DataTree that ArviZ takes. `add_groups` extends it."""
        return self._fitted.idata

    @property
    def pareto_k(self) -> float | None:
        """For `Fit.draw`, the Pareto k of the importance ratios: under 0.7, Laplace is enough."""
        return self._fitted.provenance.pareto_k

    def add_groups(self, *names: str, seed: int | None = None) -> xr.DataTree:
        """Add "log_likelihood", "log_prior" or "posterior_predictive" to `idata`, and give it.

        With no names, it adds all three. The first and last hold a value for each draw and row.
        """
        from bayes_nbgam.checks.pointwise import add_groups

        add_groups(self._fitted, names, require.generator(seed))
        return self.idata

    @cached_property
    def _loo(self) -> ELPDData:
        from bayes_nbgam.checks.loo import leave_one_out

        return leave_one_out(self._fitted)

    def loo(self) -> ELPDData:
        """Estimate how well new rows are predicted, by Pareto-smoothed leave-one-out.

        A row is left out with all its weight. The work is done in chunks of rows; `idata` gains
        its log likelihood only if that holds 20 million values or fewer.

        Returns
        -------
        arviz.ELPDData
            With `elpd_i` and `pareto_k` for each row. There is a warning if any k is too high.
        """
        from bayes_nbgam.checks.loo import keep_log_likelihood, warn_of_high_k

        self._fitted.extension.check_pointwise("loo()")
        warn_of_high_k(self._loo)
        keep_log_likelihood(self._fitted)
        return copy.deepcopy(self._loo)

    def ppc(self, *, seed: int | None = None, level: float = 0.95) -> PredictiveCheck:
        """Compare the data with up to 1,000 replicates of them.

        Counts are checked by their share of zeros, dispersion and maximum; continuous responses by
        their dispersion, skewness and extremes; and both by a randomised LOO-PIT. A row counts as
        often as its frequency weight says, and a censored count is drawn from its upper tail.

        Parameters
        ----------
        seed
            The same seed gives the same replicates.
        level
            The probability of the intervals. A p-value below ``1 - level`` gets a reading.

        Returns
        -------
        PredictiveCheck
            Print it, or use its `table` and ``plot()``.

        Examples
        --------
        >>> import bayes_nbgam as bn
        >>> fit = bn.Model("Days ~ Eth", bn.load_dataset("quine"), family="poisson").fit()
        >>> fit.draw(seed=1).ppc(seed=1).table.loc["dispersion", "reading"]
        'more spread than the model predicts'
        """
        from bayes_nbgam.checks.ppc import predictive_tables

        level, rng = require.level(level), require.generator(seed)
        self._fitted.extension.check_likelihood("ppc()")
        tables = predictive_tables(self._spec, self._fitted.draws, level, rng)
        label = self._spec.design.response.labels[0] + " (successes)" * self.family.has_trials
        return PredictiveCheck(*tables, _response=label, _level=level)

    def check(
        self, *, time: PerRow | None = None, group: PerRow | None = None, seed: int | None = 0
    ) -> SerialCheck:
        """Look for autocorrelation in the residuals; see `Fit.check`. `ppc` has other checks."""
        if time is None:
            raise ModelError("A posterior's check() needs `time`. Other checks are in ppc().")
        return check_series(self._fitted, time, group, seed)

    def beside(self, fit: Result[LaplaceFit], *, level: float = 0.95) -> pd.DataFrame:
        """Set a fit of the same model beside this posterior.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient, dispersion and standard deviation. The headings "fit" and
            "posterior" each have `estimate`, `se`, `lower` and `upper`.
        """
        return self._fitted.beside(unwrapped(fit), level)

    def diagnostics(self) -> pd.DataFrame:
        """Give the bulk effective sample size and R-hat of every sampled parameter."""
        return self._fitted.diagnostics.copy()

    def coef_table(
        self, exponentiate: bool = False, *, level: float = 0.95, dispersion: bool = False
    ) -> pd.DataFrame:
        """Summarise the coefficients outside smooths; see `Fit.coef_table`.

        A coefficient that the data do not identify has no `se` or interval.
        """
        return self._fitted.coef_table(exponentiate, level=level, dispersion=dispersion)

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """Summarise `smooth_sd`; see `Fit.variance_components`."""
        return self._fitted.variance_components(level)

    def summary(self, level: float = 0.95) -> text.Text:
        """Give the priors, the estimates with their intervals, and the sampler's diagnostics."""
        return summaries.posterior_summary(self._fitted, level)

    def __repr__(self) -> str:
        return summaries.posterior_line(self._fitted)

    def _repr_html_(self) -> str:
        return text.html_table(repr(self), self.coef_table(dispersion=True))
