"""The model as a PyMC graph, in the coordinates that make NUTS fast."""

from dataclasses import replace

import pymc as pm

from bayes_nbgam.calculus import Tensor
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.families import Family
from bayes_nbgam.graph.approximation import Approximation
from bayes_nbgam.graph.defaults import PriorModel, prior_model
from bayes_nbgam.graph.ops import opaque
from bayes_nbgam.graph.parameters import Origin, Parameters, flattened
from bayes_nbgam.graph.response import add_response
from bayes_nbgam.graph.rows import EXTRAS, OBSERVED, Rows
from bayes_nbgam.graph.variables import ROW, SHAPE
from bayes_nbgam.specification import Specification


def _shapes(family: Family, parameters: Parameters) -> dict[str, Tensor]:
    """Give each of the family's shapes, fixed or sampled."""
    fixed = {shape.name: opaque(shape.start) for shape in family.shapes}
    sampled = enumerate(family.estimated_shapes)
    return fixed | {shape.name: parameters.coefficients[SHAPE][i] for i, shape in sampled}


def build_graph(
    spec: Specification, flat: bool = False, record_predictors: bool = False
) -> pm.Model:
    """Build the graph. That takes a Laplace fit, and compiles nothing."""
    if not spec.in_memory:
        raise UnsupportedError(
            "to_pymc() needs the rows in memory. For a Dask frame, use fit().draw()."
        )
    model = prior_model(spec)
    design, variables = spec.design, model.variables(spec)
    origin = Origin(variables, flattened(model) if flat else model, Approximation(spec, model))
    with pm.Model(coords=variables.coords | {ROW: variables.row_labels}, model=None) as graph:
        rows = Rows(origin)
        origin = replace(origin, data=tuple(rows.data))
        parameters, predictors = Parameters(origin), []
        shapes = _shapes(design.family, parameters)
        for name, node in zip(design.family.parameters, design.predictors, strict=True):
            if name in shapes:
                predictors.append(shapes[name])
                continue
            value = (
                rows.predictor(node, parameters.coefficients) if node else parameters.log_dispersion
            )
            if node and record_predictors:
                label = "linear_predictor" if name == "mean" else f"{name}_predictor"
                value = pm.Deterministic(label, value, dims=ROW)
            predictors.append(value)
        extras = {kind: rows.data[name] for kind, name in EXTRAS.items() if name in rows.data}
        add_response(design.family, rows.data[OBSERVED], predictors, extras, origin)
    return graph


def build_priors(spec: Specification, model: PriorModel) -> pm.Model:
    """Build the parameters alone, to draw from. That takes no fit."""
    variables = model.variables(spec)
    with pm.Model(coords=variables.coords, model=None) as graph:
        Parameters(Origin(variables, model, None))
    return graph
