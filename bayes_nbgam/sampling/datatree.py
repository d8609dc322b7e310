"""Label draws, and gather them in the DataTree that ArviZ takes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.graph.uncompiled import Uncompiled
from bayes_nbgam.graph.variables import DEPENDENCE, DIMS, RESPONSE, ROW, Variables

if TYPE_CHECKING:
    import pymc as pm


def dataset(
    variables: Variables, arrays: Mapping[str, Matrix], graph: "pm.Model | None" = None
) -> xr.Dataset:
    """Label arrays whose first two axes are the chain and the draw, by a graph's dims if given."""
    known = {name: (dim,) for name, dim in (DIMS | {RESPONSE: ROW}).items()}
    labels: dict[Any, Any] = variables.coords
    if DEPENDENCE not in variables.names:
        del known[DEPENDENCE]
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


def _labelled(labels: Sequence[object] | Vector) -> pd.Index | Vector:
    """Give labels as xarray takes them, to which a tuple means something else."""
    is_nested = any(isinstance(label, tuple) for label in labels[:1])
    return pd.Index(list(labels), tupleize_cols=False) if is_nested else np.asarray(labels)


def tree(
    variables: Variables, drawn: Mapping[str, Mapping[str, Matrix]], graph: "pm.Model | None" = None
) -> xr.DataTree:
    """Make a DataTree of these groups and the observed data."""
    found = {name: dataset(variables, arrays, graph) for name, arrays in drawn.items()}
    if variables.spec.in_memory:
        observed = {RESPONSE: variables.response}
        if graph is not None:
            for item in graph.observed_RVs:
                observed[item.name] = np.array(Uncompiled([], [graph.rvs_to_values[item]])()[0])
        single = dataset(variables, {name: x[None, None] for name, x in observed.items()}, graph)
        found["observed_data"] = single.isel(chain=0, draw=0, drop=True).drop_attrs()
    return xr.DataTree.from_dict(found)


def recorded(graph: "pm.Model", variables: Variables, data: Sequence[str] = ()) -> list[Tensor]:
    """List the variables of a graph that its draws hold: the documented ones, then the rest.

    What `pm.do` put in place of `data` has a value for each row, which nobody asked to keep.
    """
    names = (*variables.names, *(item.name for item in (*graph.free_RVs, *graph.deterministics)))
    return [graph[name] for name in dict.fromkeys(names) if name.removeprefix("do_") not in data]
