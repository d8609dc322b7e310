"""Make posteriors, by NUTS or from the Laplace approximation, and draws from the prior."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.design.passes import serial_blas
from bayes_nbgam.errors import ConvergenceWarning, DataWarning, UnsupportedError, listing, warn
from bayes_nbgam.graph.defaults import Bayesian, bayesian
from bayes_nbgam.graph.simulation import draw_parameters
from bayes_nbgam.graph.target import Target, reference_fit
from bayes_nbgam.graph.variables import RESPONSE, Variables
from bayes_nbgam.laplace.gauge import null_vectors
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.laplace.record import Estimate
from bayes_nbgam.progress import is_watched
from bayes_nbgam.results import groups
from bayes_nbgam.results.beliefs import Draws
from bayes_nbgam.results.identification import Identification
from bayes_nbgam.results.posterior import Posterior, Provenance
from bayes_nbgam.results.text import Text, describe_priors
from bayes_nbgam.specification import Specification

GOOD_K = 0.7
# Importance ratios need the likelihood of every row under each draw. This bounds their product.
_SCORED_CELLS = 2_000_000_000
_STATS = {
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}
_KEPT_STATS = ("diverging", "energy", "energy_error", "n_steps", "step_size", *_STATS)


def _posterior(
    spec: Specification,
    model: Bayesian,
    reference: tuple[Problem, Estimate],
    draws: tuple[Matrix, Matrix],
    stats: Mapping[str, Matrix],
    pareto_k: float | None,
) -> Posterior:
    (problem, estimate), variables = reference, Variables(spec, model.pinned)
    mode = estimate.beta
    null, norms = null_vectors(problem, mode, spec.aliased | model.pinned)
    known = Identification(null, norms, model.pinned, spec.aliased)
    idata = groups.tree(variables, {"posterior": variables.named(*draws), "sample_stats": stats})
    return Posterior(spec, idata, Provenance(model.priors, model.fixed, mode, known, pareto_k))


def _warn_of_chains(posterior: Posterior) -> None:
    stats, table = posterior.idata["sample_stats"], posterior.diagnostics()
    chains, total = stats.sizes["chain"], stats["diverging"].size
    if divergent := int(stats["diverging"].sum()):
        warn(
            f"{divergent} of {total} transitions diverged, so the draws may miss part of the "
            "posterior. Raise target_accept to 0.95 or more, or use tighter priors.",
            ConvergenceWarning,
        )
    if len(high := table.index[table["r_hat"] > 1.01]):
        warn(
            f"R-hat is above 1.01 (up to {table['r_hat'].max():.3f}) for {listing(high, 5)}: the "
            "chains disagree. Raise draws and tune.",
            ConvergenceWarning,
        )
    if len(low := table.index[~(table["ess_bulk"] >= 100 * chains)]):
        warn(
            f"The bulk effective sample size is below 100 a chain (down to "
            f"{table['ess_bulk'].min():.0f} in all) for {listing(low, 5)}. Raise draws.",
            ConvergenceWarning,
        )


def sample(
    spec: Specification,
    draws: int,
    tune: int,
    chains: int,
    rng: np.random.Generator,
    target_accept: float | None,
    progress: bool | None,
) -> Posterior:
    """Sample by NUTS."""
    from bayes_nbgam.graph.nuts import run_nuts

    if not spec.in_memory:
        raise UnsupportedError(
            "sample() reads every row thousands of times, so it does not take a Dask frame. Use "
            "fit().draw(), which is close to exact with this much data."
        )
    model, shown = bayesian(spec), is_watched() if progress is None else progress
    if shown:
        print(Text(describe_priors(spec, model.priors)), file=sys.stderr)
    if target_accept is None:
        # Products and mixtures bend the posterior in ways that one Laplace fit cannot follow.
        plain = spec.design.has_expected_information and not spec.design.is_nonlinear
        target_accept = 0.85 if plain else 0.95
    reference = reference_fit(spec, model)
    trace = run_nuts(Target(*reference), draws, tune, chains, rng, target_accept, shown)
    stats = {_STATS.get(name, name): trace["sample_stats"][name].values for name in _KEPT_STATS}
    beta, x = np.split(trace["posterior"]["parameters"].values, [spec.design.width], axis=-1)
    posterior = _posterior(spec, model, reference, (beta, x), stats, None)
    _warn_of_chains(posterior)
    return posterior


def _pareto_k(log_ratios: Matrix) -> float:
    from arviz_stats.base import array_stats

    finite = log_ratios[np.isfinite(log_ratios)]
    # ArviZ takes log likelihoods, which are the negated log ratios of leaving one row out.
    return float(array_stats.psislw(-finite)[1]) if len(finite) >= 50 else np.nan


def approximate(
    spec: Specification, fitted: Estimate, draws: int, rng: np.random.Generator
) -> Posterior:
    """Draw standard normal coordinates, and judge them by their importance ratios."""
    model = bayesian(spec, fitted)
    reference = reference_fit(spec, model)
    target = Target(*reference)
    positions = rng.standard_normal((draws, target.size))
    scored = min(draws, max(200, _SCORED_CELLS // spec.n_rows))
    with serial_blas(spec.design.dense_width):
        beta, x, density = target.evaluate(positions, scored)
    ratios = np.full(draws, np.nan)
    ratios[:scored] = density + np.square(positions[:scored]).sum(axis=1) / 2
    ratios -= np.nanmax(ratios)
    k = _pareto_k(ratios)
    if not k <= GOOD_K:
        warn(
            f"The Pareto k of the importance ratios is {k:.2f}, not below {GOOD_K}: the Laplace "
            "approximation cannot be trusted in the tails. Use model.sample().",
            ConvergenceWarning,
        )
    return _posterior(
        spec, model, reference, (beta[None], x[None]), {"log_importance_ratio": ratios[None]}, k
    )


def prior_predictive(spec: Specification, draws: int, rng: np.random.Generator) -> Any:
    """Draw from the priors, and responses from those draws."""
    model = bayesian(spec)
    variables, (beta, x) = Variables(spec, model.pinned), draw_parameters(spec, model, draws, rng)
    responses = groups.responses(spec, Draws(beta, x[:, -1]), rng)
    if invalid := np.isnan(responses).any(axis=1).sum():
        warn(
            f"{invalid} of {draws} prior draws put some means outside their range under the "
            f"{spec.design.family.link} link. Those responses are NaN.",
            DataWarning,
        )
    drawn = {
        "prior": variables.named(beta[None], x[None]),
        "prior_predictive": {RESPONSE: responses[None]},
    }
    return groups.tree(variables, drawn)
