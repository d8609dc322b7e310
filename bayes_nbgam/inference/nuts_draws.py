"""Exact draws: run NUTS on a graph, and record what the user did to that graph."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pymc as pm

from bayes_nbgam.errors import ModelWarning, warn
from bayes_nbgam.graph.provenance import extension_of, is_extended, origin_of, require_describable
from bayes_nbgam.graph.pymc_model import build_graph
from bayes_nbgam.graph.shear import shear
from bayes_nbgam.inference.laplace_draws import provenance_of
from bayes_nbgam.inference.sampled_fit import SampledFit
from bayes_nbgam.priors import Assigned
from bayes_nbgam.sampling.datatree import recorded, tree
from bayes_nbgam.sampling.diagnostics import warn_of_chains, warn_of_modes
from bayes_nbgam.sampling.nuts import Job, run_nuts
from bayes_nbgam.sampling.space import Space
from bayes_nbgam.specification import Specification

# An extension is compared with the formula at this many draws.
_COMPARED_DRAWS = 4


def sample(
    spec: Specification,
    graph: pm.Model | None,
    job: Job,
    describe: Callable[[Sequence[Assigned]], str],
) -> SampledFit:
    """Sample a graph of this model by NUTS; with None, the one that `to_pymc()` gives."""
    is_given = graph is not None
    graph = build_graph(spec) if graph is None else graph
    origin = origin_of(graph, spec)
    if is_given:
        require_describable(graph, origin)
    space = Space(graph, shear(graph, origin) if is_given else {})
    variables, model = origin.variables, origin.model
    if job.progress:
        print(describe(model.priors), file=sys.stderr)
    positions, stats = run_nuts(space, job, spec.rows.n_rows, is_extended(graph, origin))
    drawn = space.values(recorded(graph, variables, origin.data), positions)
    idata = tree(variables, {"posterior": drawn, "sample_stats": stats}, graph)
    assert origin.approximation is not None
    provenance = provenance_of(model, origin.approximation)
    derived = tuple(name for name in drawn if graph[name] not in graph.free_RVs)
    if is_given:
        few = np.linspace(0, job.draws - 1, _COMPARED_DRAWS).astype(int)
        compared = {name: x[0, few] for name, x in drawn.items()}
        draws = variables.working(compared, model.fixed, len(few))
        extension = extension_of(graph, origin, space.function, positions[0, few], draws)
        provenance = replace(provenance, extension=extension, derived=derived)
    fitted = SampledFit(spec, idata, provenance)
    if provenance.extension is None and (modes := origin.approximation.two_modes):
        warn_of_modes(fitted.posterior["smooth_sd"], modes)
    if fitted.extension.changes_response and origin.approximation.fold:
        warn(
            f"{fitted.extension}, but its coordinates keep the formula's own mean valid too, "
            "which cuts off any posterior beyond that. The log link has no such edge.",
            ModelWarning,
        )
    warn_of_chains(stats["diverging"], fitted.diagnostics)
    return fitted
