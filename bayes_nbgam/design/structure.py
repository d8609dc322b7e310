"""A trained design: blocks of coefficients, and the predictors that they make. It holds no rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Columns, Matrix, Vector
from bayes_nbgam.design.arrow import Arrow
from bayes_nbgam.design.positivity import Positivity
from bayes_nbgam.design.response import Response
from bayes_nbgam.families import Density, Family, density_of
from bayes_nbgam.frame import ELIMINATE, CodedTerm, Frame
from bayes_nbgam.linalg import Pattern, SparseSymmetric
from bayes_nbgam.nonlinear import NonlinearFunction
from bayes_nbgam.nonlinear.pickling import ByValue
from bayes_nbgam.smooths import Smooth, Values

type Role = Literal["linear", "smooth", "eliminated", "shape"]


@dataclass(frozen=True)
class Block:
    """The coefficients of one term. `term` is the label of the outermost term that holds it."""

    label: str
    term: str
    parameter: str
    role: Role
    names: tuple[str, ...]
    nested: bool = False
    smooth: Smooth | None = None
    start: int = 0

    @property
    def is_intercept(self) -> bool:
        """Whether it is the intercept of one of the family's predictors."""
        return not self.nested and self.label.split("~")[-1] == "Intercept"

    @property
    def positions(self) -> Vector:
        """Where its coefficients lie."""
        return np.arange(self.start, self.start + len(self.names))

    def penalty_label(self, j: int) -> str:
        """Name one of its smooth's penalties."""
        assert self.smooth
        names = self.smooth.dependence and self.smooth.dependence.penalty_labels
        several = len(self.smooth.penalties) > 1
        return f"{self.label}[{names[j] if names else j + 1}]" if several else self.label

    def penalty_link(self, j: int) -> object:
        """Give a key that is equal for the penalties that share a smoothing parameter."""
        assert self.smooth
        is_linked = self.smooth.id is not None
        return (self.parameter, self.smooth.id, j) if is_linked else self.penalty_label(j)


@dataclass(frozen=True)
class Placement:
    """Columns that multiply a block's coefficients, taken in `order` where blocks are shared."""

    block: int
    source: CodedTerm | Smooth | None
    order: Vector | None = None

    @property
    def variables(self) -> tuple[str, ...]:
        """The labels of the variables that it reads."""
        if self.source is None:
            return (ELIMINATE,)
        if isinstance(self.source, CodedTerm):
            return self.source.variables
        return (*self.source.covariates, *([self.source.by] if self.source.by else []))


@dataclass(frozen=True)
class Leaf:
    """A linear predictor. Its columns at `whitened` are multiplied by `whitening`."""

    placements: tuple[Placement, ...]
    offsets: tuple[str, ...]
    constant: float
    whitened: Vector | None = None
    whitening: Matrix | None = None


