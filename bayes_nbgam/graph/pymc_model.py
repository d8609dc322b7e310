"""The model as a plain PyMC graph, on the user's own coefficients."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_nbgam.arrays import Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.design.chunk import Chunk
from bayes_nbgam.design.structure import Node
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.graph.defaults import Bayesian, bayesian
from bayes_nbgam.graph.simulation import draw_responses
from bayes_nbgam.graph.variables import DIMS, RESPONSE, ROW, Variables
from bayes_nbgam.priors import Assigned, Prior
from bayes_nbgam.priors.density import joined
from bayes_nbgam.specification import Specification


def _variable(name: str, prior: Prior, labels: Any) -> Tensor:
    pm.modelcontext(None).add_coord(f"{name}_name", list(labels))
    return prior.variable(name, dims=f"{name}_name")


def _scatter(stem: str, items: list[Assigned], base: Vector, labels: Vector, flat: bool) -> Tensor:
    """Put a variable for each prior into a vector: `stem_default` and `stem_prior_1` and on."""
    vector = pt.as_tensor(base)
    for i, item in enumerate(item for item in items if not item.is_default):
        vector = vector[item.positions].set(
            _variable(f"{stem}_prior_{i + 1}", item.prior, labels[item.positions])
        )
    if defaults := [item for item in items if item.is_default]:
        at = np.concatenate([item.positions for item in defaults])
        prior = Prior("Flat" if stem == "coef" else "HalfFlat") if flat else joined(defaults)
        vector = vector[at].set(_variable(f"{stem}_default", prior, labels[at]))
    return vector


def _log_dispersion(spec: Specification, model: Bayesian, flat: bool) -> Tensor:
    for item in model.priors:
        if item.target == "dispersion":
            prior = Prior("HalfFlat") if flat and item.is_default else item.prior
            return pt.log(prior.variable(item.label))
    return pt.constant(np.float64(spec.design.family.fixed_log_dispersion))


def _coefficients(variables: Variables, model: Bayesian, t: Tensor, flat: bool) -> Tensor:
    spec = variables.spec
    design, penalties = spec.design, spec.penalties
    on = {
        target: [item for item in model.priors if item.target == target]
        for target in ("coef", "sd")
    }
    beta = _scatter("coef", on["coef"], model.fixed, design.names, flat)
    for item in on["coef"]:
        if item.means is not None and not flat:
            beta = beta[item.positions].inc(-(beta @ item.means))
    if penalties.labels:
        leaders, log_scale = penalties.leaders, t * float(design.family.is_scaled)
        sd = _scatter(
            "sd", on["sd"], np.ones(penalties.n_free), np.array(penalties.labels)[leaders], flat
        )
        rho = np.log(penalties.spread[leaders]) + log_scale - 2 * pt.log(sd)
        log_precision = (
            (penalties.links @ rho if penalties.n_free else 0.0) + penalties.fixed - log_scale
        )
        if len(shown := variables.estimated_penalties):
            smooth_sd = np.sqrt(penalties.spread) * pt.exp(-log_precision / 2)
            pm.Deterministic("smooth_sd", smooth_sd[shown], dims=DIMS["smooth_sd"])
        at = np.flatnonzero(penalties.penalised & ~model.pinned)
        unit = _variable("smooth_z", Prior("Normal", mu=0, sigma=1), design.names[at])
        beta = beta[at].set(unit / pt.sqrt(pt.exp(log_precision) @ penalties.diagonals[:, at]))
    for name, at in variables.positions.items():
        pm.Deterministic(name, beta[at], dims=DIMS[name])
    return beta


def _predictor(chunk: Chunk, node: Node, beta: Tensor) -> Tensor:
    total = pt.as_tensor(np.broadcast_to(chunk.offsets[node.leaf], chunk.n_rows).copy())
    for part in chunk.parts[node.leaf]:
        if isinstance(part.matrix, np.ndarray):
            total += pt.dot(np.ascontiguousarray(part.matrix), beta[part.index])
        else:
            for columns, entries in zip(*part.padded, strict=True):
                total += beta[part.index[columns]] * entries
    for term in node.terms:
        total += term.expression(
            *(_predictor(chunk, argument, beta) for argument in term.arguments)
        )
    return total


def _random(chunk: Chunk, *predictors: Any, rng: Any = None, size: Any = None) -> Any:
    shape = np.broadcast_shapes(size or (), *map(np.shape, predictors))
    full = [np.broadcast_to(value, shape) for value in predictors]
    return draw_responses(chunk.design.density, chunk.observed.size, full, rng)


def _logp(chunk: Chunk, value: Tensor, *predictors: Tensor) -> Tensor:
    rows, design = chunk.observed, chunk.design
    y = value.astype("float64") / (rows.size if design.family.has_trials else 1.0)
    density = design.density.symbolic(y, rows, predictors)
    return pt.switch(pt.isnan(density), -np.inf, density)


def build_graph(spec: Specification, flat: bool, record_predictors: bool) -> Any:
    """Build the graph. Each penalty is a Gaussian prior, written in its non-centred form."""
    if not spec.in_memory:
        raise UnsupportedError(
            "to_pymc() needs the rows in memory. For a Dask frame, use fit().draw()."
        )
    model, design = bayesian(spec), spec.design
    variables = Variables(spec, model.pinned)
    chunk, y = Chunk(design.unwhitened(), spec.rows.values, spec.rows.n_rows), variables.response
    with pm.Model(coords=variables.coords | {ROW: variables.row_labels}, model=None) as graph:
        t = _log_dispersion(spec, model, flat)
        beta = _coefficients(variables, model, t, flat)
        predictors = [_predictor(chunk, node, beta) if node else t for node in design.predictors]
        for i, (name, node) in enumerate(
            zip(design.family.parameters, design.predictors, strict=True)
        ):
            if node and record_predictors:
                label = f"{name}_predictor" if i else "linear_predictor"
                predictors[i] = pm.Deterministic(label, predictors[i], dims=ROW)
        pm.CustomDist(
            RESPONSE,
            *predictors,
            logp=partial(_logp, chunk),
            random=partial(_random, chunk),
            dtype=str(y.dtype),
            class_name=design.family.name,
            observed=y,
            dims=ROW,
        )
    return graph
