"""Random draws, in a graph that holds new rows, for the effects of new levels and times."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import applys_between

from bayes_nbgam.arrays import Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.design.new_levels import NewEffects, NewGroups, NewTimes
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.graph.parameters import Origin
from bayes_nbgam.graph.rows import leaf_names
from bayes_nbgam.graph.variables import RESPONSE
from bayes_nbgam.smooths import Values
from bayes_nbgam.smooths.dependence import Algebra

# PyMC shows this name when it refuses the log likelihood, which a random effect leaves undefined.
_NAME = "the effects of new levels from set_data(); score those by predict(kind='probability')"
_PYTENSOR = Algebra(pt, pt.as_tensor)


def _multipliers(origin: Origin, graph: pm.Model) -> Tensor:
    """Write the multiplier of each penalty's diagonal, in the graph's own variables."""
    variables, penalties = origin.variables, origin.variables.spec.penalties
    scale = graph["scale"] if variables.spec.design.is_scaled else 1.0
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


def _sd(origin: Origin, graph: pm.Model, at: Vector) -> Tensor:
    return (_multipliers(origin, graph) @ origin.variables.spec.penalties.diagonals[:, at]) ** -0.5


def _psi(origin: Origin, graph: pm.Model, label: str) -> Tensor:
    penalties = origin.variables.spec.penalties
    term = next(term for term in penalties.dependent if term.label == label)
    first = term.parameters.start - penalties.n_variances
    values = graph["dependence"][first : first + len(term.dependence.labels)]
    return term.dependence.unconstrained(values, _PYTENSOR)


def _scores(*shape: int) -> Tensor:
    scores = pm.Normal.dist(shape=shape)
    scores.name = _NAME
    return scores


def _groups(effects: NewEffects, levels: Values) -> Vector:
    """Number the groups of the new rows."""
    rows = np.flatnonzero(effects.is_new)
    codes = [0 * rows, *(levels[label][rows] for label in effects.factors)]
    return np.unique(codes, axis=1, return_inverse=True)[1].ravel()


def _independent(
    origin: Origin, graph: pm.Model, effects: NewEffects, levels: Values
) -> tuple[Vector, Tensor]:
    """Draw each coefficient of each new level once."""
    entries = effects.columns.tocoo()
    codes = [np.minimum(levels[label][entries.row], 0) for label in effects.factors]
    distinct, shared = np.unique([entries.col, *codes], axis=1, return_inverse=True)
    coefficients = _sd(origin, graph, distinct[0]) * _scores(distinct.shape[1])
    return entries.row, entries.data * coefficients[shared.ravel()]


def _correlated(origin: Origin, graph: pm.Model, effects: NewGroups, levels: Values) -> Tensor:
    groups, at = _groups(effects, levels), effects.positions
    root = effects.dependence.root(_psi(origin, graph, effects.term), _PYTENSOR)
    coefficients = _scores(groups.max() + 1, len(at)) @ root.T * _sd(origin, graph, at)
    return (coefficients[groups] * effects.columns[effects.is_new][:, at].toarray()).sum(axis=1)


def _serial(origin: Origin, graph: pm.Model, effects: NewTimes, levels: Values) -> Tensor:
    """Fill each stretch between fitted times by halving it, so that n times take log n steps."""
    series, (places, gaps) = effects.series, effects.neighbours
    stretch = np.unique([_groups(effects, levels), *places], axis=1, return_inverse=True)[1].ravel()
    order = np.lexsort((times := series.position(effects.times), stretch))
    is_same = np.diff(stretch[order]) == 0
    is_same &= series.whole(is_same * np.diff(times[order])) == 0
    first, shared = order[np.append(True, ~is_same)], np.empty_like(order)
    shared[order] = np.cumsum(np.append(0, ~is_same))
    stretch, times, every = stretch[first], times[first], np.arange(len(first))
    rank = every + 1 - np.searchsorted(stretch, stretch)
    # A time's neighbours at its own step are as far away as the lowest bit of its rank.
    reach = rank & -rank
    beside = np.array([every - reach, every + reach])
    inside = np.clip(beside, 0, every[-1])
    is_new = (inside == beside) & (stretch[inside] == stretch)
    gaps = np.where(is_new, series.whole(is_new * np.abs(times[inside] - times)), gaps[:, first])
    fitted = np.zeros(origin.variables.spec.design.width, dtype=int)
    at = origin.variables.positions["smooth_coef"]
    fitted[at] = np.arange(len(at))
    known = graph["smooth_coef"][fitted[places[:, first]].ravel()]
    sources = np.where(is_new, beside, len(first) + np.array([every, len(first) + every]))
    psi = _psi(origin, graph, effects.term)[0]
    before, after, rest = effects.dependence.bridge(psi, gaps, _PYTENSOR)
    noise = _sd(origin, graph, effects.columns.indices[:1]) * pt.sqrt(rest) * _scores(len(first))
    values = pt.concatenate([noise, known])
    for size in np.unique(reach)[::-1]:
        at = np.flatnonzero(reach == size)
        mean = before[at] * values[sources[0, at]] + after[at] * values[sources[1, at]]
        values = values[at].inc(mean)
    return values[shared]


def _with_effects(
    part: Tensor, origin: Origin, graph: pm.Model, effects: NewEffects, levels: Values
) -> Tensor:
    """Add the draws into their rows."""
    rows = np.flatnonzero(effects.is_new)
    if isinstance(effects, NewGroups):
        drawn = _correlated(origin, graph, effects, levels)
    elif isinstance(effects, NewTimes):
        drawn = _serial(origin, graph, effects, levels)
    else:
        rows, drawn = _independent(origin, graph, effects, levels)
    total = part[rows].inc(drawn)
    total.tag.has_new_levels = True
    return total


def _without_effects(x: Tensor) -> Tensor:
    return _without_effects(x.owner.inputs[0]) if hasattr(x.tag, "has_new_levels") else x


def draw_new_levels(
    origin: Origin, graph: pm.Model, effects: Sequence[NewEffects], levels: Values
) -> None:
    """Add these effects to the predictors, in place of any that earlier rows had.

    The graph is changed in place, as its data are. The draws are not among its named variables, so
    a posterior of the training rows is all that PyMC needs to draw responses. In `levels`, each
    new level of a factor has a negative code of its own.
    """
    stems = leaf_names(origin.variables.spec.design)
    parts = {item.leaf: _smooth_part(graph, stems[item.leaf]) for item in effects}
    totals = {part: part for part in parts.values()}
    for item in effects:
        part = parts[item.leaf]
        totals[part] = _with_effects(totals[part], origin, graph, item, levels)
    outputs = [*graph.basic_RVs, *graph.deterministics, *graph.potentials]
    for node in list(applys_between([], outputs)):
        if not hasattr(node.outputs[0].tag, "has_new_levels"):
            node.inputs[:] = [totals.get(x, x) for x in map(_without_effects, node.inputs)]
