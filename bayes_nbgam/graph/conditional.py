"""The Laplace approximation of the coefficients, as a map from standard normal coordinates.

With H and r = H beta held at the reference fit, and A = H + diag(s) for the precision s,

    beta = A^-1 r + tau L'^-1 u,  where  L L' = A.

This removes the funnel at every value of the smoothing parameters. It is only a change of
variables, so an error in H costs speed and never accuracy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design.arrow import Arrow, inverse_root


class Pulled(NamedTuple):
    """The gradient in u, in each penalty's precision, in tau, and in the tilt of r."""

    u: Vector
    precisions: Vector
    tau: float
    tilt: float


type PullBack = Callable[[Vector], Pulled]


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
        self._constant = None if len(diagonals) or n else self._factor(np.zeros(0), None)
        self.size, self._has_tail = len(self._head) + n * q, bool(n)
        if n:
            blocks = hessian.restricted(free).blocks
            unit = 1 / np.sqrt(np.where(penalty[d:] > 0, penalty[d:], 1.0)).reshape(n, q, 1)
            values, vectors = np.linalg.eigh(unit * blocks * unit.mT)
            self._rotation, self._h = unit * vectors * free[d:].reshape(n, q, 1), values.ravel()
            self._edge = self._turn(hessian.edge[:, self._head])
            squares = self._rotation.mT**2 @ diagonals[:, d:].T.reshape(n, q, len(diagonals))
            self._tail_diagonals = squares.reshape(n * q, len(diagonals)).T
            self._r_tail, self._tilt_tail = self._turn(target[d:]), self._turn(tilt[d:])
            self._idle = ~self._rotation.any(axis=1).ravel()

    def _turn(self, rows: Matrix) -> Matrix:
        n, q, _ = self._rotation.shape
        if q == 1:
            return (rows.T * self._rotation[:, 0, 0]).T
        return (self._rotation.mT @ rows.reshape(n, q, rows.size // (n * q))).reshape(rows.shape)

    def _factor(self, precisions: Vector, eliminated: Matrix | None) -> Matrix:
        matrix = self._corner.copy() if eliminated is None else self._corner - eliminated
        matrix.flat[:: len(matrix) + 1] += precisions @ self._diagonals
        return inverse_root(matrix)

    def __call__(
        self, u: Vector, precisions: Vector, tau: float, tilt: float
    ) -> tuple[Vector, float, PullBack]:
        """Give beta, the log Jacobian, and the adjoint of (a function of beta + the log Jacobian)."""
        k, beta = len(self._head), self._fixed.copy()
        r, head, tail = self._r + tilt * self._tilt, u[:k], u[k:]
        if self._has_tail:
            c = self._h + precisions @ self._tail_diagonals
            r_tail, solved = self._r_tail + tilt * self._tilt_tail, self._edge / c[:, None]
            root, r = self._factor(precisions, self._edge.T @ solved), r - r_tail @ solved
        else:
            root = self._factor(precisions, None) if self._constant is None else self._constant
        centre = root @ r
        beta[self._head] = values = (centre + tau * head) @ root
        log_jacobian = np.log(root.diagonal()).sum() + self.size * np.log(tau)
        if self._has_tail:
            spread, given = c**-0.5, r_tail / c - solved @ values
            turned = given + tau * spread * tail
            beta[self._d :] += (self._rotation @ turned.reshape(len(self._rotation), -1, 1)).ravel()
            # A fixed coefficient in the tail keeps a coordinate, which is standard normal.
            log_jacobian += np.log(spread).sum() - turned[self._idle] @ turned[self._idle] / 2

        def pull_back(gradient: Vector) -> Pulled:
            b = gradient[self._head]
            if self._has_tail:
                b_tail = self._turn(gradient[self._d :]) - turned * self._idle
                b = b - b_tail @ solved
            w = root @ b
            by_r = w @ root
            by_tau, by_tilt = w @ head + self.size / tau, by_r @ self._tilt
            if self._constant is not None:
                return Pulled(tau * w, np.zeros(0), by_tau, by_tilt)
            inner = (tau * head)[:, None] * w * self._lower
            inner.flat[:: k + 1] += 0.5
            inner, mean = inner @ root, centre @ root
            by_precisions = -self._diagonals @ (np.einsum("ij,ij->j", root, inner) + by_r * mean)
            if not self._has_tail:
                return Pulled(tau * w, by_precisions, by_tau, by_tilt)
            by_schur, through = -(root.T @ inner + np.outer(by_r, mean)), solved @ by_r
            by_c = np.einsum("ij,ij->i", solved @ by_schur, solved)
            by_c += (through * r_tail - b_tail * (given + tau * spread * tail / 2) - 0.5) / c
            return Pulled(
                np.concatenate([tau * w, tau * spread * b_tail]),
                by_precisions + self._tail_diagonals @ by_c,
                by_tau + (b_tail * spread) @ tail,
                by_tilt + (b_tail / c - through) @ self._tilt_tail,
            )

        return beta, float(log_jacobian), pull_back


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
