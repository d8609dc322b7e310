"""Functions of several results: `anova` and `compare`."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayes_nbgam.checks.ranking import by_aic, by_held_out, by_loo, require_comparable
from bayes_nbgam.errors import ModelError, UnsupportedError
from bayes_nbgam.inference.anova import nested_tests, term_tests
from bayes_nbgam.results.cross_validation import CrossValidation, names_of
from bayes_nbgam.results.fit import Fit
from bayes_nbgam.results.posterior import Posterior


def _named[T](given: Sequence[T | Mapping[str, T]], caller: str) -> dict[str, T]:
    """Read results that are given in turn, or as one dict by name."""
    by_name = given[0] if len(given) == 1 and isinstance(given[0], Mapping) else None
    results: list[Any] = list(given if by_name is None else by_name.values())
    for result in results:
        if not isinstance(result, Fit | Posterior | CrossValidation):
            raise ModelError(
                f"{caller} takes results of fit(), sample() or cross_validate(), in turn or as "
                f"one dict by name, not a {type(result).__name__}."
            )
    return dict(zip(by_name or names_of(results), results, strict=True))


type _Ranked = Fit | Posterior | CrossValidation


def compare(*results: _Ranked | Mapping[str, _Ranked]) -> pd.DataFrame:
    """Rank fits by AIC, posteriors by LOO, or cross-validations by their log score, the best first.

    If any fit is by ``method="Laplace"``, all are ranked by `Fit.marginal_aic`, and otherwise by
    the conditional `Fit.aic`. ``attrs["likelihood"]`` says which.

    Parameters
    ----------
    *results
        Two or more results of one kind, of the same rows; or one dict of them by name.

    Returns
    -------
    pandas.DataFrame
        For fits: `loglik`, `df`, `aic`, `bic`, `delta` (AIC above the best) and Akaike's `weight`.
        For posteriors: `elpd` with its `se`, the effective parameters `p`, `delta` (elpd below the
        best) with its `delta_se`, the stacking `weight`, and `high_k`, the number of rows whose
        Pareto k is too high. For cross-validations, which must have the same folds: `elpd`, `se`,
        `delta` and `delta_se`; `crps`, with `crps_delta` and `crps_delta_se` against the same
        best model; and `coverage`.

    Examples
    --------
    >>> import bayes_nbgam as bn
    >>> model = bn.Model("Days ~ Eth", bn.load_dataset("quine"))
    >>> list(bn.compare(model.update(family="poisson").fit(), model.fit()).index)
    ['nb', 'poisson']
    """
    models: dict[str, _Ranked] = _named(results, "compare()")
    if len(models) < 2:
        raise ModelError(f"compare() needs two or more models, but has {len(models)}.")
    fits = {name: x._fitted for name, x in models.items() if isinstance(x, Fit)}
    posteriors = {name: x for name, x in models.items() if isinstance(x, Posterior)}
    scores = {name: x._scores for name, x in models.items() if isinstance(x, CrossValidation)}
    if 0 < len(scores) < len(models):
        raise UnsupportedError(
            "compare() cannot mix held-out scores with fits or posteriors. Call cross_validate() "
            "on each model."
        )
    if fits and posteriors:
        raise UnsupportedError(
            "compare() ranks fits by AIC and posteriors by LOO, so it cannot mix them. Turn each "
            "fit into a posterior with draw()."
        )
    require_comparable({name: x._spec for name, x in models.items()})
    if scores:
        return by_held_out(scores)
    return by_aic(fits) if fits else by_loo({name: x.loo() for name, x in posteriors.items()})


def anova(*fits: Fit | Mapping[str, Fit]) -> pd.DataFrame:
    """Test nested fits against each other, or each term of one fit.

    Fits are sorted from the smallest, and each is tested against the one before: by the likelihood
    ratio, each fit with its own theta, or by F if the family has an estimated scale. Poisson
    against NB, and NB against zinb with a constant `zero`, put a parameter at the edge of its
    range, so their p-values come from a 50:50 mixture of chi-squared distributions. With smooths
    the tests are approximate, on mgcv's degrees of freedom.

    If any fit is by ``method="Laplace"``, or has a correlation, range or share, or if the larger
    fits add random effects and no curve, the ratio is that
    of `Fit.marginal_loglik`, for which fits by other methods are refitted. `deviance` is then minus
    twice that. Each added variance lies at the edge of its range, and `test` names the mixture of
    chi-squared distributions that allows for it.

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
    models: dict[str, Fit] = _named(fits, "anova()")
    if not models or not all(isinstance(fit, Fit) for fit in models.values()):
        raise UnsupportedError("anova() needs one or more fits. For other results use compare().")
    fitted = {name: fit._fitted for name, fit in models.items()}
    return term_tests(*fitted.values()) if len(fitted) == 1 else nested_tests(fitted)
