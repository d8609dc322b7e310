"""Warnings for correlated, serial and spatial terms whose estimates are at an edge."""

import re

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design.precision import Dependent
from bayes_nbgam.errors import BoundaryWarning, listing, warn
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.smooths.dependence import Serial, Unstructured

# A part of a term that could take fewer degrees of freedom than this is as good as absent.
_ABSENT = 5e-3
# Shares of the way to the limit of a logit: where an edge can begin, and where the search ends.
_FAR, _AT_LIMIT = 0.45, 0.99
_BAR = re.compile(r"(?:.*~)?\w*\((?P<effects>.*?)(?: \| (?P<group>.*))?\)")


def _signals(fit: LaplaceFit, term: Dependent) -> Vector:
    """Give each variance over that of the noise, summed over its effects: a bound on their edf."""
    penalties, inference = fit.spec.penalties, fit.inference
    own = np.array(penalties.smooths) == term.label
    diagonals = penalties.diagonals[own]
    variances = np.divide(1, diagonals, out=np.zeros_like(diagonals), where=diagonals > 0)
    return variances @ np.abs(inference.information.diagonal()) / fit.multipliers[own]


def _simpler(label: str, effects: tuple[str, ...], dropped: list[str]) -> str:
    """Write the term without some effects; a factor's levels cannot be left out one by one."""
    parts = _BAR.fullmatch(label)
    assert parts
    written, group = parts["effects"].removeprefix("0 + ").split(" + "), parts["group"]
    if not {*effects} <= {"Intercept", *written}:
        nested = f" + (1 | {group}:{written[0]})" * (len(written) == 1)
        return f"(1 | {group}){nested}"
    kept = [x for x in effects if x not in dropped and x != "Intercept"]
    has_intercept = "Intercept" in effects and "Intercept" not in dropped
    return f"({'0 + ' * (not has_intercept)}{' + '.join(kept) or 1} | {group})"


def _of_correlated(term: Dependent, psi: Vector, signals: Vector) -> str:
    dependence = term.dependence
    assert isinstance(dependence, Unstructured)
    effects = dependence.effects
    if absent := [x for x, signal in zip(effects, signals, strict=True) if signal < _ABSENT]:
        return (
            f"the variance of {listing(absent)} is nearly zero, so its correlations are lost. Try "
            f"{_simpler(term.label, effects, absent)}"
        )
    left = dependence.root(psi).diagonal() ** 2
    is_flat = (signals * left < _ABSENT) & (left < 0.01)
    if not is_flat.any() and (np.abs(psi) < _AT_LIMIT * dependence.limits[1]).all():
        return ""
    name, (value, _) = max(dependence.reported(psi).items(), key=lambda x: abs(x[1][0]))
    what = f"{name} is {np.sign(value):+.0f}"
    if abs(value) < 0.995:
        what = f"{effects[left.argmin()]} is an exact combination of its other effects"
    slopes = [j for j, effect in enumerate(effects) if effect != "Intercept"]
    simpler = _simpler(term.label, effects, [effects[min(slopes, key=signals.__getitem__)]])
    independent = term.label.rpartition("~")[2].replace(" | ", " || ")
    if is_flat.any():
        return f"{what}. Try {simpler}, or {independent} for independent effects"
    return f"{what}. If a covariate lies far from zero, centre it. Otherwise try {simpler}"


def _of_one_parameter(term: Dependent, psi: float, signal: float) -> str:
    dependence = term.dependence
    way = psi / dependence.limits[int(psi > 0), 0]
    is_absent = 4 * signal * np.exp(-abs(dependence.limits[1, 0] * way)) < _ABSENT
    if way < _AT_LIMIT and not (way > _FAR and is_absent):
        return ""
    if not isinstance(dependence, Serial):
        kind, basis = ("all", "mrf") if psi > 0 else ("none", "re")
        return f"{kind} of its variance is spatial. Try bs='{basis}'"
    parts = _BAR.fullmatch(term.label)
    assert parts
    time, group = parts["effects"], parts["group"]
    if psi > 0:
        advice = f"Try (1 | {group})" if group else "Leave it out"
        return f"its correlation is 1, so a series does not change over time. {advice}"
    if dependence.is_signed:
        return "its correlation is -1, so a series only alternates. Try a factor for odd times"
    cells = f"{group}:" * bool(group) + f"factor({time})"
    return f"its range is zero, so its effects are independent. Try (1 | {cells})"


def _edge(fit: LaplaceFit, term: Dependent) -> str:
    psi, signals = fit.estimate.x[term.parameters], _signals(fit, term)
    if (signals < _ABSENT).all():
        return "it has no variance. Leave it out"
    if isinstance(term.dependence, Unstructured):
        return _of_correlated(term, psi, signals)
    return _of_one_parameter(term, float(psi[0]), float(signals.sum()))


def warn_of_edges(fit: LaplaceFit) -> None:
    """Name each singular term, with a simpler one to try."""
    for term in fit.spec.penalties.dependent:
        if term.dependence.labels and (edge := _edge(fit, term)):
            warn(
                f"The fit of {term.label} is singular: {edge}. To keep the term, use sample(), "
                "whose priors hold it off the edge.",
                BoundaryWarning,
            )
    labels = [term.label for term in fit.spec.penalties.dependent if term.dependence.labels]
    if labels and fit.spec.design.is_scaled and fit.df_resid < 10 * _ABSENT:
        warn(
            f"The scale is in effect zero: {listing(labels)} takes all the residual variation. The "
            "coefficients and marginal_loglik stand, but residuals, loglik and aic mean nothing.",
            BoundaryWarning,
        )
