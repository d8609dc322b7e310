"""The covariance, degrees of freedom and goodness of an estimate."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayes_nbgam.arrays import Broadcast, Matrix, Vector
from bayes_nbgam.design import Arrow, Chunk, Design, Inverse, serial_blas
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.laplace import sums
from bayes_nbgam.laplace.engine import solved
from bayes_nbgam.laplace.null_space import null_vectors
from bayes_nbgam.laplace.problem import UNBOUNDED_SHARE, Problem
from bayes_nbgam.laplace.record import LAPLACE, Estimate
from bayes_nbgam.specification import Specification


@dataclass(frozen=True)
class Inference:
    """What follows from an estimate at once. All of it is in working coefficients.

    `covariance` inverts `information` plus a precision whose diagonal is `penalty`, at the log
    `dispersion` that is reported.
    `null` has a column for each aliased or pinned coefficient: a change in all of them
    that leaves the predictors as they are. `norms` are the local design's column norms.
    `is_exact` says that the fit cannot tell the scale from zero. `poisson_side` is the sign of the
    infinite log dispersion at which the family is Poisson's, or 0.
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
    is_exact: bool = False
    poisson_side: int = 1

    @property
    def overdispersion_z(self) -> float:
        """Alpha, or its like, over its standard error for Poisson data, sqrt(2 / squared_means)."""
        return float(_overdispersion_z(self.poisson_side, self.dispersion, self.squared_means))

    @property
    def is_poisson_limit(self) -> bool:
        """Whether an estimated dispersion is in effect at the Poisson limit."""
        return bool(is_poisson_limit(self.poisson_side, self.dispersion, self.squared_means))


def _overdispersion_z(side: int, t: Broadcast, squared_means: Broadcast) -> Broadcast:
    return np.exp(-side * t) * np.sqrt(squared_means / 2) if side else np.inf


def is_poisson_limit(side: int, t: Broadcast, squared_means: Broadcast) -> Vector:
    """Tell whether log dispersions are in effect at the Poisson limit, which lies on this side."""
    return np.logical_and(_overdispersion_z(side, t, squared_means) < 1e-3, side * t > 5)


def _keeps_marginal_scale(problem: Problem, estimate: Estimate) -> bool:
    is_usual = problem.design.family.has_marginal_scale and estimate.is_marginal
    return is_usual or estimate.method == LAPLACE


def _scale(problem: Problem, estimate: Estimate, good: sums.Goodness, edf: float) -> float:
    """Estimate the scale as R does: by Pearson's statistic, with Fletcher's (2012) fix in a GAM."""
    n = problem.n_rows
    # A series can take nearly all the variation, and leave Pearson's estimate as 0 / 0.
    is_used_up = problem.penalties.dependent and estimate.is_marginal and n - edf < 1
    if _keeps_marginal_scale(problem, estimate) or is_used_up:
        return float(np.exp(estimate.x[DISPERSION]))
    if n - edf < 1e-6:
        return np.nan
    skew = max(good.skew / n, -0.9) if problem.design.smooths else 0.0
    return good.pearson / (n - edf) / (1 + skew)


def _loglik(problem: Problem, estimate: Estimate, deviance: float, scale: float) -> float:
    """Give a scaled family's log likelihood, at the scale that R's AIC uses."""
    family, t = problem.design.family, estimate.x[DISPERSION]
    if not family.has_likelihood:
        return np.nan
    # With exact zeros, the mean deviance is far from the most likely scale.
    is_kept = problem.design.smooths or family.has_atom_at_zero
    is_kept = is_kept or _keeps_marginal_scale(problem, estimate)
    if family.name == "gaussian" or not is_kept:
        t = np.log(max(deviance, 1e-300) / problem.n_rows)
    elif not estimate.is_marginal:
        t = np.log(max(scale, 1e-300))
    rounding = problem.rounding
    t = max(t, rounding.log_scale(0.0) if rounding.is_normal else rounding.least_log_scale)
    return problem.passes.total(partial(sums.log_likelihood, estimate.beta, t))


def _final_sums(
    beta: Vector, t: float, curvature: sums.Curvature, chunk: Chunk
) -> tuple[sums.Goodness, sums.Quadratic]:
    """Take both in one pass, since for Dask each pass builds the columns again."""
    return sums.goodness(beta, t, chunk), sums.quadratic(beta, t, curvature, chunk)


def vanished(design: Design, ridge: Vector, covariance: Inverse) -> Vector:
    """Mark the log size of each shape-constrained curve that has gone to zero."""
    found, at = np.zeros(design.width, dtype=bool), design.positivity.at
    found[at] = ridge[at] * np.square(covariance.root[at]).sum(axis=1) > UNBOUNDED_SHARE
    return found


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
            lost = vanished(spec.design, problem.ridge_penalty, covariance).sum()
            scale = _scale(problem, estimate, good, problem.edf(penalty, covariance) - lost)
        if problem.is_scaled and scale >= 0:
            t = problem.rounding.log_scale(scale)
            ridge = problem.ridge_penalty * np.exp(x[DISPERSION] - t)
            x[DISPERSION] = t
            penalty = problem.penalty(x)
            state = problem.objective(penalty, x[DISPERSION], curvature)(beta)
            covariance = state._replace(precision=penalty + ridge).inverse(problem.free)
        elif problem.is_scaled:
            covariance = covariance.scaled(scale)
        null, norms = null_vectors(problem, beta, spec.aliased | estimate.pinned)
        if problem.is_scaled:
            loglik = _loglik(problem, estimate, good.deviance, scale)
    return Inference(
        kind,
        state.information,
        penalty.diagonal,
        covariance,
        dispersion=x[DISPERSION],
        scale=scale,
        loglik=loglik,
        deviance=good.deviance,
        pearson=good.pearson,
        squared_means=good.squared_means,
        null=null,
        norms=norms,
        is_exact=problem.is_scaled and problem.rounding.is_exact(scale),
        poisson_side=spec.design.family.dispersion_kind.poisson_side,
    )
