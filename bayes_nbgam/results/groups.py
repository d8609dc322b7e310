"""The groups of ArviZ's DataTree. Those with a value per draw and row are built in chunks."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.calculus import VALUE
from bayes_nbgam.design.chunk import Chunk
from bayes_nbgam.design.passes import chunk_of, row_slices
from bayes_nbgam.errors import ModelError
from bayes_nbgam.graph.simulation import draw_responses
from bayes_nbgam.graph.uncompiled import Uncompiled
from bayes_nbgam.graph.variables import (
    DIMS,
    RESPONSE,
    ROW,
    Variables,
    hyperparameter_names,
    hyperpriors_of,
)
from bayes_nbgam.priors import Assigned
from bayes_nbgam.results.beliefs import Draws
from bayes_nbgam.specification import Specification

MAX_CELLS = 1_000_000_000


def dataset(variables: Variables, arrays: Mapping[str, Matrix], graph: Any = None) -> Any:
    """Label arrays whose first two axes are the chain and the draw, by a graph's dims if given."""
    known = {name: (dim,) for name, dim in (DIMS | {RESPONSE: ROW}).items()}
    labels = variables.coords
    if graph is not None:
        known, labels = known | dict(graph.named_vars_to_dims), graph.coords | labels
    data = {}
    for name, x in arrays.items():
        dims = known.get(name, (None,) * (x.ndim - 2))
        data[name] = (("chain", "draw", *(d or f"{name}_dim_{i}" for i, d in enumerate(dims))), x)
    found = xr.Dataset(
        data, attrs={"sample_dims": ["chain", "draw"], "inference_library": "bayes_nbgam"}
    )
    if ROW in found.dims:
        labels[ROW] = variables.row_labels
    return found.assign_coords(
        {
            dim: np.arange(n) if labels.get(dim) is None else _labelled(labels[dim])
            for dim, n in found.sizes.items()
        }
    )


def _labelled(labels: Any) -> Any:
    """Give labels as xarray takes them, to which a tuple means something else."""
    is_nested = any(isinstance(label, tuple) for label in labels[:1])
    return pd.Index(list(labels), tupleize_cols=False) if is_nested else np.asarray(labels)


def tree(variables: Variables, drawn: Mapping[str, Mapping[str, Matrix]], graph: Any = None) -> Any:
    """Make a DataTree of these groups and the observed data."""
    found = {name: dataset(variables, arrays, graph) for name, arrays in drawn.items()}
    if variables.spec.in_memory:
        observed = {RESPONSE: variables.response}
        for item in graph.observed_RVs if graph is not None else ():
            observed[item.name] = np.array(Uncompiled([], [graph.rvs_to_values[item]])()[0])
        single = dataset(variables, {name: x[None, None] for name, x in observed.items()}, graph)
        found["observed_data"] = single.isel(chain=0, draw=0, drop=True).drop_attrs()
    return xr.DataTree.from_dict(found)


def by_chunk(spec: Specification, draws: Draws) -> Iterator[tuple[slice, Chunk, list[Matrix]]]:
    """Go through the training rows, with the predictors under every draw."""
    for rows in row_slices(len(spec.rows.index), draws.chunk_rows):
        chunk = chunk_of(spec.design, spec.rows.values, rows)
        yield rows, chunk, chunk.predictor_values(draws.beta, draws.t)


def _empty(spec: Specification, draws: Draws) -> Matrix:
    shape = (len(draws.beta), len(spec.rows.index))
    if shape[0] * shape[1] > MAX_CELLS:
        raise ModelError(
            f"{shape[0]:,} draws of {shape[1]:,} rows would take {8e-9 * shape[0] * shape[1]:.0f} "
            "GB. Sample fewer draws. predict(), loo() and ppc() need no such array."
        )
    return np.empty(shape)


def pointwise(chunk: Chunk, predictors: list[Matrix]) -> Matrix:
    """Give each row's weighted log density under each draw."""
    rows = chunk.observed
    return chunk.design.density.log_density(rows, predictors, (VALUE,))[VALUE] * rows.weights


def log_likelihood(spec: Specification, draws: Draws) -> Matrix:
    """Give the log density, a row for each draw."""
    result = _empty(spec, draws)
    for rows, chunk, predictors in by_chunk(spec, draws):
        result[:, rows] = pointwise(chunk, predictors)
    return result


def responses(spec: Specification, draws: Draws, rng: np.random.Generator) -> Matrix:
    """Draw new, uncensored responses for the training rows, a row for each draw."""
    result = _empty(spec, draws)
    for rows, chunk, predictors in by_chunk(spec, draws):
        result[:, rows] = draw_responses(spec.design.density, chunk.observed.size, predictors, rng)
    is_whole = spec.design.family.is_discrete and not np.isnan(result).any()
    return result.astype(np.int64) if is_whole else result


def log_prior(
    variables: Variables, priors: tuple[Assigned, ...], posterior: Any, draws: Draws
) -> dict[str, Matrix]:
    """Give the log density of each top-level prior.

    Penalised coefficients get zero, as does whatever has a hierarchical prior: those priors are
    part of the hierarchy, which power-scaling must leave alone.
    """
    spec, n = variables.spec, len(draws.beta)
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])
    user = (spec.design.transform @ draws.beta.T).T
    by_coef, by_sd, found = np.zeros_like(user), np.zeros((n, len(spec.penalties.labels))), {}
    names = hyperparameter_names(priors)
    for item in priors:
        if item.prior.hyperpriors:
            for path, prior in hyperpriors_of(item.prior, (item.label,)):
                if not prior.hyperpriors:
                    found[names[path]] = prior.log_density(posterior[names[path]].values, 0)[VALUE]
        elif item.target == "coef":
            values = user[:, item.positions] + (
                0.0 if item.means is None else (user @ item.means)[:, None]
            )
            by_coef[:, item.positions] = item.prior.log_density(values, 0)[VALUE]
        elif item.target == "sd":
            at = spec.penalties.leaders[item.positions]
            shown = np.searchsorted(variables.estimated_penalties, at)
            by_sd[:, at] = item.prior.log_density(
                posterior["smooth_sd"].values.reshape(n, -1)[:, shown], 0
            )[VALUE]
        else:
            found[item.label] = item.prior.log_density(posterior[item.label].values, 0)[VALUE]
    found = {name: np.broadcast_to(x, posterior[name].shape).copy() for name, x in found.items()}
    found |= {name: by_coef[:, at].reshape(*shape, -1) for name, at in variables.positions.items()}
    if len(variables.estimated_penalties):
        found["smooth_sd"] = by_sd[:, variables.estimated_penalties].reshape(*shape, -1)
    return found
