"""The sums of `sums` for many responses to one design, as matrix products.

Every array has a row for each response. Only the free coefficients have columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector, dense
from bayes_nbgam.calculus import CURVATURE, SLOPE, VALUE, Key
from bayes_nbgam.design import row_slices
from bayes_nbgam.families import Observed
from bayes_nbgam.families.density import BY_DISPERSION
from bayes_nbgam.laplace.problem import Problem

# The cells that are differentiated together. With fewer, threads mostly wait for the GIL.
_CELLS = 128_000
_CROSSED: Key = (0, 1)
_THIRD: tuple[Key, ...] = ((0, 0, 0), (0, 0, 1))


@dataclass(frozen=True)
class Columns:
    """A linear predictor: its free columns, and the `offset` that the rest add up to."""

    problem: Problem
    matrix: Matrix
    offset: Vector

    @classmethod
    def of(cls, problem: Problem, fixed: Vector) -> "Columns":
        """Gather the chunks of a problem."""
        chunks, leaf = list(problem.passes.chunks()), problem.design.nodes[0].leaf
        matrix = np.vstack([dense(x.jacobian({(leaf,): 1.0}))[:, problem.free] for x in chunks])
        offset = np.concatenate([x.predictor_values(fixed, 0.0)[0] for x in chunks])
        return cls(problem, np.asfortranarray(matrix), offset)

    @cached_property
    def _pairs(self) -> tuple[Vector, ...]:
        return np.triu_indices(self.matrix.shape[1])

    @cached_property
    def _places(self) -> Matrix:
        places = np.zeros((self.matrix.shape[1],) * 2, dtype=int)
        places[self._pairs] = places.T[self._pairs] = np.arange(len(self._pairs[0]))
        return places

    @cached_property
    def _products(self) -> Matrix:
        return self.matrix[:, self._pairs[0]] * self.matrix[:, self._pairs[1]]

    def gram(self, weights: Matrix) -> Matrix:
        """Give X' diag(w) X for each row w of the weights."""
        return (weights @ self._products)[..., self._places]

    def quadratic_forms(self, middle: Matrix) -> Matrix:
        """Give the diagonal of X middle X'."""
        rows, columns = self._pairs
        return (middle[:, rows, columns] * (1 + (rows != columns))) @ self._products.T


class Sums(NamedTuple):
    """As in `Quadratic` and `Sensitivity`. `inverse` and `logdet` are of the penalised Hessian."""

    loglik: Vector
    magnitude: Vector
    score: Matrix
    information: Matrix
    inverse: Matrix
    logdet: Vector
    score_t: Vector
    information_tt: Vector
    information_t: Matrix
    trace_t: Vector
    trace_beta: Matrix


def inverted(information: Matrix, precision: Matrix) -> tuple[Matrix, Vector]:
    """Invert each information plus a diagonal. The log determinant is NaN if it is not positive."""
    eye = np.eye(information.shape[1])
    hessian = information + precision[:, None] * eye
    scale = 1 / np.sqrt(np.linalg.diagonal(hessian))
    unit = hessian * scale[:, None] * scale[..., None]
    unit[failed := ~np.isfinite(unit).all(axis=(1, 2))] = eye
    try:
        root = np.linalg.cholesky(unit)
    except np.linalg.LinAlgError:
        failed |= np.linalg.eigvalsh(unit)[:, 0] < 1e-13
        unit[failed] = eye
        root = np.linalg.cholesky(unit)
    half = np.linalg.inv(root) * scale[:, None]
    logdet = 2 * np.log(np.linalg.diagonal(root) / scale).sum(axis=1)
    return half.mT @ half, np.where(failed, np.nan, logdet)


