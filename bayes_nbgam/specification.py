"""A trained model with its rows: what both engines and all results start from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design.building import build_design
from bayes_nbgam.design.conditioning import local_gram, spanned, whiten
from bayes_nbgam.design.passes import Passes, serial_blas
from bayes_nbgam.design.penalties import Penalties, penalties_of
from bayes_nbgam.design.response import train_response
from bayes_nbgam.design.selection import choose
from bayes_nbgam.design.structure import Design
from bayes_nbgam.errors import DataError, ModelError, UnsupportedError
from bayes_nbgam.families import Family, as_family
from bayes_nbgam.formula import Formula, parse_formula
from bayes_nbgam.frame import Rows, column_names, prepare_rows
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.nonlinear import with_own
from bayes_nbgam.priors import Assigned, assign, densities_of

# Small enough to leave a mode where it is, unless that is on the edge of a prior's support.
_BARRIER = 1e-7


@dataclass(frozen=True)
class Origin:
    """The user's data, and how its rows were chosen. It is not saved."""

    formula: Formula
    data: Any
    extras: Mapping[str, Any]
    subset: Any
    missing: str

    def rows(self, **extras: Any) -> Rows:
        """Evaluate the training rows."""
        given = {**self.extras, **extras}
        return prepare_rows(
            self.formula, self.data, extras=given, subset=self.subset, missing=self.missing
        )


@dataclass(frozen=True)
class Specification:
    """A design, its constraints and priors, and its rows.

    `constrained` holds the fixed value of each coefficient, or NaN. `n_rows` counts the rows that
    carry weight. `stored_rows` is None for a model that was fitted to a Dask frame and saved.
    """

    formula: tuple[str, ...]
    design: Design
    constrained: Vector
    aliased: Vector
    of_interest: Vector
    priors: tuple[Assigned, ...]
    n_rows: int
    n_zeros: int
    n_dropped: int
    stored_rows: Rows | None
    origin: Origin | None = field(default=None, metadata={"saved": False})

    @property
    def rows(self) -> Rows:
        """The training rows."""
        if self.stored_rows is None:
            raise UnsupportedError(
                "This needs the training rows, which are not saved with a fit to a Dask frame. "
                "Pass new rows to predict, or fit the model again."
            )
        return self.stored_rows

    @property
    def in_memory(self) -> bool:
        """Whether the rows can be read one by one."""
        return self.stored_rows is not None and not self.stored_rows.is_lazy

    @cached_property
    def passes(self) -> Passes:
        """The rows' columns."""
        return Passes(self.design, self.rows)

    @cached_property
    def penalties(self) -> Penalties:
        """The smooths' penalties."""
        return penalties_of(self.design)

    @property
    def free(self) -> Vector:
        """The coefficients that are neither constrained nor aliased."""
        return np.isnan(self.constrained) & ~self.aliased

    @property
    def fixed(self) -> Vector:
        """The values of the coefficients that are not free, and zero for the rest."""
        return np.nan_to_num(self.constrained)

    def problem(self, priors: Sequence[Assigned] | None = None) -> Problem:
        """Pose the fit. Given all `priors`, pose the posterior of the log hyperparameters."""
        sampling, zeros = priors is not None, np.zeros(self.design.width)
        items, barrier = (self.priors, _BARRIER) if priors is None else (priors, 1.0)
        densities = densities_of(items, self.design, self.penalties, sampling, barrier)
        return Problem(
            self.passes, self.penalties, self.n_rows, self.free, zeros, zeros, *densities
        )


class Specified:
    """What a model and its results all say about themselves."""

    _spec: Specification

    @property
    def formula(self) -> tuple[str, ...]:
        """The formulas, the mean's first."""
        return self._spec.formula

    @property
    def family(self) -> Family:
        """The family."""
        return self._spec.design.family

    @property
    def n_rows(self) -> int:
        """The number of rows used."""
        return self._spec.n_rows

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values."""
        return self._spec.n_dropped


def _constraints(design: Design, constrain: Any, values: Any) -> Vector:
    fixed, linear = np.full(design.width, np.nan), design.positions("linear")
    if constrain is None:
        if values is not None:
            raise ModelError("`constrain_to` needs `constrain`, to say which coefficients to fix.")
        return fixed
    at = linear[choose(design.names[linear], constrain, "constrain")]
    try:
        fixed[at] = 0.0 if values is None else np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            f"`constrain_to` must be one number, or one for each of the {len(at)} constrained "
            f"coefficients, not {values!r}."
        ) from None
    if not np.isfinite(fixed[at]).all():
        raise ModelError(f"`constrain_to` must be finite, not {values!r}.")
    return fixed


def _mapping(name: str, value: Any) -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise ModelError(f"`{name}` must be a dict, not {type(value).__name__}.")
    return value or {}


def specify(formula: str | Sequence[str], data: Any, options: Mapping[str, Any]) -> Specification:
    """Train a model. `options` are the keyword arguments of `Model`."""
    family, objects = as_family(options["family"]), _mapping("functions", options["functions"])
    functions = with_own(objects)
    parsed = parse_formula(formula, column_names(data), nonlinear=functions, objects=objects)
    extras = {name: options[name] for name in ("weights", "offset", "censored", "eliminate")}
    origin = Origin(parsed, data, extras, options["subset"], options["missing"])
    rows, given = origin.rows(), {name for name, value in extras.items() if value is not None}
    response, n_rows, n_zeros = train_response(
        parsed.response, family, rows, "weights" in given, "censored" in given
    )
    if options["select"] not in (True, False):
        raise ModelError(f"`select` must be True or False, not {options['select']!r}.")
    eliminate = extras["eliminate"]
    with serial_blas():
        design = build_design(
            parsed,
            family,
            rows,
            response,
            functions=functions,
            knots=_mapping("knots", options["knots"]),
            select=bool(options["select"]),
            has_offset="offset" in given,
            eliminate=eliminate if isinstance(eliminate, str | None) else "eliminated",
        )
    constrained = _constraints(design, options["constrain"], options["constrain_to"])
    linear, interest = design.positions("linear"), options["of_interest"]
    shown = (
        linear
        if interest is None
        else linear[choose(design.names[linear], interest, "of_interest")]
    )
    with serial_blas(design.dense_width):
        design, aliased = whiten(design, rows, ~np.isnan(constrained))
        counts = (n_rows, n_zeros, rows.n_dropped)
        draft = Specification(
            parsed.text, design, constrained, aliased, shown, (), *counts, rows, origin
        )
        gram = draft.passes.total(partial(local_gram, None))
        if not np.isfinite(gram.diagonal()).all():
            name = design.names[~np.isfinite(gram.diagonal())][0]
            raise DataError(f"The values of '{name}' are too large to square. Rescale it.")
        outermost = ~design.nested
        aliased = aliased | spanned(gram, draft.free & outermost & ~draft.penalties.penalised)
    priors = assign(
        _mapping("priors", options["priors"]), design, draft.penalties, draft.free & ~aliased
    )
    result = replace(draft, aliased=aliased, priors=priors)
    vars(result).update(passes=draft.passes, penalties=draft.penalties)
    return result
