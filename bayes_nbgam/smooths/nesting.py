"""Side constraints, which keep a smooth from repeating the smooths nested in it.

The method is that of Wood (2017), section 5.6.3.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth, qr

from bayes_nbgam.arrays import Matrix, Vector, dense
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.smooths.basis import combine
from bayes_nbgam.smooths.diagonal import complement
from bayes_nbgam.smooths.form import Form
from bayes_nbgam.smooths.spec import SmoothSpec, Source
from bayes_nbgam.smooths.summation import is_summed, largest_weight, triangle
from bayes_nbgam.smooths.training import Trained

_TOLERANCE = np.finfo(float).eps ** 0.5


@dataclass(frozen=True)
class Curve:
    """A term, or one level of a term with a factor `by`, before side constraints."""

    index: int
    term: Trained
    level: int | None
    form: Form
    sums: Vector | None
    holds_constant: bool

    @property
    def without_levels(self) -> SmoothSpec:
        """The term, with its `by` only if that is a number."""
        return self.term.spec if self.level is None else replace(self.term.spec, by=None)


def nested_curves(this: Curve, curves: Sequence[Curve]) -> list[Curve]:
    """List the curves that share a covariate and `by` with this one, and take precedence."""
    spec = this.term.spec
    return [
        other
        for other in curves
        if (other.level, other.term.spec.by) == (this.level, spec.by)
        and (len(other.term.spec.covariates), other.index) < (len(spec.covariates), this.index)
        and set(other.term.spec.covariates) & set(spec.covariates)
        and all(x.term.basis.traits.nests and not x.term.basis.traits.random for x in (this, other))
    ]


def identified_form(this: Curve, nested: Sequence[Curve], source: Source, select: bool) -> Form:
    """Set to zero one coefficient for each function that the nested curves also have."""
    is_shaped = this.term.basis.traits.positive
    if not nested:
        return this.form if is_shaped else this.form.selected(select)
    label = this.term.term.label
    pairs = [(this, nested[0])] if is_shaped else []
    if not (this.term.spec.kind == "ti" and len(this.term.spec.covariates) > 1):
        pairs += [(other, this) for other in nested if other.term.basis.traits.positive]
    for shaped, free in pairs:
        raise UnsupportedError(
            f"{shaped.term.term.label} has a shape constraint, but {free.term.term.label} can take "
            "the same curve and undo it. Keep one of the two, or use ti() for an interaction."
        )
    ones, own, *others = _columns([this, *nested], source)
    constant = ones[:, : int(not this.holds_constant)]
    coordinates = np.eye(own.shape[1]) if this.sums is None else complement(this.sums[None])
    lower = [x @ curve.form.matrix() for x, curve in zip(others, nested, strict=True)]
    # Sums of matrices lose every function of the lag alone. Zeros in their place would bend the
    # penalty, and make te(x, lag) + te(z, lag) depend on the order of its terms.
    summed = is_summed(this.term.spec, source)
    repeated = None if summed else _dependent(own @ coordinates, _span(constant, *lower))
    if repeated is not None:
        with suppress(UnsupportedError):
            return this.form.selected(select).constrained(coordinates[:, repeated].T, label)
    # Penalties identify every shared function but the unpenalised ones, so removing those is
    # enough. That needs few rows, and always keeps the penalties diagonal.
    flat = this.form.matrix()[:, this.form.free]
    span = _span(constant, *(x[:, c.form.free] for x, c in zip(lower, nested, strict=True)))
    lengths = _lengths(own @ flat)
    rest = own @ flat / lengths
    _, sizes, right = np.linalg.svd(rest - span @ (span.T @ rest), full_matrices=False)
    shared = (right[sizes < _TOLERANCE] / lengths) @ flat.T
    return this.form.constrained(shared, label).selected(select)


def without_lost(this: Curve, form: Form, source: Source) -> Form:
    """Drop the unpenalised functions that a sum over the columns of matrices makes constant.

    In te(x, lag) that is the linear function of lag alone, which only repeats the intercept.
    Sums are nearly collinear, so those of a smooth with no penalty are also made orthogonal.
    """
    spec, free = this.without_levels, form.free
    if not (is_summed(spec, source) and free.any()) or this.term.basis.traits.positive:
        return form
    flat = form.matrix()[:, free]
    factor = triangle([(combine(this.term.basis.functions, flat), spec, None)], source)
    # A lost function may sum to zero, so its size must be taken before the sum.
    weight = 1.0 if spec.by is None else largest_weight(spec.by, source)
    size = weight * abs(factor[0, 0]) * np.abs(this.term.columns @ flat).max()
    _, sizes, right = np.linalg.svd(factor[int(this.sums is not None) :, 1:])
    kept = right[: np.sum(sizes > 1e-10 * size)].T
    if kept.shape[1] == flat.shape[1] and len(form.diagonals):
        return form
    return form.with_free(flat @ kept)


def _dependent(columns: Matrix, span: Matrix) -> Vector | None:
    """Choose columns whose removal leaves the rest independent of an orthonormal span.

    Give None if the rows are too few, or too alike, to tell repetition from lack of data.
    """
    threshold = _TOLERANCE * _lengths(columns).max()
    width = columns.shape[1]
    if len(columns) < width + span.shape[1] or np.linalg.matrix_rank(columns, threshold) < width:
        return None
    factor, pivots = qr(columns - span @ (span.T @ columns), mode="r", pivoting=True)
    return np.asarray(pivots[np.sum(np.abs(np.diag(factor)) > threshold) :])


def _columns(curves: Sequence[Curve], source: Source) -> list[Matrix]:
    """Evaluate a constant, and bases with their common `by`, on one sample of rows."""
    by, level = curves[0].term.spec.by, curves[0].level
    if any(is_summed(curve.term.spec, source) for curve in curves):
        whole = triangle([(c.term.basis.functions, c.term.spec, level) for c in curves], source)
        widths = [1, *(curve.term.columns.shape[1] for curve in curves)]
        return np.hsplit(whole, np.cumsum(widths)[:-1])
    names = [name for curve in curves for name in curve.term.spec.covariates]
    names = list(dict.fromkeys(names if by is None else [*names, by]))
    x, _ = source.sample(names)
    factor = np.ones((len(x), 1)) if by is None else x[:, [names.index(by)]]
    if level is not None:
        factor = factor == level
    return [np.ones((len(x), 1))] + [
        factor * dense(c.term.basis.columns(x[:, [names.index(n) for n in c.term.spec.covariates]]))
        for c in curves
    ]


def _span(*blocks: Matrix) -> Matrix:
    columns = np.hstack(blocks)
    return np.asarray(orth(columns / _lengths(columns), rcond=1e-11))


def _lengths(columns: Matrix) -> Vector:
    return np.asarray(np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny))
