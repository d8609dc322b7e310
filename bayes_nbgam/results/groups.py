"""The groups of ArviZ's DataTree. Those with a value per draw and row are built in chunks."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.design.chunk import Chunk
from bayes_nbgam.design.passes import chunk_of, row_slices
from bayes_nbgam.errors import ModelError
from bayes_nbgam.graph.simulation import draw_responses
from bayes_nbgam.graph.variables import DIMS, RESPONSE, ROW, Variables
from bayes_nbgam.priors import Assigned
from bayes_nbgam.results.beliefs import Draws
from bayes_nbgam.specification import Specification

MAX_CELLS = 1_000_000_000


def dataset(variables: Variables, arrays: Mapping[str, Matrix]) -> Any:
    """Label arrays whose first two axes are the chain and the draw."""
    dims, coords = DIMS | {RESPONSE: ROW}, variables.coords
    if RESPONSE in arrays:
        coords[ROW] = variables.row_labels
    data = {
        name: (("chain", "draw", *[dims.get(name)] * (x.ndim - 2)), x) for name, x in arrays.items()
    }
    chains, draws = next(iter(arrays.values())).shape[:2]
    used = {dims[name]: coords[dims[name]] for name, x in arrays.items() if x.ndim > 2}
    attrs = {"sample_dims": ["chain", "draw"], "inference_library": "bayes_nbgam"}
    return xr.Dataset(data, {"chain": np.arange(chains), "draw": np.arange(draws), **used}, attrs)


def tree(variables: Variables, drawn: Mapping[str, Mapping[str, Matrix]]) -> Any:
    """Make a DataTree of these groups and the observed data."""
    found = {name: dataset(variables, arrays) for name, arrays in drawn.items()}
    if variables.spec.in_memory:
        found["observed_data"] = xr.Dataset(
            {RESPONSE: (ROW, variables.response)}, {ROW: variables.row_labels}
        )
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
    return chunk.design.density.log_density(rows, predictors, ((),))[()] * rows.weights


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

    Penalised coefficients get zero: their Gaussian prior is part of the hierarchy, which
    power-scaling must leave alone.
    """
    spec, n = variables.spec, len(draws.beta)
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])
    user = (spec.design.transform @ draws.beta.T).T
    by_coef, by_sd, found = np.zeros_like(user), np.zeros((n, len(spec.penalties.labels))), {}
    for item in priors:
        if item.target == "coef":
            values = user[:, item.positions] + (
                0.0 if item.means is None else (user @ item.means)[:, None]
            )
            by_coef[:, item.positions] = item.prior.log_density(values, 0)[()]
        elif item.target == "sd":
            at = spec.penalties.leaders[item.positions]
            shown = np.searchsorted(variables.estimated_penalties, at)
            by_sd[:, at] = item.prior.log_density(
                posterior["smooth_sd"].values.reshape(n, -1)[:, shown], 0
            )[()]
        else:
            found[item.label] = np.broadcast_to(
                item.prior.log_density(np.exp(draws.t), 0)[()], n
            ).reshape(shape)
    found |= {name: by_coef[:, at].reshape(*shape, -1) for name, at in variables.positions.items()}
    if len(variables.estimated_penalties):
        found["smooth_sd"] = by_sd[:, variables.estimated_penalties].reshape(*shape, -1)
    return found