class Batch:
    """Counts `y`, with any frequency weights. Methods take the responses that are `at` places."""

    def __init__(self, columns: Columns, y: Matrix, weights: Matrix | None) -> None:
        self.columns, self.y, self.weights = columns, y, weights
        self.design = columns.problem.design

    @cached_property
    def _distinct(self) -> tuple[Vector, Vector, Vector]:
        """Each run of equal counts: its response, its count and its total weight."""
        y = np.sort(self.y, axis=1)
        starts = np.flatnonzero(np.diff(y, axis=1, prepend=-1.0))
        totals = np.diff(starts, append=y.size).astype(float)
        if self.weights is not None:
            ordered = np.take_along_axis(self.weights, np.argsort(self.y, axis=1), axis=1)
            totals = np.add.reduceat(ordered.ravel(), starts)
        return starts // y.shape[1], y.ravel()[starts], totals

    def _normalisers(self, at: Vector, t: Vector) -> list[Vector]:
        (owners, y, totals), places = self._distinct, np.full(len(self.y), -1)
        places[at] = np.arange(len(at))
        own = places[owners][kept := places[owners] >= 0]
        derivs = self.design.density.normaliser(y[kept], 1.0, t[own], BY_DISPERSION)
        each = (totals[kept] * derivs.get(key, 0.0) for key in BY_DISPERSION)
        return [np.bincount(own, x, len(at)) for x in each]

    def _slices(
        self, at: Vector, beta: Matrix, t: Vector
    ) -> Iterator[tuple[slice, Observed, list[Matrix]]]:
        """Go through a few responses at a time, with their rows and predictors."""
        for part in row_slices(len(at), max(2, _CELLS // self.y.shape[1])):
            weight = np.ones(()) if self.weights is None else self.weights[at[part]]
            eta = beta[part] @ self.columns.matrix.T + self.columns.offset
            predictors = [eta, t[part, None]][: len(self.design.predictors)]
            yield part, Observed(self.y[at[part]], weight=weight), predictors

    def sums(self, at: Vector, beta: Matrix, t: Vector, precision: Matrix, traced: bool) -> Sums:
        """Take one pass over the rows. The traces are zero unless `traced`."""
        keys = (VALUE, SLOPE, CURVATURE, (1,), (1, 1), _CROSSED, *_THIRD * traced)
        keys = tuple(key for key in keys if self.design.shares_dispersion or 1 not in key)
        columns, found = self.columns, []
        for part, rows, predictors in self._slices(at, beta, t):
            derivs = self.design.density.kernel(rows, predictors, keys)
            if self.weights is not None:
                derivs = {key: x * rows.weights for key, x in derivs.items()}
            information = -columns.gram(derivs[CURVATURE])
            inverse, logdet = inverted(information, precision[part])
            if traced:
                forms = columns.quadratic_forms(inverse)
                derivs |= {key: derivs[key] * forms for key in _THIRD if key in derivs}
            zeros = np.zeros_like(beta[part])
            loglik, score_t, bend_t, trace_t = (
                derivs[key].sum(axis=1) if key in derivs else zeros[:, 0]
                for key in (VALUE, (1,), (1, 1), _THIRD[1])
            )
            score, crossed, trace = (
                derivs[key] @ columns.matrix if key in derivs else zeros
                for key in (SLOPE, _CROSSED, _THIRD[0])
            )
            sizes = np.abs(derivs[VALUE]).sum(axis=1)
            found.append(
                Sums(
                    loglik,
                    sizes,
                    score,
                    information,
                    inverse,
                    logdet,
                    score_t,
                    -bend_t,
                    -crossed,
                    -trace_t,
                    -trace,
                )
            )
        total = Sums(*map(np.concatenate, zip(*found, strict=True)))
        constant, slope, curvature = self._normalisers(at, t)
        return total._replace(
            loglik=total.loglik + constant,
            magnitude=total.magnitude + np.abs(constant),
            score_t=total.score_t + slope,
            information_tt=total.information_tt - curvature,
        )

    def goodness(
        self, at: Vector, beta: Matrix, t: Vector, is_expected: bool
    ) -> tuple[Vector, ...]:
        """Sum the deviance, the `squared_means` and the information."""
        density, found = self.design.density, []
        power = 2 * (self.design.family.dispersion_kind.excess_power or 2) - 2
        for _, rows, predictors in self._slices(at, beta, t):
            each = (
                density.information(rows.size, predictors)
                if is_expected
                else -density.kernel(rows, predictors, (CURVATURE,))[CURVATURE]
            )
            squares = rows.weights * density.mean.value(*predictors) ** power
            information = self.columns.gram(rows.weights * each)
            found.append((density.deviance(rows, predictors).sum(1), squares.sum(1), information))
        return tuple(map(np.concatenate, zip(*found, strict=True)))
