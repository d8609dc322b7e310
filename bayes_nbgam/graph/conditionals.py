"""Split the normal approximation of all the coefficients into a transform for each variable."""

from collections.abc import Mapping

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import solve_triangular

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import Design
from bayes_nbgam.design.arrow import Arrow, inverse_root
from bayes_nbgam.graph.components import Components
from bayes_nbgam.graph.sparse_reference import Joint, SparseReference
from bayes_nbgam.graph.transforms import (
    Conditional,
    Coordinates,
    Whitened,
    WhitenedWithTail,
    selection,
)

_NONE = np.zeros(0, dtype=int)


def made_definite(hessian: Arrow, penalty: Vector, free: Vector) -> Arrow:
    """Add the least ridge that keeps H positive definite however weak the penalties become."""
    size = np.abs(hessian.diagonal())
    for share in (1e-8, 1e-4, 1e-2, 0.1, 0.5, 1.0):
        ridged = hessian.plus_diagonal(share * penalty + 1e-13 * size)
        try:
            ridged.inverse(free)
        except np.linalg.LinAlgError:
            continue
        return ridged
    return (hessian * 0.0).plus_diagonal(penalty + size)


def _sparse_block(hessian: Arrow, corner: Matrix, head: Vector, at: Vector) -> sparse.csr_array:
    """Give the rows and columns `at`, from the Arrow's tail and from a `corner` for `head`."""
    d, size = len(hessian.corner), len(hessian.corner) + len(hessian.tail)
    inner, outer = np.isin(head, at), at[at >= d]
    ours = selection(head[inner], np.arange(size))
    whole = ours.T @ sparse.csr_array(corner[np.ix_(inner, inner)]) @ ours
    if len(outer):
        where = np.reshape(np.broadcast_arrays(*hessian.tail.where), (2, -1)) + d
        whole = whole + sparse.csr_array((hessian.tail.values.ravel(), tuple(where)), whole.shape)
        rows = selection(np.arange(d, size), np.arange(size))
        edge = rows.T @ sparse.csr_array(hessian.edge[:, head[inner]]) @ ours
        whole = whole + edge + edge.T
    return sparse.csr_array(whole[at][:, at])


def conditionals(
    design: Design,
    positions: Mapping[str, Vector],
    hessian: Arrow,
    target: Matrix,
    mode: Vector,
    diagonals: Matrix,
    reference: SparseReference | None = None,
    overlaps: Components | None = None,
) -> dict[str, Coordinates]:
    """Give the coordinates of each variable of coefficients, in the order that they are taken.

    `hessian` is H, with the identity for fixed coefficients, and `target` has the rows r and r'.
    `diagonals` has a row for each penalty. A model with sparse terms has a `reference`, and one
    with penalties that overlap has their entries in `overlaps`.
    """
    d, found = design.dense_width, dict[str, Coordinates]()
    linear, smooth = positions.get("coef", _NONE), positions.get("smooth_coef", _NONE)
    head, k = np.concatenate([linear, smooth[smooth < d]]), len(linear)
    corner, r = hessian.corner[np.ix_(head, head)], target[:, head]
    to_user = design.transform[linear][:, linear].toarray()
    # The user's coefficients are to_user @ working + shift, where fixed columns were whitened too.
    shift = (design.transform @ mode)[linear] - to_user @ mode[linear]

    if "eliminated_coef" in positions:
        at = positions["eliminated_coef"]
        tail, edge = hessian.diagonal()[at], hessian.edge[np.ix_(at - d, head)]
        slopes, mean = edge / tail[:, None], target[:, at] / tail
        corner, r = corner - edge.T @ slopes, r - mean @ edge
        on_linear = solve_triangular(to_user, slopes[:, :k].T, trans="T").T
        mean[0] += on_linear @ shift
        given = tuple(part for part in (slopes[:, k:], on_linear) if part.size)
        found["eliminated_coef"] = Conditional(mean, given, tail**-0.5)

    # In the units of this root, the linear coefficients' block of H is the identity.
    root, in_tail = inverse_root(corner[:k, :k]), smooth >= d
    crossed, linear_r = np.zeros((k, len(smooth))), r[:, :k] @ root.T
    crossed[:, ~in_tail] = root @ corner[:k, k:]
    crossed[:, in_tail] = root @ hessian.edge[np.ix_(smooth[in_tail] - d, linear)].T
    if k:
        user_root = to_user @ root.T
        mean = linear_r @ user_root.T + np.outer([1, 0], shift)
        found["coef"] = Conditional(mean, (user_root @ crossed,) if len(smooth) else (), user_root)

    # So that no matrix is empty, one idle coefficient stands in where none is linear.
    idle = int(not k)
    if reference:
        is_dense = ~design.structured[head] | (np.arange(len(head)) < k)
        rows, inner, outer = head[is_dense], head[~is_dense], smooth[in_tail]
        edge = np.vstack([corner[~is_dense][:, is_dense], hessian.edge[np.ix_(outer - d, rows)]])
        at, pad = np.concatenate([inner, outer]), ((0, 0), (idle, 0))
        joint = Joint(
            corner=linalg.block_diag(np.eye(idle), corner[is_dense][:, is_dense]),
            edge=np.pad(edge, pad),
            tail=_sparse_block(hessian, corner, head, at),
            target=np.pad(np.hstack([r[:, is_dense], r[:, ~is_dense], target[:, outer]]), pad),
            mode=np.concatenate([np.zeros(idle), mode[rows], mode[at]]),
            n_linear=k + idle,
        )
        rows = np.concatenate([np.full(k + idle, -1), rows[k:]])
        found["smooth_coef"] = reference.coordinates(joint, rows, at, smooth)
    elif in_tail.any():
        at = np.arange(d, design.width)
        inner = np.pad(crossed[:, ~in_tail], ((0, idle), (0, 0)))
        edge = np.vstack(
            [
                root @ hessian.edge[:, linear].T,
                np.zeros((idle, len(at))),
                hessian.edge[:, head[k:]].T,
            ]
        )
        rows = np.concatenate([np.full(k + idle, -1), head[k:]])
        found["smooth_coef"] = WhitenedWithTail(
            corner=np.block([[np.eye(k + idle), inner], [inner.T, corner[k:, k:]]]),
            edge=edge,
            blocks=hessian.tail.values,
            diagonals=(np.pad(diagonals[:, head[k:]], ((0, 0), (k + idle, 0))), diagonals[:, at]),
            targets=(np.hstack([linear_r, np.zeros((2, idle)), r[:, k:]]), target[:, at]),
            n_linear=k + idle,
            selections=(selection(rows, smooth), selection(at, smooth)),
            to_corner=overlaps.off_diagonal(rows) if overlaps else None,
        )
    elif len(smooth):
        schur = corner[k:, k:] - crossed.T @ crossed
        found["smooth_coef"] = Whitened(
            schur,
            diagonals[:, smooth],
            r[:, k:] - linear_r @ crossed,
            overlaps.off_diagonal(smooth) if overlaps else None,
        )
    return dict(reversed(found.items()))
