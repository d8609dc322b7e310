"""The response with its weights: checked once against the family, then read from any rows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Vector
from bayes_nbgam.errors import DataError, DataWarning, UnsupportedError, listing, warn
from bayes_nbgam.families import Family, Observed
from bayes_nbgam.frame import CENSORED, WEIGHTS, RowOptions, Rows
from bayes_nbgam.frame.frame import part_labels
from bayes_nbgam.smooths import Values


@dataclass(frozen=True)
class Response:
    """How to read the response. `sized` says that weights are trials or precisions.

    `matrix` is the label of a response that came as one matrix, whose columns are the `labels`.
    """

    labels: tuple[str, ...]
    is_factor: bool
    is_weighted: bool
    is_censored: bool
    sized: bool
    is_count: bool
    matrix: str | None = None

    @property
    def label(self) -> str:
        """The response as the formula spells it."""
        if len(self.labels) == 1:
            return self.labels[0]
        return self.matrix or f"cbind({', '.join(self.labels)})"

    @property
    def size_labels(self) -> list[tuple[str, ...]]:
        """The groups of variables whose sums multiply to a row's trials or precision."""
        groups = [self.labels] if len(self.labels) == 2 else []
        return groups + [(WEIGHTS,)] * (self.sized and self.is_weighted)

    def raw(self, values: Values) -> Vector:
        """Give the response as a number per row, before any rounding."""
        first = values[self.labels[0]]
        if len(self.labels) == 2:
            return first / np.maximum(first + values[self.labels[1]], 1e-300)
        return (first > 0).astype(float) if self.is_factor else first

    def observed(self, values: Values) -> Observed:
        """Read the response of some rows."""
        y = np.rint(self.raw(values)) if self.is_count else self.raw(values)
        size: Any = np.float64(1.0)
        weight = values[WEIGHTS] if self.is_weighted else None
        if len(self.labels) == 2:
            size = values[self.labels[0]] + values[self.labels[1]]
        if self.sized and weight is not None:
            size, weight = size * weight, None
        if np.ndim(size) and not size.all():
            # A row of size zero says nothing, and log(size) must stay finite.
            weight = (size > 0) * (1.0 if weight is None else weight)
            size = np.where(size > 0, size, 1.0)
        return Observed(y, size, weight, values[CENSORED] > 0 if self.is_censored else None)


def _rules(response: Response, family: Family, values: Values) -> list[tuple[str, Vector, Vector]]:
    """List each rule, the rows that break it, and their values."""
    faults = []
    if len(response.labels) == 2:
        for label in response.labels:
            faults.append((f"'{label}' must hold counts", values[label] < 0, values[label]))
    y = response.raw(values)
    faults.append((f"'{response.label}' must hold {family.requirement}", ~family.is_valid(y), y))
    if response.is_weighted:
        faults.append(("The weights must be zero or more", values[WEIGHTS] < 0, values[WEIGHTS]))
    if response.is_censored:
        flags = values[CENSORED]
        faults.append(("`censored` must hold 0 or 1", (flags != 0) & (flags != 1), flags))
    return faults


class _Fault(NamedTuple):
    """A rule that some rows break, with the position and the value of the first."""

    rule: str
    n_rows: int
    first: int
    value: float

    def error(self, family: Family, index: pd.Index | None, is_partial: bool = False) -> DataError:
        where = "one of them" if index is None else f"row {index[self.first]}"
        is_rate = "counts" in self.rule and family.is_count and self.value > 0
        advice = " For a rate, model the count with offset(log(exposure))." if is_rate else ""
        many = f"{self.n_rows} rows do" if self.n_rows > 1 else "1 row does"
        least = "at least " * is_partial
        return DataError(f"{self.rule}, but {least}{many} not ({where} is {self.value:g}).{advice}")


def _tally(response: Response, values: Values) -> Vector:
    """Count the rows that carry weight, and of those the zeros, censored, fractions and ones."""
    rows = response.observed(values)
    used = rows.weights > 0
    successes = rows.y * rows.size
    marks: tuple[Any, ...] = (
        *(used, rows.y == 0, False if rows.censored is None else rows.censored),
        *(np.abs(successes - np.rint(successes)) > 1e-3, rows.y == 1),
    )
    return np.array([np.count_nonzero(used & mark) for mark in marks])


