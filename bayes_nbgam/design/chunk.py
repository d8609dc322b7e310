"""A block of rows with its columns: the predictors there, and weighted cross-products."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Columns, Matrix, Vector, dense, scale_rows
from bayes_nbgam.calculus import VALUE, Derivatives, add, kernel_of
from bayes_nbgam.design.arrow import Arrow, Tail
from bayes_nbgam.design.structure import Design, Leaf, Node, Term
from bayes_nbgam.families import Observed
from bayes_nbgam.smooths import Values


@dataclass(frozen=True)
class Part:
    """Columns, and the coefficients that they multiply."""

    matrix: Columns
    index: Vector
    in_tail: bool = False

    @cached_property
    def transposed(self) -> Columns:
        """The transpose, which SciPy is slow to make."""
        return self.matrix.T

    @cached_property
    def span(self) -> slice | Vector:
        """The index, as a slice where that is possible, since a slice is far quicker."""
        is_run = (np.diff(self.index) == 1).all()
        return slice(self.index[0], self.index[-1] + 1) if is_run else self.index

    def times(self, beta: Matrix) -> Matrix:
        """Multiply by its coefficients, which lie along the last axis."""
        if beta.ndim == 1 or isinstance(self.matrix, np.ndarray):
            return beta[..., self.span] @ self.transposed
        # Many draws of many levels are costly to copy, and a few rows meet few of the levels.
        rows = sparse.csr_array(self.matrix)
        used, places = np.unique(rows.indices, return_inverse=True)
        narrow = sparse.csr_array((rows.data, places, rows.indptr), (rows.shape[0], len(used)))
        return beta[..., self.index[used]] @ narrow.T

    @cached_property
    def padded(self) -> tuple[Matrix, Matrix]:
        """A sparse part's columns and entries, with each row padded to the same length."""
        rows = sparse.csr_array(self.matrix)
        counts = np.diff(rows.indptr)
        filled = np.arange(max(counts.max(), 1)) < counts[:, None]
        # Padding repeats a row's first column, so that it stays inside the row's own group.
        first = np.append(rows.indices, 0)[rows.indptr[:-1]] * (counts > 0)
        columns, entries = np.repeat(first[:, None], filled.shape[1], 1), np.zeros(filled.shape)
        columns[filled], entries[filled] = rows.indices, rows.data
        return columns.T.astype(np.int64), entries.T.copy()


def _pairs(a: Part, b: Part) -> tuple[Matrix, Matrix]:
    """Give the flat position in A'B, and the product, of each pair of entries in each row."""
    (rows, left), (columns, right) = a.padded, b.padded
    return rows[:, None] * len(b.index) + columns[None], left[:, None] * right[None]


def _product(a: Part, b: Part, weight: Vector) -> Matrix:
    """Give A' diag(weight) B."""
    if isinstance(a.matrix, np.ndarray):
        if not isinstance(b.matrix, np.ndarray):
            return _product(b, a, weight).T
        # Observed weights can be negative; where none is, a rank-k update does half the work.
        if a is b and (least := weight.min()) >= 0:
            is_plain = least == 1 and weight.max() == 1
            scaled = a.matrix if is_plain else scale_rows(a.matrix, np.sqrt(weight))
            return scaled.T @ scaled
    if isinstance(b.matrix, np.ndarray):
        return a.transposed @ scale_rows(b.matrix, weight)
    at, products = _pairs(a, b)
    size = len(a.index) * len(b.index)
    return np.bincount(at.ravel(), (products * weight).ravel(), size).reshape(len(a.index), -1)


def _diagonal(a: Part, b: Part, middle: Matrix) -> Vector:
    """Give the diagonal of A middle B'."""
    if isinstance(b.matrix, np.ndarray):
        if isinstance(a.matrix, np.ndarray):
            return np.einsum("ji,ji->i", middle.T @ a.transposed, b.transposed)
        return np.einsum("ij,ij->i", a.matrix @ middle, b.matrix)
    if isinstance(a.matrix, np.ndarray):
        return _diagonal(b, a, middle.T)
    at, products = _pairs(a, b)
    return (middle.ravel()[at] * products).sum(axis=(0, 1))


