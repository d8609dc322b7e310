"""Make the linear columns well conditioned, and find those that others already span."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Derivatives
from bayes_nbgam.design.arrow import Arrow, inverse_root
from bayes_nbgam.design.chunk import Chunk
from bayes_nbgam.design.passes import row_slices
from bayes_nbgam.design.structure import Design, Leaf
from bayes_nbgam.frame import Rows
from bayes_nbgam.linalg import SparseSymmetric
from bayes_nbgam.smooths import Values

# A column is aliased when this share of its norm is left after the columns before it. R uses 1e-7;
# rounding allows less, which keeps the square of a column that lies far from zero.
_ALIASED = 1e-11
# Cross-products square the condition number, so their test is coarser.
_ALIASED_SQUARED = 1e-10


def _triangles(design: Design, leaf: Leaf, values: Values) -> tuple[Vector, Matrix]:
    """Give the positions of a leaf's dense linear columns, and their R factors by block."""
    placements = [item for item in leaf.placements if design.blocks[item.block].role == "linear"]
    factors = []
    for rows in row_slices(len(values[design.response.labels[0]]), 8192):
        block = {label: column[rows] for label, column in values.items()}
        found = [
            (design.columns_of(item, block, rows.stop - rows.start), item) for item in placements
        ]
        dense = [(matrix, item) for matrix, item in found if isinstance(matrix, np.ndarray)]
        if sum(matrix.shape[1] for matrix, _ in dense) < 2:
            return np.zeros(0, dtype=int), np.zeros((0, 0))
        factors.append(np.linalg.qr(np.vstack([matrix.T for matrix, _ in dense]).T, mode="r"))
    return np.concatenate([design.positions_of(item) for _, item in dense]), np.vstack(factors)


def _independent(triangle: Matrix) -> Vector:
    """Mark the columns that those before them do not span, by Gram-Schmidt."""
    basis, kept = np.zeros((len(triangle), 0)), np.zeros(triangle.shape[1], dtype=bool)
    for j, column in enumerate(triangle.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        norm = np.linalg.norm(rest)
        if norm > _ALIASED * np.linalg.norm(column):
            basis, kept[j] = np.column_stack([basis, rest / norm]), True
    return kept


def whiten(design: Design, rows: Rows, fixed: Vector) -> tuple[Design, Vector]:
    """Orthogonalise each predictor's dense linear columns, and mark the aliased ones.

    The change is unit triangular, so it keeps the order of aliasing and the REML score.
    """
    leaves, aliased = list(design.leaves), np.zeros(design.width, dtype=bool)
    for node in design.nodes:
        found = rows.map(partial(_triangles, design, leaves[node.leaf]))
        positions = found[0][0]
        if (~fixed[positions]).sum() < 2:
            continue
        stacked = np.vstack([factor for _, factor in found])[:, ~fixed[positions]]
        triangle, positions = np.linalg.qr(stacked, mode="r"), positions[~fixed[positions]]
        kept = _independent(triangle)
        aliased[positions[~kept]] = True
        if kept.sum() > 1:
            triangle = np.linalg.qr(triangle[:, kept], mode="r")
            whitening = solve_triangular(triangle, np.diag(triangle.diagonal()))
            np.fill_diagonal(whitening, 1.0)
            leaves[node.leaf] = replace(
                leaves[node.leaf], whitened=positions[kept], whitening=whitening
            )
    return replace(design, leaves=tuple(leaves)), aliased


def outer_products(functions: list[Derivatives], weights: list[Vector]) -> Derivatives:
    """Give the weights by pair of leaves that make the sum of J' diag(weight) J over functions."""
    products: Derivatives = {}
    for derivs, weight in zip(functions, weights, strict=True):
        slopes = sorted((key[0], value) for key, value in derivs.items() if len(key) == 1)
        for i, (a, left) in enumerate(slopes):
            scaled = weight * left
            for b, right in slopes[i:]:
                products[a, b] = scaled * right
    return products


def local_gram(beta: Vector | None, chunk: Chunk, weighted: bool = False) -> Arrow:
    """Give J'J for the local design J at beta; with None, for the outermost linear terms."""
    each: list[Derivatives] = [
        {(node.leaf,): 1.0} if beta is None else chunk.node(node, beta, 1)
        for node in chunk.design.nodes
    ]
    used = chunk.observed.weights if weighted else (chunk.observed.weights > 0).astype(float)
    return chunk.gram(outer_products(each, [used] * len(each)))


def linear_gram(chunk: Chunk) -> Arrow:
    """Give X'X for the outermost linear terms."""
    return local_gram(None, chunk)


def column_moments(chunk: Chunk, weighted: bool = False) -> tuple[Vector, Vector]:
    """Give the sum of each column, and of its squares."""
    leaves, used = range(len(chunk.parts)), chunk.observed.weights if weighted else 1.0
    squares = chunk.gram({(leaf, leaf): used for leaf in leaves}).diagonal()
    return chunk.transposed_times(dict.fromkeys(leaves, used)), squares


def spanned(gram: Arrow, candidates: Vector) -> Vector:
    """Mark the candidates that the tail and earlier ones span: their Cholesky pivots vanish."""
    d, norms = len(gram.corner), gram.diagonal()
    if isinstance(gram.tail, SparseSymmetric) and len(at := np.flatnonzero(candidates[d:])):
        # The levels of a map's parts give way to the user's own terms, as they do in the corner.
        edge, tail = gram.edge[at], gram.tail.pattern.matrix(gram.tail.values)[at][:, at].toarray()
        whole, at = np.block([[gram.corner, edge.T], [edge, tail]]), np.append(np.arange(d), d + at)
        aliased = np.zeros_like(candidates)
        aliased[at] = spanned(Arrow.zeros(len(at), 0, 1).like(whole), candidates[at])
        return aliased
    aliased = candidates & (norms <= 0)
    schur = gram.plus_diagonal(1e-15 * norms).eliminated(candidates & ~aliased)[0]
    at = np.flatnonzero((candidates & ~aliased)[:d])
    rest = schur[np.ix_(at, at)] / np.sqrt(np.outer(norms[at], norms[at]))
    try:
        if (inverse_root(rest).diagonal() ** -2.0 > _ALIASED_SQUARED).all():
            return aliased
    except np.linalg.LinAlgError:
        pass
    lower = np.zeros_like(rest)
    for j in range(len(at)):
        column = rest[j:, j] - lower[j:, :j] @ lower[j, :j]
        if column[0] > _ALIASED_SQUARED:
            lower[j:, j] = column / np.sqrt(column[0])
        else:
            aliased[at[j]] = True
    return aliased
