"""Draws from a posterior, with the same tables as a fit."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_nbgam import options as check
from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.errors import ConvergenceWarning, ModelError, warn
from bayes_nbgam.graph.extension import Extension
from bayes_nbgam.graph.variables import DIMS, RESPONSE, Variables
from bayes_nbgam.priors import Assigned
from bayes_nbgam.results import text
from bayes_nbgam.results.beliefs import Draws, Summary, summarise_draws
from bayes_nbgam.results.contrasts import Contrast
from bayes_nbgam.results.explained import Explained
from bayes_nbgam.results.fit import Fit
from bayes_nbgam.results.identification import Identification
from bayes_nbgam.results.pairing import require_same_rows
from bayes_nbgam.results.prediction import Predictor
from bayes_nbgam.results.tables import by_element, element_labels, with_dispersion
from bayes_nbgam.specification import Specification

if TYPE_CHECKING:
    from bayes_nbgam.results.ppc import PredictiveCheck

# Up to this many draws times rows, which is 160 MB, loo() keeps the log likelihood.
_KEPT_CELLS = 20_000_000


@dataclass(frozen=True)
class Provenance:
    """How draws were made: all the priors, the fixed coefficients, and the reference mode.

    Of a graph that the user passed, `derived` names the variables that were recorded but not
    sampled, and `extension` says how it differed from the model's own.
    """

    priors: tuple[Assigned, ...]
    fixed: Vector
    mode: Vector
    identification: Identification
    pareto_k: float | None
    derived: tuple[str, ...] = ()
    extension: Extension | None = None


class Posterior(Explained):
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

    _provenance: Provenance
    _idata: Any

    def __init__(self, spec: Specification, idata: Any, provenance: Provenance) -> None:
        vars(self).update(_spec=spec, _idata=idata, _provenance=provenance)

    @property
    def idata(self) -> Any:
        """The DataTree that ArviZ takes. `add_groups` extends it."""
        return self._idata

    @property
    def pareto_k(self) -> float | None:
        """For `Fit.draw`, the Pareto k of the importance ratios: under 0.7, Laplace is enough."""
        return self._provenance.pareto_k

    @property
    def _variables(self) -> Variables:
        return Variables(self._spec, self._identification.pinned)

    @cached_property
    def _draws(self) -> Draws:
        posterior = self._idata["posterior"]
        n = posterior.sizes["chain"] * posterior.sizes["draw"]
        return Draws(*self._variables.working(posterior, self._provenance.fixed, n))

    @property
    def _extension(self) -> Extension:
        return self._provenance.extension or Extension()

    @property
    def _sampled(self) -> dict[str, Any]:
        """The variables that the sampler moved."""
        held = self._idata["posterior"].data_vars
        return {name: x for name, x in held.items() if name not in self._provenance.derived}

    def _require_own_likelihood(self, what: str) -> None:
        self._extension.check_likelihood(what, "sample_posterior_predictive")

    def _predictor(
        self, kind: str, level: float, unconditional: bool, exclude: Any, counts: Any = None
    ) -> Predictor:
        predictor = super()._predictor(kind, level, unconditional, exclude, counts)
        self._extension.check_prediction(kind)
        return predictor

    def _belief(self, unconditional: bool = False) -> Draws:
        return self._draws

    @property
    def _identification(self) -> Identification:
        return self._provenance.identification

    @property
    def _point(self) -> tuple[Vector, float]:
        return self._draws.beta.mean(axis=0), float(np.median(self._draws.t))

    @property
    def _mode(self) -> Vector:
        return self._provenance.mode

    def _contrasted(self, contrast: Contrast, rows: Matrix, level: float) -> tuple[Summary, Matrix]:
        values = contrast.values(self._draws.beta @ rows.T)
        return summarise_draws(values, level), np.cov(values, rowvar=False)

    def _flat(self, name: str) -> Matrix:
        return self._idata["posterior"][name].values.reshape(len(self._draws.t), -1)

    def add_groups(self, *names: str, seed: int | None = None) -> Any:
        """Add "log_likelihood", "log_prior" or "posterior_predictive" to `idata`, and give it.

        With no names, it adds all three. The first and last hold a value for each draw and row.
        """
        valid, rng = ("log_likelihood", "log_prior", "posterior_predictive"), check.generator(seed)
        chosen = [check.one_of("A group", name, valid) for name in names or valid]
        if "log_likelihood" in chosen:
            self._extension.check_pointwise("log_likelihood")
        if "posterior_predictive" in chosen:
            self._require_own_likelihood("posterior_predictive")
        if "log_prior" in chosen:
            self._extension.check_priors()
        for name in chosen:
            self._add_group(name, rng)
        return self._idata

    def _add_group(self, name: str, rng: np.random.Generator) -> None:
        from bayes_nbgam.results import groups

        spec, posterior = self._spec, self._idata["posterior"]
        if name == "log_prior":
            arrays = groups.log_prior(
                self._variables, self._provenance.priors, posterior, self._draws
            )
            self._idata[name] = posterior.to_dataset()[list(arrays)].copy(data=arrays)
            return
        if name == "log_likelihood":
            values = groups.log_likelihood(spec, self._draws)
        else:
            values = groups.responses(spec, self._draws, rng)
        shape = (posterior.sizes["chain"], posterior.sizes["draw"], -1)
        self._idata[name] = groups.dataset(self._variables, {RESPONSE: values.reshape(shape)})

    @cached_property
    def _loo(self) -> Any:
        from bayes_nbgam.results.loo import leave_one_out

        return leave_one_out(self._variables, self._draws, list(self._sampled.values()))

    def loo(self) -> Any:
        """Estimate how well new rows are predicted, by Pareto-smoothed leave-one-out.

        A row is left out with all its weight. The work is done in chunks of rows; `idata` gains
        its log likelihood only if that holds 20 million values or fewer.

        Returns
        -------
        arviz.ELPDData
            With `elpd_i` and `pareto_k` for each row. There is a warning if any k is too high.
        """
        self._extension.check_pointwise("loo()")
        result = copy.deepcopy(self._loo)
        if high := int((result.pareto_k > result.good_k).sum()):
            warn(
                f"Pareto k is above {result.good_k:.2f} in {high} of {result.n_data_points:,} "
                "rows. They sway the posterior too much to be left out by reweighting, so LOO is "
                "optimistic there.",
                ConvergenceWarning,
            )
        small = result.n_samples * result.n_data_points <= _KEPT_CELLS
        if small and "log_likelihood" not in self._idata.children:
            self._add_group("log_likelihood", check.generator(None))
        return result

    def ppc(self, *, seed: int | None = None, level: float = 0.95) -> "PredictiveCheck":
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
        from bayes_nbgam.results.ppc import predictive_check

        level, rng = check.between("level", level, 0, 1), check.generator(seed)
        self._require_own_likelihood("ppc()")
        return predictive_check(self._spec, self._draws, level, rng)

    def beside(self, fit: Fit, *, level: float = 0.95) -> pd.DataFrame:
        """Set a fit of the same model beside this posterior.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient, dispersion and standard deviation. The headings "fit" and
            "posterior" each have `estimate`, `se`, `lower` and `upper`.
        """
        if not isinstance(fit, Fit):
            raise ModelError(f"beside() needs the result of fit(), not a {type(fit).__name__}.")
        same_terms = np.array_equal(fit._spec.design.names, self._spec.design.names)
        if not same_terms or fit.family != self.family:
            raise ModelError("beside() needs a fit with the posterior's terms and family.")
        require_same_rows({"the fit": fit, "the posterior": self})
        sides: dict[str, pd.DataFrame] = {}
        for name, result in (("fit", fit), ("posterior", self)):
            parts = [result.coef_table(level=level, dispersion=True)]
            if self._spec.penalties.n_free:
                parts.append(result.variance_components(level).rename("sd {}".format))
            side = pd.concat(parts).reindex(columns=["estimate", "se", "lower", "upper"])
            # A coefficient may share its name with a dispersion, which a count tells apart.
            sides[name] = side.set_index(side.groupby(level=0).cumcount(), append=True)
        sides["fit"] = sides["fit"].reindex(sides["posterior"].index)
        table = pd.concat(sides, axis=1).droplevel(1)
        kinds = fit._belief().interval(level), self._draws.interval(level)
        table.attrs["interval"] = "Fit: {}. Posterior: {}".format(*kinds)
        return table

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        from arviz_stats.base import array_stats

        tables = []
        for variable in self._sampled.values():
            values, labels = by_element(variable), element_labels(variable)
            enough = values.shape[2] >= 4
            columns = {
                "ess_bulk": array_stats.ess(values) if enough else np.nan,
                "r_hat": array_stats.rhat(values) if enough and values.shape[1] > 1 else np.nan,
            }
            tables.append(pd.DataFrame(columns, labels))
        return pd.concat(tables)

    def diagnostics(self) -> pd.DataFrame:
        """Give the bulk effective sample size and R-hat of every sampled parameter."""
        return self._diagnostics.copy()

    def coef_table(
        self, exponentiate: bool = False, *, level: float = 0.95, dispersion: bool = False
    ) -> pd.DataFrame:
        """Summarise the coefficients outside smooths; see `Fit.coef_table`.

        A coefficient that the data do not identify has no `se` or interval.
        """
        spec, known = self._spec, self._identification
        level, at = check.between("level", level, 0, 1), spec.of_interest
        rows = spec.design.transform[at]
        values = (rows @ self._draws.beta.T).T
        summary = summarise_draws(np.exp(values) if exponentiate else values, level)
        table = pd.DataFrame(summary, pd.Index(spec.design.names[at], dtype=str))
        table.loc[
            ~spec.free[at] | known.pinned[at] | known.moved(rows, known.gauge),
            ["se", "lower", "upper"],
        ] = np.nan
        table.loc[spec.aliased[at], "estimate"] = np.nan
        if dispersion and (name := self._variables.dispersion):
            drawn = self._flat(name)
            names = ["theta", "alpha"] if name == "theta" else [name]
            extra = pd.DataFrame(
                summarise_draws(np.hstack([drawn, 1 / drawn])[:, : len(names)], level), names
            )
            table = with_dispersion(table, extra)
        table.attrs["interval"] = self._draws.interval(level)
        return table

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """Summarise `smooth_sd`; see `Fit.variance_components`."""
        labels = self._variables.coords.get(DIMS["smooth_sd"])
        if labels is None:
            raise ModelError("The model has no smooth or random effect with an estimated variance.")
        table = pd.DataFrame(
            summarise_draws(self._flat("smooth_sd"), check.between("level", level, 0, 1)), labels
        )
        table.attrs["interval"] = self._draws.interval(level)
        return table

    def _other_parameters(self, level: float) -> pd.DataFrame:
        """Summarise the parameters of priors, and the free variables that the user added."""
        others = [x for name, x in self._sampled.items() if name not in self._variables.names]
        parts = [
            pd.DataFrame(summarise_draws(self._flat(x.name), level), element_labels(x))
            for x in others
        ]
        return pd.concat(parts) if parts else pd.DataFrame()

    def summary(self, level: float = 0.95) -> text.Text:
        """Give the priors, the estimates with their intervals, and the sampler's diagnostics."""
        return text.posterior_summary(self, self._spec, self._provenance.priors, level)

    def __repr__(self) -> str:
        return text.posterior_line(self)

    def _repr_html_(self) -> str:
        return text.html_table(repr(self), self.coef_table(dispersion=True))
