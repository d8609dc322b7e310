"""Tests of nested fits against each other, and of one fit's terms."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design import serial_blas
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.errors import ModelError, ModelWarning, UnsupportedError, listing, warn
from bayes_nbgam.families.counts import CountFamily
from bayes_nbgam.inference.edges import mixture_name, mixture_tail, n_on_boundary, unmatched_terms
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.inference.pairing import require_same_rows
from bayes_nbgam.inference.smooth_tests import smooth_table
from bayes_nbgam.laplace import sums
from bayes_nbgam.laplace.record import LAPLACE
from bayes_nbgam.smooths import Smooth
from bayes_nbgam.specification import Specification

_COLUMNS = ["df_resid", "deviance", "loglik", "theta", "df", "statistic", "p_value", "test"]


def _tail(statistic: float, df: float, df_scale: float = np.inf) -> float:
    """Give the upper tail of chi-squared, or of F if the scale has finite degrees of freedom."""
    if np.isfinite(df_scale):
        return float(special.fdtrc(df, df_scale, statistic))
    return float(special.chdtrc(df, statistic)) if df > 0 else float(statistic <= 0)


def term_tests(fit: LaplaceFit) -> pd.DataFrame:
    """Test each term given the others: a linear one by Wald's b' V^-1 b, a smooth as Wood does."""
    design, coef, cov, known = fit.spec.design, fit.coefficients(), fit.covariance(), fit.se.notna()
    scaled = fit.has_t_tests
    rows: dict[str, tuple[float | str, ...]] = {}
    for block in design.blocks:
        if block.role != "linear" or block.nested or block.is_intercept:
            continue
        names = list(design.names[block.positions[fit.spec.free[block.positions]]])
        if not names or not known[names].all():
            rows[block.label] = (np.nan, np.nan, np.nan, "not identified")
            continue
        z = (coef[names] / fit.se[names]).to_numpy()
        unit = cov.loc[names, names].to_numpy() / np.outer(fit.se[names], fit.se[names])
        statistic = z @ np.linalg.solve(unit, z) / (len(z) if scaled else 1)
        p_value = _tail(statistic, len(z), fit.test_df)
        rows[block.label] = (len(z), statistic, p_value, "Wald F" if scaled else "Wald")
    for label, row in smooth_table(fit).iterrows():
        rows[str(label)] = (
            *row[["ref_df", "statistic", "p_value"]],
            "smooth F" if scaled else "smooth",
        )
    for term in (term for node in design.nodes for term in node.terms):
        rows[term.label] = (np.nan, np.nan, np.nan, "compare with a fit that lacks it")
    return pd.DataFrame.from_dict(rows, "index", columns=["df", "statistic", "p_value", "test"])


def _test_df(fit: LaplaceFit) -> float:
    """Count coefficients as mgcv does in tests: tr(2F - FF), plus the uncertainty of smoothness."""
    widened = fit.n_parameters - float(fit.estimate.varied[DISPERSION]) - fit.edf.sum()
    return float(fit.shrinkage.reference_df.sum()) + widened


def _n_free(fit: LaplaceFit) -> float:
    design = fit.spec.design
    return _test_df(fit) + (design.shares_dispersion and len(design.family.theta_choices) != 1)


def _family_order(fit: LaplaceFit) -> int:
    return len(fit.spec.design.family.parameters)


def _added_parameter(small: LaplaceFit, large: LaplaceFit) -> str | None:
    """Name the parameter at one value of which the larger fit's family is the smaller's, if any."""
    family = large.spec.design.family
    cases = family.special_cases if isinstance(family, CountFamily) else {}
    return cases.get(small.spec.design.family.name)


def _on_boundary(small: LaplaceFit, large: LaplaceFit) -> bool:
    """Tell whether the families differ by a parameter at its edge; refuse those not nested."""
    a, b = small.spec.design.family, large.spec.design.family
    fixed = b.theta_choices if len(b.theta_choices) == 1 else None
    shapes = zip(a.shapes, b.shapes, strict=False)
    is_within = all(y.lower <= x.lower and x.upper <= y.upper for x, y in shapes)
    if a.link == b.link and is_within and (fixed is None or a.theta_choices == fixed):
        if a.name == b.name or (a.shapes and type(a) is type(b)):
            return False
        if name := _added_parameter(small, large):
            if name == b.dispersion and not b.dispersion_kind.poisson_side:
                return False
            added = [x for x in large.spec.design.blocks if x.parameter == name]
            if sum(len(block.names) for block in added) <= 1:
                return True
            raise UnsupportedError(
                f"The terms of '{name}' mean nothing under {a.name}, so the likelihood ratio "
                f"has no known distribution. Add a {b.name} fit without them in between."
            )
    raise UnsupportedError(
        f"{a!r} is not nested in {b!r} by one step. anova() takes one family and link, or steps "
        "that add an estimated dispersion or zero inflation, as from poisson to nb and from nb to "
        "zinb. Use compare() for others."
    )


def spans(spec: Specification, beta: Vector, small: Specification, own: Vector) -> bool:
    """Tell whether the unpenalised columns reach from `beta` to a smaller model's mean at `own`."""
    leaf = spec.design.nodes[0].leaf
    wanted = np.concatenate(small.passes.each(lambda c: c.predictor_values(own, 0.0)[0]))
    gram, pull, squares, start = spec.design.empty_arrow(), np.zeros(len(beta)), 0.0, 0
    with serial_blas(spec.design.dense_width):
        for chunk in spec.passes.chunks():
            gap = wanted[start : start + chunk.n_rows] - chunk.predictor_values(beta, 0.0)[0]
            gram = gram + chunk.gram({(leaf, leaf): 1.0})
            pull = pull + chunk.transposed_times({leaf: gap})
            squares, start = squares + gap @ gap, start + chunk.n_rows
        inverse = gram.inverse(spec.free & ~spec.penalties.penalised & (gram.diagonal() > 0))
    return bool(squares - pull @ (inverse @ pull) <= 1e-6 * squares + 1e-14 * wanted @ wanted)