def _parts(
    design: Design, leaf: Leaf, values: Values, n: int, left_out: frozenset[str]
) -> list[Part]:
    """Gather a leaf's columns into one dense part, one sparse part and the tail."""
    full, thin, last, parts = [], [], [], []
    for placement in leaf.placements:
        index = design.positions_of(placement)
        if design.blocks[placement.block].term in left_out or not len(index):
            continue
        columns = design.columns_of(placement, values, n)
        if index[0] >= design.dense_width:
            last.append((sparse.csr_array(columns), index[0] - design.dense_width))
        elif isinstance(columns, np.ndarray):
            full.append((columns, index))
        else:
            thin.append((columns, index))
    if last:
        index = np.arange(design.dense_width, design.width)
        first, *others = (
            sparse.csr_array((x.data, x.indices + start, x.indptr), (n, len(index)))
            for x, start in last
        )
        parts.append(Part(sum(others, first), index, in_tail=True))
    if thin:
        matrices, indexes = zip(*thin, strict=True)
        stacked = matrices[0] if len(thin) == 1 else sparse.hstack(matrices, format="csr")
        parts.insert(0, Part(stacked, np.concatenate(indexes)))
    if full:
        index = np.concatenate([index for _, index in full])
        matrix = np.concatenate([columns.T for columns, _ in full], out=np.empty((len(index), n)))
        if leaf.whitening is not None and leaf.whitened is not None:
            # A term that is left out counts as zero columns, which whitening still mixes into.
            kept = np.isin(leaf.whitened, index)
            at = np.searchsorted(index, leaf.whitened[kept])
            mixed = leaf.whitening[kept].T @ matrix[at]
            matrix[at] = mixed if kept.all() else mixed[kept]
            if not kept.all():
                matrix = np.concatenate([matrix, mixed[~kept]])
                index = np.concatenate([index, leaf.whitened[~kept]])
        parts.insert(0, Part(matrix.T, index))
    return parts


