"""Check that results describe the same observations."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.design import Design
from bayes_nbgam.errors import DataError
from bayes_nbgam.smooths import Values
from bayes_nbgam.specification import Specification


def _columns(design: Design, values: Values) -> Matrix:
    rows = design.response.observed(values)
    rows = replace(rows, y=design.family.recorded(rows.y))
    censored = 0.0 if rows.censored is None else rows.censored
    return np.array(np.broadcast_arrays(rows.y, rows.size * rows.weights, censored), dtype=float)


def _moments(design: Design, values: Values) -> Matrix:
    each = _columns(design, values)
    return np.column_stack([each.sum(axis=1), np.square(each).sum(axis=1)])


def _difference(first: Specification, second: Specification) -> str | None:
    if first.n_rows != second.n_rows:
        return f"rows ({first.n_rows:,} and {second.n_rows:,})"
    scaled = (x.design.response for x in (first, second) if x.design.family.is_scaled)
    if len({response.sized for response in scaled if response.is_weighted}) > 1:
        return "kinds of weights (frequencies and precisions)"
    if first.in_memory and second.in_memory:
        left, right = (_columns(x.design, x.rows.values) for x in (first, second))
    elif first.stored_rows is None or second.stored_rows is None:
        same = first.design.response == second.design.response and first.n_zeros == second.n_zeros
        return None if same else "responses"
    else:
        left, right = (x.rows.total(partial(_moments, x.design)) for x in (first, second))
    if left.shape != right.shape:
        return "rows"
    parts = zip(("responses", "weights", "censoring"), left, right, strict=True)
    return next((name for name, a, b in parts if not np.allclose(a, b, 1e-9, 0)), None)


def require_same_rows(models: Mapping[str, Specification]) -> None:
    """Refuse models whose rows, responses, weights or censoring differ."""
    (first, reference), *others = models.items()
    for name, spec in others:
        if what := _difference(reference, spec):
            advice = " Drop the rows with missing values before fitting any of them." * bool(
                reference.n_dropped or spec.n_dropped
            )
            raise DataError(
                f"'{first}' and '{name}' have different {what}, so they cannot be compared. They "
                f"need the same observations in the same order.{advice}"
            )
