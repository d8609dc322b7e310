"""The covariance, degrees of freedom and goodness of an estimate."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import SLOPE
from bayes_nbgam.design.arrow import Arrow, Inverse
from bayes_nbgam.design.chunk import Chunk
from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING, hyperparameters
from bayes_nbgam.design.passes import serial_blas
from bayes_nbgam.laplace import sums
from bayes_nbgam.laplace.engine import marginal_of, point_of, solved
from bayes_nbgam.laplace.null_space import null_vectors
from bayes_nbgam.laplace.outer import differenced_hessian
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.laplace.record import Estimate
from bayes_nbgam.laplace.starts import response_moments
from bayes_nbgam.specification import Specification

# The second-order correction for smoothness is cubic in the coefficients, once per parameter.
_SECOND_ORDER_WIDTH = 600


@dataclass(frozen=True)
class Inference:
    """What follows from an estimate at once. All of it is in working coefficients.

    `covariance` inverts `information` plus the diagonal `penalty`, at the log `dispersion` that is
    reported. `null` has a column for each aliased or pinned coefficient: a change in all of them
    that leaves the predictors as they are. `norms` are the local design's column norms.
    """

    kind: str
    information: Arrow
    penalty: Vector
    covariance: Inverse
    dispersion: float
    scale: float
    loglik: float
    deviance: float
    pearson: float
    squared_means: float
    null: Matrix
    norms: Vector


@dataclass(frozen=True)
class Correction:
    """What costs more passes: the uncertainty of the hyperparameters, and the null deviance.

    `widening @ widening'` is what that uncertainty adds to the covariance of the coefficients.
    """

    hyper_covariance: Matrix
    widening: Matrix
    null_deviance: float


def coefficient_edf(inference: Inference, free: Vector) -> Vector:
    """Give the diagonal of F = (H + S)^-1 H."""
    return free * (1 - inference.covariance.diagonal() * inference.penalty)


def reference_df(inference: Inference, free: Vector) -> Vector:
    """Give the diagonal of 2F - FF."""
    penalty = inference.penalty
    return free * (1 - penalty * inference.covariance.squares_times(penalty[:, None])[:, 0])


def _scale(problem: Problem, good: sums.Goodness, edf: float) -> float:
    """Estimate the scale as R does: by Pearson's statistic, with Fletcher's (2012) fix in a GAM."""
    n = problem.n_rows
    if n - edf < 1e-6:
        return np.nan
    skew = max(good.skew / n, -0.9) if problem.design.smooths else 0.0
    return good.pearson / (n - edf) / (1 + skew)


def _loglik(problem: Problem, estimate: Estimate, deviance: float, scale: float) -> float:
    """Give a scaled family's log likelihood, at the scale that R's AIC uses."""
    family, t = problem.design.family, estimate.x[DISPERSION]
    if not family.has_likelihood:
        return np.nan
    if family.name == "gaussian" or not problem.design.smooths:
        t = np.log(max(deviance, 1e-300) / problem.n_rows)
    elif estimate.method not in ("REML", "ML"):
        t = np.log(scale)
    return problem.passes.total(partial(sums.log_likelihood, estimate.beta, t))


def _final_sums(
    beta: Vector, t: float, curvature: sums.Curvature, chunk: Chunk
) -> tuple[sums.Goodness, sums.Quadratic]:
    """Take both in one pass, since for Dask each pass builds the columns again."""
    return sums.goodness(beta, t, chunk), sums.quadratic(beta, t, curvature, chunk)


def infer(spec: Specification, estimate: Estimate, kind: str) -> Inference:
    """Take the information of this kind, and the sums that measure fit."""
    problem, beta, x = solved(spec.problem(), estimate), estimate.beta, estimate.x.copy()
    curvature: sums.Curvature = "expected" if kind == "expected" else "observed"
    with serial_blas(spec.design.dense_width):
        good, data = problem.passes.total(partial(_final_sums, beta, x[DISPERSION], curvature))
        penalty, scale, loglik = problem.penalty(x), 1.0, data.loglik
        with np.errstate(all="ignore"):
            state = problem.state(beta, penalty, data)
        covariance = state.inverse(problem.free)
        if problem.is_scaled:
            scale = _scale(problem, good, problem.free.sum() - penalty @ covariance.diagonal())
        if problem.is_scaled and scale > 0:
            anchor = problem.ridge_penalty * np.exp(x[DISPERSION]) / scale
            x[DISPERSION] = np.log(scale)
            penalty = problem.penalty(x)
            state = problem.objective(penalty, x[DISPERSION], curvature)(beta)
            covariance = state._replace(precision=penalty + anchor).inverse(problem.free)
        elif problem.is_scaled:
            covariance = covariance.scaled(scale)
        null, norms = null_vectors(problem, beta, spec.aliased | estimate.pinned)
        if problem.is_scaled:
            loglik = _loglik(problem, estimate, good.deviance, scale)
    sizes = (good.deviance, good.pearson, good.squared_means)
    return Inference(
        kind,
        state.information,
        penalty,
        covariance,
        x[DISPERSION],
        scale,
        loglik,
        *sizes,
        null,
        norms,
    )


def _pseudo_root(hessian: Matrix, ridge: float = 0.0) -> Matrix:
    """Give a root of the inverse, leaving out directions that curve the wrong way."""
    values, vectors = np.linalg.eigh(hessian)
    values = np.maximum(values, 0.0) + ridge
    return vectors * np.where(values > 0, 1 / np.sqrt(np.maximum(values, 1e-300)), 0.0)


def _hyper_hessian(problem: Problem, estimate: Estimate) -> Matrix:
    criterion = marginal_of(problem, estimate.method, estimate.gamma)
    point = point_of(criterion, estimate)
    if not criterion.integrated.any() or estimate.convergence.reason != "converged":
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
    each = problem.precisions(hyperparameters(estimate.x[SMOOTHING], inference.dispersion))
    columns = []
    for change in links.T @ each:
        inner = np.triu((root.T * change) @ root)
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
    derivs = design.density.kernel(rows, values, (SLOPE, (0, 0)))
    slopes = (np.sum(rows.weights * derivs[key]) for key in (SLOPE, (0, 0)))
    return np.array([design.density.deviance(rows, values).sum(), *slopes])


def null_deviance(problem: Problem, estimate: Estimate) -> float:
    """Fit one constant, beside the offset, by Newton's method, with theta and zero as they are."""
    sums_at = partial(_null_sums, estimate.beta, estimate.x[DISPERSION])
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
    with serial_blas(spec.design.dense_width):
        if estimate.method not in ("REML", "ML"):
            root = np.full((len(varied), 1), np.nan)
        elif varied.any():
            hessian = _hyper_hessian(problem, estimate)[np.ix_(varied, varied)]
            root[varied] = _pseudo_root(hessian)
            if varied[SMOOTHING].any():
                widening = estimate.slopes @ root
            if (
                varied[SMOOTHING].any()
                and spec.design.width <= _SECOND_ORDER_WIDTH
                and not spec.design.groups[0]
            ):
                # A straight line's smoothing parameter has no finite variance; this caps it at 10.
                capped = np.zeros_like(root)
                capped[varied] = _pseudo_root(hessian, 0.1)
                widening = np.hstack(
                    [widening, _root_slopes(problem, estimate, inference, capped[SMOOTHING])]
                )
        return Correction(root @ root.T, widening, null_deviance(problem, estimate))
