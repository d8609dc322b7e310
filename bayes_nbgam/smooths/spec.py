"""What the formula asks of a smooth, and what a smooth may ask of the data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from bayes_nbgam.arrays import Columns, Matrix, Vector
from bayes_nbgam.saved import saved_as

type Values = Mapping[str, Vector]
"""Evaluated covariates by label: floats, a matrix, or a factor's codes (-1 for an unseen level)."""


@dataclass(frozen=True)
class Bar:
    """`structure(effects | groups)`, where each effect is a product of variables.

    A serial structure has one effect, its time, and may be told its `step`.
    """

    label: str
    structure: str
    groups: tuple[str, ...]
    effects: tuple[tuple[str, ...], ...]
    intercept: bool = False
    step: float | None = None


@dataclass(frozen=True)
class SmoothSpec:
    """One call of `s`, `te` or `ti`, with its options as plain Python values, or a `bar`.

    Only the data can tell how many effects (0 + x | g) has. It is written as an `s`, whose `bar`
    takes over if x is a factor.
    """

    kind: str
    covariates: tuple[str, ...]
    by: str | None
    options: Mapping[str, Any]
    bar: Bar | None = field(default=None, compare=False)


class Coded(Protocol):
    """A linear term, coded as the fixed effects are."""

    @property
    def names(self) -> tuple[str, ...]:
        """The columns' names."""

    def columns(self, values: Values, n_rows: int) -> Columns:
        """Evaluate the columns."""


@saved_as("clock")
@dataclass(frozen=True)
class Clock:
    """What a time's numbers stand for: days since 1970, places among `levels`, or themselves."""

    is_date: bool = False
    levels: tuple[str, ...] = ()


class Source(Protocol):
    """The training rows, which may be too many to hold at once."""

    n_rows: int

    def levels(self, name: str) -> tuple[str, ...] | None:
        """Give a factor's levels, or None for a number."""

    def is_ordered(self, name: str) -> bool:
        """Tell whether a factor is ordered."""

    def width(self, name: str) -> int:
        """Count the columns of a matrix, or give 1."""

    def is_repeated(self, name: str) -> bool:
        """Tell whether a variable is a matrix whose rows are all the same."""

    def sample(self, names: Sequence[str]) -> tuple[Matrix, Vector]:
        """Give finite floats for these covariates, a column each, and the count behind each row.

        Small data come whole and in order. Large data give a bounded subset of their distinct
        rows that includes each covariate's extremes. Matrices give their distinct cells, each with
        a count of one.
        """

    def total(self, function: Callable[[Values], Vector]) -> Vector:
        """Sum a picklable function of a block of rows over all blocks."""

    def map[T](self, function: Callable[[Values], T]) -> list[T]:
        """Call a picklable function on each block of rows."""

    def coded(self, effects: Sequence[tuple[str, ...]], intercept: bool) -> tuple[Coded, ...]:
        """Code products of variables as linear terms."""

    def clock(self, name: str) -> Clock:
        """Tell how to read the time of a serial effect."""
