"""Train a `Frame` on blocks of complete rows."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.errors import DataError, listing
from bayes_nbgam.formula import Formula, Predictor
from bayes_nbgam.formula.syntax import Expression, Name, Transform, children, walk
from bayes_nbgam.frame.blocks import Block, Mapper
from bayes_nbgam.frame.columns import Storage, check_spelling
from bayes_nbgam.frame.evaluate import checked
from bayes_nbgam.frame.factors import Factor
from bayes_nbgam.frame.frame import NUMERIC_EXTRAS, Frame, Variable, part_labels
from bayes_nbgam.frame.learn import OF_FACTORS, learn

_MEDIAN_ROWS = 20_000
_QUANTILES = 201


class _Shape(NamedTuple):
    """A block of a matrix: its width, and its one row if it has no other."""

    width: int
    row: tuple[float, ...] | None

    @classmethod
    def of(cls, x: Matrix) -> "_Shape":
        return cls(x.shape[1], tuple(x[0].tolist()) if (x == x[0]).all() else None)


def factor_uses(trees: Iterable[Expression]) -> tuple[set[str], set[str]]:
    """Give the columns that the formula makes factors of, and those that it uses otherwise."""
    converted: set[str] = set()
    plain: set[str] = set()
    for tree in trees:
        if isinstance(tree, Name):
            plain.add(tree.name)
        for node in walk(tree):
            converts = isinstance(node, Transform) and (
                node.function in ("factor", "ordered", *OF_FACTORS)
            )
            names = (child.name for child in children(node) if isinstance(child, Name))
            (converted if converts else plain).update(names)
    return converted, plain


def train(
    trees: Mapping[str, Expression], storage: dict[str, Storage], mapper: Mapper, formula: Formula
) -> Frame:
    """Learn the variables' constants and levels, and summarise the raw columns."""
    learnt = {label: learn(label, tree, mapper) for label, tree in trees.items()}
    converted, _ = factor_uses(trees.values())
    shapes, summaries = zip(*mapper(partial(_survey, learnt, converted)), strict=True)
    variables = {
        label: _variable(label, tree, [shape[label] for shape in shapes])
        for label, tree in learnt.items()
    }
    variables |= _response_parts(formula.response, variables)
    _check_offsets(formula.predictors.values(), variables)
    typical, extent, repeated = {}, {}, []
    for name, stored in storage.items():
        parts = [summary[name] for summary in summaries]
        if stored.is_factor:
            counts = np.sum(parts, axis=0)
            present = np.flatnonzero(counts).tolist()
            check_spelling(name, [stored.levels[code] for code in present])
            typical[name] = stored.stored[counts.argmax()]
            extent[name] = tuple(stored.stored[code] for code in present)
        else:
            if stored.width:
                blocks, parts = map(list, zip(*parts, strict=True))
                repeated += [name] * (_common_row(blocks) is not None)
            lows, highs, middles, weights = zip(*parts, strict=True)
            extent[name] = (float(min(lows)), float(max(highs)))
            typical[name] = (_commonest if name in converted else _median)(middles, weights)
    return Frame(variables, storage, typical, extent, tuple(repeated))


def _response_parts(
    labels: tuple[str, ...], variables: Mapping[str, Variable]
) -> dict[str, Variable]:
    """Give the two columns of a response that is a matrix of successes and failures."""
    whole, parts = variables[labels[0]], part_labels(labels[0])
    if len(labels) > 1 or whole.width != 2:
        return {}
    if taken := [label for label in parts if label in variables]:
        raise DataError(f"The name '{taken[0]}' is kept for the response. Rename that column.")
    return {
        label: Variable(Transform("column", (whole.expression,), {"index": i}, label))
        for i, label in enumerate(parts)
    }


def _check_offsets(predictors: Iterable[Predictor], variables: Mapping[str, Variable]) -> None:
    for predictor in predictors:
        for label in predictor.offsets:
            if (width := variables[label].width) is not None:
                raise DataError(
                    f"offset({label}) needs one number in each row, but has a matrix of {width} "
                    f"columns. For their sum, write offset(rowSums({label}))."
                )
        _check_offsets((x for call in predictor.nonlinear for x in call.arguments), variables)


