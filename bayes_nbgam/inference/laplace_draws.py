"""Quick draws from the Laplace approximation to a posterior, judged by importance sampling."""

from dataclasses import replace

import numpy as np
from arviz_stats.base import array_stats

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.errors import ConvergenceWarning, ModelError, warn
from bayes_nbgam.graph.approximation import Approximation
from bayes_nbgam.graph.defaults import PriorModel, prior_model
from bayes_nbgam.graph.sparse_reference import FOR_DRAWS
from bayes_nbgam.graph.variables import NOTHING_FREE
from bayes_nbgam.inference.identification import Identification
from bayes_nbgam.inference.sampled_fit import GOOD_K, Provenance, SampledFit
from bayes_nbgam.laplace.null_space import null_vectors
from bayes_nbgam.laplace.record import Estimate
from bayes_nbgam.sampling.datatree import tree
from bayes_nbgam.specification import Specification

# Importance ratios need the likelihood of every row under each draw. This bounds their product.
_SCORED_CELLS = 2_000_000_000
# A draw that is impossible, as for a mean outside its range, is made again this many times at most.
_REDRAWS = 20


def provenance_of(model: PriorModel, laplace: Approximation) -> Provenance:
    """Record the priors and the identification that draws are made under."""
    aliased = laplace.variables.spec.aliased
    null, norms = null_vectors(laplace.problem, laplace.mode, aliased | model.pinned)
    known = Identification(null, norms, model.pinned, aliased)
    return Provenance(model.priors, model.fixed, laplace.mode, known, None, gauge=model.gauge)


def _pareto_k(log_ratios: Matrix) -> float:
    finite = log_ratios[np.isfinite(log_ratios)]
    if len(finite) < 50:
        return np.nan
    # ArviZ takes log likelihoods, which are the negated log ratios of leaving one row out.
    k = float(array_stats.psislw(-finite)[1])
    # The shape of a tail says nothing when no ratio is even twice the mean.
    return float(np.fmin(k, 0.0)) if np.exp(finite - finite.max()).mean() > 0.5 else k


def approximate(
    spec: Specification, fitted: Estimate, draws: int, rng: np.random.Generator
) -> SampledFit:
    """Draw standard normal coordinates, and judge them by their importance ratios."""
    model = prior_model(spec, fitted)
    laplace = Approximation(spec, model, FOR_DRAWS)
    if not laplace.size:
        raise ModelError(NOTHING_FREE)
    positions = rng.standard_normal((draws, laplace.size))
    scored = min(draws, max(200, _SCORED_CELLS // spec.n_rows))
    beta, x, density = laplace.evaluate(positions, scored)
    for _ in range(_REDRAWS):
        if not len(at := np.flatnonzero(np.isneginf(density))):
            break
        positions[at] = rng.standard_normal((len(at), laplace.size))
        beta[at], x[at], density[at] = laplace.evaluate(positions[at], len(at))
    ratios = np.full(draws, np.nan)
    ratios[:scored] = density + np.square(positions[:scored]).sum(axis=1) / 2
    ratios -= np.nanmax(ratios)
    k = np.inf if np.isneginf(density).any() else _pareto_k(ratios)
    if not k <= GOOD_K:
        warn(
            f"The Pareto k of the importance ratios is {k:.2f}, not below {GOOD_K}: the Laplace "
            "approximation cannot be trusted in the tails. Use model.sample().",
            ConvergenceWarning,
        )
    drawn = {
        "posterior": laplace.variables.named(beta[None], x[None]),
        "sample_stats": {"log_importance_ratio": ratios[None]},
    }
    provenance = replace(provenance_of(model, laplace), pareto_k=k)
    return SampledFit(spec, tree(laplace.variables, drawn), provenance)
