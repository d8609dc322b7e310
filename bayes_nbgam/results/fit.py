"""The result of the Laplace engine."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_nbgam import options as check
from bayes_nbgam.arrays import Vector
from bayes_nbgam.errors import ModelError, UnsupportedError
from bayes_nbgam.results import rowwise, tables, text
from bayes_nbgam.results.check import (
    FitCheck,
    basis_table,
    concurvity_table,
    dispersion_readings,
    smooth_readings,
)
from bayes_nbgam.results.estimates import Estimates
from bayes_nbgam.results.profile import Profile
from bayes_nbgam.results.robust import sandwich
from bayes_nbgam.results.smooth_tests import smooth_table

if TYPE_CHECKING:
    from bayes_nbgam.results.posterior import Posterior


class Fit(Estimates):
    """Estimates and their normal approximation, from `Model.fit`.

    Examples
    --------
    >>> import bayes_nbgam as bn
    >>> ships = bn.load_dataset("titanic")
    >>> fit = bn.Model("survived ~ age + sex + class + offset(log(cases))", ships).fit()
    >>> round(fit.alpha, 6), round(fit.alpha_se, 6)
    (0.104034, 0.068391)
    """

    @property
    def fitted(self) -> Any:
        """The expected response, on the input's index or in its table's shape."""
        values = rowwise.gathered(self._spec, partial(rowwise.fitted, *self._point))
        return self._spec.rows.layout.align(values, "fitted")

    @cached_property
    def _leverage(self) -> Vector:
        return rowwise.leverages(self._spec, self._estimate, self._free)

    @property
    def leverage(self) -> Any:
        """The diagonal of the hat matrix."""
        return self._spec.rows.layout.align(self._leverage, "leverage")

    @property
    def cooks_distance(self) -> Any:
        """Cook's distance: how far leaving out each row would move the fit."""
        return (
            self.residuals("pearson", True) ** 2
            * self.leverage
            / (1 - self.leverage)
            / self.edf_total
        ).rename("cooks_distance")

    def residuals(
        self, kind: str = "deviance", standardized: bool = False, *, seed: int | None = 0
    ) -> Any:
        """Give residuals, on the input's index or in its table's shape.

        Parameters
        ----------
        kind
            "deviance", "pearson", "response", "working" or "quantile" (randomised).
        standardized
            Divide deviance or Pearson residuals by ``sqrt(scale * (1 - leverage))``.
        seed
            For the randomisation of quantile residuals.
        """
        check.one_of("kind", kind, rowwise.RESIDUALS)
        if standardized and kind not in ("deviance", "pearson"):
            raise ModelError(f"Only deviance and Pearson residuals are standardized, not {kind}.")
        if kind == "quantile":
            values = rowwise.quantile_residuals(self._spec, *self._point, check.generator(seed))
        else:
            values = rowwise.gathered(self._spec, partial(rowwise.residuals, kind, *self._point))
        if standardized:
            room = 1 - self._leverage
            values = values / np.sqrt(self.scale * np.where(room > 1e-8, room, np.nan))
        return self._spec.rows.layout.align(values, "residual")

    def smooth_table(self) -> pd.DataFrame:
        """Test each smooth against zero: `edf`, `ref_df`, `statistic` and `p_value`."""
        return smooth_table(self._spec, self._inference, self._estimate.beta, self._free)

    def sandwich(self, cluster: Any = None) -> pd.DataFrame:
        """Give the covariance of `coef` that holds even if the variance is wrongly specified.

        `cluster` is a column's name or an array. Scores are summed within clusters, and the result
        is multiplied by G / (G - 1) for G clusters.
        """
        design, index = self._spec.design, self.coef.index
        rows = design.transform[design.positions("linear")]
        matrix = sandwich(self._spec, self._belief(), self._inference.penalty, rows, cluster)
        return pd.DataFrame(np.where(self.cov.isna(), np.nan, matrix), index, index)

    def _dispersion_rows(self, level: float, profile: Profile | None) -> pd.DataFrame:
        if not self._has_theta:
            return pd.DataFrame(
                {"estimate": {"scale": self.scale} if self.family.is_scaled else {}}
            )
        logs = pd.Series({"theta": np.log(self.theta), "alpha": np.log(self.alpha)})
        table = tables.log_scale_table(logs, np.full(2, self._log_theta_se), level)
        table.loc["alpha", "se"] = self.alpha_se
        if profile and np.isfinite(self._log_theta_se):
            ends = profile.log_theta(self._log_theta_se, special.ndtri((1 + level) / 2))
            table[["lower", "upper"]] = np.exp([ends, -ends[::-1]])
        return table

    def coef_table(
        self,
        exponentiate: bool = False,
        *,
        level: float = 0.95,
        interval: str = "wald",
        robust: bool = False,
        cluster: Any = None,
        dispersion: bool = False,
    ) -> pd.DataFrame:
        """Tabulate the coefficients of interest.

        Parameters
        ----------
        exponentiate
            Give rate or odds ratios, with standard errors by the delta method.
        level
            The probability of the intervals.
        interval
            "wald" or "profile". A profile refits theta if `information` is "observed".
        robust, cluster
            Take the standard errors from `sandwich`, by row or by this cluster.
        dispersion
            Add rows for theta and alpha, with Wald intervals on the log scale, or for the scale.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `se`, `statistic` (z, or t with an estimated scale), `p_value`, `lower` and
            `upper`. ``attrs["interval"]`` states the kind of interval.
        """
        spec, level = self._spec, check.between("level", level, 0, 1)
        robust = robust or cluster is not None
        profiled = check.one_of("interval", interval, ("wald", "profile")) == "profile"
        if robust and (profiled or dispersion):
            raise UnsupportedError(
                "Sandwich standard errors go with Wald intervals of coefficients only."
            )
        se = np.sqrt(np.diag(self.sandwich(cluster))) if robust else self.se.to_numpy()
        df = self.df_resid if self.family.is_scaled else np.inf
        table = tables.wald_table(self.coef, np.where(self._known, se, np.nan), df, level)
        table = table.iloc[
            pd.Index(spec.design.positions("linear")).get_indexer(spec.of_interest)
        ].copy()
        profile = None
        if profiled:
            profile = Profile(spec, self._estimate, self._point[1], self.information == "observed")
            for i in np.flatnonzero(table["se"].notna()):
                row = spec.design.transform[spec.of_interest[[i]]].toarray()[0]
                table.iloc[i, -2:] = profile.coefficient(
                    row, self._belief().joint @ row, special.ndtri((1 + level) / 2)
                )
        table = tables.exponentiated(table) if exponentiate else table
        if dispersion:
            table = tables.with_dispersion(table, self._dispersion_rows(level, profile))
        kind = "profile-likelihood" if profiled else "sandwich Wald" if robust else "Wald"
        table.attrs["interval"] = f"{level * 100:g}% {kind} interval"
        return table

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """Give the standard deviation that each penalty stands for, with its interval.

        For a random effect it is that of the effects. For a curve it is the prior's root mean
        square of the wiggly part over the rows. Intervals are Wald's on the log scale, under REML
        or ML.
        """
        covariance, level = self._correction.hyper_covariance, check.between("level", level, 0, 1)
        table = tables.variance_components(self._spec, self._estimate.x, covariance, level)
        table.attrs["interval"] = f"{level * 100:g}% Wald interval on the log scale"
        return table

    def draw(self, draws: int = 4000, *, seed: int | None = None) -> "Posterior":
        """Draw quickly from a Laplace approximation to the posterior that `Model.sample` targets.

        The draws carry the uncertainty in theta and smoothness. The result's `pareto_k` says
        whether the approximation is enough, and there is a warning if it is not.
        """
        from bayes_nbgam.results.sampling import approximate

        return approximate(
            self._spec, self._estimate, check.whole("draws", draws, 50), check.generator(seed)
        )

    def check(self, *, seed: int | None = 0) -> FitCheck:
        """Check convergence, the size of each basis, concurvity and overdispersion.

        Print the result, or call its ``plot()`` for the residuals. `seed` is for the shuffles
        behind the p-values, and for the randomised residuals.
        """
        spec, rng = self._spec, check.generator(seed)
        residuals = rowwise.gathered(spec, partial(rowwise.residuals, "deviance", *self._point))
        basis = basis_table(spec, self.edf, residuals, rng)
        concurvity = concurvity_table(spec, self._estimate.beta)
        readings = ["The fit did not converge. Raise max_iter, or simplify the model."] * (
            not self.converged
        )
        readings += smooth_readings(basis, concurvity)
        rows = spec.design.response.observed(spec.rows.values)
        binary = self.family.has_trials and np.isin(rows.y, (0, 1)).all()
        if self.family.dispersion is None and not binary:
            df = rows.weights.sum() - self.edf_total
            readings += dispersion_readings(self.family.name, self.pearson, df)
        draw = partial(self.plot, "residuals", seed=seed)
        return FitCheck(text.convergence(self), basis, concurvity, tuple(readings), _draw=draw)

    def summary(self, level: float = 0.95) -> text.Text:
        """Give the coefficients, the tests of smooths, the dispersion and the goodness of fit."""
        return text.fit_summary(self, self._spec, level)

    def __repr__(self) -> str:
        return text.fit_line(self)

    def _repr_html_(self) -> str:
        return text.html_table(repr(self), self.coef_table(), self.smooth_table())
