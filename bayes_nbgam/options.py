"""Check the options of `fit` and `sample` against the model, and choose their defaults."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_nbgam import require
from bayes_nbgam.arrays import Vector, as_floats
from bayes_nbgam.design import Design
from bayes_nbgam.design.selection import choose
from bayes_nbgam.errors import ModelError, UnsupportedError
from bayes_nbgam.laplace.fixed_effects import obstacle_to_laplace
from bayes_nbgam.laplace.gcv import MAX_WIDTH
from bayes_nbgam.laplace.record import LAPLACE, MARGINAL_METHODS, METHODS, SEARCHES, Settings
from bayes_nbgam.specification import Specification

type StartValues = Iterable[float | None] | Mapping[str, float | None]
"""Coefficients to start from, in order or by name. None leaves one open."""


def _without_closed_form(design: Design) -> str:
    """Name what keeps the information from being that of a generalized linear model."""
    family = design.family
    if not (family.is_exponential and family.is_linear_in_response):
        return f"the {family.name} family"
    return (
        "censored counts" if design.response.is_censored else f"a formula for {family.dispersion}"
    )


def method_for(spec: Specification, method: str | None) -> str:
    """Choose the method, or check the one given."""
    design, choices = spec.design, spec.design.family.theta_choices
    if method is None:
        return "GCV.Cp" if len(choices) > 2 else "REML" if spec.penalties.labels else "ML"
    require.one_of("method", method, METHODS)
    if len(choices) > 2 and method != "GCV.Cp":
        raise UnsupportedError("A list of thetas is searched by method='GCV.Cp' alone.")
    if method == LAPLACE and (obstacle := obstacle_to_laplace(spec.problem())):
        raise UnsupportedError(f"method='Laplace' does not work with {obstacle}. Use 'ML'.")
    if method in MARGINAL_METHODS:
        return method
    is_plain = design.has_expected_information and design.family.is_linear_in_response
    reasons = {
        _without_closed_form(design): not is_plain,
        "an estimated theta; give negbin() a value or a range": (
            design.family.dispersion == "theta" and design.family.is_count and not choices
        ),
        "an estimated power; give tweedie() a value": design.shapes.any(),
        "priors": bool(spec.priors),
        "an estimated correlation or mixing share": bool(spec.penalties.dependence_labels),
        f"more than {MAX_WIDTH:,} coefficients": design.width > MAX_WIDTH,
    }
    for reason, applies in reasons.items():
        if applies:
            raise UnsupportedError(f"method={method!r} does not work with {reason}. Use 'REML'.")
    return method


def information_for(spec: Specification, information: str | None, method: str) -> str:
    """Choose the information that the model's defining source prints, or check the one given."""
    design = spec.design
    if method == LAPLACE and information == "expected":
        raise UnsupportedError(
            "method='Laplace' takes its standard errors from the observed information of the "
            "marginal likelihood. For information='expected', use 'ML'."
        )
    if method == LAPLACE and information is None:
        return "observed"
    if information is None:
        textbook = design.family.is_count and not design.smooths and not design.is_nonlinear
        return "observed" if textbook or not design.has_expected_information else "expected"
    require.one_of("information", information, ("observed", "expected"))
    if information == "expected" and not design.has_expected_information:
        raise UnsupportedError(
            f"The expected information has no closed form with {_without_closed_form(design)}. "
            "Use information='observed'."
        )
    return information


def require_numeric_priors(spec: Specification) -> None:
    """Refuse a hierarchical prior, for a fit."""
    for item in spec.priors:
        if item.prior.hyperpriors:
            raise UnsupportedError(
                f"The prior for '{item.label}', {item.prior}, has a parameter with a prior of its "
                "own. fit() finds a mode, and the joint mode of a hierarchy puts its spread at "
                "zero. Use sample(), give that parameter a number, or write a random effect such "
                "as (1 | g), whose spread fit() does estimate."
            )


def target_accept_for(spec: Specification, target_accept: float | None) -> float:
    """Choose the sampler's rate of acceptance, or check the one given."""
    if target_accept is not None:
        return require.between("target_accept", target_accept, 0, 1)
    # Products, mixtures and bounds bend the posterior in ways that one Laplace fit cannot follow.
    plain = spec.design.has_expected_information and spec.design.is_linear
    is_bounded = np.isfinite(spec.design.family.predictor_range).any()
    return 0.85 if plain and not is_bounded else 0.95


def start_for(spec: Specification, start: StartValues | None) -> Vector:
    """Spread the user's starting values over all coefficients, with NaN where there are none."""
    design = spec.design
    values, at = np.full(design.width, np.nan), design.positions("linear")
    if start is None:
        return values
    if isinstance(start, pd.Series) and start.index.dtype.kind not in "iu":
        at = choose(design.names, list(start.index), "start")
    elif isinstance(start, Mapping):
        at, start = choose(design.names, list(start), "start"), list(start.values())
    try:
        given = np.array([np.nan if item is None else item for item in start], dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"start must be numbers in a list or by name, not {start!r}.") from None
    if given.shape != at.shape or np.isinf(given).any():
        raise ModelError(
            f"start needs {len(at)} finite values, in the order of model.coef_names, but has "
            f"{given.size}. Leave one open with None, or give some by name in a dict."
        )
    values[at] = given
    return np.where(spec.free, values, np.nan)


def start_predictor(
    spec: Specification, link: ArrayLike | None, mean: ArrayLike | None
) -> Vector | None:
    """Give a starting linear predictor for the used rows."""
    if link is None and mean is None:
        return None
    if link is not None and mean is not None:
        raise ModelError("Give start_link or start_mean, not both.")
    name, n = "start_link" if mean is None else "start_mean", len(spec.rows.index)
    values = as_floats(mean if link is None else link).ravel()
    used = np.isfinite(np.asarray(spec.rows.layout.align(np.zeros(n))).ravel())
    if len(values) == len(used) != n:
        values = values[used]
    with np.errstate(all="ignore"):
        values = values if mean is None else spec.design.family.link_function.apply(values)
    if len(values) != n or not np.isfinite(values).all():
        raise ModelError(f"{name} needs a valid number for each of the {n} rows.")
    return values


def settings_for(
    spec: Specification,
    method: str | None,
    gamma: float,
    start: StartValues | None,
    seed: int | None,
    tolerance: float,
    max_iter: int,
    starts: int | None,
    startup: int,
    ridge: float,
    search: str,
) -> Settings:
    """Check the options of `Model.fit` that steer the search."""
    require_numeric_priors(spec)
    method = method_for(spec, method)
    if require.between("gamma", gamma, 0) != 1 and not spec.penalties.n_free:
        raise ModelError("gamma acts on estimated smoothing parameters, but there are none.")
    if gamma != 1 and method == "Laplace":
        raise ModelError("method='Laplace' maximises the likelihood itself, so has no gamma.")
    defaults = Settings.starts, Settings.startup, Settings.ridge
    if not spec.design.is_nonlinear and (starts, startup, ridge) != defaults:
        raise ModelError("starts, startup and ridge are for nonlinear terms, but there are none.")
    return Settings(
        method=method,
        start=start_for(spec, start),
        gamma=float(gamma),
        tolerance=require.between("tolerance", tolerance, 0, 1),
        max_iter=require.whole("max_iter", max_iter, 1),
        seed=int(require.generator(seed).integers(2**63)),
        starts=None if starts is None else require.whole("starts", starts, 1),
        startup=require.whole("startup", startup, 0),
        ridge=require.between("ridge", ridge, 0),
        explore=require.one_of("search", search, SEARCHES) == "global",
    )
