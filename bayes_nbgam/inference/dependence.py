"""The rows of `variance_components` for correlations, ranges and shares."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import Penalties
from bayes_nbgam.design.precision import Dependent
from bayes_nbgam.inference.distributions import summarise_draws
from bayes_nbgam.smooths.dependence import Unstructured

COLUMNS = ["estimate", "se", "lower", "upper"]
_STEP = 1e-5
# Past this, tanh and expit have rounded to their limits.
_ENDLESS = 40.0


class Reported(NamedTuple):
    """One quantity that a term shows. It rises with x[`parameter`], if it `is_own`.

    Otherwise it is a correlation, and that parameter is the partial correlation of the same pair.
    """

    term: Dependent
    name: str
    parameter: int
    is_own: bool

    @property
    def label(self) -> str:
        """Its row's label."""
        return f"{self.term.label}: {self.name}"

    @property
    def variances(self) -> list[str]:
        """The labels of the standard deviations that it means nothing without."""
        label, dependence = self.term.label, self.term.dependence
        if not isinstance(dependence, Unstructured):
            return [label]
        pairs = np.transpose(np.triu_indices(len(dependence.effects), 1))
        pair = pairs[self.parameter - self.term.parameters.start]
        return [f"{label}[{dependence.effects[i]}]" for i in pair]

    def value(self, x: Matrix) -> Vector:
        """Evaluate it, along the last axis of the hyperparameters."""
        return self.term.dependence.reported(x[..., self.term.parameters])[self.name][0]

    def unbounded(self, x: Matrix) -> Vector:
        """Give it on the scale of its intervals: a logit, which is twice Fisher's z."""
        if self.is_own:
            return x[..., self.parameter]
        return 2 * np.arctanh(np.clip(self.value(x), -1 + 1e-15, 1 - 1e-15))

    def bounded(self, logits: Vector, x: Vector) -> Vector:
        """Undo `unbounded`, for limits that may be infinite."""
        if not self.is_own:
            return np.tanh(logits / 2)
        moved = np.tile(x, (len(logits), 1))
        moved[:, self.parameter] = logits
        if self.term.dependence.is_signed:
            moved = np.clip(moved, -_ENDLESS, _ENDLESS)
        with np.errstate(invalid="ignore"):
            return self.value(moved)


def reported(penalties: Penalties) -> Iterator[Reported]:
    """Go through what the terms show."""
    for term in penalties.dependent:
        shown = term.dependence.reported(term.dependence.start)
        for k, (name, (_, j)) in enumerate(shown.items()):
            at = term.parameters.start + (k if j is None else j)
            yield Reported(term, name, at, j is not None)


def delta_se(function: Callable[[Matrix], Vector], x: Vector, covariance: Matrix) -> float:
    """Give the standard error of a function of the hyperparameters."""
    steps = _STEP * np.eye(len(x))
    slope = (function(x + steps) - function(x - steps)) / (2 * _STEP)
    return float(np.sqrt(np.maximum(slope @ covariance @ slope, 0.0)))


def estimated_rows(
    items: list[Reported],
    x: Vector,
    covariance: Matrix,
    level: float,
    profile: Callable[[Reported], Vector | None],
) -> pd.DataFrame:
    """Tabulate estimates with Wald's intervals for their logits, unless `profile` gives those."""
    rows, reach = {}, special.ndtri((1 + level) / 2) * np.array([-1, 1])
    for item in items:
        se, ends = np.nan, profile(item)
        if ends is None:
            se = delta_se(item.value, x, covariance)
            ends = item.unbounded(x) + reach * delta_se(item.unbounded, x, covariance)
        rows[item.label] = (item.value(x), se, *item.bounded(ends, x))
    return pd.DataFrame.from_dict(rows, "index", float, COLUMNS)


def drawn_rows(penalties: Penalties, natural: Matrix, level: float) -> pd.DataFrame:
    """Summarise draws of the variable `dependence`, a row each."""
    x = np.zeros((len(natural), penalties.n_free))
    x[:, penalties.psi] = natural
    for term in penalties.dependent:
        x[:, term.parameters] = term.dependence.unconstrained(x[:, term.parameters])
    items = list(reported(penalties))
    values = np.column_stack([item.value(x) for item in items])
    return pd.DataFrame(summarise_draws(values, level), [item.label for item in items])