@dataclass(frozen=True)
class Term:
    """A nonlinear function of predictors."""

    label: str
    name: str
    expression: NonlinearFunction
    arguments: tuple["Node", ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return Term, (self.label, self.name, ByValue(self.expression), self.arguments)


@dataclass(frozen=True)
class Node:
    """A predictor: one leaf plus nonlinear terms."""

    leaf: int
    terms: tuple[Term, ...] = ()

    def leaves(self) -> Iterator[int]:
        """Go through its own leaf and those nested in it."""
        yield self.leaf
        for term in self.terms:
            for argument in term.arguments:
                yield from argument.leaves()


@dataclass(frozen=True)
class Design:
    """Everything that turns rows into predictors.

    `predictors` follows the family's parameters, with None for a dispersion that all rows share.
    The last coefficients form a tail. If it is block diagonal, `groups` has the number and the
    width of its blocks, and otherwise it has a `pattern`. The engines use working coefficients,
    whose columns are nearly orthogonal; `transform` gives the user's.
    """

    family: Family
    frame: Frame
    response: Response
    blocks: tuple[Block, ...]
    leaves: tuple[Leaf, ...]
    predictors: tuple[Node | None, ...]
    groups: tuple[int, int] = (0, 1)
    pattern: Pattern | None = None

    @property
    def density(self) -> Density:
        """The family's kernels."""
        return density_of(self.family, self.models_dispersion)

    @cached_property
    def width(self) -> int:
        """The number of coefficients."""
        return sum(len(block.names) for block in self.blocks)

    @property
    def dense_width(self) -> int:
        """The number of coefficients ahead of the tail."""
        return self.width - (len(self.pattern) if self.pattern else self.groups[0] * self.groups[1])

    @cached_property
    def names(self) -> Vector:
        """Each coefficient's label."""
        names = np.empty(self.width, dtype=object)
        for block in self.blocks:
            names[block.positions] = block.names
        return names

    @property
    def smooths(self) -> list[tuple[Block, Smooth]]:
        """The smooths in formula order."""
        return [(block, block.smooth) for block in self.blocks if block.smooth]

    @property
    def nodes(self) -> list[Node]:
        """The predictors that have formulas. The mean's always does, and is the first."""
        return [node for node in self.predictors if node]

    @property
    def placements(self) -> list[Placement]:
        """The linear terms and smooths of all the leaves."""
        return [placement for leaf in self.leaves for placement in leaf.placements]

    @property
    def offsets(self) -> list[str]:
        """The labels of the offsets of all the leaves."""
        return [label for leaf in self.leaves for label in leaf.offsets]

    @property
    def term_columns(self) -> tuple[str, ...]:
        """The raw columns that the terms read."""
        return self.frame.columns_of(x for item in self.placements for x in item.variables)

    @cached_property
    def nested(self) -> Vector:
        """The mask of the coefficients inside nonlinear terms."""
        return self.mask(lambda block: block.nested)

    @cached_property
    def structured(self) -> Vector:
        """The mask of the coefficients that depend on each other, or lie in a sparse tail."""
        start = self.dense_width if self.pattern else self.width
        return self.mask(lambda x: x.start >= start or (x.smooth and x.smooth.dependence))

    @cached_property
    def is_structured(self) -> bool:
        """Whether there are any such coefficients."""
        return bool(self.structured.any())

    @property
    def is_nonlinear(self) -> bool:
        """Whether any predictor has a nonlinear term."""
        return any(node.terms for node in self.nodes)

    @cached_property
    def positivity(self) -> Positivity:
        """The map from the parameters of shape-constrained smooths to their coefficients."""
        return Positivity.of(
            [
                (b.positions[-len(s.to_logs) :], s.to_logs)
                for b, s in self.smooths
                if s.to_logs is not None
            ]
        )

    @property
    def is_linear(self) -> bool:
        """Whether every predictor is linear in the parameters."""
        return not (self.is_nonlinear or self.positivity)

    @cached_property
    def shares_dispersion(self) -> bool:
        """Whether all rows have one theta or scale."""
        return None in self.predictors

    @property
    def models_dispersion(self) -> bool:
        """Whether theta has a formula."""
        return bool(self.family.dispersion) and not self.shares_dispersion

    @cached_property
    def is_scaled(self) -> bool:
        """Whether all rows share a scale, which then also divides the penalties."""
        return self.family.is_scaled and self.shares_dispersion

    @property
    def has_row_normaliser(self) -> bool:
        """Whether the normaliser depends on more than the response and a shared dispersion."""
        return self.models_dispersion or bool(self.family.shapes)

    @cached_property
    def shapes(self) -> Vector:
        """The mask of the coefficients that are estimated shape parameters of the family."""
        return self.mask(lambda block: block.role == "shape")

    @property
    def dispersion_input(self) -> int:
        """The number of a shared log dispersion in derivatives' keys, which follows the leaves'."""
        return len(self.leaves)

    @property
    def has_expected_information(self) -> bool:
        """Whether the information has the closed form of a generalized linear model."""
        plain = self.family.is_exponential and not self.response.is_censored
        return plain and not any(self.predictors[1 : -len(self.family.shapes) or None])

    def positions(self, role: Role) -> Vector:
        """Give the positions of one kind of coefficient, in formula order."""
        found = [block.positions for block in self.blocks if block.role == role]
        return np.concatenate(found) if found else np.zeros(0, dtype=int)

    def mask(self, test: Callable[[Block], object]) -> Vector:
        """Mark the coefficients of the blocks that pass a test."""
        mask = np.zeros(self.width, dtype=bool)
        for block in filter(test, self.blocks):
            mask[block.positions] = True
        return mask

    def constraints_on(self, positions: Vector) -> tuple[sparse.csr_array, Vector] | None:
        """Give all the terms' constraints and pins, on some coefficients that include theirs."""
        place, rows, pins = np.zeros(self.width, dtype=int), [], []
        place[positions] = np.arange(len(positions))
        for block, smooth in self.smooths:
            if held := smooth.dependence and smooth.dependence.constraints:
                own, at = sparse.csr_array(held[0]), place[block.positions]
                shape = (own.shape[0], len(positions))
                rows.append(sparse.csr_array((own.data, at[own.indices], own.indptr), shape))
                pins.append(at[held[1]])
        return (sparse.vstack(rows, format="csr"), np.concatenate(pins)) if rows else None

    def positions_of(self, placement: Placement) -> Vector:
        """Give the coefficient of each of a placement's columns."""
        positions = self.blocks[placement.block].positions
        return positions if placement.order is None else positions[placement.order]

    def columns_of(self, placement: Placement, values: Values, n_rows: int) -> Columns:
        """Evaluate a placement's columns, before any whitening."""
        if isinstance(placement.source, CodedTerm):
            return placement.source.columns(values, n_rows)
        if placement.source is not None:
            return placement.source.columns(values)
        entries = (np.ones(n_rows), values[ELIMINATE], np.arange(n_rows + 1))
        return sparse.csr_array(entries, shape=(n_rows, len(self.blocks[placement.block].names)))

    def empty_arrow(self) -> Arrow:
        """Make a zero matrix in the shape of the information."""
        if not (pattern := self.pattern):
            return Arrow.zeros(self.dense_width, *self.groups)
        d, tail = self.dense_width, SparseSymmetric(pattern, np.zeros(len(pattern.columns)))
        return Arrow(np.zeros((d, d)), np.zeros((len(pattern), d)), tail)

    @cached_property
    def transform(self) -> sparse.csr_array:
        """The matrix that turns working coefficients into the user's."""
        diagonal = np.arange(self.width)
        rows, columns, entries = [diagonal], [diagonal], [np.ones(self.width)]
        for leaf in self.leaves:
            if leaf.whitening is not None and leaf.whitened is not None:
                i, j = np.nonzero(np.triu(leaf.whitening, 1))
                rows.append(leaf.whitened[i])
                columns.append(leaf.whitened[j])
                entries.append(leaf.whitening[i, j])
        where = (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array((np.concatenate(entries), where), shape=(self.width, self.width))

    def unwhitened(self) -> "Design":
        """Give the same design on the user's coefficients."""
        plain = tuple(replace(leaf, whitened=None, whitening=None) for leaf in self.leaves)
        return replace(self, leaves=plain)

    def unconstrained(self) -> "Design":
        """Give the same columns, with no constraint on the shapes of smooths."""
        blocks = (
            replace(b, smooth=b.smooth and replace(b.smooth, to_logs=None)) for b in self.blocks
        )
        return replace(self, blocks=tuple(blocks))

    def with_sources(self, source: Callable[[Placement], CodedTerm | Smooth | None]) -> "Design":
        """Give the same design with other columns in its placements."""
        leaves = (
            replace(leaf, placements=tuple(replace(x, source=source(x)) for x in leaf.placements))
            for leaf in self.leaves
        )
        return replace(self, leaves=tuple(leaves))

    def to_working(self, coefficients: Matrix) -> Matrix:
        """Undo `transform`, along the last axis."""
        working = np.array(coefficients, dtype=float)
        for leaf in self.leaves:
            if leaf.whitening is not None:
                inverse = np.linalg.inv(leaf.whitening)
                working[..., leaf.whitened] = working[..., leaf.whitened] @ inverse.T
        return working
