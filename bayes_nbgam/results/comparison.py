"""Rank models of the same rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_nbgam.errors import DataError, ModelError, UnsupportedError
from bayes_nbgam.results.base import Result
from bayes_nbgam.results.fit import Fit
from bayes_nbgam.results.pairing import require_same_rows
from bayes_nbgam.results.posterior import Posterior


def names_of(results: Sequence[Result]) -> list[str]:
    """Name models by what tells them apart: their formulas, their families, or else numbers."""
    formulas = ["; ".join(result.formula) for result in results]
    families = [result.family.name for result in results]
    if len(set(families)) == 1:
        names = formulas
    elif len(set(formulas)) == 1:
        names = families
    else:
        names = [f"{family}: {text}" for family, text in zip(families, formulas, strict=True)]
    unique = len(set(names)) == len(names)
    return names if unique else [f"{i + 1}. {name}" for i, name in enumerate(names)]


def named(given: Sequence[Any], caller: str) -> dict[str, Any]:
    """Read results that are given in turn, or as one dict by name."""
    by_name = len(given) == 1 and isinstance(given[0], Mapping)
    results = list(given[0].values() if by_name else given)
    for result in results:
        if not isinstance(result, Result):
            raise ModelError(
                f"{caller} takes results of fit() or sample(), in turn or as one dict by name, "
                f"not a {type(result).__name__}."
            )
    return dict(zip(given[0] if by_name else names_of(results), results, strict=True))


def _by_aic(fits: Mapping[str, Fit]) -> pd.DataFrame:
    rows = {name: (fit.loglik, fit._n_parameters, fit.aic, fit.bic) for name, fit in fits.items()}
    table = pd.DataFrame.from_dict(rows, "index", columns=["loglik", "df", "aic", "bic"])
    delta = table["aic"] - table["aic"].min()
    table = table.assign(delta=delta, weight=special.softmax(-delta.to_numpy() / 2))
    return table.sort_values("aic", kind="stable")


def _by_loo(posteriors: Mapping[str, Posterior]) -> pd.DataFrame:
    from arviz_stats import compare as stack

    each = {name: posterior.loo() for name, posterior in posteriors.items()}
    best, rows = max(each.values(), key=lambda loo: loo.elpd), {}
    for name, loo in each.items():
        gaps, high = best.elpd_i.values - loo.elpd_i.values, (loo.pareto_k > loo.good_k).sum()
        spread = np.sqrt(len(gaps) * gaps.var())
        rows[name] = (loo.elpd, loo.se, loo.p, gaps.sum(), spread, int(high))
    columns = ["elpd", "se", "p", "delta", "delta_se", "high_k"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns)
    table.insert(5, "weight", stack(each, round_to="none")["weight"])
    return table.sort_values("delta", kind="stable")


def compare(*results: Fit | Posterior | Mapping[str, Fit | Posterior]) -> pd.DataFrame:
    """Rank posteriors by leave-one-out cross-validation, or fits by AIC, the best first.

    Parameters
    ----------
    *results
        Two or more fits, or two or more posteriors, of the same rows; or one dict of them by name.

    Returns
    -------
    pandas.DataFrame
        For fits: `loglik`, `df`, `aic`, `bic`, `delta` (AIC above the best) and Akaike's `weight`.
        For posteriors: `elpd` with its `se`, the effective parameters `p`, `delta` (elpd below the
        best) with its `delta_se`, the stacking `weight`, and `high_k`, the number of rows whose
        Pareto k is too high.

    Examples
    --------
    >>> import bayes_nbgam as bn
    >>> model = bn.Model("Days ~ Eth", bn.load_dataset("quine"))
    >>> list(bn.compare(model.update(family="poisson").fit(), model.fit()).index)
    ['nb', 'poisson']
    """
    models = named(results, "compare()")
    if len(models) < 2:
        raise ModelError(f"compare() needs two or more models, but has {len(models)}.")
    if len({isinstance(result, Fit) for result in models.values()}) > 1:
        raise UnsupportedError(
            "compare() ranks fits by AIC and posteriors by LOO, so it cannot mix them. Turn each "
            "fit into a posterior with draw()."
        )
    for name, result in models.items():
        if not result.family.has_likelihood:
            raise UnsupportedError(
                f"'{name}' has a quasi family, so no likelihood and no AIC. Use anova()."
            )
    require_same_rows(models)
    if len({result.family.is_discrete for result in models.values()}) > 1:
        raise DataError(
            "Some of these families give probabilities and others densities, which are not on "
            "one scale."
        )
    return _by_aic(models) if isinstance(next(iter(models.values())), Fit) else _by_loo(models)
