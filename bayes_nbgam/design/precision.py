"""The prior precision of all the coefficients: a diagonal, and entries that couple them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design.arrow import Arrow
from bayes_nbgam.smooths.dependence import Dependence

_IMAGINARY_STEP = 1e-30


class Dependent(NamedTuple):
    """A term whose coefficients depend on each other. `parameters` is the place of its psi in x."""

    label: str
    dependence: Dependence
    positions: Vector
    parameters: slice

    def slopes(self, x: Vector) -> list[tuple[Vector, float]]:
        """Differentiate the weights and log|R| in each parameter, by a complex step."""
        psi, h = x[self.parameters], _IMAGINARY_STEP
        return [
            (self.dependence.weights(z).imag / h, self.dependence.log_determinant(z).imag / h)
            for z in psi + 1j * h * np.eye(len(psi))
        ]


@dataclass(frozen=True, eq=False)
class Coupling:
    """The entries of all the terms' inverse correlations R, as linear maps of their weights.

    Entries off the diagonal are in the order of their rows. The first `n_corner` lie in the corner
    of an `Arrow`, and the rest at `places` in its tail. `counts` has each term's number of weights.
    """

    rows: Vector
    columns: Vector
    starts: Vector
    n_corner: int
    places: Vector
    to_diagonal: sparse.csr_array
    to_entries: sparse.csr_array
    counts: tuple[int, ...]
    is_independent: Vector

    @classmethod
    def of(cls, terms: Sequence[Dependent], shape: Arrow) -> Self:
        """Lay out the entries of these terms."""
        d, size = len(shape.corner), len(shape.corner) + len(shape.tail)
        counts = tuple(len(x.dependence.weights(x.dependence.start)) for x in terms)
        parts, is_independent = [], np.ones(size, dtype=bool)
        for term, first in zip(terms, np.cumsum([0, *counts]), strict=False):
            rows, columns, owners, values = term.dependence.entries
            parts.append((term.positions[rows], term.positions[columns], first + owners, values))
            is_independent[term.positions] = False
        rows, columns, owners, values = map(np.concatenate, zip(*parts, strict=True))
        on, n = rows == columns, sum(counts)
        keys, entry = np.unique(rows[~on] * size + columns[~on], return_inverse=True)
        to_diagonal = sparse.csr_array((values[on], (rows[on], owners[on])), (size, n))
        to_entries = sparse.csr_array((values[~on], (entry, owners[~on])), (len(keys), n))
        rows, columns = np.divmod(keys, size)
        starts = np.searchsorted(rows, np.arange(size + 1))
        k = int(starts[d])
        places = shape.tail.locate(rows[k:] - d, columns[k:] - d)
        # A coefficient that R does not mention is independent too.
        is_independent |= np.diff(to_diagonal.indptr) == 0
        return cls(
            rows, columns, starts, k, places, to_diagonal, to_entries, counts, is_independent
        )

    def precision(self, scales: Vector, weights: Vector, is_whole: bool = True) -> "Precision":
        """Give D^1/2 R D^1/2 for the diagonal `scales` of D; unless `is_whole`, a change of it."""
        root, diagonal = (
            np.sqrt(scales),
            self.to_diagonal @ weights + is_whole * self.is_independent,
        )
        entries = (self.to_entries @ weights) * root[self.rows] * root[self.columns]
        return Precision(scales * diagonal, entries, self)


@dataclass(frozen=True, slots=True)
class Precision:
    """A symmetric matrix S. Off its diagonal, it has `entries` where `coupling` says.

    To those are added `blocks`: the positions of some dense coefficients, with a matrix for them.
    """

    diagonal: Vector
    entries: Vector | float = 0.0
    coupling: Coupling | None = None
    blocks: tuple[tuple[Vector, Matrix], ...] = ()

    @property
    def is_diagonal(self) -> bool:
        """Whether it has no place for other entries."""
        return not (self.coupling or self.blocks)

    def __add__(self, other: "Precision | Vector") -> "Precision":
        """Add another, or a diagonal."""
        if not isinstance(other, Precision):
            return Precision(self.diagonal + other, self.entries, self.coupling, self.blocks)
        entries, coupling = self.entries + other.entries, self.coupling or other.coupling
        blocks = self.blocks + other.blocks
        return Precision(self.diagonal + other.diagonal, entries, coupling, blocks)

    def __mul__(self, factor: float) -> "Precision":
        blocks = tuple((at, block * factor) for at, block in self.blocks)
        return Precision(self.diagonal * factor, self.entries * factor, self.coupling, blocks)

    def __sub__(self, other: "Precision") -> "Precision":
        return self + other * -1.0

    def __matmul__(self, other: Matrix) -> Matrix:
        result = (other.T * self.diagonal).T
        for own, block in self.blocks:
            result[own] += block @ other[own]
        if not (at := self.coupling):
            return result
        shape = (len(self.diagonal),) * 2
        return result + sparse.csr_array((self.entries, at.columns, at.starts), shape) @ other

    def quadratic(self, beta: Vector) -> float:
        """Give beta' S beta."""
        return float(self.diagonal @ beta**2 if self.is_diagonal else beta @ (self @ beta))

    def part(self, shares: Vector) -> "Precision":
        """Give (E S + S E) / 2 for the diagonal E: whole terms, or a derivative in a log scale."""
        return self._weighted(shares, lambda left, right: left / 2 + right / 2)

    def scaled(self, factors: Vector) -> "Precision":
        """Multiply each coefficient's precision by a factor, and keep the correlations."""
        return self._weighted(factors, lambda left, right: np.sqrt(left * right))

    def _weighted(self, weights: Vector, mean: Callable[[Vector, Vector], Vector]) -> "Precision":
        """Multiply each entry by a mean of the weights of its row and its column."""
        at = self.coupling
        entries = self.entries * mean(weights[at.rows], weights[at.columns]) if at else 0.0
        blocks = tuple((own, x * mean(weights[own, None], weights[own])) for own, x in self.blocks)
        return Precision(self.diagonal * weights, entries, at, blocks)

    def added_to(self, matrix: Arrow) -> Arrow:
        """Give matrix + S."""
        result = matrix.plus_diagonal(self.diagonal)
        for own, block in self.blocks:
            result.corner[np.ix_(own, own)] += block
        if at := self.coupling:
            entries, k = np.asarray(self.entries), at.n_corner
            result.corner[at.rows[:k], at.columns[:k]] += entries[:k]
            result.tail.values.reshape(-1)[at.places] += entries[k:]
        return result

    def along(self, matrix: Arrow) -> Vector:
        """Give the diagonal of S times a symmetric matrix."""
        result = self.diagonal * matrix.diagonal()
        for own, block in self.blocks:
            result[own] += np.einsum("ij,ij->i", block, matrix.corner[np.ix_(own, own)])
        if at := self.coupling:
            k = at.n_corner
            met = matrix.corner[at.rows[:k], at.columns[:k]], matrix.tail.values.ravel()[at.places]
            result += np.bincount(at.rows, self.entries * np.concatenate(met), len(result))
        return result
