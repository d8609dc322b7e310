"""Choose which nonlinear coefficients a posterior holds fixed, and at what values."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from bayes_nbgam.arrays import Vector
from bayes_nbgam.laplace.engine import solve, solved
from bayes_nbgam.laplace.null_space import null_vectors
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.laplace.record import Estimate, Settings
from bayes_nbgam.priors import Assigned, Prior
from bayes_nbgam.specification import Specification


def _steadiest(problem: Problem, estimate: Estimate) -> Vector:
    """Pin the coefficients that the null directions move furthest, in standard errors.

    The noise of a pinned coefficient passes to all the others, and bends their posterior.
    """
    design, beta, x = problem.design, estimate.beta, estimate.x
    null = null_vectors(problem, beta, estimate.pinned)[0]
    state = problem.objective_at(x, "expected")(beta)
    root = state.inverse(problem.free).root
    nested = design.nested & (problem.free | estimate.pinned)
    weights = np.sqrt(np.abs(state.information.diagonal()) * nested)[:, None]
    # Measure each error where the nested coefficients move least, so that no pin is favoured.
    root = root - null @ np.linalg.lstsq(weights * null, weights * root)[0]
    errors = np.linalg.norm(root, axis=1)
    in_smooth = design.mask(lambda block: block.smooth)
    preference = (
        nested * 0.03**in_smooth * 0.03**problem.penalties.penalised + 1e-9 * estimate.pinned
    )
    scores = null.T * preference / np.maximum(errors, 1e-9 * errors[nested].max())
    pinned = np.zeros(len(beta), dtype=bool)
    pinned[linalg.qr(scores, pivoting=True, mode="r")[1][: null.shape[1]]] = True
    return pinned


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
