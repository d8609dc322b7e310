"""The directions in which nonlinear coefficients can move without changing any predictor."""

from functools import partial

import numpy as np
from scipy import linalg

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import Arrow
from bayes_nbgam.design.conditioning import local_gram
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.laplace.problem import Problem

_NULL = 1e-11


def _null_space(gram: Arrow, free: Vector, norms: Vector) -> Matrix:
    """Give an orthonormal basis of the null space ahead of the tail, for unit columns."""
    d = len(gram.corner)
    tail_ridge = np.append(np.zeros(d), 1e-14 * norms[d:] ** 2)
    schur = gram.plus_diagonal(tail_ridge).eliminated(free)[0]
    scaled = schur / np.outer(norms[:d], norms[:d])
    scaled[~free[:d], ~free[:d]] = 1.0
    return linalg.eigh(scaled, subset_by_value=(-np.inf, _NULL))[1]


def _movable(problem: Problem, gram: Arrow, norms: Vector) -> Vector:
    """Mark the coefficients whose changes may make up for those of a nonlinear term.

    A penalised term may take up a shift within a product. But effects by level that can mimic a
    whole term, as structured ones often do, are told apart from it by their prior.
    """
    design = problem.design
    beside = problem.penalties.penalised & ~design.nested
    movable = problem.free & ~(beside & design.structured)
    by_level = beside & design.mask(lambda x: x.smooth and (x.smooth.random or x.smooth.areas))
    if not (design.is_nonlinear and (movable & by_level).any()):
        return movable
    null, owners = _null_space(gram, movable, norms), np.empty(design.width, dtype=object)
    for block in design.blocks:
        owners[block.positions] = f"{block.parameter}~{block.term}"
    inside = movable & design.nested
    for term in set(owners[inside]):
        own = null[(inside & (owners == term))[: len(null)]]
        if own.size and np.linalg.matrix_rank(own, tol=1e-6) == len(own):
            return movable & ~by_level
    return movable


def null_directions(problem: Problem, beta: Vector) -> tuple[Matrix, Vector]:
    """Give the null directions of the local design that no penalty settles, and column norms.

    A penalty settles a direction that is null everywhere, as it does for a random effect beside an
    intercept. It cannot settle a change of scale within a product, which would only evade it.
    """
    gram = problem.passes.total(partial(local_gram, beta))
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    movable = _movable(problem, gram, norms)
    null = _null_space(gram, movable, norms)
    penalised = problem.penalties.penalised
    if penalised.any() and null.size:
        nested = problem.design.nested
        noise = np.random.default_rng(0).standard_normal(len(beta))
        moved = beta + nested * noise * 0.1 * (np.abs(beta) + np.abs(beta[nested]).mean())
        both = gram + problem.passes.total(partial(local_gram, moved))
        if np.isfinite(both.diagonal()).all():
            constant = _null_space(both, movable, norms)
            unsettled = _null_space(both.plus_diagonal(penalised * norms**2), movable, norms)
            settled = constant - unsettled @ (unsettled.T @ constant)
            vectors, sizes, _ = np.linalg.svd(
                null - settled @ (settled.T @ null), full_matrices=False
            )
            null = vectors[:, sizes > 0.5]
    return null, norms


def towards_balance(problem: Problem, beta: Vector, sizes: Vector) -> tuple[Vector, float]:
    """Give a step along the null directions towards the least norm, and its relative length."""
    d = problem.design.dense_width
    null, norms = null_directions(problem, beta)
    weights = (sizes * problem.design.nested)[:d]
    null, shift = null / norms[:d, None], np.zeros(len(beta))
    if null.size:
        # A change of scale follows a hyperbola, whose bend doubles the curvature of the norm.
        shift[:d] = null @ np.linalg.lstsq(null * weights[:, None], -beta[:d] * weights)[0] / 2
    length = np.linalg.norm(shift[:d] * weights) / (np.linalg.norm(beta[:d] * weights) + 1e-300)
    return shift, float(length)


def identifying_constraints(problem: Problem, beta: Vector) -> Vector:
    """Choose coefficients to hold fixed so that the rest are identified.

    Those that the null directions move furthest, in units of their own information, leave the rest
    best conditioned. Being far from zero, they also fix the signs within products.
    """
    null, _ = null_directions(problem, beta)
    nested = problem.design.nested
    preference = np.where(nested, 1.0, 1e-3) * np.where(problem.penalties.penalised, 1e-3, 1.0)
    pinned = np.zeros(len(beta), dtype=bool)
    if null.size:
        # Ties go to the earlier coefficient, and not to rounding error.
        preference = preference * np.linspace(1, 0.99, len(beta))
        order = linalg.qr(null.T * preference[: len(null)], pivoting=True, mode="r")[1]
        pinned[order[: null.shape[1]]] = True
    if (held := pinned & problem.design.structured).any():
        raise UnsupportedError(
            f"Nothing but '{problem.design.names[held][0]}' can set the scale of its nonlinear "
            "term, and it has a correlated prior. Fix another coefficient there with `constrain`."
        )
    return pinned


def null_vectors(problem: Problem, beta: Vector, held: Vector) -> tuple[Matrix, Vector]:
    """Give for each held coefficient the change in all that keeps the predictors, and the norms."""
    if not held.any():
        return np.zeros((len(beta), 0)), np.ones(len(beta))
    gram = problem.passes.total(partial(local_gram, beta))
    squares = np.where(gram.diagonal() > 0, gram.diagonal(), 1.0)
    norms = np.sqrt(squares)
    units = np.zeros((len(beta), held.sum()))
    units[held, np.arange(held.sum())] = 1.0
    ridge = squares * np.where(problem.penalties.penalised, 1e-10, 1e-14)
    inverse = gram.plus_diagonal(ridge).inverse(_movable(problem, gram, norms))
    null = units - inverse @ (gram @ units)
    # Rounding adds some of what only the ridge settles, such as an intercept against its effects.
    return null - inverse @ (ridge[:, None] * null), norms
