"""Split the normal approximation of all the coefficients into a transform for each variable."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import Design
from bayes_nbgam.design.arrow import Arrow, block_diagonal, inverse_root
from bayes_nbgam.graph.transforms import Conditional, Coordinates, Whitened, WhitenedWithTail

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


def _diagonalised(
    blocks: Matrix, penalty: Vector, free: Vector
) -> tuple[Vector, sparse.csr_array, sparse.csr_array, float]:
    """Give the diagonal R' C R for the free part of the tail C, with R, its inverse and log|R|.

    R makes the reference penalty the identity. The off-diagonal terms that other penalties would
    bring are dropped, so that the cost stays linear in the groups.
    """
    n, q, _ = blocks.shape
    unit = 1 / np.sqrt(np.where(penalty > 0, penalty, 1.0)).reshape(n, q, 1)
    scaled = unit * blocks * unit.mT
    # A negative eigenvalue sets each fixed coefficient apart, since the free ones have none.
    scaled[:, np.arange(q), np.arange(q)] *= np.where(free, 1.0, -1.0).reshape(n, q)
    values, vectors = np.linalg.eigh(scaled)
    kept = (np.arange(q) >= (~free).reshape(n, q).sum(axis=1, keepdims=True)).ravel()
    rotation = block_diagonal(unit * vectors)[free][:, kept]
    inverse = block_diagonal(vectors.mT / unit.mT)[kept][:, free]
    return values.ravel()[kept], rotation, inverse, float(np.log(unit.ravel()[free]).sum())


def conditionals(
    design: Design,
    positions: Mapping[str, Vector],
    hessian: Arrow,
    target: Matrix,
    mode: Vector,
    diagonals: Matrix,
    penalty: Vector,
) -> dict[str, Coordinates]:
    """Give the coordinates of each variable of coefficients, in the order that they are taken.

    `hessian` is H, with the identity for fixed coefficients, and `target` has the rows r and r'.
    `diagonals` has a row for each penalty, and `penalty` is their sum at the reference.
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

    if in_tail.any():
        at = smooth[in_tail]
        free = np.isin(np.arange(d, design.width), at)
        tail, rotation, inverse, log_det = _diagonalised(hessian.blocks, penalty[d:], free)
        # So that no matrix is empty, one idle coefficient stands in where none is linear.
        idle, n_head = int(not k), len(head) - k
        outer = np.pad(crossed, ((0, idle), (0, 0)))
        inner = outer[:, ~in_tail]
        edge = rotation.T @ np.hstack([outer[:, in_tail].T, hessian.edge[np.ix_(at - d, head[k:])]])
        spread = np.sqrt(tail + penalty[at] @ rotation**2)[:, None]
        directions, sizes, _ = np.linalg.svd(edge[:, : k + idle] / spread, full_matrices=False)
        order = np.argsort(np.argsort(in_tail, kind="stable"))
        head_diagonals = np.pad(diagonals[:, head[k:]], ((0, 0), (k + idle, 0)))
        head_target = np.hstack([linear_r, np.zeros((2, idle)), r[:, k:]])
        identity = sparse.eye_array(n_head)
        found["smooth_coef"] = WhitenedWithTail(
            corner=np.block([[np.eye(k + idle), inner], [inner.T, corner[k:, k:]]]),
            edge=edge,
            tail=tail,
            diagonals=(head_diagonals, diagonals[:, at] @ rotation**2),
            targets=(head_target, target[:, at] @ rotation),
            n_linear=k + idle,
            directions=directions,
            overlaps=(directions * sizes * spread).T ** 2,
            rotation=sparse.block_diag([identity, rotation], "csr")[order],
            inverse_rotation=sparse.block_diag([identity, inverse], "csr")[:, order],
            log_det_rotation=log_det,
        )
    elif len(smooth):
        schur = corner[k:, k:] - crossed.T @ crossed
        found["smooth_coef"] = Whitened(schur, diagonals[:, smooth], r[:, k:] - linear_r @ crossed)
    return dict(reversed(found.items()))
