"""The Laplace approximation of the coefficients, as a map from standard normal coordinates.

With H and r = H beta held at the reference fit, and A = H + diag(s) for the precision s,

    beta = A^-1 r + tau L'^-1 u,  where  L L' = A.

This removes the funnel at every value of the smoothing parameters. It is only a change of
variables, so an error in H costs speed and never accuracy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design.arrow import Arrow, inverse_root


class Pulled(NamedTuple):
    """The gradient in u, in each penalty's precision, in tau, and in the tilt of r."""

    u: Vector
    precisions: Vector
    tau: float
    tilt: float


type PullBack = Callable[[Any], Pulled]


class Conditional:
    """Map u to the free coefficients, for given precisions of the penalties.

    The tail's blocks are first rotated to be diagonal at the reference precision. Off-diagonal
    terms that other precisions bring are dropped, so that the cost stays linear in the groups.
    """

    def __init__(
        self,
        hessian: Arrow,
        diagonals: Matrix,
        reference: Vector,
        beta: Vector,
        tilt: Vector,
        free: Vector,
    ) -> None:
        """Take H, the penalties, their reference precisions, the mode, and d r / d tilt."""
        d, (n, q, _) = len(hessian.corner), hessian.blocks.shape
        penalty = reference @ diagonals
        hessian = _made_definite(hessian, penalty, free)
        target = hessian.restricted(free).plus_diagonal(penalty) @ (beta * free)
        self._fixed, self._d, self._head = np.where(free, 0.0, beta), d, np.flatnonzero(free[:d])
        self._corner = hessian.corner[np.ix_(self._head, self._head)]
        self._diagonals = diagonals[:, self._head]
        self._r, self._tilt = target[self._head], tilt[self._head]
        self._lower = np.tril(np.ones(self._corner.shape)) - np.eye(len(self._head)) / 2
        self._constant = None if len(diagonals) or n else inverse_root(self._corner)
        self.size, self._has_tail = len(self._head) + n * q, bool(n)
        if n:
            blocks = hessian.restricted(free).blocks
            unit = 1 / np.sqrt(np.where(penalty[d:] > 0, penalty[d:], 1.0)).reshape(n, q, 1)
            values, vectors = np.linalg.eigh(unit * blocks * unit.mT)
            self._rotation, self._h = unit * vectors * free[d:].reshape(n, q, 1), values.ravel()
            self._edge = self._turn(hessian.edge[:, self._head])
            self._edge_t = self._edge.T.copy()
            squares = self._rotation.mT**2 @ diagonals[:, d:].T.reshape(n, q, len(diagonals))
            self._tail_diagonals = squares.reshape(n * q, len(diagonals)).T
            self._r_tail, self._tilt_tail = self._turn(target[d:]), self._turn(tilt[d:])
            self._idle = ~self._rotation.any(axis=1).ravel()

    def _turn(self, rows: Matrix) -> Matrix:
        n, q, _ = self._rotation.shape
        return (self._rotation.mT @ rows.reshape(n, q, int(np.prod(rows.shape[1:])))).reshape(
            rows.shape
        )

    def _factor(self, matrix: Any, precisions: Any) -> Any:
        at = np.diag_indices(len(matrix))
        total = np.zeros_like(precisions, shape=matrix.shape)
        total[:] = matrix
        total[at] += precisions @ self._diagonals
        return inverse_root(total) if isinstance(total, np.ndarray) else total.inverse_root()

    def __call__(self, u: Any, precisions: Any, tau: Any, tilt: Any) -> tuple[Any, Any, PullBack]:
        """Give beta, the log Jacobian, and the adjoint of a function of beta plus that Jacobian."""
        k, beta = len(self._head), np.zeros_like(u, shape=len(self._fixed))
        beta[:] = self._fixed
        r, head, tail = self._r + tilt * self._tilt, u[:k], u[k:]
        if self._has_tail:
            c = self._h + precisions @ self._tail_diagonals
            r_tail, solved = self._r_tail + tilt * self._tilt_tail, self._edge_t / c
            root = self._factor(self._corner - solved @ self._edge, precisions)
            r = r - solved @ r_tail
        else:
            root = (
                self._factor(self._corner, precisions) if self._constant is None else self._constant
            )
        centre = root @ r
        beta[self._head] = values = (centre + tau * head) @ root
        log_jacobian = np.log(root.diagonal()).sum() + self.size * np.log(tau)
        if self._has_tail:
            spread, given = 1 / np.sqrt(c), r_tail / c - values @ solved
            turned = given + tau * spread * tail
            beta[self._d :] += (
                self._rotation @ turned.reshape(len(self._rotation), -1, 1)
            ).reshape(-1)
            # A fixed coefficient in the tail keeps a coordinate, which is standard normal.
            log_jacobian += np.log(spread).sum() - turned[self._idle] @ turned[self._idle] / 2

        def pull_back(gradient: Any) -> Pulled:
            b = gradient[self._head]
            if self._has_tail:
                b_tail = self._turn(gradient[self._d :]) - turned * self._idle
                b = b - solved @ b_tail
            w = root @ b
            by_r = w @ root
            by_tau, by_tilt = w @ head + self.size / tau, by_r @ self._tilt
            if self._constant is not None:
                return Pulled(tau * w, np.zeros(0), by_tau, by_tilt)
            # With Phi the lower triangle at half its diagonal, dL = L Phi(L^-1 dA L'^-1).
            inner = (tau * head)[:, None] * w * self._lower
            inner[np.diag_indices(k)] += 0.5
            inner, mean = inner @ root, centre @ root
            by_precisions = -self._diagonals @ (np.ones(k) @ (root * inner) + by_r * mean)
            if not self._has_tail:
                return Pulled(tau * w, by_precisions, by_tau, by_tilt)
            by_schur, through = -(root.T @ inner + by_r[:, None] * mean), by_r @ solved
            by_c = np.ones(k) @ ((by_schur @ solved) * solved)
            by_c += (through * r_tail - b_tail * (given + tau * spread * tail / 2) - 0.5) / c
            return Pulled(
                np.concatenate([tau * w, tau * spread * b_tail]),
                by_precisions + self._tail_diagonals @ by_c,
                by_tau + (b_tail * spread) @ tail,
                by_tilt + (b_tail / c - through) @ self._tilt_tail,
            )

        return beta, log_jacobian, pull_back


def _made_definite(hessian: Arrow, penalty: Vector, free: Vector) -> Arrow:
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
