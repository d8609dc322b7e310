"""A mode and the normal approximation about it, with the numbers that follow from them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayes_nbgam import require
from bayes_nbgam.arrays import PerRow, Vector
from bayes_nbgam.design import Inverse, Passes, Role
from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING
from bayes_nbgam.errors import ModelError, ModelWarning, UnsupportedError, warn
from bayes_nbgam.frame import MemoryRows
from bayes_nbgam.inference import tables
from bayes_nbgam.inference.correction import Correction, correct
from bayes_nbgam.inference.covariance import Inference, infer, vanished
from bayes_nbgam.inference.distributions import NormalApproximation
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.inference.hyper_intervals import HyperIntervals
from bayes_nbgam.inference.identification import Identification
from bayes_nbgam.inference.leverage import leverages
from bayes_nbgam.inference.profile import MarginalProfile, Profile
from bayes_nbgam.inference.robust import sandwich
from bayes_nbgam.inference.shrinkage import Shrinkage
from bayes_nbgam.laplace.engine import solve
from bayes_nbgam.laplace.fixed_effects import obstacle_to_laplace
from bayes_nbgam.laplace.maximum import laplace_estimate, marginal_loglik, solve_laplace
from bayes_nbgam.laplace.record import LAPLACE, Estimate, Settings
from bayes_nbgam.laplace.starts import START
from bayes_nbgam.progress import FitProgress
from bayes_nbgam.smooths.dependence import Unstructured
from bayes_nbgam.specification import Specification


@dataclass(frozen=True, eq=False)
class LaplaceFit(FittedModel):
    """What `Fit` stands on. A file holds the `correction`, since it may not hold the rows."""

    estimate: Estimate
    inference: Inference
    saved_correction: Correction | None = None

    @cached_property
    def correction(self) -> Correction:
        """What takes further passes over the rows."""
        return self.saved_correction or correct(self.spec, self.estimate, self.inference)

    @property
    def free(self) -> Vector:
        """The coefficients that were estimated, less the shapes, which count as hyperparameters."""
        return self.spec.free & ~self.estimate.pinned & ~self.spec.design.shapes

    @property
    def point(self) -> tuple[Vector, float]:
        coefficients = self.spec.design.positivity.coefficients(self.estimate.beta)
        return coefficients, self.inference.dispersion

    @property
    def identification(self) -> Identification:
        null, norms = self.inference.null, self.inference.norms
        return Identification(null, norms, self.estimate.pinned, self.spec.aliased)

    @property
    def is_off_mode(self) -> bool:
        """Whether the fixed effects maximise the marginal likelihood, and not the joint density."""
        return self.estimate.method == LAPLACE and bool(self.spec.penalties.labels)

    @property
    def has_t_tests(self) -> bool:
        """Whether tests allow for an estimated scale, as those of maximum likelihood do not."""
        return self.spec.design.is_scaled and self.estimate.method != LAPLACE

    @cached_property
    def _marginal_distribution(self) -> NormalApproximation:
        """Add the uncertainty of all the hyperparameters, with theta's share kept apart."""
        covariance, slopes = self.correction.covariance, self.correction.slopes
        assert covariance is not None
        assert slopes is not None
        hyper, slope, t_sd = self.correction.hyper_covariance, 0 * slopes[:, DISPERSION], 0.0
        if self.log_dispersion_se > 0 and not self.inference.is_poisson_limit:
            t_sd, along = self.log_dispersion_se, hyper[DISPERSION] / self.log_dispersion_se
            hyper, slope = hyper - np.outer(along, along), slopes @ along / t_sd
        sizes = np.sqrt(np.maximum(self.correction.hyper_covariance.diagonal(), 1e-100))
        values, vectors = np.linalg.eigh(hyper / np.outer(sizes, sizes))
        spread = (slopes * sizes) @ (vectors * np.sqrt(np.maximum(values, 0.0)))
        return self._normal(covariance.widened(spread), slope, t_sd)

    def _normal(self, covariance: Inverse, slope: Vector, t_sd: float) -> NormalApproximation:
        point = self.estimate.beta, self.inference.dispersion
        return NormalApproximation(*point, covariance, slope, t_sd)

    def distribution(self, unconditional: bool = False) -> NormalApproximation:
        return self._of_parameters(unconditional).through(self.spec.design.positivity)

    def _of_parameters(self, unconditional: bool = False) -> NormalApproximation:
        if self.is_off_mode:
            return self._marginal_distribution
        covariance, slope = self.inference.covariance, self.estimate.slopes[:, DISPERSION]
        if self.spec.design.models_dispersion and self.estimate.shape_spread is not None:
            # The mean is orthogonal to a shape, but the coefficients of a scale are not.
            covariance = covariance.widened(self.estimate.shape_spread)
        if unconditional and self.estimate.varied[SMOOTHING].any():
            if not self.estimate.is_marginal:
                raise UnsupportedError(
                    "unconditional=True needs a fit by method='REML', 'ML' or 'Laplace'. So do "
                    "integrated random effects, which imply it."
                )
            widened = covariance.widened(self.correction.widening)
            return self._normal(widened, 0 * slope, 0.0)
        joint = self.inference.kind == "observed" and not self.inference.is_poisson_limit
        t_sd = float(np.nan_to_num(self.log_dispersion_se)) if joint else 0.0
        return self._normal(covariance, slope, t_sd)

    def coefficients(self, role: Role = "linear") -> pd.Series:
        """Give the user's coefficients of one kind, with NaN for those that are aliased."""
        design, at = self.spec.design, self.spec.design.positions(role)
        values = np.where(self.spec.aliased, np.nan, design.transform @ self.estimate.beta)
        return pd.Series(values[at], pd.Index(design.names[at], dtype=str), name="estimate")

    @cached_property
    def se(self) -> pd.Series:
        """The standard errors of the linear coefficients that are estimated and identified."""
        rows = self.spec.design.transform[at := self.spec.design.positions("linear")]
        known = self.free[at] & ~self.identification.unidentified(rows)
        se = np.where(known, np.sqrt(self.distribution().joint.variances(rows)), np.nan)
        return pd.Series(se, self.coefficients().index, name="se")

    def covariance(self, robust: bool = False, cluster: PerRow | None = None) -> pd.DataFrame:
        """Give the covariance of the linear coefficients, by the information or by a sandwich."""
        rows = self.spec.design.transform[at := self.spec.design.positions("linear")]
        if robust and self.is_off_mode:
            raise UnsupportedError(
                "A sandwich needs the rows' scores at the joint mode, which method='Laplace' "
                "leaves. Use method='ML' or 'REML'."
            )
        if robust:
            matrix = sandwich(
                self.spec, self._of_parameters(), self.shrinkage.penalty, rows, cluster
            )
        else:
            matrix = self.distribution().joint.between(rows)
        aliased, names = self.spec.aliased[at], self.coefficients().index
        return pd.DataFrame(np.where(aliased[:, None] | aliased, np.nan, matrix), names, names)

    @property
    def has_dispersion(self) -> bool:
        """Whether all rows share one dispersion that is no scale, such as theta."""
        return self.spec.design.shares_dispersion and not self.spec.design.is_scaled

    def dispersion(self, name: str) -> float:
        """Give that dispersion if it has this name, or else NaN."""
        is_held = self.has_dispersion and self.spec.design.family.dispersion == name
        return float(np.exp(self.estimate.x[DISPERSION])) if is_held else np.nan

    @property
    def theta(self) -> float:
        """The theta of all rows, or NaN."""
        return self.dispersion("theta")

    @property
    def log_dispersion_se(self) -> float:
        """The standard error of the log dispersion, from the marginal likelihood's curvature."""
        if not (self.has_dispersion and self.estimate.varied[DISPERSION]):
            return np.nan
        return float(np.sqrt(self.correction.hyper_covariance[DISPERSION, DISPERSION]))

    @property
    def alpha(self) -> float:
        """One over theta, where the family calls that alpha; otherwise NaN."""
        is_named = self.spec.design.family.dispersion_kind.reciprocal == "alpha"
        return 1 / self.theta if is_named else np.nan

    @property
    def alpha_se(self) -> float:
        """The standard error of 1 / theta; at the Poisson limit, sqrt(2 / sum(mu^2))."""
        return self._power_se(-1) if np.isfinite(self.alpha) else np.nan

    @property
    def multipliers(self) -> Vector:
        """Each penalty's smoothing parameter, over the scale that is reported."""
        log_scale = self.spec.design.is_scaled * self.inference.dispersion
        return np.exp(self.spec.penalties.log_sp(self.estimate.x[SMOOTHING]) - log_scale)

    @cached_property
    def vanished(self) -> Vector:
        """The log sizes of shape-constrained curves that are zero. They act as constraints."""
        return vanished(self.spec.design, self.estimate.ridge_penalty, self.inference.covariance)

    @cached_property
    def shrinkage(self) -> Shrinkage:
        """The prior precision, with what it does to the information."""
        design, penalties, inference = self.spec.design, self.spec.penalties, self.inference
        return Shrinkage(
            design,
            inference.information,
            penalties.precision(self.multipliers, self.free, self.estimate.x),
            self.estimate.ridge_penalty,
            inference.covariance,
            self.free,
            penalties.pins | self.vanished,
        )

    @cached_property
    def edf(self) -> Vector:
        """Each coefficient's effective degrees of freedom: exactly one, if it has no penalty."""
        penalised = (self.inference.penalty > 0) | self.shrinkage.pins
        return np.where(penalised, self.shrinkage.edf, self.free)

    @cached_property
    def leverage(self) -> Vector:
        """The diagonal of the hat matrix."""
        return leverages(self.spec, self.estimate, self.free)

    @property
    def smooth_edf(self) -> pd.Series:
        """The effective degrees of freedom of each smooth."""
        edf = {b.label: self.edf[b.positions].sum() for b, _ in self.spec.design.smooths}
        return pd.Series(edf, dtype=float, name="edf")

    @property
    def df_resid(self) -> float:
        """The number of rows less the total edf."""
        return self.spec.n_rows - float(self.edf.sum())

    @property
    def test_df(self) -> float:
        """The denominator's degrees of freedom in t and F tests, or infinity.

        A series or a spatial mixture is a part of the error, so its edf count with the residuals'.
        """
        errors = [
            self.edf[term.positions].sum()
            for term in self.spec.penalties.dependent
            if term.dependence.labels and not isinstance(term.dependence, Unstructured)
        ]
        return self.df_resid + float(sum(errors)) if self.has_t_tests else np.inf

    @cached_property
    def n_parameters(self) -> float:
        """The edf corrected for smoothing uncertainty, plus one for each dispersion or shape.

        The correction is that of Wood, Pya and Säfken (2016), and is at most tr(2F - FF).
        """
        edf, inference = float(self.edf.sum()), self.inference
        if self.estimate.varied[SMOOTHING].any() and self.estimate.is_marginal:
            widening = self.correction.widening
            edf += float((widening * (inference.information @ widening)).sum())
            edf = min(edf, float(self.shrinkage.reference_df.sum()))
        return edf + float(self.estimate.varied[DISPERSION] + self.spec.design.shapes.sum())

    @property
    def aic(self) -> float:
        """2 (p - L), for `n_parameters` p."""
        return float(2 * (self.n_parameters - self.inference.loglik))

    @property
    def bic(self) -> float:
        """p log n - 2 L."""
        return float(np.log(self.spec.n_rows) * self.n_parameters - 2 * self.inference.loglik)

    @cached_property
    def _marginal(self) -> tuple[float, str]:
        """The greatest log marginal likelihood, or NaN and the reason."""
        spec, saved = self.spec, self.saved_correction
        if not spec.design.family.has_likelihood:
            return np.nan, "a quasi family has no likelihood"
        if not spec.penalties.labels:
            return self.inference.loglik, ""
        if self.inference.is_exact:
            return np.nan, "the fit is exact, so it has no maximum"
        if saved and saved.marginal_loglik is not None:
            return saved.marginal_loglik, "it could not be had when the fit was saved"
        if spec.stored_rows is None:
            return np.nan, "the file holds neither it nor the rows; fit and save the model again"
        if obstacle := obstacle_to_laplace(problem := spec.problem()):
            return np.nan, f"it cannot be maximised with {obstacle}"
        found = self.estimate
        if found.converged:
            found = laplace_estimate(problem, spec.fixed, found)
        if not found.converged and self.estimate.method != LAPLACE:
            return np.nan, f"the search did not converge ({found.convergence.reason})"
        return marginal_loglik(problem, found), ""

    @property
    def why_no_marginal(self) -> str:
        """The reason why there is no marginal likelihood, if there is none."""
        return self._marginal[1] if np.isnan(self._marginal[0]) else ""

    def marginal_loglik(self) -> float:
        """Give the log likelihood that method="Laplace" reaches, refitting if need be."""
        if self.why_no_marginal and self.spec.design.family.has_likelihood:
            warn(f"There is no marginal likelihood: {self.why_no_marginal}.", ModelWarning)
        return float(self._marginal[0])

    @property
    def n_marginal_parameters(self) -> float:
        """The number of unpenalised coefficients and hyperparameters that were estimated."""
        fixed = self.free & ~self.spec.penalties.penalised
        return float(fixed.sum() + self.estimate.varied.sum() + self.spec.design.shapes.sum())

    def marginal_aic(self) -> float:
        """Give 2 (p - L), for that number and likelihood."""
        return 2 * (self.n_marginal_parameters - self.marginal_loglik())

    @property
    def deviance_explained(self) -> float:
        """One less the deviance over the null deviance."""
        null = self.correction.null_deviance
        return float(1 - self.inference.deviance / null) if null > 0 else np.nan

    @cached_property
    def _intervals(self) -> HyperIntervals:
        parts = self.spec, self.estimate, self.inference, self.correction
        return HyperIntervals(*parts, self.log_dispersion_se)

    @property
    def theta_se(self) -> float:
        """The standard error of theta, which is infinite at the Poisson limit."""
        return self._power_se(1) if np.isfinite(self.theta) else np.nan

    def _power_se(self, power: int) -> float:
        """Give the standard error of the dispersion, or for a power of -1 that of one over it."""
        if np.isfinite(self.log_dispersion_se) and self.inference.is_poisson_limit:
            if power != self.inference.poisson_side:
                return float(np.sqrt(2 / self.inference.squared_means))
            if self._intervals.profiles_dispersion:
                return np.inf
        return float(np.exp(power * self.estimate.x[DISPERSION]) * self.log_dispersion_se)

    def correction_to_save(self) -> Correction:
        """Add to the correction what needs the rows, if a file will lack them."""
        if self.spec.in_memory:
            return self.correction
        return replace(
            self.correction,
            traces=self._intervals.traces_to_save(),
            marginal_loglik=self._marginal[0],
        )

    def shape_table(self, level: float) -> pd.DataFrame:
        """Tabulate the shapes, with Wald intervals for those that are estimated inside limits."""
        design, rows = self.spec.design, {}
        at, spread = iter(np.flatnonzero(design.shapes)), self.estimate.shape_spread
        for shape in design.family.shapes:
            value, se = shape.start, np.nan
            if not shape.is_fixed and spread is not None:
                value = np.clip(self.estimate.beta[j := next(at)], shape.lower, shape.upper)
                se = float(np.linalg.norm(spread[j])) or np.nan
            reach = special.ndtri((1 + level) / 2) * se
            ends = np.clip([value - reach, value + reach], shape.lower, shape.upper)
            rows[shape.name] = (value, se, *ends)
        return pd.DataFrame.from_dict(rows, "index", float, ["estimate", "se", "lower", "upper"])

    def _dispersion_rows(self, level: float, profile: Profile | None) -> pd.DataFrame:
        if not self.has_dispersion:
            scale = {"scale": self.inference.scale} if self.spec.design.is_scaled else {}
            return pd.DataFrame({"estimate": scale})
        names, t = self.spec.design.family.dispersion_kind.names, self.estimate.x[DISPERSION]
        logs = pd.Series([t, -t][: len(names)], names)
        table = tables.log_scale_table(logs, np.full(len(names), self.log_dispersion_se), level)
        table["se"] = [self._power_se(power) for power in (1, -1)[: len(names)]]
        if profile and np.isfinite(self.log_dispersion_se):
            ends = profile.log_dispersion(self.log_dispersion_se, special.ndtri((1 + level) / 2))
        elif self._intervals.profiles_dispersion:
            ends = self._intervals.log_dispersion(level)
        else:
            return table
        table[["lower", "upper"]] = np.exp([ends, -ends[::-1]][: len(names)])
        return table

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
        spec, level, robust = self.spec, require.level(level), robust or cluster is not None
        profiled = require.one_of("interval", interval, ("wald", "profile")) == "profile"
        if robust and (profiled or dispersion):
            raise UnsupportedError(
                "Sandwich standard errors go with Wald intervals of coefficients only."
            )
        se, profile = self.se.to_numpy(), None
        if robust:
            se = np.where(np.isnan(se), np.nan, np.sqrt(np.diag(self.covariance(True, cluster))))
        df = self.test_df
        shown = pd.Index(spec.design.positions("linear")).get_indexer(pd.Index(spec.of_interest))
        table = tables.wald_table(self.coefficients(), se, df, level).take(shown)
        if profiled:
            kind_of_profile = MarginalProfile if self.estimate.method == LAPLACE else Profile
            profile = kind_of_profile(spec, self.estimate, self.inference)
            cutoff, joint = special.ndtri((1 + level) / 2), self._of_parameters().joint
            ends = table[["lower", "upper"]].to_numpy(copy=True)
            for i in np.flatnonzero(table["se"].notna()):
                row = spec.design.transform[spec.of_interest[[i]]].toarray()[0]
                ends[i] = profile.coefficient(row, joint @ row, cutoff)
            table[["lower", "upper"]] = ends
        table = tables.exponentiated(table) if exponentiate else table
        if dispersion:
            table = tables.with_dispersion(table, self._dispersion_rows(level, profile))
        if dispersion and spec.design.family.shapes:
            table = tables.with_dispersion(table, self.shape_table(level))
        kind = "profile-likelihood" if profiled else "sandwich Wald" if robust else "Wald"
        table.attrs["interval"] = f"{level * 100:g}% {kind} interval"
        return table

    def variance_components(self, level: float, shown: Vector | None = None) -> pd.DataFrame:
        """Tabulate the standard deviations of all penalties, or of those in the mask `shown`."""
        if not self.spec.penalties.labels:
            raise ModelError("The model has no smooth or random effect with a variance.")
        return self._intervals.table(require.level(level), shown)


def fit_laplace(
    spec: Specification,
    settings: Settings,
    information: str,
    start_link: Vector | None,
    progress: bool | None,
    trace: bool,
) -> LaplaceFit:
    """Find the mode, from a starting linear predictor if there is one, and take its covariance."""
    problem = spec.problem()
    if start_link is not None:
        values = {**spec.rows.values, START: start_link}
        rows = MemoryRows(spec.design.frame, values, spec.rows.layout)
        problem = replace(problem, passes=Passes(spec.design, rows))
    deviance = (lambda beta, t: problem.goodness(beta, t).deviance) if trace else None
    with FitProgress(progress, deviance) as watch:
        solver = solve_laplace if settings.method == LAPLACE else solve
        estimate = solver(problem, spec.fixed, replace(settings, watch=watch))
    record = replace(estimate.convergence, trace=tuple(watch.trace))
    estimate = replace(estimate, convergence=record)
    return LaplaceFit(spec, estimate, infer(spec, estimate, information))
