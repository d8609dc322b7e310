"""What is known of the prior variances of random effects, from a posterior or from a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import Design
from bayes_nbgam.design.hyperparameters import SMOOTHING
from bayes_nbgam.design.new_levels import NewEffects, NewGroups, NewTimes, is_serial, random_factors
from bayes_nbgam.inference.distributions import Draws
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.inference.sampled_fit import SampledFit
from bayes_nbgam.priors import densities_of
from bayes_nbgam.smooths.dependence import Unstructured

# Degrees of freedom are lost to rounding where a penalty is this many times the information.
_HEAVIEST = 1e4


@dataclass(frozen=True)
class Variances:
    """Values of the coefficients' prior variances, 1 / (multipliers @ diagonals), a row each.

    `estimate` has the multipliers of a point estimate. An infinite one leaves its variance out.
    `psi` has the parameters of each dependent term: a row for each value, or one for all.
    """

    multipliers: Matrix
    estimate: Vector
    diagonals: sparse.csc_array
    psi: Mapping[str, Matrix]

    def rows(self, at: Vector) -> "Variances":
        """Choose among the values."""
        psi = {label: x[at] for label, x in self.psi.items()}
        return replace(self, multipliers=self.multipliers[at], psi=psi)

    def leaves_out(self, columns: sparse.csr_array) -> bool:
        """Tell whether these columns reach a variance that nothing informs."""
        return bool(np.isinf(self.estimate @ self.diagonals[:, np.unique(columns.indices)]).any())

    def of(self, effects: NewEffects) -> Matrix:
        """Give the variance that new effects add to each row, under each value."""
        columns = effects.columns
        at = effects.positions if isinstance(effects, NewGroups) else np.unique(columns.indices)
        variances = 1 / (self.multipliers @ self.diagonals[:, at])
        if isinstance(effects, NewGroups):
            root = np.sqrt(variances)[:, :, None] * effects.dependence.root(self.psi[effects.term])
            return np.square(columns[:, at].toarray() @ root).sum(axis=2)
        total = variances @ columns[:, at].power(2).T
        if isinstance(effects, NewTimes):
            psi, gaps = self.psi[effects.term], effects.neighbours.gaps
            total[:, effects.is_new] *= effects.dependence.bridge(psi, gaps)[2]
        return total


def random_mask(design: Design) -> Vector:
    """Mark the coefficients of the terms that can meet a new level or time."""
    return design.mask(lambda block: random_factors(block.smooth) or is_serial(block.smooth))


def all_variances(fit: SampledFit) -> Variances:
    """Give the variances under each draw."""
    penalties, draws = fit.spec.penalties, fit.draws
    logs = penalties.fixed - fit.spec.design.is_scaled * draws.t[:, None]
    if len(at := fit.variables.estimated_penalties):
        sd = fit.posterior["smooth_sd"].values.reshape(len(logs), -1)
        logs[:, at] = np.log(penalties.spread[at]) - 2 * np.log(np.maximum(sd, 1e-100))
    x = np.zeros((len(logs), penalties.n_free))
    if penalties.dependence_labels:
        x[:, penalties.psi] = fit.posterior["dependence"].values.reshape(len(logs), -1)
    psi = {t.label: t.dependence.unconstrained(x[:, t.parameters]) for t in penalties.dependent}
    diagonals = sparse.csc_array(penalties.diagonals * random_mask(fit.spec.design))
    return Variances(np.exp(logs), np.exp(np.median(logs, axis=0)), diagonals, psi)


def drawn_variances(fit: SampledFit, n: int) -> tuple[Draws, Variances]:
    """Take n draws with their variances, repeating some if there are fewer."""
    variances, draws = all_variances(fit), fit.draws
    # Draws in the order of their variances pair evenly with quasi-random points.
    sizes = np.log(variances.multipliers) @ (variances.diagonals.sum(axis=1) > 0)
    chosen = np.argsort(sizes, kind="stable")[((np.arange(n) + 0.5) * len(sizes) / n).astype(int)]
    return Draws(draws.beta[chosen], draws.t[chosen]), variances.rows(chosen)


def fitted_variances(fit: LaplaceFit) -> Variances:
    """Give the estimated variances, as the only value."""
    penalties, x, multipliers = fit.spec.penalties, fit.estimate.x, fit.multipliers
    psi = {term.label: x[None, term.parameters] for term in penalties.dependent}
    return Variances(multipliers[None], multipliers, sparse.csc_array(penalties.diagonals), psi)


@dataclass(frozen=True)
class Pivots:
    """A fit's variances, as generalized pivotal quantities (Weerahandi 1993).

    In a balanced layout, a variance plus the sampling variance of one effect is estimated by a mean
    square, which is a multiple of chi-squared on `df`. Solving for the variance gives it a
    distribution, which unlike Wald's for its logarithm holds with few levels and at an estimate of
    zero. `noise` is the sampling variance over the estimate, for each row of `precisions`. `df`
    is infinite for a fixed variance, and zero for one that nothing informs, which is left out.
    """

    precisions: Matrix
    df: Vector
    noise: Vector
    psi: Mapping[str, Matrix]

    def at(self, probabilities: Matrix) -> Variances:
        """Give the quantiles, from a column of probabilities for each variance."""
        is_drawn = np.isfinite(self.df) & (self.df > 0)
        df, estimate = np.where(is_drawn, self.df, 1.0), np.where(self.df > 0, 1.0, np.inf)
        ratios = (1 + self.noise) * df / special.chdtri(df, probabilities) - self.noise
        # The mean of df + 1 levels is as uncertain as their variance makes it, but the covariance
        # of the coefficients has only the estimate's share of that.
        ratios += (ratios - 1) / (df + 1)
        multipliers = np.where(is_drawn, 1 / np.maximum(ratios, 1e-12), estimate)
        return Variances(multipliers, estimate, sparse.csc_array(self.precisions), self.psi)


def _prior_df(fit: LaplaceFit) -> Vector:
    """Give the degrees of freedom of the conjugate prior that is as curved as each named one."""
    spec = fit.spec
    _, prior = densities_of(spec.priors, spec.design, spec.penalties, False, 0.0)
    if prior is None:
        return np.zeros(spec.penalties.n_free)
    curvature = -prior.terms(fit.estimate.x, 2)[2] @ np.square(prior.rows)
    return 2 * np.maximum(curvature[SMOOTHING], 0.0)


def pivotal_variances(fit: LaplaceFit, is_random: Vector) -> Pivots:
    """Match each set of coefficients that share their smoothing parameters to a balanced layout.

    For their block F of (H + S)^-1 H, such a layout has tr(F) = df f and tr(FF) = df f^2, where f
    is the variance's share of the mean square. That is Satterthwaite's approximation.
    """
    penalties, inference, fitted = fit.spec.penalties, fit.inference, fitted_variances(fit)
    precision = fitted.estimate @ penalties.diagonals
    at = np.flatnonzero(is_random & penalties.penalised)
    scaled_by, most_df = (
        (penalties.links.T @ penalties.diagonals).T > 0,
        np.full(len(precision), np.inf),
    )
    for term in penalties.dependent:
        if isinstance(term.dependence, Unstructured):
            # Correlated effects can nearly cancel, which only a common factor preserves.
            scaled_by[term.positions] = scaled_by[term.positions].any(axis=0)
            most_df[term.positions] = term.dependence.n_groups - 1
    sets, owners = np.unique(scaled_by[at], axis=0, return_inverse=True)
    members = np.zeros((len(sets), len(precision)), dtype=bool)
    members[owners, at] = True
    free = members & fit.free

    # Neither df nor the sampling variance needs the estimate, so one near zero is raised for them.
    information = np.abs(inference.information.diagonal())
    signal = (free * information / np.where(precision > 0, precision, 1.0)).max(axis=1)
    raised = np.maximum(1 / (_HEAVIEST * np.where(signal > 0, signal, 1.0)), 1.0)
    shrinkage = fit.shrinkage
    if (raised > 1).any():
        penalty = shrinkage.penalty.scaled(1 / np.maximum(raised @ members, 1))
        shrinkage = replace(shrinkage, penalty=penalty, covariance=shrinkage.inverse_under(penalty))

    first, second = np.reshape([shrinkage.traces(own) for own in members], (-1, 2)).T
    # Where other terms can mimic all the levels, only rounding and the ridge keep F from zero.
    is_informed = (first > np.clip(1e-7 * signal * raised, 1e-12, 0.01)) & (second > 0)
    share = np.minimum(np.where(is_informed, second, 1.0) / np.where(is_informed, first, 1.0), 1.0)
    df = np.minimum(is_informed * first / share, most_df[members.argmax(axis=1)])
    df += sets @ _prior_df(fit)
    df = np.where(sets.any(axis=1), np.maximum(df, df > 0), np.inf)
    return Pivots(members * precision, df, raised * (1 / share - 1), fitted.psi)
