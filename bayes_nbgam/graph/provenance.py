"""Tell whether a graph is a model's own, and what has been done to it since."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.design import Chunk
from bayes_nbgam.errors import ModelError, listing
from bayes_nbgam.graph.extension import Extension
from bayes_nbgam.graph.joint import JointRV
from bayes_nbgam.graph.parameters import Origin
from bayes_nbgam.graph.response import ResponseRV
from bayes_nbgam.graph.rows import EXTRAS, OBSERVED, columns_of, own_data
from bayes_nbgam.graph.uncompiled import Uncompiled
from bayes_nbgam.graph.variables import DEPENDENCE, DIMS, RESPONSE, ROW, hyperparameter_names
from bayes_nbgam.specification import Specification

type Evaluate = Callable[[Sequence[Tensor]], Callable[[Vector], list[Any]]]


def _same(left: Sequence[Any], right: Sequence[Any]) -> bool:
    pairs = zip(left, right, strict=False)
    return len(left) == len(right) and all(np.array_equal(a, b) for a, b in pairs)


def _difference(origin: Origin, spec: Specification) -> str | None:
    """Name the first thing in which a graph's model differs from this one."""
    other = origin.variables.spec
    if other is spec:
        return None
    if not spec.in_memory:
        return "data"

    def facts(of: Specification) -> dict[str, Sequence[Any]]:
        design, values = of.design, of.rows.values
        return {
            "formula": of.formula,
            "family": [repr(design.family)],
            "data": [*values, *values.values()],
            "terms": [design.names, of.penalties.diagonals, of.penalties.fixed],
            "constraints": [of.free, of.fixed],
            "priors": [item.label for item in of.priors] + [item.prior for item in of.priors],
        }

    theirs, ours = facts(other), facts(spec)
    if found := [name for name in ours if not _same(theirs[name], ours[name])]:
        return found[0]
    first = {label: column[:1000] for label, column in spec.rows.values.items()}
    chunks = (Chunk(x.design, first, min(1000, spec.rows.n_rows)) for x in (other, spec))
    beta = np.linspace(0.1, 0.2, spec.design.width)
    return None if _same(*(chunk.predictor_values(beta, 0.0) for chunk in chunks)) else "terms"


def origin_of(graph: pm.Model, spec: Specification) -> Origin:
    """Find what a graph was made from, and refuse it unless that is this model or an equal one."""
    if not isinstance(graph, pm.Model):
        raise ModelError(
            f"`graph` must be a PyMC model from to_pymc(), not a {type(graph).__name__}."
        )
    ops = (item.owner.op for item in graph.basic_RVs)
    origin = next((op.origin for op in ops if isinstance(op, JointRV | ResponseRV)), None)
    if not isinstance(origin, Origin):
        raise ModelError("This graph did not come from to_pymc(). Extend one from model.to_pymc().")
    if what := _difference(origin, spec):
        formula = "; ".join(origin.variables.spec.formula)
        raise ModelError(
            f"This graph is of another model ({formula}), which differs in its {what}. Use the "
            "model that made the graph, or a graph from this model's to_pymc()."
        )
    return origin


def require_describable(graph: pm.Model, origin: Origin) -> None:
    """Refuse a graph that a posterior of the model's own variables and rows cannot describe."""
    variables, rows, held = origin.variables, origin.variables.spec.rows, own_data(graph)
    if missing := [name for name in (*variables.names, RESPONSE) if name not in graph.named_vars]:
        raise ModelError(f"The graph has lost {listing(missing)}, which a Posterior needs.")
    kept = (x for x in DIMS if x != DEPENDENCE and x not in variables.names)
    if taken := [x for x in kept if x in graph.named_vars]:
        raise ModelError(f"A Posterior keeps the name {listing(taken)} for itself. Use another.")
    trained = columns_of(origin, rows.values, rows.n_rows)
    is_same = (_close(x.get_value(borrow=True), trained[name].value) for name, x in held.items())
    if not np.array_equal(graph.coords[ROW] or (), variables.row_labels) or not all(is_same):
        raise ModelError(
            "The graph holds new rows from set_data(), and not those of the model. Load the "
            "model's own data into it again, call to_pymc() for a new graph, or make a model of "
            "the new rows with update(data=...)."
        )
    if (y := graph[RESPONSE]) in graph.observed_RVs:
        n = len(Uncompiled([], [graph.rvs_to_values[y]])()[0])
        if n != rows.n_rows:
            raise ModelError(f"The graph observes {n:,} responses, but has {rows.n_rows:,} rows.")


def _own_names(origin: Origin) -> set[str]:
    return {*origin.variables.names, *hyperparameter_names(origin.model.priors).values()}


def is_extended(graph: pm.Model, origin: Origin) -> bool:
    """Tell whether the posterior has other free variables or terms than the coordinates know of."""
    free = {item.name for item in graph.free_RVs}
    terms = [item.name for item in (*graph.observed_RVs, *graph.potentials)]
    return free != _own_names(origin) or terms != [RESPONSE]


def _close(left: Any, right: Any) -> bool:
    return np.shape(left) in ((), np.shape(right)) and np.allclose(left, right, 1e-7, 1e-7, True)


def extension_of(
    graph: pm.Model,
    origin: Origin,
    evaluate: Evaluate,
    positions: Matrix,
    draws: tuple[Matrix, Vector],
) -> Extension | None:
    """Compare a sampled graph with the one that `to_pymc()` gave, or give None if they agree.

    `draws` has the working coefficients and the log dispersion at a few `positions`, at which
    `evaluate` finds the graph's own predictors.
    """
    spec, own = origin.variables.spec, _own_names(origin)
    free = [item.name for item in graph.free_RVs]
    terms = [item for item in (*graph.observed_RVs, *graph.potentials) if item.name != RESPONSE]
    y = graph[RESPONSE]
    by_row = {graph[name] for name in (OBSERVED, RESPONSE) if name in graph.named_vars}
    reuses_response = any(
        not by_row.isdisjoint(ancestors([graph.rvs_to_values.get(x, x)])) for x in terms
    )
    by_row |= {graph[name] for name, dims in graph.named_vars_to_dims.items() if ROW in dims}
    changes_response = y not in graph.observed_RVs or not isinstance(y.owner.op, ResponseRV)
    changes_response = changes_response or not by_row.isdisjoint(ancestors(graph.potentials))
    changes_rows = reuses_response
    if not changes_response:
        predictors, extras = y.owner.op.split(y.owner.inputs)
        chunk, at = Chunk(spec.design, spec.rows.values, spec.rows.n_rows), evaluate(predictors)
        changes_response = not all(
            all(map(_close, at(position), chunk.predictor_values(beta, t)))
            for position, beta, t in zip(positions, *draws, strict=True)
        )
        trained = columns_of(origin, spec.rows.values, spec.rows.n_rows)
        held = evaluate([graph.rvs_to_values[y], *extras.values()])(positions[0])
        names = [OBSERVED, *(EXTRAS[kind] for kind in extras)]
        changes_rows |= not _same(held, [trained[name].value for name in names])
    found = Extension(
        tuple(name for name in free if name not in own),
        tuple(item.name for item in graph.observed_RVs if item.name not in (RESPONSE, *own)),
        tuple(item.name for item in graph.potentials),
        tuple(sorted(own - {*free})),
        bool(changes_response),
        bool(changes_rows),
    )
    return None if found == Extension() else found