class Chunk:
    """Rows few enough to stay in cache.

    Derivatives are in the design's leaves, counted from zero, and then its `dispersion_input`.
    Only the given `leaves` get columns, and terms labelled in `left_out` count as zero.
    """

    def __init__(
        self,
        design: Design,
        values: Values,
        n_rows: int,
        left_out: frozenset[str] = frozenset(),
        leaves: frozenset[int] | None = None,
    ) -> None:
        self.design, self.values, self.n_rows, self.left_out = design, values, n_rows, left_out
        self.parts: list[list[Part]] = []
        self.offsets: list[Any] = []
        self._places: dict[tuple[int, int], Matrix] = {}
        for i, leaf in enumerate(design.leaves):
            used = leaves is None or i in leaves
            self.parts.append(_parts(design, leaf, values, n_rows, left_out) if used else [])
            offsets = (values[label] for label in leaf.offsets if used and label not in left_out)
            self.offsets.append(sum(offsets, np.float64(leaf.constant)))

    @cached_property
    def observed(self) -> Observed:
        """The response."""
        return self.design.response.observed(self.values)

    def node(self, node: Node, beta: Matrix, order: int) -> Derivatives:
        """Evaluate a predictor. With a row of `beta` per draw, values have a row per draw."""
        value = self.offsets[node.leaf]
        for part in self.parts[node.leaf]:
            product = part.times(beta)
            value = product if isinstance(value, float) and value == 0 else product + value
        derivs: Derivatives = {VALUE: value}
        if order and self.parts[node.leaf]:
            derivs[node.leaf,] = 1.0
        terms = [self.term(t, beta, order) for t in node.terms if t.label not in self.left_out]
        return add([derivs, *terms]) if terms else derivs

    def term(self, term: Term, beta: Matrix, order: int) -> Derivatives:
        """Evaluate a nonlinear term."""
        inner = [self.node(argument, beta, order) for argument in term.arguments]
        return kernel_of(term.expression, len(inner)).after(inner, order)

    def predictors(
        self, beta: Matrix, t: Vector | float, order: int = 0, joint: bool = False
    ) -> list[Derivatives]:
        """Evaluate the family's predictors. A shared log dispersion t is an input if `joint`."""
        shared: Derivatives = {VALUE: np.asarray(t, float)[()]}
        if joint and order:
            shared[self.design.dispersion_input,] = 1.0
        return [self.node(node, beta, order) if node else shared for node in self.design.predictors]

    def predictor_values(self, beta: Matrix, t: Vector | float) -> list[Matrix]:
        """Give the family's predictors. The log dispersion t has a value for each row of `beta`."""
        shared = np.asarray(t)[:, None] if np.ndim(t) else t
        eta, *others = (derivs[VALUE] for derivs in self.predictors(beta, shared))
        return [np.broadcast_to(eta, (*beta.shape[:-1], self.n_rows)), *others]

    def _full(self, value: Any) -> Vector:
        return value if np.shape(value) == (self.n_rows,) else np.full(self.n_rows, value)

    def transposed_times(self, by_leaf: Mapping[int, Any]) -> Vector:
        """Give the sum over leaves a of X_a' by_leaf[a]."""
        result = np.zeros(self.design.width)
        for leaf, value in by_leaf.items():
            for part in self.parts[leaf]:
                result[part.span] += part.transposed @ self._full(value)
        return result

    def _part_pairs(self, a: int, b: int) -> list[tuple[Part, Part]]:
        """List the pairs of parts, each once, with any tail first."""
        pairs = [
            (left, right)
            for i, left in enumerate(self.parts[a])
            for right in self.parts[b][i if a == b else 0 :]
        ]
        return [pair if pair[0].in_tail or not pair[1].in_tail else pair[::-1] for pair in pairs]

    def _tail_pairs(self, tail: Tail, a: int, b: int) -> tuple[Matrix, Matrix]:
        """Give the place in the tail, and the product, of each pair of two leaves' entries."""
        (rows, left), (columns, right) = self.parts[a][-1].padded, self.parts[b][-1].padded
        if (a, b) not in self._places:
            # A pair that a sparse tail lacks has a product of zero.
            self._places[a, b] = np.maximum(tail.locate(rows[:, None], columns[None]), 0)
        return self._places[a, b], left[:, None] * right[None]

    def gram(self, weights: Mapping[tuple[int, ...], Any]) -> Arrow:
        """Give the sum of X_a' diag(weights[a, b]) X_b over all leaves, from the pairs a <= b."""
        result = self.design.empty_arrow()
        for (a, b), weight in weights.items():
            for left, right in self._part_pairs(a, b):
                if right.in_tail:
                    (at, products), values = self._tail_pairs(result.tail, a, b), result.tail.values
                    sums = np.bincount(at.ravel(), (products * weight).ravel(), values.size)
                    if a != b:
                        sums += sums[result.tail.mirror]
                    values += sums.reshape(values.shape)
                    continue
                product = _product(left, right, self._full(weight))
                if left.in_tail:
                    result.edge[:, right.index] += product
                else:
                    result.corner[_grid(left, right)] += product
                    if left is not right:
                        result.corner[_grid(right, left)] += product.T
        return result

    def quadratic_forms(self, middle: Arrow, a: int, b: int) -> Vector | float:
        """Give x_a' middle x_b for each row: the diagonal of X_a middle X_b'."""
        result: Vector | float = 0.0
        for left, right in self._part_pairs(a, b):
            if right.in_tail:
                at, products = self._tail_pairs(middle.tail, a, b)
                result = result + (middle.tail.values.ravel()[at] * products).sum(axis=(0, 1))
                continue
            if left.in_tail:
                block = middle.edge[:, right.index]
            else:
                block = middle.corner[_grid(left, right)]
            diagonal = _diagonal(left, right, block)
            result = result + (2 * diagonal if a == b and left is not right else diagonal)
        return result

    def jacobian(self, derivs: Derivatives) -> Columns:
        """Give the derivative of a row-wise value in the working coefficients."""
        n_leaves, shape = len(self.parts), (self.n_rows, self.design.width)
        pieces = [
            (scale_rows(part.matrix, self._full(value)), part.index)
            for key, value in derivs.items()
            if len(key) == 1 and key[0] < n_leaves
            for part in self.parts[key[0]]
        ]
        if shape[1] <= 200 or all(isinstance(matrix, np.ndarray) for matrix, _ in pieces):
            result = np.zeros(shape, order="F")
            for matrix, index in pieces:
                result[:, index] += dense(matrix)
            return result
        total = sparse.csr_array(shape)
        for matrix, index in pieces:
            rows = sparse.csr_array(matrix)
            total += sparse.csr_array((rows.data, index[rows.indices], rows.indptr), shape=shape)
        return total


def _grid(rows: Part, columns: Part) -> Any:
    """Index a submatrix."""
    if isinstance(rows.span, slice) or isinstance(columns.span, slice):
        return rows.span, columns.span
    return np.ix_(rows.index, columns.index)