def _first_fault(response: Response, family: Family, values: Values) -> _Fault | None:
    for rule, broken, shown in _rules(response, family, values):
        if broken.any():
            first = int(broken.argmax())
            return _Fault(rule, int(broken.sum()), first, float(shown[first]))
    return None


def check_new_response(response: Response, family: Family, values: Values, index: pd.Index) -> None:
    """Hold new rows to the rules for the training rows' response, weights and censoring."""
    if fault := _first_fault(response, family, values):
        raise fault.error(family, index)


def _check_form(labels: tuple[str, ...], family: Family, rows: Rows, censored: bool) -> None:
    if len(labels) == 2 and not family.has_trials:
        raise UnsupportedError(
            f"cbind(successes, failures) is for binomial families, not for {family.name}. To fit "
            "each of several responses, use fit_many()."
        )
    if censored and not family.can_censor:
        raise UnsupportedError(
            f"`censored` is for count families with a known upper tail, not for {family.name}. "
            "Use poisson, nb or nb1, with or without a change to the zeros."
        )
    for label in labels:
        levels = rows.levels(label)
        if levels is not None and (not family.has_trials or len(labels) == 2):
            where = "" if rows.is_lazy else f", in every row from row {rows.index[0]}"
            raise DataError(
                f"'{label}' must hold {family.requirement}, but holds text or categories "
                f"({listing(levels, 4)}){where}. Convert it to numbers."
            )
        if levels is not None and len(levels) > 2:
            warn(
                f"'{label}' has {len(levels)} levels. '{levels[0]}' counts as failure, and all "
                "the others as success.",
                DataWarning,
            )
    for label in labels:
        if (width := rows.frame.variables[label].width) is not None:
            raise DataError(
                f"The response '{label}' must be one column, but is a matrix of {width}. Only a "
                "binomial response has two: successes and failures."
            )


def train_response(
    labels: tuple[str, ...], family: Family, rows: Rows, options: RowOptions
) -> tuple[Response, int, int]:
    """Check the response. Also count the rows that carry weight, and the zeros among them."""
    weighted, censored = options.weights is not None, options.censored is not None
    matrix = None
    if family.has_trials and len(labels) == 1 and rows.width(labels[0]) == 2:
        matrix, labels = labels[0], part_labels(labels[0])
    _check_form(labels, family, rows, censored)
    is_factor = rows.levels(labels[0]) is not None
    response = Response(
        labels, is_factor, weighted, censored, family.has_precision_weights, family.is_count, matrix
    )
    faults = rows.map(partial(_first_fault, response, family))
    if fault := next(filter(None, faults), None):
        raise fault.error(family, None if rows.is_lazy else rows.index, len(faults) > 1)
    n, zeros, flagged, fractions, ones = rows.total(partial(_tally, response))
    if family.has_trials and not response.sized and len(labels) == 1 and fractions:
        # The weights of proportions are then their numbers of trials.
        response = replace(response, sized=True, is_count=False)
        *_, fractions, _ = rows.total(partial(_tally, response))
    if n == 0:
        raise DataError("Every row has a weight or a number of trials of zero.")
    if flagged == n:
        raise DataError(
            f"All {n} rows are censored, so the data only bound the mean from below and no "
            "estimate exists. `censored` must be true only where a count means 'this or more'."
        )
    if complaint := family.complaint(n, zeros, ones):
        raise DataError(f"'{response.label}' {complaint} (all {n} rows were checked).")
    if caution := family.caution(n, zeros, ones):
        warn(f"'{response.label}' {caution}.", DataWarning)
    if family.has_trials and family.is_discrete and fractions:
        warn(
            f"'{response.label}' gives a fractional number of successes in {fractions} rows. Pass "
            "the trials as `weights`, or use family='quasibinomial'.",
            DataWarning,
        )
    return response, int(n), int(zeros)
