"""Rank models of the same rows, by AIC or by cross-validation."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from bayes_nbgam.checks.held_out import HeldOut
from bayes_nbgam.errors import DataError, ModelWarning, UnsupportedError, warn
from bayes_nbgam.inference.anova import require_marginal
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.inference.pairing import require_same_rows
from bayes_nbgam.laplace.record import LAPLACE
from bayes_nbgam.specification import Specification

if TYPE_CHECKING:
    from arviz_stats.utils import ELPDData


def require_comparable(models: Mapping[str, Specification]) -> None:
    """Refuse models whose likelihoods are not on one scale."""
    for name, spec in models.items():
        if not spec.design.family.has_likelihood:
            raise UnsupportedError(
                f"'{name}' has a quasi family, so no likelihood and no AIC. Use anova()."
            )
    require_same_rows(models)
    if len({spec.design.family.is_discrete for spec in models.values()}) > 1:
        raise DataError(
            "Some of these families give probabilities and others densities, which are not on "
            "one scale."
        )


def _criteria(fit: LaplaceFit, is_marginal: bool) -> tuple[float, ...]:
    if not is_marginal:
        return fit.inference.loglik, fit.n_parameters, fit.aic, fit.bic
    loglik, df = fit.marginal_loglik(), fit.n_marginal_parameters
    return loglik, df, fit.marginal_aic(), np.log(fit.spec.n_rows) * df - 2 * loglik


def by_aic(fits: Mapping[str, LaplaceFit]) -> pd.DataFrame:
    """Rank fits, with Akaike's weights, which are in proportion to exp(-AIC / 2)."""
    if is_marginal := any(fit.estimate.method == LAPLACE for fit in fits.values()):
        require_marginal(fits)
    rows = {name: _criteria(fit, is_marginal) for name, fit in fits.items()}
    table = pd.DataFrame.from_dict(rows, "index", columns=["loglik", "df", "aic", "bic"])
    delta = table["aic"] - table["aic"].min()
    table = table.assign(delta=delta, weight=special.softmax(-delta.to_numpy() / 2))
    table.attrs["likelihood"] = "marginal" if is_marginal else "conditional"
    table.columns.name = "marginal" if is_marginal else None
    return table.sort_values("aic", kind="stable")


def by_loo(each: Mapping[str, "ELPDData"]) -> pd.DataFrame:
    """Rank posteriors, with the stacking weights of Yao et al. (2018)."""
    from arviz_stats import compare as stack

    best, rows = max(each.values(), key=lambda loo: loo.elpd), {}
    for name, loo in each.items():
        gaps, high = best.elpd_i.values - loo.elpd_i.values, (loo.pareto_k > loo.good_k).sum()
        spread = np.sqrt(len(gaps) * gaps.var())
        rows[name] = (loo.elpd, loo.se, loo.p, gaps.sum(), spread, int(high))
    columns = ["elpd", "se", "p", "delta", "delta_se", "high_k"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns)
    table.insert(5, "weight", stack(each, round_to="none")["weight"])
    return table.sort_values("delta", kind="stable")


def by_held_out(each: Mapping[str, HeldOut]) -> pd.DataFrame:
    """Rank cross-validations on the rows that they all scored, and pair their differences."""
    (first, reference), *others = each.items()
    for name, scores in others:
        if not scores.plan.is_same(reference.plan):
            raise DataError(
                f"'{first}' and '{name}' have different folds, so their scores are not paired. "
                "Give both the same folds, groups, time and seed."
            )
        if scores.level != reference.level:
            raise DataError(f"'{first}' and '{name}' have intervals of different levels.")
    masks = np.array([scores.is_scored for scores in each.values()])
    if not (common := masks.all(axis=0)).any():
        raise DataError("No row was scored under all of these models.")
    if n_lost := int((masks.any(axis=0) & ~common).sum()):
        warn(
            f"{n_lost:,} rows were not scored under every model, and are left out for all of them.",
            ModelWarning,
        )
    elpd = {name: x.total(x.rows["log_score"], common) for name, x in each.items()}
    best, rows = each[max(elpd, key=lambda name: elpd[name][0])], {}
    for name, x in each.items():
        gaps = {key: (x.rows[key] - best.rows[key]).to_numpy() for key in ("log_score", "crps")}
        delta = (0.0, 0.0) if x is best else x.total(-gaps["log_score"], common)
        crps, coverage = (x.mean(x.rows[key], common)[0] for key in ("crps", "covered"))
        rows[name] = (*elpd[name], *delta, crps, *x.mean(gaps["crps"], common), coverage)
    columns = ["elpd", "se", "delta", "delta_se", "crps", "crps_delta", "crps_delta_se", "coverage"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).sort_values(
        "delta", kind="stable"
    )
