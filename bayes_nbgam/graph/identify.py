"""Choose the nonlinear coefficients that a posterior does not sample, and how they follow."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import Design, Node
from bayes_nbgam.laplace.engine import solve, solved
from bayes_nbgam.laplace.null_space import null_vectors
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.laplace.record import Estimate, Settings
from bayes_nbgam.priors import Assigned, Prior
from bayes_nbgam.specification import Specification


def _shorter_arguments(design: Design, node: Node) -> Vector:
    """Mark the coefficients of each nonlinear term, but for the argument that has the most.

    A linear argument is spared before one such as `Exp`, which could not take over its sign.
    """
    found = np.zeros(design.width, dtype=bool)
    for term in node.terms:
        masks = [_coefficients(design, argument) for argument in term.arguments]
        longest = max((not x.terms, masks[i].sum(), i) for i, x in enumerate(term.arguments))[2]
        for i, argument in enumerate(term.arguments):
            found |= _shorter_arguments(design, argument) if i == longest else masks[i]
    return found


def _coefficients(design: Design, node: Node) -> Vector:
    blocks = {item.block for leaf in node.leaves() for item in design.leaves[leaf].placements}
    return design.mask(lambda block: any(block is design.blocks[i] for i in blocks))


def _weights(problem: Problem, estimate: Estimate) -> Vector:
    """Weigh each nested coefficient's move along a null direction by its information.

    A product's scale belongs with its shorter argument. The longer is then linear given that one,
    and each of the shorter's coefficients rests on more rows.
    """
    design, state = problem.design, problem.objective_at(estimate.x, "expected")(estimate.beta)
    shorter = np.any([_shorter_arguments(design, node) for node in design.nodes], axis=0)
    in_smooth = design.mask(lambda block: block.smooth)
    preference = 1e-4 ** (~shorter + 2.0 * in_smooth + problem.penalties.penalised)
    information = np.abs(state.information.diagonal())
    return information * preference * design.nested * (problem.free | estimate.pinned)


def _steadiest(problem: Problem, estimate: Estimate) -> Vector:
    """Pin the coefficients that the null directions move furthest, by their weights."""
    null = null_vectors(problem, estimate.beta, estimate.pinned)[0]
    weights = _weights(problem, estimate)
    scores = null.T * np.sqrt(weights + 1e-30 * weights.max() * estimate.pinned)
    # Ties go to the earlier coefficient, and not to rounding error.
    order = linalg.qr(scores * np.linspace(1, 0.99, len(weights)), pivoting=True, mode="r")[1]
    return np.isin(np.arange(len(weights)), order[: null.shape[1]])


def gauge_of(spec: Specification, estimate: Estimate) -> Matrix | None:
    """Give the slopes by which the pinned coefficients follow the others, a row for each.

    All of them together then move at right angles to the null directions. Held still, a pinned
    coefficient would pass its own noise to all the others, and bend their posterior.
    """
    design, pinned = spec.design, estimate.pinned
    problem = solved(spec.problem(), estimate)
    weights = _weights(problem, estimate) * design.mask(lambda block: block.role == "linear")
    if not (follows := weights[pinned] > 0).any():
        return None
    null = null_vectors(problem, estimate.beta, pinned)[0]
    return -null.T * (weights * ~pinned) / np.where(follows, weights[pinned], np.inf)[:, None]


def identify(spec: Specification, fitted: Estimate | None, sigma: Vector) -> Estimate:
    """Refit with the nested coefficients drawn weakly to zero, by normal priors of sd `sigma`.

    That balances the scales within products, and keeps finite what maximum likelihood would not.
    """
    design, method = spec.design, "REML" if spec.penalties.labels else "ML"
    # This is the seed that fit() derives from its default, so that signs agree with a default fit.
    seed = int(np.random.default_rng(0).integers(2**63))
    settings = Settings(method, np.full(design.width, np.nan), tolerance=1e-3, seed=seed)
    fitted = fitted or solve(spec.problem(), spec.fixed, settings)
    loose = design.nested & spec.free & ~spec.penalties.penalised
    for item in spec.priors:
        if item.target == "coef":
            loose[item.positions] = False
    priors = list(spec.priors)
    if loose.any():
        weak = Prior("Normal", mu=0, sigma=sigma[loose])
        priors.append(Assigned("nested", weak, "coef", np.flatnonzero(loose)))
    problem = replace(spec, priors=tuple(priors)).problem()
    start = np.where(spec.free, design.transform @ fitted.beta, np.nan)
    estimate = solve(problem, spec.fixed, replace(settings, start=start))
    if estimate.pinned.any():
        estimate = replace(estimate, pinned=_steadiest(solved(problem, estimate), estimate))
    return estimate
