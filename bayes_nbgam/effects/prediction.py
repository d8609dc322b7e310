"""Predictions for any rows, from a fit or a posterior."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_nbgam import require
from bayes_nbgam.arrays import Data, Matrix, Vector
from bayes_nbgam.calculus import VALUE, Derivatives, kernel_of
from bayes_nbgam.design import Chunk, Design, Term, chunk_of, row_slices
from bayes_nbgam.design.new_levels import NewTimes
from bayes_nbgam.design.new_rows import RowReader
from bayes_nbgam.design.selection import matching_terms, without_spaces
from bayes_nbgam.effects import observation
from bayes_nbgam.effects.observation import Mixture
from bayes_nbgam.errors import DataWarning, ModelError, UnsupportedError, listing, suggestion, warn
from bayes_nbgam.families import Family
from bayes_nbgam.frame import is_dask
from bayes_nbgam.inference.distributions import ParameterDistribution
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.inference.forecasts import Forecasts, forecasting
from bayes_nbgam.inference.new_levels import NewLevels, new_levels_of
from bayes_nbgam.smooths import Values
from bayes_nbgam.specification import Specification

# The kinds that are a parameter of some family, beside its mean.
PARAMETERS = ("zero", "theta", "phi", "scale")
KINDS = ("response", "link", "terms", "observation", "count", *PARAMETERS, "probability")
_HEADINGS = ("estimate", "se", "lower", "upper")


type Predicted = Mapping[Any, Vector]
"""The columns of a table of predictions, by a heading, a count, or a heading and a term."""


def _predictor(
    index: int, chunk: Chunk, beta: Matrix, t: float | Matrix, order: int
) -> Derivatives:
    node = chunk.design.predictors[index]
    return (
        chunk.node(node, beta, order) if node else {VALUE: t, (chunk.design.dispersion_input,): 1.0}
    )


def expected(kind: str, chunk: Chunk, beta: Matrix, t: float | Matrix, order: int) -> Derivatives:
    """Give the "response", "link", "count" or "zero" of each row, as a `Quantity`."""
    family, density = chunk.design.family, chunk.design.density
    if kind == "response" and not is_mean_mu(family):
        return density.mean.after(chunk.predictors(beta, t, order, joint=True), order)
    index = family.parameters.index(kind) if kind == "zero" else 0
    predictor = _predictor(index, chunk, beta, t, order)
    inverse_link = kernel_of(pt.sigmoid, 1) if kind == "zero" else density.inverse_link
    return predictor if kind == "link" else inverse_link.after([predictor], order)


def _log_mean(chunk: Chunk, beta: Matrix, t: float | Matrix, order: int) -> Derivatives:
    """Give the log of the expected response, with the changed zeros in it."""
    return kernel_of(pt.log, 1).after([expected("response", chunk, beta, t, order)], order)


def term_value(
    term: Term, chunk: Chunk, beta: Matrix, t: float | Matrix, order: int
) -> Derivatives:
    """Give a nonlinear term's value in each row, as a `Quantity`."""
    return chunk.term(term, beta, order)


def excluded_terms(design: Design, exclude: str | Sequence[str] | None) -> frozenset[str]:
    """Resolve labels; that of a smooth with a factor `by`, such as s(x):g, means all its levels."""
    offsets = [x for node in design.nodes for x in design.leaves[node.leaf].offsets]
    labels, found = list(dict.fromkeys([*(b.term for b in design.blocks), *offsets])), set()
    for given in [exclude] if isinstance(exclude, str) else exclude or ():
        name = without_spaces(given)
        if name.startswith("offset("):
            name = name.removeprefix("offset(").removesuffix(")")
        if not (matches := matching_terms(labels, name, "[")):
            raise ModelError(f"There is no term '{given}' to exclude. {suggestion(given, labels)}")
        found.update(matches)
    return frozenset(found)


def is_mean_mu(family: Family) -> bool:
    """Tell whether the expected response is the inverse link, and so needs no other predictor."""
    return type(family).mean is Family.mean


def require_kind(family: Family, kind: str, valid: tuple[str, ...] = KINDS) -> str:
    """Check that a family has this kind of prediction."""
    if require.one_of("kind", kind, valid) in PARAMETERS and kind not in family.parameters:
        own = f" Its dispersion is '{family.dispersion}'."
        raise UnsupportedError(
            f"The {family.name} family has no '{kind}' to predict."
            + own * bool(family.dispersion and kind != "zero")
        )
    if kind in ("count", "probability") and not family.is_count:
        raise UnsupportedError(f"kind='{kind}' is for count families, not {family.name}.")
    return kind


def reader_for(design: Design, kind: str, left_out: frozenset[str]) -> RowReader:
    """Give the reader of the linear predictors that one kind of prediction needs."""
    family, nodes = design.family, design.predictors
    if kind in PARAMETERS:
        nodes = (nodes[family.parameters.index(kind)],)
    elif kind in ("link", "count") or (kind == "response" and is_mean_mu(family)):
        nodes = nodes[:1]
    outside = [(node.leaf, node.terms) for node in nodes if node]
    kept = (t for _, terms in outside for t in terms if t.label not in left_out)
    inside = (leaf for term in kept for node in term.arguments for leaf in node.leaves())
    return RowReader(design, frozenset([*(leaf for leaf, _ in outside), *inside]), left_out)


