"""From the smooth terms of one predictor to constrained smooths with diagonal penalties."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from bayes_nbgam.arrays import Matrix, Vector, dense, scale_rows
from bayes_nbgam.errors import DataError, FormulaError
from bayes_nbgam.smooths.bases.markov import with_free_levels
from bayes_nbgam.smooths.basis import Evaluator, column_sums, combine
from bayes_nbgam.smooths.diagonal import complement
from bayes_nbgam.smooths.fields import Known
from bayes_nbgam.smooths.form import Form, centred_form
from bayes_nbgam.smooths.nesting import Curve, identified_form, nested_curves, without_lost
from bayes_nbgam.smooths.positive import positive_form, with_logs
from bayes_nbgam.smooths.smooth import Smooth, stack
from bayes_nbgam.smooths.spec import SmoothSpec, Source, Values
from bayes_nbgam.smooths.summation import (
    cell_sums,
    check_matrices,
    has_constant_sums,
    is_summed,
    mean_squares,
    triangle,
)
from bayes_nbgam.smooths.training import Trained, train_terms


def _column_sums(bases: Sequence[tuple[Evaluator, tuple[str, ...]]], values: Values) -> Vector:
    """Give the column sums of several bases over a block of rows, end to end."""
    return np.concatenate([column_sums(f, stack(values, names)) for f, names in bases])


def build_smooths(
    specs: Sequence[SmoothSpec],
    source: Source,
    *,
    knots: Mapping[str, ArrayLike],
    select: bool,
    keep_constant: bool = False,
    dense: bool = False,
) -> list[Smooth]:
    """Train one predictor's smooths: one for each term, or for each level of its factor `by`.

    The rows are sampled for each term, and read in full once. `select` adds a penalty on each
    smooth's unpenalised functions. `keep_constant` leaves uncentred the first term that would be.
    `dense` keeps an `mrf` in its dense form.
    """
    for spec in specs:
        check_matrices(spec, source)
    terms = train_terms(specs, source, knots, dense)
    centred = [i for i, term in enumerate(terms) if _needs_centring(term, source)]
    centred = [i for i in centred if terms[i].term.point is None]
    sums = _centring_sums(terms, centred[int(keep_constant) :], source)
    sums |= {i: _at_point(term, source) for i, term in enumerate(terms) if term.term.point}
    curves = []
    for index, term in enumerate(terms):
        if term.basis.traits.centred and isinstance(term.basis.traits.dependence, Known):
            term = _with_free_levels(term, sums.get(index), source)
            form = centred_form(term, None)
        elif term.basis.traits.positive:
            form = positive_form(term, sums.get(index), select)
        else:
            form = centred_form(term, sums.get(index))
        holds_constant = index in centred and index not in sums
        curves += [
            Curve(index, term, code, form, sums.get(index), holds_constant)
            for code in _by_levels(term, source)
        ]
    smooths = []
    # The levels of a factor `by` share one stored basis, unless side constraints set them apart.
    built: dict[tuple[int, int | None], Smooth] = {}
    for curve in curves:
        nested = nested_curves(curve, curves)
        key = (curve.index, curve.level if nested else None)
        if key not in built:
            form = identified_form(curve, nested, source, select)
            form = without_lost(curve, form, source)
            built[key] = with_logs(
                _smooth(curve, form, source), form, curve.term.basis.traits.positive
            )
        smooths.append(replace(built[key], label=_label(curve, source), by_level=curve.level))
    return smooths


def _with_free_levels(term: Trained, sums: Vector | None, source: Source) -> Trained:
    basis = with_free_levels(term.basis, sums)
    return replace(term, basis=basis, columns=basis.columns(source.sample(term.spec.covariates)[0]))


def _needs_centring(term: Trained, source: Source) -> bool:
    by = term.spec.by
    if not term.basis.traits.centred or by is None or source.levels(by) is not None:
        return term.basis.traits.centred
    # A varying multiplier already separates the smooth's constant from the intercept.
    if source.width(by) > 1:
        return has_constant_sums(by, source)
    return bool(np.ptp(source.sample([by])[0]) == 0)


def _at_point(term: Trained, source: Source) -> Vector:
    """Give the columns where `pc` makes the smooth zero, which take the place of their sums."""
    label, covariates = term.term.label, term.spec.covariates
    if term.basis.traits.random or any(source.levels(name) is not None for name in covariates):
        raise FormulaError(f"{label} has pc, which is for curves of numbers alone. Remove it.")
    (row,) = dense(term.basis.columns(np.array([term.term.point])))
    if not np.isfinite(row).all() or not row.any():
        raise FormulaError(
            f"{label} cannot be fixed at pc={term.term.point}. Choose another point."
        )
    return np.asarray(row)


def _centring_sums(terms: list[Trained], centred: list[int], source: Source) -> dict[int, Vector]:
    """Sum each centred term's columns over all rows, pooling terms that share a basis.

    A term with matrices is summed over their distinct cells, as in mgcv.
    """
    owners = {terms[i].owner for i in centred}
    needed = [term for term in terms if term.owner in owners]
    summed = [term for term in needed if is_summed(term.spec, source)]
    plain = [term for term in needed if not is_summed(term.spec, source)]
    parts = [cell_sums(t.basis.functions, source.sample(t.spec.covariates)[0]) for t in summed]
    if plain:
        bases = [(term.basis.functions, term.spec.covariates) for term in plain]
        total = source.total(partial(_column_sums, bases))
        parts += np.split(total, np.cumsum([term.columns.shape[1] for term in plain])[:-1])
    pooled: dict[int, Vector] = {}
    for term, part in zip([*summed, *plain], parts, strict=True):
        pooled[term.owner] = pooled.get(term.owner, 0.0) + part
    return {i: pooled[terms[i].owner] for i in centred}


def _smooth(curve: Curve, form: Form, source: Source) -> Smooth:
    term = curve.term
    spec, traits, functions = term.spec, term.basis.traits, term.basis.functions
    count, width = form.diagonals.shape
    if not width:
        raise FormulaError(
            f"{term.term.label} adds nothing to the smooths before it. Drop it, or raise k."
        )
    plain = form.transform is None
    if form.transform is not None:
        functions = combine(functions, form.transform)
    return Smooth(
        label=term.term.label,
        spec_index=curve.index,
        covariates=spec.covariates,
        by=spec.by,
        by_level=None,
        ranges=term.ranges,
        extrapolates=traits.extrapolates,
        centred=curve.sums is not None,
        functions=functions,
        penalties=form.diagonals,
        sp=_fixed_sp(term, count),
        id=term.term.id,
        random=traits.random,
        groups=traits.groups if plain else None,
        column_names=(traits.names if plain else None) or tuple(map(str, range(1, width + 1))),
        variance_scale=(*term.scales.tolist(), 1.0)[:count],
        reach=form.reach(_moments(curve, form, functions, source), traits.dependence),
        native=_native(form, curve.sums),
        dependence=traits.dependence,
        areas=traits.areas,
        outlines=traits.outlines,
        is_summed=is_summed(spec, source),
        overlap=form.overlap,
        on_sphere=traits.on_sphere,
    )


def _native(form: Form, sums: Vector | None) -> Matrix | None:
    if form.transform is None or sums is None:
        return form.transform
    return complement(sums[None]).T @ form.transform


def _fixed_sp(term: Trained, count: int) -> tuple[float | None, ...]:
    sp, own = term.term.sp, len(term.scales)
    if sp and len(sp) not in (own, count):
        fix = f"Give {count}, negative for any to be estimated" if count else "Remove sp or fx"
        raise FormulaError(
            f"{term.term.label} has {len(sp)} values in sp, but {count} penalties. {fix}."
        )
    return sp + (None,) * (count - len(sp))


def _moments(curve: Curve, form: Form, functions: Evaluator, source: Source) -> Matrix:
    """Average the squares of a smooth's columns over the rows, whatever their level of `by`.

    Penalties that overlap need all the products.
    """
    spec, counts = curve.without_levels, curve.term.counts
    if is_summed(spec, source):
        if not form.overlap:
            return mean_squares((functions, spec, None), source)
        factor = triangle([(functions, spec, None)], source)[:, 1:]
        return factor.T @ factor / source.n_rows
    if spec.by is None:
        columns = curve.term.columns
        columns = columns if form.transform is None else columns @ form.transform
    else:
        sample, counts = source.sample([*spec.covariates, spec.by])
        x, by = np.hsplit(sample, [len(spec.covariates)])
        columns = scale_rows(functions.columns(x), by.ravel())
    shares = counts / np.sum(counts)
    return (columns.T * shares) @ columns if form.overlap else (columns * columns).T @ shares


def _by_levels(term: Trained, source: Source) -> Sequence[int | None]:
    by = term.spec.by
    if by is None or (levels := source.levels(by)) is None:
        return [None]
    first = int(source.is_ordered(by))
    if len(levels) <= first:
        raise DataError(
            f"{term.term.label} has a curve for each level of the ordered factor '{by}' after the "
            "first, but there is only one level. Remove by."
        )
    return range(first, len(levels))


def _label(curve: Curve, source: Source) -> str:
    label, by = curve.term.term.label, curve.term.spec.by
    if by is None:
        return label
    levels = source.levels(by)
    if levels is None or curve.level is None:
        return f"{label}:{by}"
    return f"{label}:{by}[{levels[curve.level]}]"
