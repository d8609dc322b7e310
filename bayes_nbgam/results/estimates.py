"""The numbers of a fit: coefficients, dispersion, degrees of freedom and goodness."""

from functools import cached_property

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.laplace.record import Convergence, Estimate
from bayes_nbgam.results.beliefs import Normal, Summary
from bayes_nbgam.results.contrasts import Contrast
from bayes_nbgam.results.diagnosis import is_poisson_limit
from bayes_nbgam.results.explained import Explained
from bayes_nbgam.results.identification import Identification
from bayes_nbgam.results.inference import (
    Correction,
    Inference,
    coefficient_edf,
    correct,
    reference_df,
)
from bayes_nbgam.specification import Specification


class Estimates(Explained):
    """The part of a `Fit` that needs no training rows."""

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
        if not (self._has_theta and self._estimate.varied[DISPERSION]):
            return np.nan
        return float(np.sqrt(self._correction.hyper_covariance[DISPERSION, DISPERSION]))

    def _belief(self, unconditional: bool = False) -> Normal:
        beta, t = self._point
        covariance, slope = self._inference.covariance, self._estimate.slopes[:, DISPERSION]
        if unconditional and self._estimate.varied[SMOOTHING].any():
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
        return float(np.exp(self._estimate.x[DISPERSION])) if self._has_theta else np.nan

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
            np.exp(penalties.log_sp(self._estimate.x[SMOOTHING])), penalties.labels, name="sp"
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
        if self._estimate.varied[SMOOTHING].any() and self.method in ("REML", "ML"):
            widening = self._correction.widening
            edf += float((widening * (inference.information @ widening)).sum())
            edf = min(edf, float(reference_df(inference, self._free).sum()))
        return edf + float(self._estimate.varied[DISPERSION])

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
