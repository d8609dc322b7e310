"""Tests of nested fits against each other, and of one fit's terms."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.design.passes import serial_blas
from bayes_nbgam.errors import ModelError, ModelWarning, UnsupportedError, listing, warn
from bayes_nbgam.results.comparison import named
from bayes_nbgam.results.effects import term_columns
from bayes_nbgam.results.fit import Fit
from bayes_nbgam.results.inference import reference_df
from bayes_nbgam.results.pairing import require_same_rows

# Each of these families is the next one with a parameter at the edge of its range.
_LADDER = ("poisson", "nb", "zinb")


def _tail(statistic: float, df: float, df_scale: float = np.inf) -> float:
    """Give the upper tail of chi-squared, or of F if the scale has finite degrees of freedom."""
    if np.isfinite(df_scale):
        return float(special.fdtrc(df, df_scale, statistic))
    return float(special.chdtrc(df, statistic)) if df > 0 else float(statistic <= 0)


def _by_term(fit: Fit) -> pd.DataFrame:
    design, coef, cov, known = fit._spec.design, fit.coef, fit.cov, fit.se.notna()
    scaled = fit.family.is_scaled
    rows: dict[str, tuple[float | str, ...]] = {}
    for block in design.blocks:
        if block.role != "linear" or block.nested or block.label.split("~")[-1] == "Intercept":
            continue
        names = list(design.names[block.positions[fit._spec.free[block.positions]]])
        if not names or not known[names].all():
            rows[block.label] = (np.nan, np.nan, np.nan, "not identified")
            continue
        z = (coef[names] / fit.se[names]).to_numpy()
        unit = cov.loc[names, names].to_numpy() / np.outer(fit.se[names], fit.se[names])
        statistic = z @ np.linalg.solve(unit, z) / (len(z) if scaled else 1)
        p_value = _tail(statistic, len(z), fit.df_resid if scaled else np.inf)
        rows[block.label] = (len(z), statistic, p_value, "Wald F" if scaled else "Wald")
    for label, row in fit.smooth_table().iterrows():
        rows[label] = (*row[["ref_df", "statistic", "p_value"]], "smooth F" if scaled else "smooth")
    for term in (term for node in design.nodes for term in node.terms):
        rows[term.label] = (np.nan, np.nan, np.nan, "compare with a fit that lacks it")
    return pd.DataFrame.from_dict(rows, "index", columns=["df", "statistic", "p_value", "test"])


def _test_df(fit: Fit) -> float:
    """Count coefficients as mgcv does in tests: tr(2F - FF), plus the uncertainty of smoothness."""
    widened = fit._n_parameters - float(fit._estimate.varied[DISPERSION]) - fit.edf_total
    return float(reference_df(fit._inference, fit._free).sum()) + widened


def _n_free(fit: Fit) -> float:
    estimated = fit.family.dispersion == "theta" and len(fit.family.theta_choices) != 1
    return _test_df(fit) + (estimated and fit._spec.design.shares_dispersion)


def _rung(fit: Fit) -> int:
    return _LADDER.index(fit.family.name) if fit.family.name in _LADDER else 0


def _on_boundary(small: Fit, large: Fit) -> bool:
    """Tell whether the families differ by a parameter at its edge; refuse those not nested."""
    a, b = small.family, large.family
    fixed = b.theta_choices if len(b.theta_choices) == 1 else None
    if a.link == b.link and (fixed is None or a.theta_choices == fixed):
        if a.name == b.name:
            return False
        if a.name in _LADDER and _rung(large) == _rung(small) + 1:
            added = [x for x in large._spec.design.blocks if x.parameter == b.parameters[-1]]
            if sum(len(block.names) for block in added) <= 1:
                return True
            raise UnsupportedError(
                f"The terms of '{b.parameters[-1]}' mean nothing under {a.name}, so the likelihood "
                f"ratio has no known distribution. Add a {b.name} fit without them in between."
            )
    raise UnsupportedError(
        f"{a!r} is not nested in {b!r} by one step. anova() takes one family and link, or steps "
        "from poisson to nb and from nb to zinb with theta estimated. Use compare() for others."
    )


def _can_mimic(small: Fit, large: Fit) -> bool:
    """Tell whether the larger design's columns span the smaller fit's predictor of the mean."""
    spec, beta = large._spec, large._point[0]
    leaf = spec.design.nodes[0].leaf
    wanted = np.concatenate(small._spec.passes.each(lambda c: c.predictor_values(*small._point)[0]))
    gram, pull, squares, start = spec.design.empty_arrow(), np.zeros(len(beta)), 0.0, 0
    with serial_blas(spec.design.dense_width):
        for chunk in spec.passes.chunks():
            gap = wanted[start : start + chunk.n_rows] - chunk.predictor_values(*large._point)[0]
            gram, pull = (
                gram + chunk.gram({(leaf, leaf): 1.0}),
                pull + chunk.transposed_times({leaf: gap}),
            )
            squares, start = squares + gap @ gap, start + chunk.n_rows
        inverse = gram.inverse(spec.free & (gram.diagonal() > 0))
    return bool(squares - pull @ (inverse @ pull) <= 1e-6 * squares + 1e-14 * wanted @ wanted)


def _check_terms(names: tuple[str, str], small: Fit, large: Fit) -> None:
    design = large._spec.design
    exact = not (design.smooths or design.is_nonlinear)
    if exact and small._spec.in_memory and large._spec.in_memory:
        if not _can_mimic(small, large):
            raise ModelError(f"'{names[0]}' is not nested in '{names[1]}'. Use compare().")
    elif lost := [x for x in term_columns(small._spec.design) if x not in term_columns(design)]:
        warn(
            f"'{names[0]}' uses {listing(lost)}, which '{names[1]}' does not. Unless the models "
            "are nested, the test means nothing; use compare().",
            ModelWarning,
        )


def _terms(fit: Fit, without: str) -> list[str]:
    return sorted(x for b in fit._spec.design.blocks if b.parameter != without for x in b.names)


def _step(names: tuple[str, str], small: Fit, large: Fit, largest: Fit) -> dict[str, float | str]:
    boundary, df = _on_boundary(small, large), _n_free(large) - _n_free(small)
    _check_terms(names, small, large)
    if boundary and _terms(small, "") == _terms(large, large.family.parameters[-1]):
        df = 1.0
    if df < (1 if boundary else 1e-3):
        return {"df": df, "test": "no more degrees of freedom"}
    if large.family.is_scaled:
        statistic = (small.deviance - large.deviance) / df / largest.scale
        p_value, test = _tail(max(statistic, 0), df, largest.n_rows - _test_df(largest)), "F"
    else:
        statistic, test = 2 * (large.loglik - small.loglik), "likelihood ratio"
        p_value = _tail(max(statistic, 0), df)
    if boundary:
        # At the edge itself the ratio is zero but for the optimiser's tolerance.
        statistic = statistic if abs(statistic) > 1e-4 else 0.0
        p_value = (_tail(max(statistic, 0), df) + _tail(max(statistic, 0), df - 1)) / 2
        test = "likelihood ratio, 50:50 at the boundary"
    return {"df": df, "statistic": statistic, "p_value": p_value, "test": test}


def anova(*fits: Fit | Mapping[str, Fit]) -> pd.DataFrame:
    """Test nested fits against each other, or each term of one fit.

    Fits are sorted from the smallest, and each is tested against the one before: by the likelihood
    ratio, each fit with its own theta, or by F if the family has an estimated scale. Poisson
    against NB, and NB against zinb with a constant `zero`, put a parameter at the edge of its
    range, so their p-values come from a 50:50 mixture of chi-squared distributions. With smooths
    the tests are approximate, on mgcv's degrees of freedom.

    One fit gets a Wald test of each term given all the others, and the tests of `smooth_table`.

    Parameters
    ----------
    *fits
        Fits of the same rows, or one dict of them by name.

    Returns
    -------
    pandas.DataFrame
        `df`, `statistic`, `p_value` and the name of the `test`. For several fits, these follow
        each one's `df_resid`, `deviance`, `loglik` and `theta`.

    Examples
    --------
    >>> import bayes_nbgam as bn
    >>> model = bn.Model("Days ~ Eth", bn.load_dataset("quine"))
    >>> table = bn.anova(model.fit(), model.update("~ . + Age + Sex").fit())
    >>> round(float(table["p_value"].iloc[1]), 4)
    0.0268
    """
    models = named(fits, "anova()")
    if not models or not all(isinstance(fit, Fit) for fit in models.values()):
        raise UnsupportedError("anova() needs one or more fits. For posteriors use compare().")
    if len(models) == 1:
        return _by_term(*models.values())
    require_same_rows(models)
    if any(fit._spec.priors for fit in models.values()):
        raise UnsupportedError(
            "A fit with priors does not maximise the likelihood, so the test does not hold. "
            "Use compare() on posteriors."
        )
    order = sorted(models, key=lambda name: (_rung(models[name]), _n_free(models[name])))
    rows = {
        name: {"df_resid": fit.n_rows - _test_df(fit), "deviance": fit.deviance}
        | {"loglik": fit.loglik, "theta": fit.theta}
        for name, fit in ((name, models[name]) for name in order)
    }
    for small, large in pairwise(order):
        rows[large] |= _step((small, large), models[small], models[large], models[order[-1]])
    columns = ["df_resid", "deviance", "loglik", "theta", "df", "statistic", "p_value", "test"]
    return pd.DataFrame(list(rows.values()), order, columns).fillna({"test": ""})
