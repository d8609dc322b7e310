"""The refusal to sample a model that passes through every point."""

import numpy as np

from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.errors import DataError, ModelError
from bayes_nbgam.laplace.engine import solve, solved
from bayes_nbgam.laplace.record import Settings
from bayes_nbgam.specification import Specification


def _scale_collapses(spec: Specification) -> bool:
    """Tell whether a rough fit, under any prior that was named for the scale, drives it to zero."""
    named = [p for p in spec.priors if p.target == "dispersion" and not p.prior.hyperpriors]
    problem = spec.problem(named).fixing(spec.design.shapes)
    no_start = np.full(spec.design.width, np.nan)
    rough = Settings("REML", no_start, tolerance=1e-2, max_iter=50, explore=False)
    try:
        estimate = solve(problem, spec.fixed, rough)
    except ModelError:
        return False  # The sampler's own priors may still give it a start.
    rounding, t = problem.rounding, estimate.x[DISPERSION]
    # A smoothing parameter at its lower bound holds t up, so the residuals must speak too.
    mean_square = problem.goodness(estimate.beta, t).pearson / spec.n_rows
    if t > rounding.least_log_scale and (named or not rounding.is_exact(mean_square)):
        return False
    problem = solved(problem, estimate)
    inverse = problem.objective_at(estimate.x)(estimate.beta).inverse(problem.free)
    edf = problem.edf(problem.penalty(estimate.x), inverse)
    # With a coefficient for each row, an exact fit says nothing about the scale.
    return bool(spec.n_rows - edf > 0.5)


def require_residual_variation(spec: Specification) -> None:
    """Refuse data that leave the posterior a spike at a scale of zero."""
    if spec.design.is_scaled and spec.design.family.has_likelihood and _scale_collapses(spec):
        raise DataError(
            f"No residual variation is left: '{spec.formula[0]}' passes through all {spec.n_rows} "
            "rows, so the scale is zero and there is no posterior to sample. fit() gives the exact "
            "coefficients. If you know the measurement error, give 'scale' a prior with a lower "
            "bound. If the noise is only tiny beside a large constant, subtract that constant."
        )
