"""Reasons to doubt a fit, as warnings."""

from functools import partial

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.checks.dispersion import (
    warn_of_dispersion,
    warn_of_shapes,
    warn_of_stray_probability,
)
from bayes_nbgam.checks.singular import warn_of_edges
from bayes_nbgam.design import Chunk, Inverse
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.errors import BoundaryWarning, ConvergenceWarning, listing, warn
from bayes_nbgam.frame.blocks import describe_rows
from bayes_nbgam.inference.covariance import Inference
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.laplace.problem import UNBOUNDED_SHARE
from bayes_nbgam.laplace.record import Estimate
from bayes_nbgam.laplace.search import AGREEING, FINEST_SCALE
from bayes_nbgam.laplace.starts import first_dispersion, response_moments
from bayes_nbgam.laplace.support import UNSUPPORTED, WILD_SE
from bayes_nbgam.specification import Specification

# A variance inflation factor beyond this leaves the inverse with few digits.
_MOST_INFLATION = 1e12


def _convergence(spec: Specification, estimate: Estimate) -> None:
    record = estimate.convergence
    if record.reason == UNSUPPORTED:
        warn(
            f"The fit did not converge: {record.reason}, so the search for smoothness stopped "
            f"after {record.iterations} steps. Simplify the model, or use priors or sample().",
            ConvergenceWarning,
        )
    elif record.reason != "converged":
        failed = f" Not yet stationary: {listing(record.failed, 6)}." * bool(record.failed)
        advice = "Raise max_iter" if record.reason == "iteration limit" else "Simplify the model"
        warn(
            f"The fit did not converge: {record.reason}, after {record.iterations} steps.{failed} "
            f"{advice}, or try other `start` values, the log link or priors.",
            ConvergenceWarning,
        )
    if record.at_infinity is not None:
        warn(
            "This is the highest finite maximum that was found. The log likelihood is "
            f"{estimate.score - record.at_infinity:.3g} higher where some coefficients are "
            "infinite, as method='ML' shows. Simplify the formula for zeros or the dispersion, "
            "or give priors.",
            BoundaryWarning,
        )
    reached = np.array(record.start_deviances)
    margin = 0.1
    if len(reached) and spec.design.is_scaled:
        variance = np.exp(first_dispersion(spec.problem(), response_moments(spec.passes)))
        margin *= max(np.exp(estimate.x[DISPERSION]), 100 * FINEST_SCALE * variance)
    best = (reached < reached.min(initial=np.inf) + margin).sum()
    # Most nonlinear models have poor local optima. They are a doubt only if the best is rare.
    if best < min(len(reached), AGREEING) and record.reason == "converged":
        warn(
            f"The starts disagree: {best} of {len(reached)} reached the best deviance, "
            f"{reached.min():.6g}, and others up to {reached.max():.6g}. The best is kept. To look "
            "further for a better optimum, raise `starts`.",
            ConvergenceWarning,
        )


def _link_errors(beta: Vector, covariance: Inverse, chunk: Chunk) -> Vector:
    """Give each row's greatest standard error among its predictors."""
    each = (chunk.node(node, beta, 1) for node in chunk.design.nodes)
    return np.sqrt(
        np.max([covariance.variances(chunk.jacobian(derivs)) for derivs in each], axis=0)
    )


def _levels_within(spec: Specification, rows: Vector) -> list[str]:
    """Name the factor levels that lie wholly within these rows."""
    found = []
    for label, codes in spec.rows.values.items():
        levels = spec.rows.levels(label)
        if levels is not None and label not in spec.design.response.labels:
            outside = np.bincount(codes[~rows], minlength=len(levels))
            found += [f"{label} = {levels[i]}" for i in np.flatnonzero(outside == 0)]
    return found


def _unbounded(spec: Specification, estimate: Estimate, inference: Inference) -> None:
    """Warn of coefficients with no finite estimate, as under separation."""
    design, covariance = spec.design, inference.covariance
    rescaled = np.exp(design.is_scaled * (estimate.x[DISPERSION] - inference.dispersion))
    loose = estimate.ridge_penalty * rescaled * covariance.diagonal() > UNBOUNDED_SHARE
    loose[design.positivity.at] = False
    if not loose.any():
        return
    # Whitening mixes columns, so look at the user's coefficients along the loose directions.
    pushes = loose[:, None] * np.random.default_rng(0).standard_normal((design.width, 8))
    moves = np.abs(
        design.transform @ (covariance @ (pushes * np.sqrt(estimate.ridge_penalty)[:, None]))
    )
    share = moves.max(axis=1) / np.sqrt(np.maximum(covariance.variances(design.transform), 1e-300))
    names = design.names[share > 0.02 * share.max()]
    where = ""
    if spec.in_memory:
        pushed = design.positivity.pushed_covariance(estimate.beta, covariance)
        errors = spec.by_row(partial(_link_errors, estimate.beta, pushed))
        rows = errors > max(WILD_SE, errors.max() / 1e3)
        if rows.any() and not rows.all():
            levels = _levels_within(spec, rows)
            at = listing(levels, 6) or describe_rows(spec.rows.index, rows)
            where = f" The fit is at the edge of its range in {at},"
            where += " as when all counts there are zero."
    warn(
        f"No finite estimate exists for {listing(names, 6)}.{where} The values and standard errors "
        "shown for them are arbitrary. A prior, or sample(), cures this.",
        BoundaryWarning,
    )


