"""Exact statistics of one column, merged from blocks so that the rows need not travel."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.formula.syntax import Expression, label_of
from bayes_nbgam.frame.blocks import Block, Mapper
from bayes_nbgam.frame.evaluate import checked, computing
from bayes_nbgam.frame.operators import as_number

_MARKS = 257


@dataclass(frozen=True)
class Numbers:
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

    def quantiles(self, shares: Any, low: float = -np.inf, high: float = np.inf) -> Vector:
        """Give R's and NumPy's default quantiles of the values from `low` to `high`.

        Marks from each block bracket each order statistic, so that only its neighbours travel.
        """
        shares = np.atleast_1d(np.asarray(shares, dtype=float))
        if not ((shares >= 0) & (shares <= 1)).all():
            raise ValueError("the probabilities of quantiles must lie from 0 to 1")

        def inside(x: Vector) -> Vector:
            return np.sort(x[(x >= low) & (x <= high)])

        marks = np.unique(np.concatenate(self.map(lambda x: _marks(inside(x)))))
        if not len(marks):
            raise ValueError(f"no value lies from {low:g} to {high:g}")
        up_to = self.total(lambda x: np.searchsorted(inside(x), marks, side="right"))
        places = 1 + (up_to[-1] - 1) * shares
        ranks = np.array([np.floor(places), np.ceil(places)])
        brackets = np.searchsorted(up_to, ranks)

        def neighbours(x: Vector) -> tuple[Vector, Vector]:
            x = inside(x)
            return np.unique(x[np.isin(np.searchsorted(marks, x), brackets)], return_counts=True)

        values, counts = map(np.concatenate, zip(*self.map(neighbours), strict=True))
        order = np.argsort(values)
        values, reached = values[order], counts[order].cumsum()
        # Count back from the top of each bracket, whose rank among all the rows is known.
        tops = reached[np.searchsorted(values, marks[brackets], side="right") - 1]
        below, above = values[np.searchsorted(reached, tops - (up_to[brackets] - ranks))]
        weight = places - ranks[0]
        return np.where(below == above, below, (1 - weight) * below + weight * above)

    def summary(self, function: str, options: Mapping[str, Any]) -> float | tuple[float, ...]:
        """Give what one of the formula's summaries, such as `sd`, stands for."""
        match function:
            case "range":
                return self.min(), self.max()
            case "sum":
                return float(self.total(np.sum))
            case "var":
                return self.sd() ** 2
            case "std":
                n = self.total(len)
                return self.sd() * math.sqrt((n - 1) / n)
            case "median":
                return float(self.quantiles(0.5)[0])
            case "quantile" | "percentile":
                shares = options.get("probs", (0, 0.25, 0.5, 0.75, 1))
                found = self.quantiles(np.divide(options["q"], 100) if "q" in options else shares)
                return found.item() if found.size == 1 else tuple(found.tolist())
        return float(getattr(self, function)())


def _marks(ordered: Vector) -> Vector:
    return ordered[np.linspace(0, len(ordered) - 1, min(_MARKS, len(ordered)), dtype=int)]
