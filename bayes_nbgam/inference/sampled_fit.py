"""Draws of a model's parameters, with the tables that summarise them."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_nbgam import require
from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.errors import ModelError
from bayes_nbgam.graph.extension import Extension
from bayes_nbgam.graph.variables import DIMS, SHAPE, Variables, element_labels
from bayes_nbgam.inference.dependence import drawn_rows
from bayes_nbgam.inference.distributions import Draws, summarise_draws
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.inference.identification import Identification
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.inference.pairing import require_same_rows
from bayes_nbgam.inference.tables import with_dispersion
from bayes_nbgam.priors import Assigned

if TYPE_CHECKING:
    import xarray as xr

# Importance sampling is reliable up to this Pareto k (Vehtari et al. 2024).
GOOD_K = 0.7


@dataclass(frozen=True)
class Provenance:
    """How draws were made: all the priors, the fixed coefficients, and the reference mode.

    Of a graph that the user passed, `derived` names the variables that were recorded but not
    sampled, and `extension` says how it differed from the model's own. `gauge` is that of
    `Variables`.
    """

    priors: tuple[Assigned, ...]
    fixed: Vector
    mode: Vector
    identification: Identification
    pareto_k: float | None
    derived: tuple[str, ...] = ()
    extension: Extension | None = None
    gauge: Matrix | None = None


@dataclass(frozen=True, eq=False)
class SampledFit(FittedModel):
    """What `Posterior` stands on."""

    idata: "xr.DataTree"
    provenance: Provenance

    @property
    def variables(self) -> Variables:
        """The names and labels of the model's own variables."""
        return Variables(self.spec, self.identification.pinned, self.provenance.gauge)

    @property
    def posterior(self) -> "xr.Dataset":
        """The draws of all the variables."""
        return self.idata.children["posterior"].to_dataset()

    @property
    def sampled(self) -> list["xr.DataArray"]:
        """The variables that the sampler moved."""
        return [x for name, x in self.posterior.items() if name not in self.provenance.derived]

    @cached_property
    def draws(self) -> Draws:
        """The working coefficients and the log dispersion, with the chains end to end."""
        n = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        return Draws(*self.variables.working(self.posterior, self.provenance.fixed, n))

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """The effective sample size and R-hat of each sampled parameter."""
        from bayes_nbgam.sampling.diagnostics import diagnostics_of

        return diagnostics_of(self.sampled)

    def distribution(self, unconditional: bool = False) -> Draws:
        return self.draws

    @property
    def identification(self) -> Identification:
        return self.provenance.identification

    @property
    def point(self) -> tuple[Vector, float]:
        return self.draws.beta.mean(axis=0), float(np.median(self.draws.t))

    @property
    def mode(self) -> Vector:
        return self.provenance.mode

    @property
    def extension(self) -> Extension:
        return self.provenance.extension or Extension()

    def coef_table(
        self, exponentiate: bool = False, *, level: float = 0.95, dispersion: bool = False
    ) -> pd.DataFrame:
        spec, known = self.spec, self.identification
        level, at = require.level(level), spec.of_interest
        rows = spec.design.transform[at]
        values = (rows @ self.draws.beta.T).T
        summary = summarise_draws(np.exp(values) if exponentiate else values, level)
        table = pd.DataFrame(summary, pd.Index(spec.design.names[at], dtype=str))
        is_arbitrary = ~spec.free[at] | known.pinned[at] | known.unidentified(rows)
        table.loc[is_arbitrary, ["se", "lower", "upper"]] = np.nan
        table.loc[spec.aliased[at], "estimate"] = np.nan
        if dispersion and (name := self.variables.dispersion):
            drawn = self._flat(name)
            names = spec.design.family.dispersion_kind.names
            summary = summarise_draws(np.hstack([drawn, 1 / drawn])[:, : len(names)], level)
            table = with_dispersion(table, pd.DataFrame(summary, names))
        if dispersion and SHAPE in self.variables.positions:
            summary = summarise_draws(self._flat(SHAPE), level)
            table = with_dispersion(
                table, pd.DataFrame(summary, self.variables.coords[DIMS[SHAPE]])
            )
        table.attrs["interval"] = self.draws.interval(level)
        return table

    def variance_components(self, level: float) -> pd.DataFrame:
        labels = self.variables.coords.get(DIMS["smooth_sd"])
        level, parts = require.level(level), []
        if labels is not None:
            parts.append(pd.DataFrame(summarise_draws(self._flat("smooth_sd"), level), labels))
        if self.spec.penalties.dependence_labels:
            parts.append(drawn_rows(self.spec.penalties, self._flat("dependence"), level))
        if not parts:
            raise ModelError("The model has no smooth or random effect with an estimated variance.")
        table = pd.concat(parts)
        table.attrs["interval"] = self.draws.interval(level)
        return table

    def other_parameters(self, level: float) -> pd.DataFrame:
        """Summarise the parameters of priors, and the free variables that the user added."""
        others = [x for x in self.sampled if x.name not in self.variables.names]
        parts = [
            pd.DataFrame(summarise_draws(self._flat(str(x.name)), level), element_labels(x))
            for x in others
        ]
        return pd.concat(parts) if parts else pd.DataFrame()

    def _flat(self, name: str) -> Matrix:
        return self.posterior[name].values.reshape(len(self.draws.t), -1)

    def beside(self, fit: object, level: float) -> pd.DataFrame:
        """Set the parameters of a fit of the same model beside these."""
        if not isinstance(fit, LaplaceFit):
            kind = "Posterior" if isinstance(fit, SampledFit) else type(fit).__name__
            raise ModelError(f"beside() needs the result of fit(), not a {kind}.")
        ours, theirs = self.spec.design, fit.spec.design
        if not np.array_equal(theirs.names, ours.names) or theirs.family != ours.family:
            raise ModelError("beside() needs a fit with the posterior's terms and family.")
        require_same_rows({"the fit": fit.spec, "the posterior": self.spec})
        sides: dict[str, pd.DataFrame] = {}
        as_sd = {label: f"sd {label}" for label in self.spec.penalties.labels}
        for name, result in (("fit", fit), ("posterior", self)):
            parts = [result.coef_table(level=level, dispersion=True)]
            if self.spec.penalties.n_free:
                parts.append(result.variance_components(level).rename(as_sd))
            side = pd.concat(parts).reindex(columns=["estimate", "se", "lower", "upper"])
            # A coefficient may share its name with a dispersion, which a count tells apart.
            sides[name] = side.set_index(side.groupby(level=0).cumcount(), append=True)
        sides["fit"] = sides["fit"].reindex(sides["posterior"].index)
        table = pd.concat(sides, axis=1).droplevel(1)
        kinds = fit.distribution().interval(level), self.draws.interval(level)
        table.attrs["interval"] = "Fit: {}. Posterior: {}".format(*kinds)
        return table
