"""Train a `Frame` on blocks of complete rows."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.errors import DataError, listing
from bayes_nbgam.formula.syntax import Expression, Name, Transform, children, walk
from bayes_nbgam.frame.blocks import Block, Mapper
from bayes_nbgam.frame.columns import Storage, check_spelling
from bayes_nbgam.frame.evaluate import checked
from bayes_nbgam.frame.factors import Factor
from bayes_nbgam.frame.frame import NUMERIC_EXTRAS, Frame, Variable
from bayes_nbgam.frame.learn import OF_FACTORS, learn

_MEDIAN_ROWS = 20_000
_QUANTILES = 201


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


def train(trees: Mapping[str, Expression], storage: dict[str, Storage], mapper: Mapper) -> Frame:
    """Learn the variables' constants and levels, and summarise the raw columns."""
    learnt = {label: learn(label, tree, mapper) for label, tree in trees.items()}
    converted, _ = factor_uses(trees.values())
    shapes, summaries = zip(*mapper(partial(_survey, learnt, converted)), strict=True)
    variables = {
        label: _variable(label, tree, [shape[label] for shape in shapes])
        for label, tree in learnt.items()
    }
    typical, extent = {}, {}
    for name, stored in storage.items():
        parts = [summary[name] for summary in summaries]
        if stored.is_factor:
            counts = np.sum(parts, axis=0)
            present = np.flatnonzero(counts).tolist()
            check_spelling(name, [stored.levels[code] for code in present])
            typical[name] = stored.stored[counts.argmax()]
            extent[name] = tuple(stored.stored[code] for code in present)
        else:
            lows, highs, middles, weights = zip(*parts, strict=True)
            extent[name] = (float(min(lows)), float(max(highs)))
            typical[name] = (_commonest if name in converted else _median)(middles, weights)
    return Frame(variables, storage, typical, extent)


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
            shapes[label] = value.shape[1] if value.ndim == 2 else None
    summaries = {
        name: x.counts() if isinstance(x, Factor) else _summary(x, name in converted, block)
        for name, x in block.columns.items()
    }
    return shapes, summaries


def _variable(label: str, tree: Expression, shapes: list[Any]) -> Variable:
    first = shapes[0]
    if label in NUMERIC_EXTRAS and first is not None:
        if getattr(first, "storage", None) == "logical":
            return Variable(tree)
        found = f", not {listing(first.levels, 5)}" if isinstance(first, Factor) else ""
        raise DataError(f"{label[1:-1]} must hold one number per row{found}.")
    if not isinstance(first, Factor):
        return Variable(tree, width=first)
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
    x = np.sort(x)
    if not block.is_partition:
        x = x[(len(x) - 1) // 2 : len(x) // 2 + 1]
    elif len(x) > _QUANTILES:
        x = x[((np.arange(_QUANTILES) + 0.5) * len(x) / _QUANTILES).astype(np.intp)]
    return low, high, x, np.full(len(x), n / len(x))


def _median(values: Iterable[Vector], weights: Iterable[Vector]) -> float:
    x = np.concatenate(list(values))
    order = np.argsort(x)
    mass = np.concatenate(list(weights))[order].cumsum()
    return float(x[order][np.searchsorted(mass, mass[-1] / 2 + np.array([-1e-6, 1e-6]))].mean())


def _commonest(values: Iterable[Vector], weights: Iterable[Vector]) -> float:
    counts: Counter[float] = Counter()
    for x, weight in zip(values, weights, strict=True):
        counts.update(dict(zip(x.tolist(), weight.tolist(), strict=True)))
    return max(sorted(counts), key=counts.__getitem__)