@dataclass(frozen=True)
class Predictor:
    """One kind of prediction. It holds no training rows, so it can travel to Dask's workers."""

    design: Design
    distribution: ParameterDistribution
    kind: str
    level: float
    null: Matrix | None
    new_levels: NewLevels | None
    forecasts: Forecasts | None
    left_out: frozenset[str] = frozenset()
    counts: tuple[int, ...] = ()

    # The points of the integral over new levels. One count's probability rests on few of them.
    points: ClassVar[Mapping[str, int]] = {"observation": 512, "probability": 2048}

    @property
    def reader(self) -> RowReader:
        """The reader of what this kind of prediction needs."""
        return reader_for(self.design, self.kind, self.left_out)

    def _size(self, values: Values) -> Vector:
        """Give the trials or precision of each new response."""
        size = np.ones(())
        for group in self.design.response.size_labels:
            if group[0] in values:
                size = size * sum(values[label] for label in group)
        return np.where(size > 0, size, np.nan)

    def _new_times(self, values: Values) -> list[NewTimes]:
        effects = self.reader.new_effects(values) if self.forecasts else []
        return [item for item in effects if isinstance(item, NewTimes)]

    def _terms(
        self, chunk: Chunk, distribution: ParameterDistribution, times: Sequence[NewTimes]
    ) -> Predicted:
        design, found, ahead = self.design, {}, {item.term: item for item in times}
        for node in design.nodes:
            leaf = design.leaves[node.leaf]
            for placement in leaf.placements:
                label = design.blocks[placement.block].term
                if label not in self.left_out:
                    columns = design.columns_of(placement, chunk.values, chunk.n_rows)
                    rows = columns @ design.transform[design.positions_of(placement)]
                    found[label] = (
                        self.forecasts.term(rows, ahead[label], self.level)
                        if self.forecasts and label in ahead
                        else distribution.linear(rows, self.level)
                    )
            for term in (term for term in node.terms if term.label not in self.left_out):
                found[term.label] = distribution.rowwise(
                    chunk, partial(term_value, term), self.level, None
                )
            for label in (label for label in leaf.offsets if label not in self.left_out):
                known = chunk.values[label]
                found[label] = dict(zip(_HEADINGS, (known, 0 * known, known, known), strict=True))
        return {(column, label): found[label][column] for column in _HEADINGS for label in found}

    def _observation(self, chunk: Chunk, distribution: ParameterDistribution) -> Predicted:
        mixture = Mixture(distribution.predictors(chunk))
        return observation.interval(self.design, mixture, self._size(chunk.values), self.level)

    def _columns(self, chunk: Chunk) -> Predicted:
        design, distribution, kind = self.design, self.distribution, self.kind
        times = self._new_times(chunk.values)
        if self.forecasts and times:
            chunk, distribution = self.forecasts.applied(chunk, times)
        if kind == "terms":
            return self._terms(chunk, distribution, times)
        if kind == "observation":
            return self._observation(chunk, distribution)
        if kind == "probability":
            return observation.probabilities(
                design, Mixture(distribution.plausible(chunk)), self.counts
            )
        if kind == "response" and not is_mean_mu(design.family):
            return distribution.rowwise(chunk, _log_mean, self.level, kernel_of(pt.exp, 1))
        if kind in PARAMETERS:
            quantity = partial(_predictor, design.family.parameters.index(kind))
            inverse_link = kernel_of(pt.sigmoid if kind == "zero" else pt.exp, 1)
            return distribution.rowwise(chunk, quantity, self.level, inverse_link)
        then = None if kind == "link" else design.density.inverse_link
        return distribution.rowwise(chunk, partial(_predictor, 0), self.level, then)

    def _integrated(self, new: NewLevels, chunk: Chunk) -> Predicted:
        """Describe new responses in rows that have new levels."""
        design, effects = self.design, self.reader.new_effects(chunk.values, new.empty)
        mixture = Mixture.in_range(design, new.predictors(chunk, effects), new.weights)
        if self.kind == "probability":
            return observation.probabilities(design, mixture, self.counts)
        # Under a log link, an uncertain variance leaves the response with no finite mean.
        lighter = Mixture.in_range(design, new.estimated.predictors(chunk, effects), new.weights)
        found = observation.interval(design, mixture, self._size(chunk.values), self.level, lighter)
        if np.isinf(design.density.inverse_link.value(np.zeros(1))).all():
            # Nor has it any where the effects reach a pole of the inverse link.
            eta = lighter.predictors[0]
            reaches = (eta.min(axis=0) <= 0) & (eta.max(axis=0) >= 0)
            found |= {key: np.where(reaches, np.nan, found[key]) for key in ("estimate", "se")}
        return found

    def _warn_if_aliased(self, chunk: Chunk) -> None:
        if self.null is None or self.left_out or self.kind == "terms":
            return
        linear: Derivatives = {(node.leaf,): 1.0 for node in self.design.nodes}
        rows = chunk.jacobian(linear)
        if (np.abs(rows @ self.null) > 1e-6 * (abs(rows) @ np.abs(self.null)) + 1e-9).any():
            warn(
                "Some new rows break the dependence between columns that made a coefficient "
                "aliased. Their predictions take it as zero, which the data cannot confirm.",
                DataWarning,
            )

    def _by_chunk(
        self, columns: Callable[[Chunk], Predicted], values: Values, n_rows: int, most: int
    ) -> Predicted:
        pieces, leaves = [], self.reader.leaves
        for rows in row_slices(n_rows, most) if n_rows else [slice(0, 0)]:
            chunk = chunk_of(self.design, values, rows, left_out=self.left_out, leaves=leaves)
            self._warn_if_aliased(chunk)
            with np.errstate(over="ignore", invalid="ignore"):
                pieces.append(columns(chunk))
        return {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}

    def on_values(self, values: Values, n_rows: int) -> Predicted:
        """Predict, a chunk at a time, with the rows that have new levels apart."""
        new, most = self.new_levels, self.distribution.chunk_rows
        if new is None or not (effects := self.reader.new_effects(values, new.empty)):
            return self._by_chunk(self._columns, values, n_rows, most)
        if terms := new.uninformed(effects):
            warn(
                f"The data say nothing of the variance of {listing(terms)}: there is one level, "
                "other terms account for the levels, or the predictor has no finite estimate. New "
                "levels get no effect from it, so intervals may be too narrow. Give the variance "
                "a prior, or use sample().",
                DataWarning,
            )
        is_new = np.any([item.is_new for item in effects], axis=0)
        routes = (~is_new, self._columns, most), (is_new, partial(self._integrated, new), 256)
        found: dict[Any, Vector] = {}
        for at, columns, size in routes:
            chosen = {label: x[at] for label, x in values.items()}
            for key, column in self._by_chunk(columns, chosen, int(at.sum()), size).items():
                found.setdefault(key, np.empty(n_rows))[at] = column
        return found

    def _fate(self, values: Values) -> str:
        """Say what becomes of the effects of new levels."""
        if self.new_levels is None:
            return "zero, which is the population level"
        terms = self.new_levels.uninformed(self.reader.new_effects(values))
        return "integrated over" + (f", except those of {listing(terms)}" if terms else "")

    def __call__(self, new: Data) -> pd.DataFrame:
        sizes = self.design.response.size_labels if self.kind == "observation" else []
        rows = self.reader.read(new, sizes)
        table = rows.layout.align_frame(self.on_values(rows.values, rows.n_rows))
        if rows.unseen:
            fate = self._fate(rows.values)
            note = f"The effects of the new levels of {listing(rows.unseen)} are {fate}."
            table.attrs["new_levels"] = note
        return table


