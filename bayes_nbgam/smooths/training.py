"""Training each term's basis on a sample of rows, and putting its penalties on mgcv's scale."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayes_nbgam.arrays import Columns, Matrix, Vector, as_floats
from bayes_nbgam.errors import DataError, FormulaError, ModelError
from bayes_nbgam.smooths.anova import train_anova
from bayes_nbgam.smooths.bars import settled, train_bar
from bayes_nbgam.smooths.basis import BasisSpec, Penalised
from bayes_nbgam.smooths.options import OPTIONS, Term, read_term
from bayes_nbgam.smooths.registry import train_basis
from bayes_nbgam.smooths.spec import SmoothSpec, Source
from bayes_nbgam.smooths.tensor import train_tensor

_MOST_KEPT = 50_000


@dataclass(frozen=True)
class Trained:
    """A term's basis before any constraint, and its columns at the sampled rows.

    Each penalty is to be divided by its entry of `scales`. Terms with equal `owner` share a
    basis, and `ranges` is that of the rows that it was trained on.
    """

    spec: SmoothSpec
    term: Term
    owner: int
    basis: Penalised
    scales: Vector
    ranges: tuple[tuple[float, float] | None, ...]
    columns: Columns
    counts: Vector


def train_terms(
    specs: Sequence[SmoothSpec], source: Source, knots: Mapping[str, ArrayLike], dense: bool
) -> list[Trained]:
    """Train every term. Those that share an `id` get the first's basis, on their pooled rows."""
    specs = [settled(spec, source) for spec in specs]
    terms = [read_term(spec) for spec in specs]
    linked: dict[str | int, list[int]] = {}
    for index, term in enumerate(terms):
        linked.setdefault(index if term.id is None else term.id, []).append(index)
    trained = {}
    for members in linked.values():
        owner = members[0]
        for index in members[1:]:
            _require_alike(specs[owner], specs[index], terms[owner], terms[index], source)
        samples = [source.sample(specs[index].covariates) for index in members]
        x, counts = (np.concatenate(parts) for parts in zip(*samples, strict=True))
        may_depend = all(_may_depend(index, specs, terms) for index in members)
        may_depend &= not (dense and terms[owner].margins[0].bs == "mrf")
        basis = _train(specs[owner], terms[owner], x, counts, source, knots, may_depend)
        # The cells of matrices can be many more than the rows, so only some keep their columns.
        steps = [-(-len(rows) // _MOST_KEPT) for rows, _ in samples]
        kept = [
            (rows[::n], weights[::n]) for (rows, weights), n in zip(samples, steps, strict=True)
        ]
        columns = [basis.columns(rows) for rows, _ in kept]
        every = (basis.columns(x[i : i + 8192]) for i in range(0, len(x), 8192))
        scales = _scales(basis, columns if max(steps) == 1 else every, terms[owner].label)
        ranges = tuple(
            None if source.levels(name) is not None else (float(column.min()), float(column.max()))
            for name, column in zip(specs[owner].covariates, x.T, strict=True)
        )
        sp = next((terms[index].sp for index in members if terms[index].sp), ())
        for index, own, (_, weights) in zip(members, columns, kept, strict=True):
            if terms[index].sp not in ((), sp):
                raise FormulaError(
                    f"{terms[index].label} has sp={terms[index].sp}, but shares its id with a "
                    f"term that has sp={sp}. Give sp once."
                )
            term = replace(terms[index], sp=sp)
            trained[index] = Trained(specs[index], term, owner, basis, scales, ranges, own, weights)
    return [trained[index] for index in range(len(specs))]


def _may_depend(index: int, specs: Sequence[SmoothSpec], terms: Sequence[Term]) -> bool:
    """Tell whether a term is penalised, and has no need of side constraints."""
    spec, term = specs[index], terms[index]
    if any(margin.fx for margin in term.margins) or 0 in term.sp or term.point:
        return False
    return _is_random(term) or not any(
        other is not spec and other.by == spec.by and {*other.covariates} & {*spec.covariates}
        for other, its in zip(specs, terms, strict=True)
        if not _is_random(its)
    )


def _is_random(term: Term) -> bool:
    if term.kind != "s":
        return term.kind not in OPTIONS
    return term.margins[0].bs in ("re", "fs", "bym2")


def _require_alike(
    first: SmoothSpec, other: SmoothSpec, first_term: Term, other_term: Term, source: Source
) -> None:
    start = f"{other_term.label} shares id={other_term.id} with {first_term.label}, but"
    levels = [[source.levels(name) for name in spec.covariates] for spec in (first, other)]
    if first.kind != other.kind or levels[0] != levels[1]:
        raise FormulaError(
            f"{start} they differ in kind, in their number of covariates or in their levels, so "
            "cannot share a basis. Remove id from one."
        )
    pairs = zip(first_term.margins, other_term.margins, strict=False)
    for name in ("full", "ord", *("d", "k", "bs", "m", "fx") * any(a != b for a, b in pairs)):
        if name in other.options and not _same(other.options[name], first.options.get(name, ())):
            raise FormulaError(
                f"{start} has its own {name}={other.options[name]!r}. Linked terms use the "
                "first one's basis: give both the same options."
            )


def _same(left: Any, right: Any) -> bool:
    return np.array_equal(np.array(left, dtype=object), np.array(right, dtype=object))


def _train(
    spec: SmoothSpec,
    term: Term,
    x: Matrix,
    counts: Vector,
    source: Source,
    knots: Mapping[str, ArrayLike],
    may_depend: bool,
) -> Penalised:
    if spec.bar is not None:
        return train_bar(spec.bar, spec.covariates, source)
    levels = tuple(source.levels(name) for name in spec.covariates)
    given = tuple(
        _knots(term.label, name, knots.get(name)) if level is None else None
        for name, level in zip(spec.covariates, levels, strict=True)
    )
    whole = BasisSpec(term.label, spec.covariates, levels, given, counts)
    if term.kind != "s":
        return (train_anova if term.kind == "t2" else train_tensor)(term, x, whole)
    (margin,) = term.margins
    asked = replace(whole, k=margin.k, m=margin.m, xt=margin.xt, may_depend=may_depend)
    asked = replace(asked, second_k=margin.second_k, has_id=term.id is not None)
    if spec.by is not None and source.levels(spec.by) is None:
        asked = replace(asked, is_multiplied=bool(np.ptp(source.sample([spec.by])[0])))
    basis = train_basis(margin.bs, x, asked)
    return replace(basis, penalties=()) if margin.fx else basis


def _knots(label: str, name: str, given: Any) -> Vector | None:
    if given is None:
        return None
    knots = as_floats(given)
    if knots.ndim != 1 or not len(knots) or not np.isfinite(knots).all():
        raise FormulaError(
            f"{label} has the knots {given!r} for '{name}'. Give a list of finite numbers."
        )
    return knots


def _scales(basis: Penalised, columns: Iterable[Columns], label: str) -> Vector:
    """Give each penalty's 1-norm over the squared infinity norm of the columns."""
    blocks = np.array([(block.shape[1], abs(block).sum(axis=1).max()) for block in columns])
    width, size, contrasts = int(blocks[0, 0]), blocks[:, 1].max(), basis.traits.contrasts
    shapes = [(width,), (width, width)] if contrasts is None else [contrasts.shape[:1]]
    for penalty in basis.penalties:
        if penalty.shape not in shapes:
            raise ModelError(
                f"The basis of {label} has {width} columns, but a penalty of shape "
                f"{penalty.shape}. Make it {' by '.join(map(str, shapes[-1]))}."
            )
    if not 0 < size < np.inf:
        raise DataError(
            f"The columns of {label} are all zero, or not finite. Check its covariates, or drop it."
        )
    if basis.traits.scales is not None:
        return basis.traits.scales[: len(basis.penalties)]
    whole = (
        np.atleast_2d(penalty) if contrasts is None else (contrasts.T * penalty) @ contrasts
        for penalty in basis.penalties
    )
    return np.array([abs(penalty).sum(axis=0).max() / size**2 for penalty in whole])
