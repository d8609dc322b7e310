"""The result of the Laplace engine."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_nbgam import options as check
from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.errors import ModelError, UnsupportedError
from bayes_nbgam.laplace.record import Convergence, Estimate
from bayes_nbgam.results import rowwise, tables, text
from bayes_nbgam.results.base import Result
from bayes_nbgam.results.beliefs import Normal, Summary
from bayes_nbgam.results.contrasts import Contrast
from bayes_nbgam.results.diagnosis import is_poisson_limit
from bayes_nbgam.results.identification import Identification
from bayes_nbgam.results.inference import (
    Correction,
    Inference,
    coefficient_edf,
    correct,
    reference_df,
)
from bayes_nbgam.results.profile import Profile
from bayes_nbgam.results.robust import sandwich
from bayes_nbgam.results.smooth_tests import smooth_table
from bayes_nbgam.specification import Specification

if TYPE_CHECKING:
    from bayes_nbgam.results.posterior import Posterior


class Fit(Result):
    """Estimates and their normal approximation, from `Model.fit`.

    Examples
    --------
    >>> import bayes_nbgam as bn
    >>> ships = bn.load_dataset("titanic")
    >>> fit = bn.Model("survived ~ age + sex + class + offset(log(cases))", ships).fit()
    >>> round(fit.alpha, 6), round(fit.alpha_se, 6)
    (0.104034, 0.068391)
    """

    _estimate: Estimate
    _inference: Inference

    def __init__(
        self,
        spec: Specification,
        estimate: Estimate,
        inference: Inference,
        correction: Correction | None = None,
    ) -> None:
        vars(self).update(_spec=spec, _estimate=estimate, _inference=inference)
        if correction is not None:
            vars(self)["_correction"] = correction

    @cached_property
    def _correction(self) -> Correction:
        return correct(self._spec, self._estimate, self._inference)

    @property
    def _free(self) -> Vector:
        return self._spec.free & ~self._estimate.pinned

    @property
    def _point(self) -> tuple[Vector, float]:
        return self._estimate.beta, self._inference.dispersion

    @property
    def _identification(self) -> Identification:
        inference = self._inference
        return Identification(
            inference.null, inference.norms, self._estimate.pinned, self._spec.aliased
        )

    @property
    def _has_theta(self) -> bool:
        return self.family.dispersion == "theta" and self._spec.design.shares_dispersion

    @property
    def _log_theta_se(self) -> float:
        if not (self._has_theta and self._estimate.varied[-1]):
            return np.nan
        return float(np.sqrt(self._correction.hyper_covariance[-1, -1]))

    def _belief(self, unconditional: bool = False) -> Normal:
        beta, t = self._point
        covariance, slope = self._inference.covariance, self._estimate.slopes[:, -1]
        if unconditional and self._estimate.varied[:-1].any():
            if self.method not in ("REML", "ML"):
                raise UnsupportedError("unconditional=True needs a fit by method='REML' or 'ML'.")
            return Normal(beta, t, covariance.widened(self._correction.widening), 0 * slope, 0.0)
        joint = self.information == "observed" and not is_poisson_limit(self._inference)
        return Normal(
            beta, t, covariance, slope, float(np.nan_to_num(self._log_theta_se)) if joint else 0.0
        )

    def _contrasted(self, contrast: Contrast, rows: Matrix, level: float) -> tuple[Summary, Matrix]:
        coefficients, belief = rows @ self._estimate.beta, self._belief()
        slopes = contrast.jacobian(coefficients) @ rows
        summary, shift = belief.linear(slopes, level), contrast.values(coefficients)
        shift = shift - summary["estimate"]
        summary |= {key: summary[key] + shift for key in ("estimate", "lower", "upper")}
        return summary, belief.joint.between(slopes)

    def _series(self, role: str) -> pd.Series:
        design, at = self._spec.design, self._spec.design.positions(role)
        values = np.where(self._spec.aliased, np.nan, design.transform @ self._estimate.beta)
        return pd.Series(values[at], pd.Index(design.names[at], dtype=str), name="estimate")

    @property
    def coef(self) -> pd.Series:
        """The coefficients outside smooths. An aliased one is NaN."""
        return self._series("linear")

    @property
    def smooth_coef(self) -> pd.Series:
        """The coefficients of the smooths and random effects."""
        return self._series("smooth")

    @property
    def eliminated(self) -> pd.Series:
        """The coefficients of the eliminated factor."""
        return self._series("eliminated")

    @cached_property
    def _known(self) -> Vector:
        """Which of `coef` are estimated and identified."""
        design, known = self._spec.design, self._identification
        at = design.positions("linear")
        return self._free[at] & ~known.moved(design.transform[at], known.gauge)

    @property
    def se(self) -> pd.Series:
        """The standard errors of `coef`; NaN if aliased, constrained or not identified."""
        design = self._spec.design
        variances = self._belief().joint.variances(design.transform[design.positions("linear")])
        return pd.Series(
            np.where(self._known, np.sqrt(variances), np.nan), self.coef.index, name="se"
        )

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `coef`. With nonlinear terms, it holds for estimable functions."""
        design, index = self._spec.design, self.coef.index
        at = design.positions("linear")
        matrix = self._belief().joint.between(design.transform[at])
        aliased = self._spec.aliased[at]
        return pd.DataFrame(np.where(aliased[:, None] | aliased, np.nan, matrix), index, index)

    @property
    def rank(self) -> int:
        """The number of coefficients that are estimated."""
        return int(self._free.sum())

    @property
    def theta(self) -> float:
        """Theta in the variance ``mu + mu**2 / theta``; NaN if there is no single one."""
        return float(np.exp(self._estimate.x[-1])) if self._has_theta else np.nan

    @property
    def theta_se(self) -> float:
        """The standard error of `theta`; NaN unless REML or ML estimated it."""
        return self.theta * self._log_theta_se

    @property
    def alpha(self) -> float:
        """One over `theta`."""
        return 1 / self.theta

    @property
    def alpha_se(self) -> float:
        """The standard error of `alpha`. At the Poisson limit, that under a Poisson model."""
        if np.isfinite(self._log_theta_se) and is_poisson_limit(self._inference):
            return float(np.sqrt(2 / self._inference.squared_means))
        return self.alpha * self._log_theta_se

    @property
    def scale(self) -> float:
        """The estimated scale, or one where the family has none."""
        return float(self._inference.scale)

    @cached_property
    def _edf(self) -> Vector:
        return np.where(
            self._inference.penalty > 0, coefficient_edf(self._inference, self._free), self._free
        )

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each smooth."""
        edf = {
            block.label: self._edf[block.positions].sum() for block, _ in self._spec.design.smooths
        }
        return pd.Series(edf, dtype=float, name="edf")

    @property
    def edf_total(self) -> float:
        """The effective degrees of freedom of all coefficients."""
        return float(self._edf.sum())

    @property
    def sp(self) -> pd.Series:
        """The smoothing parameter of each penalty, on mgcv's scale."""
        penalties = self._spec.penalties
        return pd.Series(
            np.exp(penalties.log_sp(self._estimate.x[:-1])), penalties.labels, name="sp"
        )

    @property
    def method(self) -> str:
        """The criterion that was minimised."""
        return self._estimate.method

    @property
    def information(self) -> str:
        """Whether the standard errors come from the "observed" or "expected" information."""
        return self._inference.kind

    @property
    def score(self) -> float:
        """The minimised criterion."""
        return float(self._estimate.score)

    @property
    def loglik(self) -> float:
        """The log likelihood; NaN for a quasi family."""
        return float(self._inference.loglik)

    @property
    def deviance(self) -> float:
        """The deviance."""
        return float(self._inference.deviance)

    @property
    def null_deviance(self) -> float:
        """The deviance with a constant and the offset in place of the mean's terms."""
        return self._correction.null_deviance

    @property
    def deviance_explained(self) -> float:
        """The share of `null_deviance` that the terms remove."""
        return 1 - self.deviance / self.null_deviance if self.null_deviance > 0 else np.nan

    @property
    def pearson(self) -> float:
        """Pearson's chi-square."""
        return float(self._inference.pearson)

    @property
    def df_resid(self) -> float:
        """The number of rows less `edf_total`."""
        return self.n_rows - self.edf_total

    @cached_property
    def _n_parameters(self) -> float:
        """The edf corrected for smoothing uncertainty, plus one for an estimated dispersion."""
        edf, inference = self.edf_total, self._inference
        if self._estimate.varied[:-1].any() and self.method in ("REML", "ML"):
            widening = self._correction.widening
            edf += float((widening * (inference.information @ widening)).sum())
            edf = min(edf, float(reference_df(inference, self._free).sum()))
        return edf + float(self._estimate.varied[-1])

    @property
    def aic(self) -> float:
        """AIC, counting the dispersion and the uncertainty of the smoothing parameters."""
        return 2 * (self._n_parameters - self.loglik)

    @property
    def bic(self) -> float:
        """BIC, with the same count of parameters as `aic`."""
        return float(np.log(self.n_rows) * self._n_parameters - 2 * self.loglik)

    @property
    def aic_hilbe(self) -> float:
        """Hilbe's ``-2 (L - p) / n``, for p coefficients."""
        return -2 * (self.loglik - self.edf_total) / self.n_rows

    @property
    def bic_hilbe(self) -> float:
        """Hilbe's ``D - (n - p) log n``."""
        return float(self.deviance - self.df_resid * np.log(self.n_rows))

    @property
    def converged(self) -> bool:
        """Whether every score is within the tolerance."""
        return self.convergence.reason == "converged"

    @property
    def convergence(self) -> Convergence:
        """The record of the optimisation."""
        return self._estimate.convergence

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
                {"estimate": {"scale": self.scale} if self.family.dispersion == "scale" else {}}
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
        spec, level, robust = (
            self._spec,
            check.between("level", level, 0, 1),
            robust or cluster is not None,
        )
        profiled = check.one_of("interval", interval, ("wald", "profile")) == "profile"
        if robust and (profiled or dispersion):
            raise UnsupportedError(
                "Sandwich standard errors go with Wald intervals of coefficients only."
            )
        se = np.sqrt(np.diag(self.sandwich(cluster))) if robust else self.se.to_numpy()
        df = self.df_resid if self.family.dispersion == "scale" else np.inf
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
        table = pd.concat([table, self._dispersion_rows(level, profile)]) if dispersion else table
        kind = "profile-likelihood" if profiled else "sandwich Wald" if robust else "Wald"
        table.attrs["interval"] = f"{level * 100:g}% {kind} interval"
        return table

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """Give the standard deviation that each penalty stands for, with its interval.

        For a random effect it is that of the effects. For a curve it is the prior's root mean square
        of the wiggly part over the rows. Intervals are Wald's on the log scale, under REML or ML.
        """
        covariance, level = self._correction.hyper_covariance, check.between("level", level, 0, 1)
        table = tables.variance_components(self._spec, self._estimate.x, covariance, level)
        table.attrs["interval"] = f"{level * 100:g}% Wald interval on the log scale"
        return table

    def draw(self, draws: int = 4000, *, seed: int | None = None) -> "Posterior":
        """Draw quickly from a Laplace approximation to the posterior that `Model.sample` targets.

        The draws carry the uncertainty in theta and smoothness. The result's `pareto_k` says whether
        the approximation is enough, and there is a warning if it is not.
        """
        from bayes_nbgam.results.sampling import approximate

        return approximate(
            self._spec, self._estimate, check.whole("draws", draws, 50), check.generator(seed)
        )

    def summary(self, level: float = 0.95) -> text.Text:
        """Give the coefficients, the tests of smooths, the dispersion and the goodness of fit."""
        return text.fit_summary(self, self._spec, level)

    def __repr__(self) -> str:
        return text.fit_line(self)

    def _repr_html_(self) -> str:
        return text.html_table(repr(self), self.coef_table(), self.smooth_table())
