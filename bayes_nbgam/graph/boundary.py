"""The edge of a link's range, such as a mean of zero under the identity link.

A count of zero is most likely right at that edge, so the posterior can be cut off at its highest,
and a sampler that steps over diverges. The coordinates therefore fold the edge away.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pytensor.tensor as pt
from scipy import optimize, sparse

from bayes_nbgam.arrays import Matrix, Vector, dense, scale_rows
from bayes_nbgam.calculus import VALUE, Tensor
from bayes_nbgam.design import Arrow, Chunk, Design, Inverse
from bayes_nbgam.graph.bijectors import inverse_soft_clip, soft_clip
from bayes_nbgam.graph.ops import opaque, sparse_matvec
from bayes_nbgam.graph.transforms import Coordinates, Mapped, Wrapping
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.laplace.record import Estimate
from bayes_nbgam.priors.density import PriorDensity, log_series

# In standard errors of a row's predictor: an edge that the sampler may reach, and one that distorts
# the Laplace fit.
_IN_REACH, _CLOSE = 12.0, 1.5
_ROUNDS = 6


@dataclass(frozen=True)
class Edges:
    """The mean is valid where each slack, `rows @ beta + shift`, is positive."""

    rows: sparse.csr_array
    shift: Vector

    def slack(self, beta: Vector) -> Vector:
        """Give the distances of the predictors from their edges."""
        return self.rows @ beta + self.shift


def _covariance(problem: Problem, estimate: Estimate) -> Inverse:
    return problem.objective_at(estimate.x)(estimate.beta).inverse(problem.free)


def _near(beta: Vector, covariance: Inverse, chunk: Chunk) -> list[tuple[sparse.csr_array, Vector]]:
    derivs = chunk.node(chunk.design.nodes[0], beta, 1)
    rows, found = chunk.jacobian(derivs), []
    errors = np.sqrt(covariance.variances(rows))
    for sign, end in zip((1.0, -1.0), chunk.design.family.predictor_range, strict=True):
        slack = sign * (np.broadcast_to(derivs[VALUE], chunk.n_rows) - end)
        near = sparse.csr_array(sign * rows[at := np.flatnonzero(slack < _IN_REACH * errors)])
        found.append((near, slack[at] - near @ beta))
    return found


def has_edge(design: Design) -> bool:
    """Tell whether the mean's predictor is linear, and can leave the link's range."""
    is_shaped = design.mask(lambda block: block.parameter == "mean")[design.positivity.at].any()
    return not (design.nodes[0].terms or is_shaped) and bool(
        np.isfinite(design.family.predictor_range).any()
    )


def edges_in_reach(problem: Problem, estimate: Estimate) -> Edges | None:
    """Find the distinct rows whose mean the posterior may take to an edge of the link's range."""
    design = problem.design
    if not has_edge(design):
        return None
    covariance = _covariance(problem, estimate)
    parts = problem.passes.total(partial(_near, estimate.beta, covariance))
    rows, shift = sparse.vstack([x for x, _ in parts], "csr"), np.hstack([x for _, x in parts])
    # Equal rows have equal products with any vector, and other rows almost surely do not.
    keys = rows @ np.random.default_rng(0).standard_normal(design.width)
    order = np.lexsort([shift, keys])
    kept = order[np.unique(keys[order], return_index=True)[1]]
    return Edges(rows[kept], shift[kept]) if len(kept) else None


@dataclass(frozen=True, kw_only=True)
class _WithBarrier(PriorDensity):
    """Priors, and then for each of the last rows its weight times the log of its value."""

    priors: PriorDensity
    weights: Vector

    @property
    def bounded(self) -> Vector:
        return self.priors.bounded

    def terms(self, x: Vector, order: int) -> Matrix:
        slack = (self.rows @ x + self.shift)[-len(self.weights) :]
        return np.hstack(
            [self.priors.terms(x, order), self.weights * log_series(slack, 1.0, order)]
        )


def _with_barrier(problem: Problem, prior: PriorDensity, edges: Edges, weights: Vector) -> Problem:
    rows, shift = (
        sparse.vstack([prior.rows, edges.rows], "csr"),
        np.append(prior.shift, edges.shift),
    )
    both = _WithBarrier(
        rows, shift, prior.positions, prior.groups, False, priors=prior, weights=weights
    )
    return replace(problem, coef_prior=both)