def _check_terms(names: tuple[str, str], small: LaplaceFit, large: LaplaceFit) -> None:
    design = large.spec.design
    exact = not (design.smooths or design.is_nonlinear)
    if exact and small.spec.in_memory and large.spec.in_memory:
        if not spans(large.spec, large.point[0], small.spec, small.point[0]):
            raise ModelError(f"'{names[0]}' is not nested in '{names[1]}'. Use compare().")
    elif lost := [x for x in small.spec.design.term_columns if x not in design.term_columns]:
        warn(
            f"'{names[0]}' uses {listing(lost)}, which '{names[1]}' does not. Unless the models "
            "are nested, the test means nothing; use compare().",
            ModelWarning,
        )


def _terms(fit: LaplaceFit, without: str) -> list[str]:
    return sorted(x for b in fit.spec.design.blocks if b.parameter != without for x in b.names)


def _has_plain_scale(fit: LaplaceFit) -> bool:
    """Tell whether the deviance, over one scale, is all that the data can change in the fit."""
    return fit.spec.design.is_scaled and not fit.spec.design.shapes.any()


def _greatest_loglik(fit: LaplaceFit) -> float:
    """Give the log likelihood at the best scale, which the one that R's AIC uses need not be."""
    if not fit.spec.design.is_scaled or fit.inference.is_exact:
        return fit.inference.loglik

    def loss(t: float) -> float:
        return -fit.spec.passes.total(partial(sums.log_likelihood, fit.point[0], t))

    t = fit.estimate.x[DISPERSION]
    return -float(optimize.minimize_scalar(loss, (t - 0.05, t), options={"xtol": 1e-6}).fun)


def _step(
    names: tuple[str, str], small: LaplaceFit, large: LaplaceFit, largest: LaplaceFit
) -> dict[str, float | str]:
    """Test one fit against the next, by F or by the likelihood ratio.

    At a boundary it is a 50:50 mixture of chi-squared on df and df - 1 (Self and Liang 1987).
    """
    boundary, df = _on_boundary(small, large), _n_free(large) - _n_free(small)
    _check_terms(names, small, large)
    if boundary and _terms(small, "") == _terms(large, str(_added_parameter(small, large))):
        df = 1.0
    if df < (1 if boundary else 1e-3):
        return {"df": df, "test": "no more degrees of freedom"}
    if all(_has_plain_scale(fit) for fit in (small, large, largest)):
        statistic = (
            (small.inference.deviance - large.inference.deviance) / df / largest.inference.scale
        )
        p_value, test = _tail(max(statistic, 0), df, largest.spec.n_rows - _test_df(largest)), "F"
    else:
        statistic = 2 * (_greatest_loglik(large) - _greatest_loglik(small))
        test = "likelihood ratio"
        p_value = _tail(max(statistic, 0), df)
    if boundary:
        # At the edge itself the ratio is zero but for the optimiser's tolerance.
        statistic = statistic if abs(statistic) > 1e-4 else 0.0
        p_value = (_tail(max(statistic, 0), df) + _tail(max(statistic, 0), df - 1)) / 2
        test = "likelihood ratio, 50:50 at the boundary"
    return {"df": df, "statistic": statistic, "p_value": p_value, "test": test}


