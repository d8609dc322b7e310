"""Learn an expression's constants from the training rows, and write them into its tree.

Every statistic is merged from blocks, so one code path serves a frame and its partitions.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Vector
from bayes_nbgam.formula.syntax import Expression, Literal, Transform, label_of, with_operands
from bayes_nbgam.formula.variables import as_factor
from bayes_nbgam.frame.blocks import Block, Mapper
from bayes_nbgam.frame.categorical import cells, to_factor
from bayes_nbgam.frame.evaluate import checked, computing, evaluate
from bayes_nbgam.frame.factors import Factor, sorted_levels
from bayes_nbgam.frame.operators import as_number
from bayes_nbgam.frame.polynomials import orthonormal
from bayes_nbgam.frame.times import reading_of

MAX_DEGREE = 50
OF_FACTORS = ("relevel", "interaction", "Diag", "Symm", "Topo")


def learn(label: str, node: Expression, mapper: Mapper) -> Expression:
    """Give the tree with all that it takes from the training rows fixed as constants."""
    if isinstance(node, Transform) and node.function in OF_FACTORS:
        node = with_operands(node, as_factor)
    node = with_operands(node, lambda operand: learn(label, operand, mapper))
    with computing(label):
        return _learn_call(label, node, mapper) if isinstance(node, Transform) else node


def _learn_call(label: str, node: Transform, mapper: Mapper) -> Expression:
    function, options = node.function, node.options
    x = _Numbers(label, node.arguments[0], mapper)
    learnt: dict[str, Any] = {}
    match function:
        case "mean" | "sd" | "min" | "max" | "median":
            return Literal(float(getattr(x, function)()), node.text)
        case "center":
            function, learnt = "scale", {"center": x.mean(), "scale": 1.0}
        case "scale":
            learnt = _scaling(x, options.get("center", True), options.get("scale", True))
        case "poly":
            learnt = _recurrence(x, options.get("degree", 1), bool(options.get("raw")))
        case "factor" | "ordered":
            learnt = {"ordered": True} if function == "ordered" else {}
            function, learnt = "factor", learnt | _numeric_levels(label, node, mapper)
        case "interaction" | "Symm":
            learnt = {"seen": _cell_names(label, node, mapper)}
        case "time":
            learnt = mapper(partial(_time_reading, label, node))[0]
    return replace(node, function=function, options=options | learnt)


@dataclass(frozen=True)
class _Numbers:
    """One numeric column of the training rows, wherever they are."""

    label: str
    node: Expression
    mapper: Mapper

    def map[T](self, function: Callable[[Vector], T]) -> list[T]:
        label, node = self.label, self.node

        def on_block(block: Block) -> T:
            with computing(label):
                x = as_number(checked(label_of(node), node, block))
                if x.ndim != 1:
                    raise TypeError("it needs a single column")
            return function(x)

        return self.mapper(on_block)

    def total(self, function: Callable[[Vector], Any]) -> Any:
        return np.sum(self.map(function), axis=0)

    def mean(self) -> float:
        total, n = self.total(lambda x: (x.sum(), len(x)))
        return float(total / n)

    def spread(self, centre: float) -> float:
        squares, n = self.total(lambda x: (np.square(x - centre).sum(), len(x)))
        return math.sqrt(squares / max(n - 1, 1))

    def sd(self) -> float:
        return self.spread(self.mean())

    def min(self) -> float:
        return float(min(self.map(lambda x: x.min())))

    def max(self) -> float:
        return float(max(self.map(lambda x: x.max())))

    def median(self) -> float:
        """Bracket the median by marks from each block, so that only its neighbours travel."""
        marks = np.unique(
            self.map(lambda x: np.sort(x)[np.linspace(0, len(x) - 1, 257, dtype=int)])
        )
        up_to = self.total(lambda x: np.searchsorted(np.sort(x), marks, side="right"))
        ranks = np.array([(up_to[-1] + 1) // 2, up_to[-1] // 2 + 1])
        first, last = np.searchsorted(up_to, ranks)
        low, before = (marks[first - 1], up_to[first - 1]) if first else (-np.inf, 0)
        parts = self.map(lambda x: np.unique(x[(x > low) & (x <= marks[last])], return_counts=True))
        values, counts = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(values)
        return float(values[order][np.searchsorted(before + counts[order].cumsum(), ranks)].mean())


def _scaling(x: _Numbers, center: Any, scale: Any) -> dict[str, float]:
    centre = x.mean() if center is True else float(center)
    if scale is True and x.min() == x.max():
        raise ValueError("its column is constant")
    divisor = x.spread(centre) if scale is True else 1.0 if scale is False else float(scale)
    return {"center": centre, "scale": divisor}


def _recurrence(x: _Numbers, degree: Any, raw: bool) -> dict[str, Any]:
    """Learn the three-term recurrence of orthonormal polynomials, by Stieltjes's procedure."""
    if not isinstance(degree, int | float) or degree % 1 != 0 or not 1 <= degree <= MAX_DEGREE:
        raise ValueError(f"its degree must be a whole number from 1 to {MAX_DEGREE}")
    degree = int(degree)

    def some_distinct(x: Vector) -> Any:
        first = pd.unique(x[:1000])
        return (first if len(first) > degree else pd.unique(x))[: degree + 1]

    n_distinct = len(np.unique(np.concatenate(x.map(some_distinct))))
    if raw:
        return {"degree": degree}
    if n_distinct <= degree:
        raise ValueError(
            f"with {n_distinct} distinct values, the largest degree is {n_distinct - 1}"
        )
    centres, norms = [x.mean()], [math.sqrt(x.total(len))]
    middle = centres[0]

    def moments(x: Vector) -> tuple[float, float]:
        squares = np.square(orthonormal(x, centres, [*norms, 1.0])[:, -1])
        return float(squares.sum()), float(squares @ (x - middle))

    for _ in range(degree):
        size, moment = x.total(moments)
        norms.append(math.sqrt(size))
        centres.append(middle + float(moment / size))
    return {"degree": degree, "centres": tuple(centres[:-1]), "norms": tuple(norms)}


def _numeric_levels(label: str, node: Transform, mapper: Mapper) -> dict[str, Any]:
    """Find the levels of numbers. A factor brings its own."""

    def levels(block: Block) -> tuple[str, ...] | None:
        with computing(label):
            value = evaluate(node.arguments[0], block)
            return None if isinstance(value, Factor) else to_factor(value).levels

    parts = [part for part in mapper(levels) if part is not None]
    return {"seen": sorted_levels(level for part in parts for level in part)} if parts else {}


def _time_reading(label: str, node: Transform, block: Block) -> dict[str, Any]:
    """Choose from the levels alone, which all blocks share."""
    with computing(label):
        value = evaluate(node.arguments[0], block)
    return reading_of(label_of(node.arguments[0]), value, node.options["by_order"])


def _cell_names(label: str, node: Transform, mapper: Mapper) -> tuple[str, ...]:
    def named_keys(block: Block) -> dict[tuple[int, ...], str]:
        with computing(label):
            factors = [evaluate(argument, block) for argument in node.arguments]
            crossed, keys = cells(node.function, factors, node.options)
        return dict(zip(map(tuple, keys.tolist()), crossed.levels, strict=True))

    found = {key: name for part in mapper(named_keys) for key, name in part.items()}
    names = tuple(found[key] for key in sorted(found))
    if len(set(names)) < len(names):
        raise ValueError("two of its cells get the same name. Choose another separator")
    return names
