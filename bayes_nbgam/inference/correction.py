"""What a fit works out only when asked: the uncertainty of smoothness, and the null deviance."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import linalg

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import CURVATURE, SLOPE
from bayes_nbgam.design import Chunk, Inverse, serial_blas
from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING, hyperparameters
from bayes_nbgam.inference.covariance import Inference
from bayes_nbgam.inference.marginal_covariance import marginal_curvature
from bayes_nbgam.laplace.engine import criterion_of, point_of, solved
from bayes_nbgam.laplace.outer import differenced_hessian
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.laplace.record import LAPLACE, Estimate
from bayes_nbgam.laplace.starts import response_moments
from bayes_nbgam.specification import Specification

# The second-order correction for smoothness is cubic in the coefficients, once per parameter.
_SECOND_ORDER_WIDTH = 600


@dataclass(frozen=True)
class Correction:
    """What costs more passes: the uncertainty of the hyperparameters, and the null deviance.

    `widening @ widening'` is what that uncertainty adds to the covariance of the coefficients.
    `flat` marks the hyperparameters along which the criterion does not curve upwards, so that
    their variances mean nothing. It is None in files of release 1, which keep their Wald intervals.
    `traces` has profiles by the hyperparameter's index, in a file that cannot hold the rows; so
    has `marginal_loglik`. A fit by "Laplace" with penalties has the coefficients' `covariance` at
    known hyperparameters, and their `slopes` in those, from its own Hessian.
    """

    hyper_covariance: Matrix
    widening: Matrix
    null_deviance: float
    flat: Vector | None = None
    traces: dict[int, tuple[Matrix, Matrix]] = field(default_factory=dict)
    covariance: Inverse | None = None
    slopes: Matrix | None = None
    marginal_loglik: float | None = None


def _pseudo_root(hessian: Matrix, ridge: float = 0.0) -> Matrix:
    """Give a root of the inverse, leaving out directions that curve the wrong way."""
    values, vectors = np.linalg.eigh(hessian)
    values = np.maximum(values, 0.0) + ridge
    return vectors * np.where(values > 0, 1 / np.sqrt(np.maximum(values, 1e-300)), 0.0)


def _hyper_hessian(problem: Problem, estimate: Estimate) -> Matrix:
    """Give the criterion's Hessian in the hyperparameters, by differences of its exact gradient."""
    criterion = criterion_of(problem, estimate)
    point = point_of(criterion, estimate)
    if not criterion.integrated.any() or not estimate.converged:
        return point.hessian
    return differenced_hessian(criterion, point, estimate.varied, 1e-6)


def _root_slopes(
    problem: Problem, estimate: Estimate, inference: Inference, spread: Matrix
) -> Matrix:
    """Give the change of the covariance's Cholesky root along each column of `spread`.

    A Cholesky root depends on the coordinates. As in mgcv, they are those of the published bases.
    """
    root = inference.covariance.root[:, problem.free]
    native = [
        root[block.positions]
        if not block.smooth or block.smooth.native is None
        else block.smooth.native @ root[block.positions]
        for block in sorted(problem.design.blocks, key=lambda block: block.role == "smooth")
    ]
    stacked = np.vstack(native)
    root = root @ linalg.rq(stacked[stacked.any(axis=1)])[1].T
    links = problem.penalties.links @ spread
    x = hyperparameters(estimate.x[SMOOTHING], inference.dispersion)
    columns = []
    for change in links.T * problem.multipliers(x):
        inner = np.triu(root.T @ (problem.penalties.precision(change, problem.free, x) @ root))
        columns.append(root @ (inner - np.diag(inner.diagonal()) / 2))
    stacked = np.hstack(columns)
    values, vectors = np.linalg.eigh(stacked @ stacked.T)
    return vectors * np.sqrt(np.maximum(values, 0.0))


@np.errstate(all="ignore")
def _null_sums(beta: Vector, t: float, level: float, chunk: Chunk) -> Vector:
    """Sum the deviance, score and curvature with a constant in place of the mean's terms."""
    design, rows = chunk.design, chunk.observed
    eta = np.broadcast_to(level + chunk.offsets[design.nodes[0].leaf], chunk.n_rows)
    values = [eta, *chunk.predictor_values(beta, t)[1:]]
    derivs = design.density.kernel(rows, values, (SLOPE, CURVATURE))
    slopes = (np.sum(rows.weights * derivs[key]) for key in (SLOPE, CURVATURE))
    return np.array([design.density.deviance(rows, values).sum(), *slopes])


def null_deviance(problem: Problem, estimate: Estimate) -> float:
    """Fit one constant, beside the offset, by Newton's method, with theta and zero as they are."""
    coefficients = problem.design.positivity.coefficients(estimate.beta)
    sums_at = partial(_null_sums, coefficients, estimate.x[DISPERSION])
    level = response_moments(problem.passes).link_mean
    deviance, score, curvature = problem.passes.total(partial(sums_at, level))
    step = score / (abs(curvature) + 1e-300)
    for _ in range(100):
        if not abs(step * score) > 1e-12:
            break
        trial = problem.passes.total(partial(sums_at, level + step))
        if trial[0] <= deviance:
            level, (deviance, score, curvature) = level + step, trial
            step = score / (abs(curvature) + 1e-300)
        else:
            step /= 4
    return float(deviance)


def correct(spec: Specification, estimate: Estimate, inference: Inference) -> Correction:
    """Carry the hyperparameters' uncertainty to the coefficients (Wood, Pya and Säfken 2016)."""
    problem, varied = solved(spec.problem(), estimate), estimate.varied
    root, widening = np.zeros((len(varied), varied.sum())), np.zeros((spec.design.width, 0))
    flat, own = np.zeros_like(varied), None
    with serial_blas(spec.design.dense_width):
        if estimate.method == LAPLACE and spec.penalties.labels:
            own = marginal_curvature(problem, estimate)
        if not estimate.is_marginal:
            root = np.full((len(varied), 1), np.nan)
        elif varied.any():
            hessian = own.hessian if own else _hyper_hessian(problem, estimate)
            hessian = hessian[np.ix_(varied, varied)]
            root[varied] = _pseudo_root(hessian)
            values, vectors = np.linalg.eigh(hessian)
            flat[varied] = np.square(vectors[:, values <= 0]).sum(axis=1) > 0.01
            if varied[SMOOTHING].any():
                widening = (own.slopes if own else estimate.slopes) @ root
            is_small = spec.design.dense_width == spec.design.width <= _SECOND_ORDER_WIDTH
            if varied[SMOOTHING].any() and is_small and not spec.penalties.dependent:
                # A straight line's smoothing parameter has no finite variance; this caps it at 10.
                capped = np.zeros_like(root)
                capped[varied] = _pseudo_root(hessian, 0.1)
                second_order = _root_slopes(problem, estimate, inference, capped[SMOOTHING])
                widening = np.hstack([widening, second_order])
        result = Correction(root @ root.T, widening, null_deviance(problem, estimate), flat)
    return replace(result, covariance=own.given_x, slopes=own.slopes) if own else result