def _counts(spec: Specification, kind: str, counts: Sequence[int] | None) -> tuple[int, ...]:
    """Check the counts whose probabilities are wanted, or choose them."""
    if kind != "probability":
        if counts is not None:
            raise ModelError("`counts` is for kind='probability'.")
        return ()
    if counts is None:
        largest = spec.rows.values[spec.design.response.labels[0]].max() if spec.in_memory else 20
        counts = range(int(min(largest, 200)) + 1)
    return tuple(require.whole("A count", count, 0) for count in np.ravel(counts).tolist())


def predictor_of[T: Predictor](
    cls: type[T], fit: FittedModel, kind: str, level: float, unconditional: bool, **chosen: Any
) -> T:
    """Prepare one kind of prediction. `chosen` may have its `left_out` and `counts`."""
    known, (design, forecasts) = fit.identification, forecasting(fit, unconditional)
    return cls(
        design,
        fit.distribution(unconditional),
        kind,
        require.level(level),
        known.null_of_aliased if known.aliased.any() else None,
        new_levels_of(fit, unconditional, cls.points[kind]) if kind in cls.points else None,
        forecasts,
        **chosen,
    )


def predict(
    fit: FittedModel,
    new: Data | None,
    kind: str,
    level: float,
    unconditional: bool,
    exclude: str | Sequence[str] | None,
    counts: Sequence[int] | None = None,
) -> pd.DataFrame:
    """Predict, as `Fit.predict` describes."""
    spec, kind = fit.spec, require_kind(fit.spec.design.family, kind)
    chosen = {
        "left_out": excluded_terms(spec.design, exclude),
        "counts": _counts(spec, kind, counts),
    }
    predictor = predictor_of(Predictor, fit, kind, level, unconditional, **chosen)
    fit.extension.check_prediction(kind)
    if new is None and spec.rows.is_lazy and spec.source is not None:
        new = spec.source.data
    if is_dask(new):
        return new.map_partitions(predictor, meta=predictor(new._meta))
    if new is None:
        columns = predictor.on_values(spec.rows.values, spec.rows.n_rows)
        table = spec.rows.layout.align_frame(columns)
    else:
        table = predictor(new)
    if kind == "observation":
        table.attrs["interval"] = f"{level * 100:g}% equal-tailed prediction interval"
    elif kind != "probability":
        table.attrs["interval"] = predictor.distribution.interval(level)
    return table
