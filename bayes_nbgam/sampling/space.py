"""The one vector that the sampler moves, and a graph's variables as functions of it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.pytensorf import find_rng_nodes
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.xtensor.type import XTensorType, as_xtensor

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.errors import ModelError, UnsupportedError, listing
from bayes_nbgam.graph.transforms import Coordinates
from bayes_nbgam.graph.uncompiled import Uncompiled, merged
from bayes_nbgam.graph.variables import NOTHING_FREE


def _has_dims(item: Tensor) -> bool:
    return isinstance(item.type, XTensorType)


def _without_dims(outputs: list[Tensor]) -> list[Tensor]:
    """Rewrite any operations of `pymc.dims` as those of plain tensors."""
    if not any(map(_has_dims, ancestors(outputs))):
        return outputs
    plain = merged([item.values if _has_dims(item) else item for item in outputs]).outputs
    return rewrite_graph(plain, include=("lower_xtensor", "canonicalize"))


def _centres(graph: pm.Model) -> list[Matrix]:
    """Give zero for each of our coordinates, and PyMC's initial value for any others."""
    maps = [graph.rvs_to_transforms[item] for item in graph.free_RVs]
    if all(isinstance(item, Coordinates) for item in maps):
        return [np.zeros(item.shape) for item in maps]
    # graph.initial_point() would spend seconds on rewriting the graph of our own variables.
    points = make_initial_point_expression(
        free_rvs=graph.free_RVs,
        rvs_to_transforms=graph.rvs_to_transforms,
        initval_strategies=graph.rvs_to_initial_values,
        return_transformed=True,
    )
    points = [
        pt.zeros(item.shape) if isinstance(item, Coordinates) else point
        for item, point in zip(maps, points, strict=True)
    ]
    # An initial value may be a draw from the prior, and a seed must still fix the sampler's draws.
    seeded = {item: np.random.default_rng(i) for i, item in enumerate(find_rng_nodes(points))}
    return Uncompiled([], _without_dims(points), seeded)()


class Space:
    """The free variables of a graph in their own coordinates, end to end.

    `centre` is the Laplace mode for ours, and PyMC's initial point for any others. `shears`
    maps values to what stands in for them, by a change of variables whose Jacobian is one.
    """

    def __init__(self, graph: pm.Model, shears: Mapping[Tensor, Tensor] = {}) -> None:
        self.graph, self._shears = graph, dict(shears)
        if not graph.free_RVs:
            raise ModelError(NOTHING_FREE)
        if names := [item.name for item in graph.free_RVs if item.dtype != "float64"]:
            raise UnsupportedError(
                f"sample() needs continuous variables of float64, but {listing(names)} is not. Sum "
                "a discrete one out of the graph, or use pm.sample, which has steps for it."
            )
        self.inputs = [x.values.type() if _has_dims(x) else x for x in graph.value_vars]
        centres = _centres(graph)
        self.centre, self.shapes = np.concatenate(centres, axis=None), [*map(np.shape, centres)]
        ends = np.cumsum([0, *map(np.size, centres)]).tolist()
        self._places = [*map(slice, ends, ends[1:])]

    def _of_inputs(self, outputs: list[Tensor]) -> list[Tensor]:
        """Write functions of the graph's values as plain functions of `inputs`."""
        if self._shears:
            outputs = graph_replace(outputs, self._shears, strict=False)
        pairs = zip(self.graph.value_vars, self.inputs, strict=True)
        if labelled := {x: as_xtensor(plain, x.dims) for x, plain in pairs if x is not plain}:
            outputs = graph_replace(outputs, labelled, strict=False)
        return _without_dims(outputs)

    def log_density(self) -> Tensor:
        """Give the graph's log density, of its values."""
        return self._of_inputs([self.graph.logp()])[0]

    def split(self, position: Vector) -> list[Matrix]:
        """Give the value of each free variable."""
        pairs = zip(self._places, self.shapes, strict=True)
        return [position[at].reshape(shape) for at, shape in pairs]

    def function(self, variables: Sequence[Tensor]) -> Callable[[Vector], list[Any]]:
        """Make a function that gives some of the graph's variables at a position."""
        values = Uncompiled(
            self.inputs, self._of_inputs(self.graph.replace_rvs_by_values(variables))
        )
        return lambda position: values(*self.split(position))

    def values(self, variables: Sequence[Tensor], positions: Matrix) -> dict[str, Matrix]:
        """Give named variables by chain and draw."""
        evaluate, lead = self.function(variables), positions.shape[:2]
        found = [np.empty(lead + np.shape(x), np.result_type(x)) for x in evaluate(positions[0, 0])]
        for at in np.ndindex(lead):
            for array, value in zip(found, evaluate(positions[at]), strict=True):
                array[at] = value
        return {item.name: array for item, array in zip(variables, found, strict=True)}