def clear_of_edges(
    problem: Problem,
    edges: Edges,
    estimate: Estimate,
    refit: Callable[[Problem, Estimate | None], Estimate],
) -> tuple[Problem, Estimate]:
    """Move a fit inside the edges by a barrier, until none is much nearer than a standard error.

    A mode on an edge says nothing of the posterior's spread. A slack that is exponential gets a
    weight of one, which gives the fit its mean and variance, and the rows behind it get none.
    """
    if not problem.coef_prior:
        return problem, refit(problem, None)

    def nearness(within: Problem, fit: Estimate) -> Vector:
        return _covariance(within, fit).variances(edges.rows) / edges.slack(fit.beta) ** 2

    near = nearness(problem, estimate) * _CLOSE**2 > 1
    weights, found = near / max(int(near.sum()), 1) + 1e-3 / len(near), None
    for _ in range(_ROUNDS):
        within = _with_barrier(problem, problem.coef_prior, edges, weights)
        found = refit(within, found)
        weights = np.clip(weights * nearness(within, found), 1e-6, 1.0)
    assert found is not None
    return within, found


def _inward(rows: Matrix) -> Vector:
    """Give a direction that adds about one to every slack, or if it can, something to each."""
    direction = np.linalg.lstsq(rows, np.ones(len(rows)))[0]
    if (rows @ direction).min() < 0.1:
        best = optimize.linprog(rows.mean(axis=0), -rows, -np.ones(len(rows)), bounds=(None, None))
        return best.x if best.success else direction
    return direction


@dataclass(frozen=True, eq=False)
class Folded(Wrapping):
    """Other coordinates, moved along a `direction` just far enough to keep every mean valid.

    Given all else, the valid moves are an interval, and `soft_clip` takes the line into it. Each
    of the two `ends` has a shift and a matrix for each variable, this one last. The end is the
    largest of their sums, or for the upper end minus that. The other variables follow f among the
    parents.
    """

    direction: Vector
    width: float
    ends: tuple[tuple[Vector, tuple[sparse.csr_array, ...]], ...]

    def _interval(self, value: Tensor, parents: tuple[Tensor, ...]) -> list[Tensor]:
        found = []
        for shift, matrices in self.ends:
            variables = (*parents[1 : len(matrices)], value)
            terms = map(sparse_matvec, matrices, variables)
            found.append(sum(terms, opaque(shift)).max() if len(shift) else opaque(-np.inf))
        return [pt.zeros(()), found[0], -found[1], opaque(self.width)]

    def map(self, u: Tensor, *parents: Tensor) -> Mapped:
        plain, log_jacobian = self.inner.map(u, *parents)
        move, log_slope = soft_clip(*self._interval(plain, parents))
        return plain + move * opaque(self.direction), log_jacobian + log_slope

    def invert(self, value: Tensor, *parents: Tensor) -> Tensor:
        move = inverse_soft_clip(*self._interval(value, parents))
        return self.inner.invert(value + move * opaque(self.direction), *parents)


@dataclass(frozen=True)
class Fold:
    """What `Folded` needs of a model, for the last variable of coefficients, called `name`."""

    name: str
    direction: Vector
    width: float
    ends: tuple[tuple[Vector, tuple[sparse.csr_array, ...]], ...]

    def of(self, inner: Coordinates) -> Folded:
        """Fold that variable's coordinates."""
        return Folded(inner, self.direction, self.width, self.ends)


def fold_of(
    design: Design,
    edges: Edges,
    places: Mapping[str, Vector],
    movable: Vector,
    mode: Vector,
    hessian: Arrow,
) -> Fold | None:
    """Choose a direction among the `movable` coefficients of the last of the variables `places`."""
    name, at = list(places.items())[-1]
    inverse = sparse.linalg.inv(design.transform.tocsc())
    rows, own = sparse.csr_array(edges.rows @ inverse), at[movable[at]]
    if name == "smooth_coef" or not len(own):
        return None
    move = np.zeros(design.width)
    move[own] = 1.0 if name == "eliminated_coef" else _inward(dense(rows[:, own]))
    gains, fixed = rows @ move, design.transform @ mode
    fixed[np.concatenate(list(places.values()))] = 0.0
    if not (gains > 0).any():
        move, gains = -move, -gains
    ends = []
    for sign in (1, -1):
        kept = np.flatnonzero(sign * gains > 1e-8 * np.abs(gains).max())
        scale = -1 / np.abs(gains[kept])
        scaled = sparse.csr_array(scale_rows(rows[kept], scale))
        matrices = tuple(scaled[:, each] for each in places.values())
        ends.append((scaled @ fixed + scale * edges.shift[kept], matrices))
    if not len(ends[0][0]):
        return None
    step = inverse @ move
    return Fold(name, move[at], float(step @ (hessian @ step)) ** -0.5, tuple(ends))
