"""What the formula asks of a smooth, and what a smooth may ask of the data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from bayes_nbgam.arrays import Matrix, Vector

type Values = Mapping[str, Vector]
"""Evaluated covariates by label: floats, or a factor's integer codes (-1 for an unseen level)."""


@dataclass(frozen=True)
class SmoothSpec:
    """One call of `s`, `te` or `ti`, with its options as plain Python values."""

    kind: str
    covariates: tuple[str, ...]
    by: str | None
    options: Mapping[str, Any]


class Source(Protocol):
    """The training rows, which may be too many to hold at once."""

    n_rows: int

    def levels(self, name: str) -> tuple[str, ...] | None:
        """Give a factor's levels, or None for a number."""

    def is_ordered(self, name: str) -> bool:
        """Tell whether a factor is ordered."""

    def sample(self, names: Sequence[str]) -> tuple[Matrix, Vector]:
        """Give finite floats for these covariates, a column each, and the count behind each row.

        Small data come whole and in order. Large data give a bounded subset of their distinct
        rows that includes each covariate's extremes.
        """

    def total(self, function: Callable[[Values], Vector]) -> Vector:
        """Sum a picklable function of a block of rows over all blocks."""