def _unsupported_curves(spec: Specification, beta: Vector, inference: Inference) -> bool:
    """Warn of curves that have too few events or a wild band, and tell whether there are any."""
    design = spec.design
    curves = [block for block, smooth in design.smooths if not smooth.random and not block.nested]
    if not curves or design.family.mean_range[0] < 0:
        return False
    events = spec.n_rows - spec.n_zeros
    sparse = curves if spec.n_zeros else []
    wild = [block.label for block in sparse if events < min(len(block.names), 10)]
    if not wild and design.family.link_function.unit_free:
        values = {} if spec.rows.is_lazy else spec.rows.values
        thinned = {label: x[:: max(1, len(x) // 2000)] for label, x in values.items()}
        for block in curves if thinned else ():
            assert block.smooth is not None
            columns = block.smooth.columns(thinned)
            root = design.positivity.pushed(beta, inference.covariance.root)[block.positions]
            if np.sqrt(np.square(columns @ root).sum(axis=1).max()) > WILD_SE:
                wild.append(block.label)
    if wild:
        warn(
            f"The data cannot support the curve {listing(wild, 6)}: {events} of {spec.n_rows} "
            "responses are above zero, and over part of its range the fit could be almost "
            "anything. Use a linear term or a lower k, or sample(), whose priors hold it in.",
            BoundaryWarning,
        )
    return bool(wild)


def _unresolved_variances(fit: LaplaceFit) -> None:
    """Warn of random effects that are too large, beside the residuals, for the arithmetic."""
    design, inference = fit.spec.design, fit.inference
    effects = [block for block, smooth in design.smooths if smooth.random]
    if not effects or not design.is_scaled:
        return
    inflation = inference.information.diagonal() * inference.covariance.diagonal()
    labels = [block.label for block in effects if fit.edf[block.positions].sum() > 0.5]
    if labels and (inference.is_exact or inflation.max() > _MOST_INFLATION):
        warn(
            f"Next to no variation is left within the groups of {listing(labels, 6)}, so their "
            "variance and the standard errors may be far too small. Model one row for each group, "
            "or make the groups a factor.",
            BoundaryWarning,
        )


def _vanished_curves(fit: LaplaceFit) -> None:
    """Warn of curves that lie on the edge of their shape constraint."""
    link = fit.spec.design.family.link_function
    is_reversed = np.diff(link.apply(np.array([0.25, 0.5])))[0] < 0
    for block, smooth in fit.spec.design.smooths:
        if smooth.to_logs is None:
            continue
        # The last increment goes with all the others, where the first may be a slope at one end.
        is_gone = smooth.to_logs[-1, fit.vanished[block.positions[-len(smooth.to_logs) :]]].any()
        # With next to no penalty, some increments vanish while the others make a curve.
        if is_gone and (edf := fit.edf[block.positions].sum()) < 1.5:
            is_flat = edf < 0.5
            note = " The shape is that of the link, which falls as the mean rises."
            warn(
                f"{block.label} is {'flat' if is_flat else 'straight'}, since the data do not go "
                "the way of its shape constraint. Its band ignores how far they could."
                f"{note * bool(is_reversed and block.parameter == 'mean')} Check the shape against "
                "a plain smooth, or use sample() for an honest band.",
                BoundaryWarning,
            )


def warn_of_doubts(fit: LaplaceFit) -> None:
    """Warn once about each reason to doubt the fit."""
    _convergence(fit.spec, fit.estimate)
    _unresolved_variances(fit)
    if fit.estimate.converged:
        warn_of_edges(fit)
        _vanished_curves(fit)
    if not _unsupported_curves(fit.spec, fit.estimate.beta, fit.inference):
        _unbounded(fit.spec, fit.estimate, fit.inference)
        if fit.estimate.converged:
            warn_of_dispersion(fit)
            warn_of_shapes(fit)
    warn_of_stray_probability(fit)
