"""The groups of a random term: the combinations of its factors' levels that occur."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.saved import saved_as
from bayes_nbgam.smooths.bases.random_effect import MAX_SPARSE_WIDTH
from bayes_nbgam.smooths.spec import Bar, Source, Values


def _keys(sizes: tuple[int, ...], codes: Sequence[Vector], n_rows: int) -> Vector:
    keys = np.zeros(n_rows, dtype=np.int64)
    for size, column in zip(sizes, codes, strict=True):
        keys = keys * size + column.astype(np.int64)
    return keys


@saved_as("cells")
@dataclass(frozen=True, eq=False)
class Cells:
    """The sorted `keys` of the groups, in which each factor's code is a digit."""

    sizes: tuple[int, ...]
    keys: Vector

    def find(self, x: Matrix) -> Vector:
        """Give the group of each row, whose first columns are the factors, or -1 for a new one."""
        codes = x[:, : len(self.sizes)]
        keys = _keys(self.sizes, list(codes.T), len(x))
        at = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where((self.keys[at] == keys) & (codes >= 0).all(axis=1), at, -1)

    def names(self, bar: Bar, source: Source) -> list[str]:
        """Name each group by its levels."""
        codes = np.unravel_index(self.keys, self.sizes) if self.sizes else ()
        levels = (np.array(source.levels(name), dtype=object) for name in bar.groups)
        parts = [known[at] for known, at in zip(levels, codes, strict=True)]
        return [":".join(cell) for cell in zip(*parts, strict=True)] or [""]


def _distinct_keys(sizes: tuple[int, ...], names: tuple[str, ...], values: Values) -> Vector:
    return np.unique(_keys(sizes, [values[name] for name in names], len(values[names[0]])))


def train_cells(bar: Bar, source: Source) -> Cells:
    """Find the groups that some row has."""
    sizes = tuple(len(source.levels(name) or ()) for name in bar.groups)
    if len(sizes) < 2:
        return Cells(sizes, np.arange(prod(sizes)))
    if prod(sizes) >= 2**63:
        raise UnsupportedError(
            f"{bar.label} crosses too many levels. Group by interaction({', '.join(bar.groups)})."
        )
    parts = source.map(partial(_distinct_keys, sizes, bar.groups))
    return Cells(sizes, np.unique(np.concatenate(parts)))


def refuse_width(bar: Bar, width: int) -> None:
    """Refuse a term with more coefficients than any random effect may have."""
    if width > MAX_SPARSE_WIDTH:
        raise UnsupportedError(
            f"{bar.label} has {width:,} coefficients, but the limit is {MAX_SPARSE_WIDTH:,}. "
            "Use fewer groups, effects or times."
        )
