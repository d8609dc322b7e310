"""The one vector that the sampler moves, and a graph's variables as functions of it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.replace import graph_replace

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.errors import ModelError, UnsupportedError, listing
from bayes_nbgam.graph.transforms import Coordinates
from bayes_nbgam.graph.uncompiled import Uncompiled

NOTHING_FREE = "Every parameter is fixed, so there is nothing to sample."


class Space:
    """The free variables of a graph in their own coordinates, end to end.

    `centre` is the Laplace mode for ours, and PyMC's initial point for any others. `shears`
    maps values to what stands in for them, by a change of variables whose Jacobian is one.
    """

    def __init__(self, graph: Any, shears: Mapping[Tensor, Tensor] = {}) -> None:
        self.graph, self._shears = graph, dict(shears)
        if not graph.free_RVs:
            raise ModelError(NOTHING_FREE)
        if names := [item.name for item in graph.free_RVs if item.dtype != "float64"]:
            raise UnsupportedError(
                f"NUTS needs continuous variables, but {listing(names)} is not. Sum it out of the "
                "graph, or use pm.sample, which has steps for discrete variables."
            )
        maps = [graph.rvs_to_transforms[item] for item in graph.free_RVs]
        if all(isinstance(item, Coordinates) for item in maps):
            centres = [np.zeros(item.shape) for item in maps]
        else:
            point = graph.initial_point(random_seed=0)
            centres = [point[item.name] for item in graph.value_vars]
        self.centre, self.shapes = np.concatenate(centres, axis=None), [*map(np.shape, centres)]
        ends = np.cumsum([0, *map(np.size, centres)]).tolist()
        self._places = [*map(slice, ends, ends[1:])]

    def _sheared(self, outputs: list[Tensor]) -> list[Tensor]:
        return graph_replace(outputs, self._shears, strict=False) if self._shears else outputs

    def log_density(self) -> Tensor:
        """Give the graph's log density, of its values."""
        return self._sheared([self.graph.logp()])[0]

    def split(self, position: Vector) -> list[Matrix]:
        """Give the value of each free variable."""
        pairs = zip(self._places, self.shapes, strict=True)
        return [position[at].reshape(shape) for at, shape in pairs]

    def function(self, variables: Sequence[Tensor]) -> Callable[[Vector], list[Any]]:
        """Make a function that gives some of the graph's variables at a position."""
        values = Uncompiled(
            self.graph.value_vars, self._sheared(self.graph.replace_rvs_by_values(variables))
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
