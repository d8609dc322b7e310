"""Functions of several results: `anova` and `compare`."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayes_nbgam.checks.ranking import by_aic, by_loo, require_comparable
from bayes_nbgam.errors import ModelError, UnsupportedError
from bayes_nbgam.inference.anova import nested_tests, term_tests
from bayes_nbgam.results.fit import Fit
from bayes_nbgam.results.posterior import Posterior
from bayes_nbgam.specification import ModelBase


def _names_of(results: Sequence[ModelBase]) -> list[str]:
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


def _named[T](given: Sequence[T | Mapping[str, T]], caller: str) -> dict[str, T]:
    """Read results that are given in turn, or as one dict by name."""
    by_name = given[0] if len(given) == 1 and isinstance(given[0], Mapping) else None
    results: list[Any] = list(given if by_name is None else by_name.values())
    for result in results:
        if not isinstance(result, Fit | Posterior):
            raise ModelError(
                f"{caller} takes results of fit() or sample(), in turn or as one dict by name, "
                f"not a {type(result).__name__}."
            )
    return dict(zip(by_name or _names_of(results), results, strict=True))


def compare(*results: Fit | Posterior | Mapping[str, Fit | Posterior]) -> pd.DataFrame:
    """Rank posteriors by leave-one-out cross-validation, or fits by AIC, the best first.

    If any fit is by ``method="Laplace"``, all are ranked by `Fit.marginal_aic`, and otherwise by
    the conditional `Fit.aic`. ``attrs["likelihood"]`` says which.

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
    models: dict[str, Fit | Posterior] = _named(results, "compare()")
    if len(models) < 2:
        raise ModelError(f"compare() needs two or more models, but has {len(models)}.")
    fits = {name: x._fitted for name, x in models.items() if isinstance(x, Fit)}
    posteriors = {name: x for name, x in models.items() if isinstance(x, Posterior)}
    if fits and posteriors:
        raise UnsupportedError(
            "compare() ranks fits by AIC and posteriors by LOO, so it cannot mix them. Turn each "
            "fit into a posterior with draw()."
        )
    require_comparable({name: x._spec for name, x in models.items()})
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
        raise UnsupportedError("anova() needs one or more fits. For posteriors use compare().")
    fitted = {name: fit._fitted for name, fit in models.items()}
    return term_tests(*fitted.values()) if len(fitted) == 1 else nested_tests(fitted)
