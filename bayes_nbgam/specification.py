"""A trained model with its rows: what both engines and all results start from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bayes_nbgam import require
from bayes_nbgam.arrays import Choice, Data, Vector
from bayes_nbgam.design import Chunk, Design, Passes, serial_blas
from bayes_nbgam.design.building import build_design
from bayes_nbgam.design.conditioning import linear_gram, spanned, whiten
from bayes_nbgam.design.fixed_smoothing import Smoothing, carried, with_smoothing
from bayes_nbgam.design.mapped_levels import with_mapped_levels
from bayes_nbgam.design.penalties import Penalties, penalties_of
from bayes_nbgam.design.response import train_response
from bayes_nbgam.design.selection import choose
from bayes_nbgam.design.shaped import check_shaped
from bayes_nbgam.errors import DataError, DataWarning, ModelError, UnsupportedError, warn
from bayes_nbgam.families import Family, FamilyLike, as_family
from bayes_nbgam.families.zeros import Hurdle
from bayes_nbgam.formula import Formula, parse_formula
from bayes_nbgam.frame import RowOptions, Rows, column_names, prepare_rows
from bayes_nbgam.frame.tables import as_named_in
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.nonlinear import with_own
from bayes_nbgam.nonlinear.pickling import ByValue
from bayes_nbgam.priors import Assigned, Prior, assign, densities_of

# Small enough to leave a mode where it is, unless that is on the edge of a prior's support.
_BARRIER = 1e-7


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The arguments of `Model` that are not about rows. Its docstring describes them."""

    family: FamilyLike
    knots: Mapping[str, ArrayLike] | None
    select: bool
    sp: Smoothing | None = None
    priors: Mapping[str, Prior] | None
    constrain: Choice | None
    constrain_to: ArrayLike | None
    of_interest: Choice | None
    functions: Mapping[str, object] | None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"functions": ByValue(self.functions)}


@dataclass(frozen=True)
class DataSource:
    """What a model was made from, with the `rows` as its formula left them. It is not saved."""

    formula: Formula
    data: Data
    options: RowOptions
    model_options: ModelOptions
    rows: Rows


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
    source: DataSource | None = field(default=None, metadata={"saved": False})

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

    def by_row(self, function: Callable[[Chunk], Vector]) -> Vector:
        """Join a function's values over the chunks of rows."""
        self.rows.layout  # noqa: B018  (a Dask frame refuses here, before any work is done)
        return np.concatenate(self.passes.each(function))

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
        """Pose the fit. Given all `priors`, pose the posterior of the log hyperparameters.

        A fit leaves the family's shapes to the outer search, as it does the dispersion.
        """
        sampling, no_ridge = priors is not None, np.zeros(self.design.width)
        items, barrier = (self.priors, _BARRIER) if priors is None else (priors, 1.0)
        coef, hyper = densities_of(items, self.design, self.penalties, sampling, barrier)
        free = self.free if sampling else self.free & ~self.design.shapes
        return Problem(
            self.passes, self.penalties, self.n_rows, free, no_ridge, no_ridge, coef, hyper
        )


def by_labels(spec: Specification, options: ModelOptions) -> ModelOptions:
    """Name what the options choose, so that they suit a model with other rows or fewer terms."""
    is_fixed = ~np.isnan(spec.constrained)
    return replace(
        options,
        sp=carried(spec.design, options.sp),
        constrain=list(spec.design.names[is_fixed]) or None,
        constrain_to=spec.constrained[is_fixed] if is_fixed.any() else None,
        of_interest=None,
    )


class ModelBase:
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


def _constraints(design: Design, constrain: Choice | None, values: ArrayLike | None) -> Vector:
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


def _warn_of_pscls_sign(formula: Formula, family: Family) -> None:
    """Warn where a hurdle's formula would be another model in pscl, and not only other signs."""
    if not (formula.has_parts and isinstance(family, Hurdle)):
        return
    if offsets := formula.predictors["zero"].offsets:
        total = " + ".join(offsets)
        warn(
            f"offset({total}) after the bar raises the odds of a zero, but in pscl's hurdle() it "
            f"lowers them. For pscl's model write 'zero ~ ... + offset(-({total}))' as a formula "
            "of its own, which gets no warning.",
            DataWarning,
        )


def specify(
    formula: str | Sequence[str], data: Data, row_options: RowOptions, options: ModelOptions
) -> Specification:
    """Train a model: read the rows, build the design, find aliased columns and assign priors."""
    family, objects = as_family(options.family), require.mapping("functions", options.functions)
    data = as_named_in(formula, data)
    parsed = parse_formula(
        formula, column_names(data), nonlinear=with_own(objects), objects=objects
    )
    _warn_of_pscls_sign(parsed, family)
    rows = prepare_rows(parsed, data, row_options)
    return specified(DataSource(parsed, data, row_options, replace(options, family=family), rows))


def specified(source: DataSource) -> Specification:
    """Train a model on rows that have been read."""
    parsed, row_options, options, rows = (
        source.formula,
        source.options,
        source.model_options,
        source.rows,
    )
    family, functions = as_family(options.family), with_own(options.functions or {})
    eliminate = row_options.eliminate
    response, n_rows, n_zeros = train_response(parsed.response, family, rows, row_options)
    if options.select not in (True, False):
        raise ModelError(f"`select` must be True or False, not {options.select!r}.")
    with serial_blas():
        design = build_design(
            parsed,
            family,
            rows,
            response,
            functions=functions,
            knots=require.mapping("knots", options.knots),
            select=bool(options.select),
            has_offset=row_options.offset is not None,
            eliminate=eliminate if isinstance(eliminate, str | None) else "eliminated",
        )
    design, rows = with_mapped_levels(with_smoothing(design, options.sp), rows)
    constrained = _constraints(design, options.constrain, options.constrain_to)
    shown = design.positions("linear")
    if options.of_interest is not None:
        shown = shown[choose(design.names[shown], options.of_interest, "of_interest")]
    with serial_blas(design.dense_width):
        design, aliased = whiten(design, rows, ~np.isnan(constrained))
        draft = Specification(
            parsed.text,
            design,
            constrained,
            aliased,
            of_interest=shown,
            priors=(),
            n_rows=n_rows,
            n_zeros=n_zeros,
            n_dropped=rows.n_dropped,
            stored_rows=rows,
            source=source,
        )
        gram = draft.passes.constant(linear_gram)
        if not np.isfinite(gram.diagonal()).all():
            name = design.names[~np.isfinite(gram.diagonal())][0]
            raise DataError(f"The values of '{name}' are too large to square. Rescale it.")
        aliased = aliased | spanned(gram, draft.free & ~design.nested & ~draft.penalties.penalised)
    check_shaped(design, draft.free & ~aliased, bool(options.select))
    named = require.mapping("priors", options.priors)
    priors = assign(named, design, draft.penalties, draft.free & ~aliased)
    result = replace(draft, aliased=aliased, priors=priors)
    # The columns that were just built are still the right ones.
    vars(result).update(passes=draft.passes, penalties=draft.penalties)
    return result
