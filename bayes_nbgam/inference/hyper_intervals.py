"""A fit's intervals for its hyperparameters: Wald's, or profiles near a boundary."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING
from bayes_nbgam.inference import tables
from bayes_nbgam.inference.boundary import HyperProfile, Trace, crossing
from bayes_nbgam.inference.correction import Correction
from bayes_nbgam.inference.covariance import Inference
from bayes_nbgam.inference.dependence import Reported, delta_se, estimated_rows, reported
from bayes_nbgam.laplace.record import Estimate
from bayes_nbgam.priors.density import log_sd_map
from bayes_nbgam.specification import Specification

# A file without rows holds profiles up to this many standard errors, for levels up to 0.9999.
_SAVED_CUTOFF = 4.0
# Past this standard error of a logit, Wald's interval for it has little to do with the profile's.
_WIDEST_LOGIT_SE = 1.5


@dataclass(frozen=True, eq=False)
class HyperIntervals:
    """Chooses the kind of each interval, and keeps the profiles that it has followed.

    `log_dispersion_se` is NaN unless one dispersion that is no scale was estimated.
    """

    spec: Specification
    estimate: Estimate
    inference: Inference
    correction: Correction
    log_dispersion_se: float

    @cached_property
    def _log_sd_se(self) -> Vector:
        rows = log_sd_map(self.spec.design, self.spec.penalties)[0]
        return np.sqrt(np.einsum("ij,jk,ik->i", rows, self.correction.hyper_covariance, rows))

    @cached_property
    def _profiled(self) -> Vector:
        """The hyperparameters so near a boundary that their Wald intervals give way to profiles."""
        if not self.estimate.is_marginal or self.correction.flat is None:
            return np.zeros_like(self.estimate.varied)
        near, penalties = self.correction.flat.copy(), self.spec.penalties
        near[: penalties.n_variances] |= self._log_sd_se[penalties.leaders] > 1
        near[penalties.psi] = False
        near[DISPERSION] |= self.log_dispersion_se > 1 or self.inference.overdispersion_z < 2
        near[DISPERSION] &= np.isfinite(self.log_dispersion_se) and self.inference.poisson_side != 0
        return self.estimate.varied & near

    def _profile_key(self, item: Reported) -> int | None:
        """Give the index of a parameter of dependence among the profiles, if it needs one.

        Those of plain correlations that are no parameters follow the hyperparameters'.
        """
        correction, x = self.correction, self.estimate.x
        if not self.estimate.is_marginal or correction.flat is None:
            return None
        is_flat = correction.flat[item.parameter if item.is_own else item.term.parameters].any()
        se = delta_se(item.unbounded, x, correction.hyper_covariance)
        if not is_flat and 0 < se < _WIDEST_LOGIT_SE:
            return None
        if item.is_own:
            return item.parameter
        # A prior on partial correlations would mean another in another order.
        return None if self.spec.problem().hyper_prior else len(x) + item.parameter

    @cached_property
    def _rises_at_zero(self) -> Vector:
        """The criterion's rise without each faint random effect, and infinity for other penalties.

        With an se of the log sd under a quarter, the variance is over two of its own from zero.
        """
        spec, rises = self.spec, np.full(self.spec.penalties.n_free, np.inf)
        is_known = self.estimate.is_marginal and self.correction.flat is not None
        if is_known and spec.in_memory and self.estimate.converged:
            at = spec.design.mask(lambda block: block.smooth and block.smooth.random)
            leaders = spec.penalties.leaders
            is_random = spec.penalties.diagonals[leaders][:, at].any(axis=1)
            faint = is_random & (self._log_sd_se[leaders] > 0.25) & ~self._profiled[: len(leaders)]
            for j in np.flatnonzero(faint).tolist():
                rises[j] = HyperProfile(spec, self.estimate, self.inference).rise_at_zero(j)
        return rises

    @cached_property
    def _traced(self) -> dict[tuple[int, float], tuple[Trace, Trace]]:
        return {}

    def _traces(self, j: int, cutoff: float) -> tuple[Trace, Trace] | None:
        """Give a hyperparameter's profile as far as a cutoff, if it can be had."""
        if self.spec.stored_rows is None or not self.estimate.converged:
            return self.correction.traces.get(j)
        if (j, cutoff) not in self._traced:
            is_plain, at = divmod(j, len(self.estimate.x))
            pair = at if is_plain else None
            profile = HyperProfile(self.spec, self.estimate, self.inference, pair)
            self._traced[j, cutoff] = profile.traces(at, cutoff)
        return self._traced[j, cutoff]

    def _profile_ends(self, j: int, level: float) -> Vector:
        """Give the interval for -u / 2, where u is a log precision, a logit or log theta."""
        cutoff = float(special.ndtri((1 + level) / 2))
        traces = self._traces(j, cutoff)
        return np.array([crossing(side, cutoff) for side in traces] if traces else [np.nan] * 2)

    @property
    def profiles_dispersion(self) -> bool:
        """Whether the dispersion is too near the Poisson limit for Wald's interval."""
        return bool(self._profiled[DISPERSION])

    def log_dispersion(self, level: float) -> Vector:
        """Give the profile's interval for the log dispersion."""
        ends = 2 * self._profile_ends(self.spec.penalties.n_free, level)
        return -ends[::-1] if self.inference.poisson_side > 0 else ends

    def traces_to_save(self) -> dict[int, tuple[Trace, Trace]]:
        """Follow every profile that an interval could need."""
        near = np.flatnonzero(self._profiled).tolist()
        keys = [*near, *map(self._profile_key, reported(self.spec.penalties))]
        found = {j: self._traces(j, _SAVED_CUTOFF) for j in keys if j is not None}
        return {j: x for j, x in found.items() if x}

    def table(self, level: float, shown: Vector | None) -> pd.DataFrame:
        """Tabulate the standard deviations of all penalties, or of those in the mask `shown`.

        The parameters of the same terms' dependence follow.
        """
        penalties, se = self.spec.penalties, self._log_sd_se
        shown = np.ones(len(se), bool) if shown is None else shown
        rows, shift = log_sd_map(self.spec.design, penalties)
        logs = pd.Series(rows @ self.estimate.x + shift, penalties.labels)
        table = tables.log_scale_table(logs, np.where(se > 0, se, np.nan), level)
        allows_zero = self._rises_at_zero < special.ndtri((1 + level) / 2) ** 2 / 2
        near = self._profiled[SMOOTHING] | allows_zero
        profiled, parameters = np.nonzero(shown[:, None] * penalties.links * near)
        for i, j in zip(profiled, parameters, strict=True):
            table.iloc[i, 1:] = [np.nan, *np.exp(self._profile_ends(j, level) + shift[i])]
        table = table[shown]
        owners = np.array(penalties.smooths)[shown]
        items = [item for item in reported(penalties) if item.term.label in owners]
        keys = {item.label: self._profile_key(item) for item in items}

        def profile(item: Reported) -> Vector | None:
            # Where a variance may be zero, every value fits as well as that, and needs no profile.
            if (table["lower"].reindex(item.variances) == 0).any():
                return np.array([-np.inf, np.inf])
            key = keys[item.label]
            return None if key is None else -2 * self._profile_ends(key, level)[::-1]

        if items:
            x, covariance = self.estimate.x, self.correction.hyper_covariance
            table = pd.concat([table, estimated_rows(items, x, covariance, level, profile)])
        has_profiles = len(profiled) or any(key is not None for key in keys.values())
        others = ", or profile interval where there is no se" * bool(has_profiles)
        scale = "log or logit" if items else "log"
        table.attrs["interval"] = f"{level * 100:g}% Wald interval on the {scale} scale{others}"
        return table
