"""Make posteriors, by NUTS or from the Laplace approximation, and draws from the prior."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.errors import (
    ConvergenceWarning,
    DataWarning,
    ModelError,
    UnsupportedError,
    listing,
    warn,
)
from bayes_nbgam.graph.approximation import Approximation
from bayes_nbgam.graph.defaults import Bayesian, bayesian
from bayes_nbgam.graph.following import following
from bayes_nbgam.graph.parameters import Origin
from bayes_nbgam.graph.provenance import extension_of, is_extended, origin_of, require_describable
from bayes_nbgam.graph.pymc_model import build_graph, build_priors
from bayes_nbgam.graph.variables import RESPONSE, Variables
from bayes_nbgam.laplace.null_space import null_vectors
from bayes_nbgam.laplace.record import Estimate
from bayes_nbgam.results import groups
from bayes_nbgam.results.beliefs import Draws
from bayes_nbgam.results.identification import Identification
from bayes_nbgam.results.posterior import Posterior, Provenance
from bayes_nbgam.results.text import Text, describe_priors
from bayes_nbgam.sampling.nuts import Job, run_nuts
from bayes_nbgam.sampling.space import NOTHING_FREE, Space
from bayes_nbgam.specification import Specification

GOOD_K = 0.7
# Importance ratios need the likelihood of every row under each draw. This bounds their product.
_SCORED_CELLS = 2_000_000_000
# An extension is compared with the formula at this many draws.
_COMPARED_DRAWS = 4


def _provenance(model: Bayesian, laplace: Approximation) -> Provenance:
    aliased = laplace.variables.spec.aliased
    null, norms = null_vectors(laplace.problem, laplace.mode, aliased | model.pinned)
    known = Identification(null, norms, model.pinned, aliased)
    return Provenance(model.priors, model.fixed, laplace.mode, known, None)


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


def _recorded(graph: Any, variables: Variables, data: Sequence[str] = ()) -> list[Any]:
    """List the variables of a graph that its draws hold: the documented ones, then the rest.

    What `pm.do` put in place of `data` has a value for each row, which nobody asked to keep.
    """
    names = (*variables.names, *(item.name for item in (*graph.free_RVs, *graph.deterministics)))
    return [graph[name] for name in dict.fromkeys(names) if name.removeprefix("do_") not in data]


def sample(spec: Specification, graph: Any, job: Job) -> Posterior:
    """Sample a graph of this model by NUTS; with None, the one that `to_pymc()` gives."""
    is_given = graph is not None
    graph = graph if is_given else build_graph(spec)
    origin: Origin = origin_of(graph, spec)
    if is_given:
        require_describable(graph, origin)
    space = Space(graph, following(graph, origin) if is_given else {})
    variables, model = origin.variables, origin.model
    if job.progress:
        print(Text(describe_priors(spec, model.priors)), file=sys.stderr)
    positions, stats = run_nuts(space, job, spec.rows.n_rows, is_extended(graph, origin))
    drawn = space.values(_recorded(graph, variables, origin.data), positions)
    idata = groups.tree(variables, {"posterior": drawn, "sample_stats": stats}, graph)
    assert origin.approximation is not None
    provenance = _provenance(model, origin.approximation)
    derived = tuple(name for name in drawn if graph[name] not in graph.free_RVs)
    if is_given:
        few = np.linspace(0, job.draws - 1, _COMPARED_DRAWS).astype(int)
        draws = variables.working(
            {name: x[0, few] for name, x in drawn.items()}, model.fixed, len(few)
        )
        extension = extension_of(graph, origin, space.function, positions[0, few], draws)
        provenance = replace(provenance, extension=extension, derived=derived)
    posterior = Posterior(spec, idata, provenance)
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
    laplace = Approximation(spec, model)
    if not laplace.size:
        raise ModelError(NOTHING_FREE)
    positions = rng.standard_normal((draws, laplace.size))
    scored = min(draws, max(200, _SCORED_CELLS // spec.n_rows))
    beta, x, density = laplace.evaluate(positions, scored)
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
    drawn = {
        "posterior": laplace.variables.named(beta[None], x[None]),
        "sample_stats": {"log_importance_ratio": ratios[None]},
    }
    provenance = replace(_provenance(model, laplace), pareto_k=k)
    return Posterior(spec, groups.tree(laplace.variables, drawn), provenance)


def prior_predictive(spec: Specification, draws: int, rng: np.random.Generator) -> Any:
    """Draw from the priors, and responses from those draws."""
    model = bayesian(spec)
    graph, variables = build_priors(spec, model), Variables(spec, model.pinned)
    recorded = _recorded(graph, variables)
    try:
        # The Python back end needs no compiler.
        values = pm.draw(recorded, draws, rng, mode="FAST_COMPILE") if recorded else []
    except NotImplementedError:
        raise UnsupportedError(
            "A prior that is improper, such as Flat, has no draws. Name a proper one, or none."
        ) from None
    # PyMC gives a single draw no axis of its own.
    lead = (None,) * (1 + (draws == 1))
    prior = {x.name: np.asarray(value)[lead] for x, value in zip(recorded, values, strict=True)}
    working = variables.working(prior, model.fixed, draws)
    responses = groups.responses(spec, Draws(*working), rng)
    if invalid := np.isnan(responses).any(axis=1).sum():
        warn(
            f"{invalid} of {draws} prior draws put some means outside their range under the "
            f"{spec.design.family.link} link. Those responses are NaN.",
            DataWarning,
        )
    drawn = {"prior": prior, "prior_predictive": {RESPONSE: responses[None]}}
    return groups.tree(variables, drawn, graph)
