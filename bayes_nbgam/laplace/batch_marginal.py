"""The criterion of `Marginal` for a batch of responses, where every penalty is diagonal."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector, times
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.laplace.batch_sums import Batch, inverted
from bayes_nbgam.laplace.determinants import diagonal_traces, from_traces
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.laplace.profiled import profiled

_MOST_STEPS = 60
_DIFFERENCE = 1e-4


class Points(NamedTuple):
    """A `Point` for each of the responses `at`, with `slopes` transposed.

    `objective` is that of the coefficients at `start`, from which Newton's step reaches `beta`.
    """

    at: Vector
    x: Matrix
    value: Vector
    noise: Vector
    gradient: Matrix
    hessian: Matrix
    start: Matrix
    objective: Vector
    decrement: Vector
    beta: Matrix
    loglik: Vector
    information: Matrix
    inverse: Matrix
    slopes: Matrix
    weight_gradient: Matrix

    def take(self, chosen: Vector) -> "Points":
        """Copy some."""
        return Points(*(x[chosen] for x in self))

    def put(self, places: Vector, others: "Points") -> None:
        """Overwrite some."""
        for own, new in zip(self, others, strict=True):
            own[places] = new


@dataclass(frozen=True)
class BatchMarginal:
    """REML if it `integrates` the coefficients, and else the likelihood. Each has its own ridge."""

    batch: Batch
    integrates: bool
    ridge: Matrix
    centre: Matrix

    @property
    def problem(self) -> Problem:
        """What the responses share."""
        return self.batch.columns.problem

    @cached_property
    def _diagonals(self) -> Matrix:
        return self.problem.penalties.diagonals[:, self.problem.free]

    def penalty(self, x: Matrix) -> Matrix:
        """Give the diagonal of S."""
        return self.problem.multipliers(x) @ self._diagonals

    def at(self, at: Vector, x: Matrix, start: Matrix) -> Points:
        """Evaluate in one pass, as if one Newton step from `start` reached the mode."""
        penalty, ridge, away = self.penalty(x), self.ridge[at], start - self.centre[at]
        rows = self.batch.sums(at, start, x[:, DISPERSION], penalty + ridge, self.integrates)
        objective = np.sum(penalty * start**2 + ridge * away**2, axis=1) / 2 - rows.loglik
        pull = rows.score - penalty * start - ridge * away
        step = times(rows.inverse, pull)
        beta, decrement, chain = start + step, np.vecdot(pull, step), self.problem.chain
        each = self.problem.multipliers(x)[..., None] * self._diagonals
        score_t = rows.score_t - np.vecdot(rows.information_t, step)
        gradient, hessian, slopes, _ = profiled(
            beta,
            each * beta[:, None],
            chain,
            rows._replace(score_t=score_t),
            rows.inverse.__matmul__,
        )
        value, weight_gradient, slopes = objective - decrement / 2, rows.trace_beta / 2, slopes.mT
        if self.integrates:
            logs = np.log(np.where(penalty > 0, penalty, 2 * np.pi)).sum(axis=1)
            value += (rows.logdet - logs) / 2 + np.vecdot(weight_gradient, step)
            variances, squares = np.linalg.diagonal(rows.inverse), rows.inverse**2 @ each.mT
            by_penalty, curvature = from_traces(*diagonal_traces(each, variances, squares))
            gradient += by_penalty @ chain + times(slopes, weight_gradient)
            gradient[:, DISPERSION] += rows.trace_t / 2
            hessian += chain.T @ curvature @ chain
        is_valid = np.isfinite(
            value + rows.logdet + hessian.sum(axis=(1, 2)) + gradient.sum(axis=1)
        )
        value, objective = (np.where(is_valid, y, np.inf) for y in (value, objective))
        noise = 1e-14 * (rows.magnitude + self.problem.n_rows)
        loglik = rows.loglik + np.vecdot(rows.score - times(rows.information, step) / 2, step)
        return Points(
            at.copy(),
            x.copy(),
            value,
            noise,
            gradient,
            hessian,
            start.copy(),
            objective,
            decrement,
            beta,
            loglik,
            rows.information,
            rows.inverse,
            slopes,
            weight_gradient,
        )

    def mode(self, at: Vector, x: Matrix, start: Matrix, tolerance: Vector) -> Points:
        """Evaluate at the mode, by Newton's method. A failure has an infinite value."""
        points, length = self.at(at, x, start), np.ones(len(at))
        for _ in range(_MOST_STEPS):
            is_open = np.isfinite(points.value) & (points.decrement >= tolerance**2)
            if not len(todo := np.flatnonzero(is_open & (length > 1e-6))):
                break
            old, share = points.take(todo), length[todo]
            new = self.at(old.at, old.x, old.start + share[:, None] * (old.beta - old.start))
            is_lower = new.objective <= old.objective - 1e-4 * share * old.decrement + old.noise
            points.put(todo[is_lower], new.take(is_lower))
            length[todo] = np.where(is_lower, 1.0, share / 4)
        points.value[~(points.decrement < tolerance**2)] = np.inf
        return points

    def __call__(self, x: Matrix, near: Points, tolerance: Vector) -> Points:
        """Evaluate at x, from the mode of the nearby points' quadratic model."""
        moved, penalty = np.clip(x - near.x, -1, 1)[:, DISPERSION, None], self.penalty(x)
        guess = near.beta + near.slopes[:, DISPERSION] * moved
        if self.problem.penalties.n_free:
            inverse, _ = inverted(near.information, penalty + self.ridge[near.at])
            guess -= times(inverse, (penalty - self.penalty(near.x)) * guess)
        return self.mode(near.at, x, guess, tolerance)

    def exact_hessian(self, points: Points, varied: Vector) -> Matrix:
        """Differentiate the gradient, where the weights make the points' own Hessian inexact."""
        if not self.integrates:
            return points.hessian
        hessian, tight = points.hessian.copy(), np.full(len(points.at), 1e-7)
        points = self(points.x, points, tight)
        for j in np.flatnonzero(varied):
            moved = self(points.x + _DIFFERENCE * np.eye(len(varied))[j], points, tight)
            is_valid = np.isfinite(moved.value + points.value)
            hessian[is_valid, j] = (moved.gradient - points.gradient)[is_valid] / _DIFFERENCE
        return (hessian + hessian.mT) / 2

    def along(self, points: Points, x: Matrix, j: int, shifts: Matrix) -> Matrix:
        """Give the change in the working model's REML as rho[j] moves from x by each shift.

        One eigendecomposition makes the whole line a sum over that penalty's coefficients.
        """
        ridge, penalty = self.ridge[points.at], self.penalty(x)
        part = (self.problem.multipliers(x) * self.problem.links[:, j]) @ self._diagonals
        own = np.flatnonzero(part[0] > 0)
        inverse, _ = inverted(points.information, penalty + ridge)
        beta = points.beta - times(inverse, (penalty - self.penalty(points.x)) * points.beta)
        root = np.sqrt(part[:, own])
        values, vectors = np.linalg.eigh(
            inverse[:, own][..., own] * root[:, None] * root[..., None]
        )
        size, lean = (
            times(vectors.mT, root * y[:, own])[:, None]
            for y in (beta, times(inverse, points.weight_gradient))
        )
        rise = np.expm1(shifts)[..., None]
        widened = 1 + rise * np.clip(values, 0, 1)[:, None]
        logs = np.log(widened / (1 + rise * (part[:, own] / penalty[:, own])[:, None]))
        return np.sum(size * (size / 2 - lean) * rise / widened + logs / 2, axis=2)
