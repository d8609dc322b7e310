"""A Markov random field over areas that have neighbours: `mrf`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.errors import DataError, FormulaError, UnsupportedError, listing
from bayes_nbgam.smooths.basis import BasisSpec, Penalised, Traits
from bayes_nbgam.smooths.options import MAX_DENSE_WIDTH


@dataclass(frozen=True)
class Lookup:
    """A row of values for each level, and a last row of zeros, which code -1 picks."""

    table: Matrix

    def columns(self, x: Matrix) -> Matrix:
        """Pick each level's row."""
        return np.asarray(self.table[x[:, 0].astype(np.intp)])

    def combine(self, weights: Matrix) -> "Lookup":
        """Take linear combinations of the columns."""
        return Lookup(self.table @ weights)


class MarkovField(Penalised):
    """A value for each area, with squared differences between neighbours as the penalty."""

    @classmethod
    def train(cls, x: Matrix, spec: BasisSpec) -> Self:
        """Build the graph's Laplacian; with `k`, keep only its smoothest functions."""
        spec.refuse("m")
        levels = spec.levels[0]
        if levels is None or len(spec.levels) > 1:
            raise DataError(
                f"{spec.label} needs one factor of areas for bs='mrf'. "
                f"Write s(factor({spec.covariates[0]}), bs='mrf', xt=list(nb=neighbours))."
            )
        adjacency = _adjacency(spec, levels)
        size = len(adjacency)
        penalty = np.diag(adjacency.sum(axis=1)) - adjacency
        islands = int(connected_components(adjacency, directed=False)[0])
        k = spec.size(size, islands + 1, size)
        table = np.vstack([np.eye(len(levels), size), np.zeros(size)])
        traits = Traits(extrapolates=False, interpolates=True, null_dimension=islands)
        if k == size:
            return cls(Lookup(table), (penalty,), traits)
        # An area with no rows counts as one, so that smoothness is defined there too.
        root = np.sqrt(np.maximum(np.bincount(x[:, 0].astype(np.intp), spec.counts, size), 1))
        values, vectors = np.linalg.eigh(penalty / np.outer(root, root))
        values[:islands] = 0.0
        scale = np.linalg.norm(root)
        vectors *= scale / root[:, None]
        values *= scale**2
        return cls(Lookup(table @ vectors[:, :k][:, ::-1]), (np.diag(values[:k][::-1]),), traits)


def _adjacency(spec: BasisSpec, levels: tuple[str, ...]) -> Matrix:
    """Give the neighbour matrix: the factor's levels first, then areas that have no rows."""
    given = spec.extras("nb").get("nb")
    if not isinstance(given, Mapping):
        raise FormulaError(
            f"{spec.label} needs its neighbours: xt=list(nb=neighbours), where neighbours is a "
            "dict from each area to a list of the areas next to it."
        )
    neighbours = _by_name(given, spec.label)
    if missing := [level for level in levels if level not in neighbours]:
        raise DataError(
            f"{spec.label} has no neighbour list for {listing(missing)}. Add each to nb, with an "
            "empty list for an island."
        )
    if len(neighbours) > MAX_DENSE_WIDTH:
        raise UnsupportedError(
            f"{spec.label} has {len(neighbours):,} areas, but the limit is {MAX_DENSE_WIDTH:,}. "
            "Merge areas, or smooth over their coordinates."
        )
    index = {area: i for i, area in enumerate(dict.fromkeys([*levels, *neighbours]))}
    adjacency = np.zeros((len(index), len(index)))
    for area, others in neighbours.items():
        adjacency[index[area], [index[other] for other in others if other != area]] = 1.0
    if len(one_way := np.argwhere(adjacency > adjacency.T)):
        area, other = (list(index)[i] for i in one_way[0])
        raise DataError(
            f"In {spec.label}, '{area}' lists '{other}' as a neighbour, but '{other}' does not "
            f"list '{area}'. List each pair both ways."
        )
    if not adjacency.any():
        raise DataError(
            f"In {spec.label}, no area has a neighbour. List the neighbours, or use bs='re'."
        )
    return adjacency


def _by_name(given: Mapping[Any, Any], label: str) -> dict[str, list[str]]:
    """Read neighbours as names or, failing that, as R's positions counted from 1."""
    lists = {
        str(area): list(near)
        if isinstance(near, Iterable) and not isinstance(near, str)
        else [near]
        for area, near in given.items()
    }
    entries = [other for near in lists.values() for other in near]
    unknown = [other for other in entries if str(other) not in lists]
    if not unknown:
        return {area: [str(other) for other in near] for area, near in lists.items()}
    names = list(lists)
    if all(isinstance(area, str) for area in given) and all(
        other in range(1, len(names) + 1) for other in entries
    ):
        return {area: [names[int(i) - 1] for i in near] for area, near in lists.items()}
    raise DataError(
        f"{label} lists {listing(dict.fromkeys(map(str, unknown)))} as neighbours, but nb has no "
        "such areas. Give every area an entry of its own."
    )
