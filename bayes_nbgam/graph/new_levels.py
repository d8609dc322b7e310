"""Random draws, in a graph that holds new rows, for the effects of levels that are new."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import applys_between

from bayes_nbgam.calculus import Tensor
from bayes_nbgam.design.new_levels import NewEffects
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.graph.parameters import Origin
from bayes_nbgam.graph.rows import leaf_names
from bayes_nbgam.graph.variables import RESPONSE
from bayes_nbgam.smooths import Values

# PyMC shows this name when it refuses the log likelihood, which a random effect leaves undefined.
_NAME = "the effects of new levels from set_data(); score those by predict(kind='probability')"


def _multipliers(origin: Origin, graph: pm.Model) -> Tensor:
    """Write the multiplier of each penalty's diagonal, in the graph's own variables."""
    variables, penalties = origin.variables, origin.variables.spec.penalties
    scale = graph["scale"] if variables.spec.design.family.is_scaled else 1.0
    multipliers = pt.as_tensor(np.exp(penalties.fixed)) / scale
    if len(at := variables.estimated_penalties):
        multipliers = multipliers[at].set(penalties.spread[at] / graph["smooth_sd"] ** 2)
    return multipliers


def _smooth_part(graph: pm.Model, stem: str) -> Tensor:
    """Find a product of a predictor's smooth columns with their coefficients."""
    names = (f"{stem}_smooth_coef_{kind}" for kind in ("entries", "columns"))
    reached = [graph[name] for name in names if name in graph.named_vars]
    nodes = list(applys_between([], [graph[RESPONSE]]))
    while reached := [x for node in nodes if {*reached} & {*node.inputs} for x in node.outputs]:
        if products := [x for x in reached if x.ndim == 1]:
            return products[0]
    raise UnsupportedError(
        f"This graph's '{RESPONSE}' no longer has the random effects of '{stem}', so new levels "
        "have no place in it. Use a graph from to_pymc()."
    )


def _with_effects(
    part: Tensor, origin: Origin, graph: pm.Model, effects: NewEffects, unseen: Values
) -> Tensor:
    """Draw each coefficient of each new level once, and add them into the rows."""
    entries = effects.columns.tocoo()
    levels = [np.minimum(unseen[x][entries.row], 0) for x in effects.factors if x in unseen]
    distinct, shared = np.unique([entries.col, *levels], axis=1, return_inverse=True)
    diagonals = origin.variables.spec.penalties.diagonals[:, distinct[0]]
    coefficients = pm.Normal.dist(0.0, (_multipliers(origin, graph) @ diagonals) ** -0.5)
    coefficients.name = _NAME
    total = part[entries.row].inc(entries.data * coefficients[shared.ravel()])
    total.tag.has_new_levels = True
    return total


def _without_effects(x: Tensor) -> Tensor:
    return _without_effects(x.owner.inputs[0]) if hasattr(x.tag, "has_new_levels") else x


def draw_new_levels(
    origin: Origin, graph: pm.Model, effects: Sequence[NewEffects], unseen: Values
) -> None:
    """Add these effects to the predictors, in place of any that earlier rows had.

    The graph is changed in place, as its data are. The draws are not among its named variables, so
    a posterior of the training rows is all that PyMC needs to draw responses.
    """
    stems = leaf_names(origin.variables.spec.design)
    parts = {item.leaf: _smooth_part(graph, stems[item.leaf]) for item in effects}
    totals = {part: part for part in parts.values()}
    for item in effects:
        part = parts[item.leaf]
        totals[part] = _with_effects(totals[part], origin, graph, item, unseen)
    outputs = [*graph.basic_RVs, *graph.deterministics, *graph.potentials]
    for node in list(applys_between([], outputs)):
        if not hasattr(node.outputs[0].tag, "has_new_levels"):
            node.inputs[:] = [totals.get(x, x) for x in map(_without_effects, node.inputs)]