def _common_row(shapes: Iterable[_Shape]) -> tuple[float, ...] | None:
    rows = {shape.row for shape in shapes}
    return rows.pop() if len(rows) == 1 else None


def _survey(
    trees: Mapping[str, Expression], converted: set[str], block: Block
) -> tuple[dict[str, Any], dict[str, Any]]:
    shapes: dict[str, Any] = {}
    for label, tree in trees.items():
        value = checked(label, tree, block)
        if isinstance(value, Factor):
            if value.n_unseen:
                raise DataError(
                    f"'{label}' does not list {listing(value.levels[len(value.known) :])}, found "
                    f"in {block.describe(value.codes >= len(value.known))}. "
                    "Add to its levels, or leave those rows out."
                )
            # The counts stand in for the codes, which must not leave their block.
            shapes[label] = Factor(value.counts(), value.levels, value.ordered, value.storage)
        else:
            shapes[label] = _Shape.of(value) if value.ndim == 2 else None
    summaries: dict[str, Any] = {}
    for name, x in block.columns.items():
        if isinstance(x, Factor):
            summaries[name] = x.counts()
        elif x.ndim == 2:
            summaries[name] = _Shape.of(x), _summary(x, False, block)
        else:
            summaries[name] = _summary(x, name in converted, block)
    return shapes, summaries


def _variable(label: str, tree: Expression, shapes: list[Any]) -> Variable:
    first = shapes[0]
    if label in NUMERIC_EXTRAS and first is not None:
        if getattr(first, "storage", None) == "logical":
            return Variable(tree)
        found = f", not {listing(first.levels, 5)}" if isinstance(first, Factor) else ""
        raise DataError(f"{label[1:-1]} must hold one number per row{found}.")
    if first is None:
        return Variable(tree)
    if isinstance(first, _Shape):
        return Variable(tree, width=first.width, row=_common_row(shapes))
    present = np.flatnonzero(np.sum([shape.codes for shape in shapes], axis=0))
    return Variable(tree, tuple(first.levels[code] for code in present), first.ordered)


def _summary(x: Vector, is_converted: bool, block: Block) -> tuple[float, float, Vector, Vector]:
    """Give the extremes, and weighted values from which to find a typical one."""
    low, high, n = x.min(), x.max(), len(x)
    if is_converted:
        return low, high, *np.unique(x, return_counts=True)
    if n > _MEDIAN_ROWS:
        # An exact median would cost more than all else here. Steps of the golden ratio spread
        # evenly over sorted rows, and cannot fall in step with a cycle in them.
        x = x[(np.modf(np.arange(_MEDIAN_ROWS) * 0.6180339887498949)[0] * n).astype(np.intp)]
    x = np.sort(x, axis=0)
    if not block.is_partition:
        x = x[(len(x) - 1) // 2 : len(x) // 2 + 1]
    elif len(x) > _QUANTILES:
        x = x[((np.arange(_QUANTILES) + 0.5) * len(x) / _QUANTILES).astype(np.intp)]
    return low, high, x, np.full(len(x), n / len(x))


def _median(values: Iterable[Vector], weights: Iterable[Vector]) -> float | tuple[float, ...]:
    """Give the weighted median, or that of each column of a matrix."""
    x = np.concatenate(list(values))
    order = np.argsort(x, axis=0)
    mass = np.concatenate(list(weights))[order].cumsum(axis=0)
    middle = np.array([(mass < mass[-1] / 2 + shift).sum(axis=0) for shift in (-1e-6, 1e-6)])
    median = np.take_along_axis(x, np.take_along_axis(order, middle, 0), 0).mean(axis=0)
    return float(median) if x.ndim == 1 else tuple(median.tolist())


def _commonest(values: Iterable[Vector], weights: Iterable[Vector]) -> float:
    counts: Counter[float] = Counter()
    for x, weight in zip(values, weights, strict=True):
        counts.update(dict(zip(x.tolist(), weight.tolist(), strict=True)))
    return max(sorted(counts), key=counts.__getitem__)
