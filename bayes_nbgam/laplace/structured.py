"""What coupled priors and a sparse tail add to the derivatives of a marginal likelihood.

First derivatives need the inverse only where the Hessian has entries. Second derivatives would need
all of it, so they are differences, with the information held fixed.
"""

from functools import cached_property

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import Inverse, Precision
from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING
from bayes_nbgam.laplace.problem import Problem, State
from bayes_nbgam.smooths.dependence import Unstructured

_STEP = 1e-3
# A curvature serves within this distance of where it was taken.
_NEARBY = 0.05
# Past this sum of a term's logits, its precision is over about ten times that of its variances.
_STIFF = 4.0


class Structured:
    """The derivatives of S in x. Results are laid out as x is, and cover structured terms alone."""

    def __init__(self, problem: Problem, x: Vector) -> None:
        self._problem, self._x, penalties = problem, x, problem.penalties
        each, own = problem.precisions(x), problem.design.structured
        scales = each.sum(axis=0)
        self._penalty = problem.penalty(x)
        shares = problem.chain.T @ each
        self._shares = np.divide(shares, scales, out=np.zeros_like(shares), where=scales > 0)
        self._ranks = self._shares @ (own & ~penalties.pins)
        self._by_psi, coupling = dict[int, Precision](), penalties.coupling
        for i, term in enumerate(penalties.dependent):
            assert coupling
            padding = sum(coupling.counts[:i]), sum(coupling.counts[i + 1 :])
            for j, (weights, slope) in enumerate(term.slopes(x), term.parameters.start):
                self._by_psi[j] = coupling.precision(scales, np.pad(weights, padding), False)
                self._ranks[j] = slope
        self._acting = (self._shares[SMOOTHING] * own).any(axis=1)
        self._acting[penalties.psi] = True

    @property
    def is_differenced(self) -> Matrix:
        """The entries of the Hessian in which a structured term has a part."""
        acting = np.append(self._acting, False)
        return acting | acting[:, None]

    @cached_property
    def _moved(self) -> dict[int, "Structured"]:
        steps = _STEP * np.eye(len(self._x))
        at = np.flatnonzero(self._acting).tolist()
        return {j: Structured(self._problem, self._x + steps[j]) for j in at}

    def _times(self, beta: Vector) -> Matrix:
        """Give dS / dx times beta."""
        shares = (self._shares * self._problem.design.structured).T
        pull = self._penalty @ beta
        result = (shares * pull[:, None] + self._penalty @ (shares * beta[:, None])) / 2
        for j, slope in self._by_psi.items():
            result[:, j] = slope @ beta
        return result

    def _symmetric(self, columns: dict[int, Vector]) -> Matrix:
        """Make a Hessian from the changes of a gradient along some of the parameters."""
        result, counts = np.zeros((2, len(self._x), len(self._x)))
        for j, column in columns.items():
            result[:, j], counts[:, j] = column / _STEP, 1.0
        return (result + result.T) / np.maximum(counts + counts.T, 1.0)

    def quadratic(self, beta: Vector) -> tuple[Matrix, Matrix]:
        """Give dS / dx times beta, and the Hessian of beta' S beta / 2 in x."""
        products = self._times(beta)
        changes = {j: beta @ (x._times(beta) - products) / 2 for j, x in self._moved.items()}
        hessian = self._symmetric(changes)
        if self._problem.is_scaled:
            hessian[DISPERSION] = hessian[:, DISPERSION] = -beta @ products / 2
        return products, hessian

    @property
    def is_stiff(self) -> bool:
        """Whether correlated effects are so nearly singular that `quadratic` has too few digits."""
        return any(
            isinstance(term.dependence, Unstructured)
            and np.abs(self._x[term.parameters]).sum() > _STIFF
            for term in self._problem.penalties.dependent
        )

    def _quadratic_slopes(self, beta: Vector) -> Vector:
        others = self._problem.pulls(self._problem.multipliers(self._x), beta) @ beta
        return (beta @ self._times(beta) + others @ self._problem.chain) / 2

    def with_stiff_part(self, hessian: Matrix, state: State, beta: Vector) -> Matrix:
        """Replace the terms' own block in the Hessian of the penalised likelihood at its mode.

        That block is a small difference between two huge matrices. Differences of the gradient, at
        the modes of the quadratic model, never form them.
        """
        free, ridge = self._problem.free, self._problem.ridge_penalty
        pull = state.hessian @ (beta * free)
        here, changes = self._quadratic_slopes(beta), {}
        for j, moved in self._moved.items():
            inverse = state._replace(precision=moved._penalty + ridge).inverse(free)
            changes[j] = moved._quadratic_slopes(np.where(free, inverse @ pull, beta)) - here
        acting = np.append(self._acting, False)
        return np.where(np.outer(acting, acting), self._symmetric(changes), hessian)

    def determinant_slopes(self, inverse: Inverse) -> Vector:
        """Give the gradient of (log|H + S| - log|S|+) / 2, with H held fixed."""
        along = self._penalty.along(inverse.selected) * self._problem.design.structured
        traces = self._shares @ along
        for j, slope in self._by_psi.items():
            traces[j] = slope.along(inverse.selected).sum()
        return (traces - self._ranks) / 2

    def _all_slopes(self, inverse: Inverse) -> Vector:
        """Add the other terms' share, and leave out the scale's, which H cancels."""
        problem, penalties = self._problem, self._problem.penalties
        others = self._penalty.diagonal * inverse.diagonal() - 1
        slopes = self._shares @ (others * ~(problem.design.structured | penalties.overlapped)) / 2
        for term in penalties.overlapping:
            traces = term.traces(problem.multipliers(self._x), inverse.root)
            slopes[SMOOTHING] += traces @ penalties.links[term.numbers] / 2
        return np.append((slopes + self.determinant_slopes(inverse))[SMOOTHING], 0.0)

    def determinant_curvature(
        self, state: State, kept: Vector, inverse: Inverse, known: tuple[Vector, Matrix] | None
    ) -> tuple[Vector, Matrix]:
        """Difference that gradient, unless the result is `known` at a point close by."""
        if known and np.abs(known[0] - self._x).max() < _NEARBY:
            return known
        here, changes = self._all_slopes(inverse), {}
        for j, moved in self._moved.items():
            precision = moved._penalty + self._problem.ridge_penalty
            changes[j] = moved._all_slopes(state._replace(precision=precision).inverse(kept)) - here
        return self._x, self._symmetric(changes)
