"""The result of `Model.fit`."""

import numpy as np
import pandas as pd

from bayes_nbgam import require
from bayes_nbgam.arrays import PerRow
from bayes_nbgam.checks import residuals
from bayes_nbgam.design.hyperparameters import SMOOTHING
from bayes_nbgam.frame.layout import Aligned
from bayes_nbgam.inference.dropping import dropped_in_turn
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.inference.smooth_tests import smooth_table
from bayes_nbgam.laplace.record import Convergence
from bayes_nbgam.reports import summaries, text
from bayes_nbgam.reports.checks import FitCheck, check_fit
from bayes_nbgam.results.posterior import Posterior
from bayes_nbgam.results.result import Result


class Fit(Result[LaplaceFit]):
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
    def coef(self) -> pd.Series:
        """The coefficients outside smooths. An aliased one is NaN."""
        return self._fitted.coefficients()

    @property
    def smooth_coef(self) -> pd.Series:
        """The coefficients of the smooths and random effects."""
        return self._fitted.coefficients("smooth")

    @property
    def eliminated(self) -> pd.Series:
        """The coefficients of the eliminated factor."""
        return self._fitted.coefficients("eliminated")

    @property
    def se(self) -> pd.Series:
        """The standard errors of `coef`; NaN if aliased, constrained or not identified."""
        return self._fitted.se.copy()

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `coef`. With nonlinear terms, it holds for estimable functions."""
        return self._fitted.covariance()

    @property
    def rank(self) -> int:
        """The number of coefficients that are estimated."""
        return int((self._fitted.free & ~self._fitted.spec.penalties.pins).sum())

    @property
    def theta(self) -> float:
        """Theta in the variance ``mu + mu**2 / theta``; NaN if there is no single one."""
        return self._fitted.theta

    @property
    def theta_se(self) -> float:
        """The standard error of `theta`: NaN without REML or ML, infinite at the Poisson limit."""
        return self._fitted.theta_se

    @property
    def alpha(self) -> float:
        """One over the `theta` of a negative binomial."""
        return self._fitted.alpha

    @property
    def alpha_se(self) -> float:
        """The standard error of `alpha`. At the Poisson limit, that under a Poisson model."""
        return self._fitted.alpha_se

    @property
    def phi(self) -> float:
        """Phi in the variance ``mu * (1 + phi)`` of `nb1`, or ``mu * phi`` of `genpois`.

        It is NaN if there is no single one. ``coef_table(dispersion=True)`` has its interval.
        """
        return self._fitted.dispersion("phi")

    @property
    def scale(self) -> float:
        """The estimated scale: one where the family has none, and NaN if it has a formula."""
        design = self._spec.design
        varies = design.family.is_scaled and design.models_dispersion
        return np.nan if varies else float(self._fitted.inference.scale)

    @property
    def power(self) -> float:
        """The p in Tweedie's variance ``scale * mu**p``, estimated or fixed; otherwise NaN.

        ``coef_table(dispersion=True)`` has its standard error and interval.
        """
        return float(self._fitted.shape_table(0.95)["estimate"].get("power", np.nan))

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each smooth."""
        return self._fitted.smooth_edf

    @property
    def edf_total(self) -> float:
        """The effective degrees of freedom of all coefficients."""
        return float(self._fitted.edf.sum())

    @property
    def sp(self) -> pd.Series:
        """The smoothing parameter of each penalty, on mgcv's scale."""
        penalties = self._spec.penalties
        return pd.Series(
            np.exp(penalties.log_sp(self._fitted.estimate.x[SMOOTHING])),
            penalties.labels,
            name="sp",
        )

    @property
    def method(self) -> str:
        """The criterion that was minimised."""
        return self._fitted.estimate.method

    @property
    def information(self) -> str:
        """Whether the standard errors come from the "observed" or "expected" information."""
        return self._fitted.inference.kind

    @property
    def score(self) -> float:
        """The minimised criterion."""
        return float(self._fitted.estimate.score)

    @property
    def loglik(self) -> float:
        """The log likelihood, given any smooths and random effects; NaN for a quasi family."""
        return float(self._fitted.inference.loglik)

    @property
    def marginal_loglik(self) -> float:
        """The log likelihood with the penalised coefficients integrated out, at its maximum.

        It is what glmmTMB and lme4 print for a fit by maximum likelihood. After any method but
        "Laplace" the first use refits by that one, so it does not depend on the method. With no
        penalty it is `loglik`.
        """
        return self._fitted.marginal_loglik()

    @property
    def marginal_aic(self) -> float:
        """AIC from `marginal_loglik`, counting unpenalised coefficients and hyperparameters."""
        return self._fitted.marginal_aic()

    @property
    def deviance(self) -> float:
        """The deviance."""
        return float(self._fitted.inference.deviance)

    @property
    def null_deviance(self) -> float:
        """The deviance with a constant and the offset in place of the mean's terms."""
        return self._fitted.correction.null_deviance

    @property
    def deviance_explained(self) -> float:
        """The share of `null_deviance` that the terms remove."""
        return self._fitted.deviance_explained

    @property
    def pearson(self) -> float:
        """Pearson's chi-square."""
        return float(self._fitted.inference.pearson)

    @property
    def df_resid(self) -> float:
        """The number of rows less `edf_total`."""
        return self._fitted.df_resid

    @property
    def aic(self) -> float:
        """AIC from `loglik`, counting the edf, the dispersion and the uncertainty of smoothness."""
        return self._fitted.aic

    @property
    def bic(self) -> float:
        """BIC, with the same count of parameters as `aic`."""
        return self._fitted.bic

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
        return self._fitted.estimate.converged

    @property
    def convergence(self) -> Convergence:
        """The record of the optimisation."""
        return self._fitted.estimate.convergence

    @property
    def fitted(self) -> Aligned:
        """The expected response, on the input's index or in its table's shape."""
        return self._spec.rows.layout.align(residuals.fitted_means(self._fitted), "fitted")

    @property
    def leverage(self) -> Aligned:
        """The diagonal of the hat matrix."""
        return self._spec.rows.layout.align(self._fitted.leverage, "leverage")

    @property
    def cooks_distance(self) -> Aligned:
        """Cook's distance: how far leaving out each row would move the fit."""
        return self._spec.rows.layout.align(
            residuals.cooks_distance(self._fitted), "cooks_distance"
        )

    def residuals(
        self, kind: str = "deviance", standardized: bool = False, *, seed: int | None = 0
    ) -> Aligned:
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
        if standardized:
            values = residuals.standardized_residuals(self._fitted, kind)
        else:
            values = residuals.residuals(self._fitted, kind, seed)
        return self._spec.rows.layout.align(values, "residual")

    def smooth_table(self) -> pd.DataFrame:
        """Test each smooth against zero: `edf`, `ref_df`, `statistic` and `p_value`."""
        return smooth_table(self._fitted)

    def drop1(self) -> pd.DataFrame:
        """Fit the model again without each term in turn, and test it as `bn.anova` would.

        As in R, a term that is part of an interaction stays. Every fit has the same rows, and its
        own theta and smoothness. With random effects, the likelihoods are marginal.

        Returns
        -------
        pandas.DataFrame
            A row for "<none>" and for each term: the `deviance` and `aic` without it, and the
            `df`, `statistic`, `p_value` and name of the `test`.

        Examples
        --------
        >>> import bayes_nbgam as bn
        >>> list(bn.Model("Days ~ Eth * Sex + Age", bn.load_dataset("quine")).fit().drop1().index)
        ['<none>', 'Age', 'Eth:Sex']
        """
        return dropped_in_turn(self._fitted)

    def sandwich(self, cluster: PerRow | None = None) -> pd.DataFrame:
        """Give the covariance of `coef` that holds even if the variance is wrongly specified.

        `cluster` is a column's name or an array. Scores are summed within clusters, and the result
        is multiplied by G / (G - 1) for G clusters.
        """
        return self._fitted.covariance(True, cluster)

    def coef_table(
        self,
        exponentiate: bool = False,
        *,
        level: float = 0.95,
        interval: str = "wald",
        robust: bool = False,
        cluster: PerRow | None = None,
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
            Add rows for theta and alpha, phi or the scale. Their Wald intervals are on the log
            scale, and give way to the criterion's profile near the Poisson limit.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `se`, `statistic` (z, or t with an estimated scale), `p_value`, `lower` and
            `upper`. ``attrs["interval"]`` states the kind of interval.
        """
        return self._fitted.coef_table(
            exponentiate,
            level=level,
            interval=interval,
            robust=robust,
            cluster=cluster,
            dispersion=dispersion,
        )

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """Give the standard deviation that each penalty stands for, with its interval.

        For a random effect it is that of the effects. For a curve it is the prior's root mean
        square of the wiggly part over the rows. Intervals need REML, ML or Laplace, and are Wald's
        on the log scale. Where the standard error would exceed the estimate, or the data allow a
        random effect to be absent, `se` is NaN and the interval is from the criterion's profile.

        Rows such as ``(x | g): cor[Intercept, x]`` follow, for correlations, ranges and shares.
        Their intervals are Wald's for Fisher's z or a logit, and profiles where that is too flat.
        """
        return self._fitted.variance_components(level)

    def draw(self, draws: int = 4000, *, seed: int | None = None) -> Posterior:
        """Draw quickly from a Laplace approximation to the posterior that `Model.sample` targets.

        The draws carry the uncertainty in theta and smoothness. The result's `pareto_k` says
        whether the approximation is enough, and there is a warning if it is not.
        """
        from bayes_nbgam.inference.laplace_draws import approximate

        draws, rng = require.whole("draws", draws, 50), require.generator(seed)
        return Posterior(approximate(self._spec, self._fitted.estimate, draws, rng), self.model)

    def check(
        self, *, time: PerRow | None = None, group: PerRow | None = None, seed: int | None = 0
    ) -> FitCheck:
        """Check convergence, the size of each basis, concurvity and overdispersion.

        Print the result, or call its ``plot()`` for the residuals. `seed` is for the shuffles
        behind the p-values, and for the randomised residuals.

        Given `time`, it also looks for autocorrelation in the residuals, within each `group` if
        there is one. Each is a column of the data, or a value for each row.
        """
        return check_fit(self._fitted, time, group, seed)

    def summary(self, level: float = 0.95) -> text.Text:
        """Give the coefficients, the tests of smooths, the dispersion and the goodness of fit."""
        return summaries.fit_summary(self._fitted, level)

    def __repr__(self) -> str:
        return summaries.fit_line(self._fitted)

    def _repr_html_(self) -> str:
        return text.html_table(repr(self), self.coef_table(), self.smooth_table())