def _marginal_step(
    names: tuple[str, str], small: LaplaceFit, large: LaplaceFit
) -> dict[str, float | str]:
    """Test one fit against the next by the ratio of their marginal likelihoods."""
    edges = _on_boundary(small, large) + n_on_boundary(small.spec, large.spec)
    df = round(large.n_marginal_parameters - small.n_marginal_parameters)
    if large.spec.penalties.n_variances < small.spec.penalties.n_variances or df < edges:
        raise ModelError(f"'{names[0]}' is not nested in '{names[1]}'. Use compare().")
    _check_terms(names, small, large)
    if not df:
        return {"df": df, "test": "no more degrees of freedom"}
    statistic = 2 * (large.marginal_loglik() - small.marginal_loglik())
    lost = unmatched_terms(small.spec, large.spec)
    if lost or statistic < -0.02:
        sign = f"has nothing like {listing(lost)}" if lost else "has the lower likelihood"
        warn(
            f"'{names[1]}' {sign}, so '{names[0]}' may not be nested in it. Unless it is, the test "
            "means nothing; use compare().",
            ModelWarning,
        )
    statistic = statistic if abs(statistic) > 1e-4 else 0.0
    p_value = mixture_tail(max(statistic, 0.0), df, edges)
    test = f"marginal likelihood ratio, {mixture_name(df, edges)}"
    return {"df": df, "statistic": statistic, "p_value": p_value, "test": test}


def _marginal_tests(models: Mapping[str, LaplaceFit]) -> pd.DataFrame:
    require_marginal(models)
    order = sorted(
        models, key=lambda x: (_family_order(models[x]), models[x].n_marginal_parameters)
    )
    rows: dict[str, Mapping[str, float | str]] = {
        name: {"df_resid": fit.spec.n_rows - fit.n_marginal_parameters, "theta": fit.theta}
        | {"deviance": -2 * fit.marginal_loglik(), "loglik": fit.marginal_loglik()}
        for name, fit in ((name, models[name]) for name in order)
    }
    for small, large in pairwise(order):
        rows[large] = {
            **rows[large],
            **_marginal_step((small, large), models[small], models[large]),
        }
    return pd.DataFrame(list(rows.values()), order, _COLUMNS).fillna({"test": ""})


def require_marginal(models: Mapping[str, LaplaceFit]) -> None:
    """Refuse fits that have no marginal likelihood."""
    for name, fit in models.items():
        if reason := fit.why_no_marginal:
            raise UnsupportedError(f"'{name}' has no marginal likelihood: {reason}.")


def _add_random_effects(fits: Sequence[LaplaceFit]) -> bool:
    """Tell whether each fit has the terms of the one before, and some add a random effect."""
    ordered = sorted(fits, key=lambda fit: (_family_order(fit), fit.n_marginal_parameters))
    added: list[Smooth] = []
    for small, large in pairwise(ordered):
        known = {block.label for block in small.spec.design.blocks}
        if not known <= {block.label for block in large.spec.design.blocks}:
            return False
        added += [smooth for block, smooth in large.spec.design.smooths if block.label not in known]
    return (
        bool(added)
        and all(x.random and not (x.groups and x.groups[1] > 1) and None in x.sp for x in added)
        and not any(fit.why_no_marginal for fit in fits)
    )


def require_flat_priors(fits: Iterable[LaplaceFit]) -> None:
    """Refuse fits that have priors."""
    if any(fit.spec.priors for fit in fits):
        raise UnsupportedError(
            "A fit with priors does not maximise the likelihood, so the test does not hold. "
            "Use compare() on posteriors."
        )


def is_marginal_only(fit: LaplaceFit) -> bool:
    """Tell whether a fit's tests must be of marginal likelihoods."""
    is_dependent = fit.spec.penalties.dependence_labels and fit.spec.design.family.has_likelihood
    return fit.estimate.method == LAPLACE or bool(is_dependent)


def one_step(
    names: tuple[str, str], small: LaplaceFit, large: LaplaceFit, is_marginal: bool
) -> dict[str, float | str]:
    """Test a fit against a larger one."""
    if not is_marginal:
        return _step(names, small, large, large)
    require_marginal(dict(zip(names, (small, large), strict=True)))
    return _marginal_step(names, small, large)


def nested_tests(models: Mapping[str, LaplaceFit]) -> pd.DataFrame:
    """Sort fits from the smallest, and test each against the one before."""
    require_same_rows({name: fit.spec for name, fit in models.items()})
    require_flat_priors(models.values())
    if any(map(is_marginal_only, models.values())) or _add_random_effects(list(models.values())):
        return _marginal_tests(models)
    order = sorted(models, key=lambda name: (_family_order(models[name]), _n_free(models[name])))
    by_f = all(map(_has_plain_scale, models.values()))
    rows: dict[str, Mapping[str, float | str]] = {
        name: {"df_resid": fit.spec.n_rows - _test_df(fit), "deviance": fit.inference.deviance}
        | {"loglik": fit.inference.loglik if by_f else _greatest_loglik(fit), "theta": fit.theta}
        for name, fit in ((name, models[name]) for name in order)
    }
    for small, large in pairwise(order):
        step = _step((small, large), models[small], models[large], models[order[-1]])
        rows[large] = {**rows[large], **step}
    return pd.DataFrame(list(rows.values()), order, _COLUMNS).fillna({"test": ""})
