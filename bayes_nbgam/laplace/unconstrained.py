"""A start for shape-constrained smooths, from the fit of the same splines with no constraint."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING
from bayes_nbgam.laplace import sums
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.laplace.record import Estimate
from bayes_nbgam.laplace.starts import Start, inside_priors, invalid_start, starting_rho

# No increment starts below this share of its smooth's mean size.
_LEAST_SHARE = 0.1
_SHRINKAGES = 0.3 ** np.arange(12)
# In log likelihood for each row. Shrinking for less would only take the curve towards its edge.
_WORTHWHILE = 0.05
# The greatest sd of the log increments at the start. A faint curve would have next to no penalty.
_WIDEST_LOGS = 1.0


def unconstrained(problem: Problem) -> Problem:
    """Let the increments take either sign. The priors are dropped, as some are on their logs."""
    passes = problem.passes.under(problem.design.unconstrained())
    return replace(problem, passes=passes, coef_prior=None, hyper_prior=None)


def constrained_start(problem: Problem, free: Estimate) -> Start:
    """Raise the increments above zero, and then shrink them until the means are plausible.

    Wild means would make the ridge, which follows the information here, strong enough to show.
    """
    design, t = problem.design, free.x[DISPERSION]
    positivity, beta = design.positivity, free.beta.copy()
    increments = positivity.to_logs @ beta[positivity.at]
    for block, _ in design.smooths:
        if (own := np.isin(positivity.at, block.positions)).any():
            least = _LEAST_SHARE * np.abs(increments[own]).mean()
            increments[own] = np.maximum(increments[own], max(least, 1e-100))
    best = -np.inf
    for shrinkage in _SHRINKAGES:
        trial = free.beta.copy()
        trial[positivity.at] = positivity.from_logs @ np.log(increments * shrinkage)
        loglik = problem.passes.total(partial(sums.log_likelihood, trial, t))
        if np.isfinite(best) and not loglik > best + _WORTHWHILE * problem.n_rows:
            break
        if np.isfinite(loglik):
            beta, best = trial, loglik
    if not np.isfinite(best):
        raise invalid_start(problem)
    data = problem.passes.total(partial(sums.quadratic, beta, t, "expected"))
    x, information, penalties = free.x.copy(), data.information.diagonal(), problem.penalties
    on_logs = penalties.diagonals[:, positivity.at].any(axis=1) @ penalties.links > 0
    rho, variances = starting_rho(problem, information, t), slice(penalties.n_variances)
    lowest = np.log(penalties.spread[penalties.leaders] / _WIDEST_LOGS**2) + problem.is_scaled * t
    rho[variances] = np.maximum(rho[variances], lowest)
    x[SMOOTHING] = np.where(on_logs, rho, x[SMOOTHING])
    beta = inside_priors(problem, beta, information)
    return Start(beta, x, free.pinned, free.convergence.start_deviances)
