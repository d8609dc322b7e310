"""Fit a model again without each of its terms, and test the difference."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam.errors import (
    ModelError,
    ModelWarning,
    UnsupportedError,
    kept_warnings,
    listing,
    warn,
)
from bayes_nbgam.formula import Call, Predictor, Term
from bayes_nbgam.frame import Frame
from bayes_nbgam.inference.anova import is_marginal_only, one_step, require_flat_priors
from bayes_nbgam.inference.laplace_fit import LaplaceFit, fit_laplace
from bayes_nbgam.laplace.record import Settings
from bayes_nbgam.nonlinear import call_label
from bayes_nbgam.smooths import SmoothSpec
from bayes_nbgam.specification import DataSource, Specification, by_labels, specified

NONE = "<none>"
_COLUMNS = ["df", "deviance", "aic", "statistic", "p_value", "test"]

type _Item = Term | SmoothSpec | Call


@dataclass(frozen=True)
class _Dropped:
    """A term, and its predictor without it."""

    label: str
    parameter: str
    rest: Predictor


def _items(predictor: Predictor) -> list[_Item]:
    return [*predictor.terms, *predictor.smooths, *predictor.nonlinear]


def _variables(item: _Item) -> set[str]:
    if isinstance(item, Call):
        return {x for argument in item.arguments for y in _items(argument) for x in _variables(y)}
    if isinstance(item, Term):
        return {*item.variables}
    return {*item.covariates, *filter(None, [item.by])}


def _label(item: _Item) -> str:
    if isinstance(item, Term):
        return item.label
    if isinstance(item, Call):
        return call_label(item)
    own = item.bar.label if item.bar else f"{item.kind}({','.join(item.covariates)})"
    return own + (f":{item.by}" if item.by else "")


def _is_random(item: _Item) -> bool:
    return isinstance(item, SmoothSpec) and item.options.get("bs") in ("re", "fs")


def _is_within(frame: Frame, item: _Item, other: _Item) -> bool:
    """Tell whether a term is a margin of another. Random effects have none, as in lme4."""
    if _is_random(item) or _is_random(other):
        return False
    if isinstance(item, Term) and isinstance(other, Term):
        return _variables(item) < _variables(other)
    own, theirs = ({*frame.columns_of(_variables(x))} for x in (item, other))
    return own < theirs


def _candidates(source: DataSource, frame: Frame) -> Iterator[_Dropped]:
    for parameter, predictor in source.formula.predictors.items():
        for item in (items := _items(predictor)):
            if not any(_is_within(frame, item, other) for other in items):
                rest: dict[str, Any] = {
                    name: tuple(x for x in getattr(predictor, name) if x is not item)
                    for name in ("terms", "smooths", "nonlinear")
                }
                label = f"{parameter}~" * (parameter != "mean") + _label(item)
                yield _Dropped(label, parameter, replace(predictor, **rest))


def _smooths(predictor: Predictor) -> list[SmoothSpec]:
    inner = (x for call in predictor.nonlinear for y in call.arguments for x in _smooths(y))
    return [*predictor.smooths, *inner]


def _without(spec: Specification, source: DataSource, dropped: _Dropped) -> Specification:
    """Specify the smaller model, with the options that still have something to act on."""
    predictors = source.formula.predictors | {dropped.parameter: dropped.rest}
    smoothed = {x for each in predictors.values() for y in _smooths(each) for x in y.covariates}
    options = by_labels(spec, source.model_options)
    knots = {name: x for name, x in (options.knots or {}).items() if name in smoothed}
    options = replace(options, knots=knots, select=options.select and bool(smoothed))
    source = replace(source, formula=replace(source.formula, predictors=predictors))
    if options.constrain is None:
        return specified(replace(source, model_options=options))
    options = replace(options, constrain=None, constrain_to=None)
    is_kept = np.isin(
        spec.design.names, specified(replace(source, model_options=options)).design.names
    )
    kept = replace(spec, constrained=np.where(is_kept, spec.constrained, np.nan))
    named = by_labels(kept, source.model_options)
    options = replace(options, constrain=named.constrain, constrain_to=named.constrain_to)
    return specified(replace(source, model_options=options))


def _goodness(fit: LaplaceFit, is_marginal: bool) -> dict[str, float | str]:
    if is_marginal:
        return {"deviance": -2 * fit.marginal_loglik(), "aic": fit.marginal_aic()}
    return {"deviance": fit.inference.deviance, "aic": fit.aic}


def dropped_in_turn(fit: LaplaceFit) -> pd.DataFrame:
    """Tabulate the test of each term that is no margin of another."""
    spec, estimate = fit.spec, fit.estimate
    if (source := spec.source) is None:
        raise UnsupportedError(
            "drop1() builds the model again, which a loaded fit cannot do. Fit it afresh, or use "
            "bn.anova(fit) for Wald tests."
        )
    require_flat_priors([fit])
    has_effects = any(smooth.random for _, smooth in spec.design.smooths)
    is_marginal = is_marginal_only(fit) or (has_effects and not fit.why_no_marginal)
    rows, failed = [_goodness(fit, is_marginal) | {"test": ""}], []
    candidates = list(_candidates(source, spec.design.frame))
    for dropped in candidates:
        with kept_warnings():
            try:
                less = _without(spec, source, dropped)
                settings = Settings(
                    estimate.method, np.full(less.design.width, np.nan), estimate.gamma
                )
                small = fit_laplace(less, settings, fit.inference.kind, None, False, False)
                if not small.estimate.converged:
                    raise ModelError("The smaller model did not converge.")
                names = f"without {dropped.label}", "the model"
                rows.append(
                    _goodness(small, is_marginal) | one_step(names, small, fit, is_marginal)
                )
            except ModelError as error:
                rows.append({"test": f"failed: {error}"})
                failed.append(dropped.label)
    if failed:
        warn(f"{listing(failed)} could not be tested. The column `test` says why.", ModelWarning)
    table = pd.DataFrame(rows, [NONE, *(dropped.label for dropped in candidates)], _COLUMNS)
    table.attrs["likelihood"] = "marginal" if is_marginal else "conditional"
    return table
