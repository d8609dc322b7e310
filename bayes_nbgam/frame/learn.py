"""Learn an expression's constants from the training rows, and write them into its tree.

Every statistic is merged from blocks, so one code path serves a frame and its partitions.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Vector
from bayes_nbgam.data.spacing import respelt
from bayes_nbgam.errors import listing
from bayes_nbgam.formula import registered
from bayes_nbgam.formula.constants import constant
from bayes_nbgam.formula.faults import Fault
from bayes_nbgam.formula.signatures import SUMMARIES
from bayes_nbgam.formula.syntax import (
    R_BS,
    Expression,
    Literal,
    Transform,
    is_tree,
    label_of,
    with_children,
)
from bayes_nbgam.formula.variables import as_factor
from bayes_nbgam.frame.blocks import Block, Mapper
from bayes_nbgam.frame.borrowed import Borrowed
from bayes_nbgam.frame.categorical import cells, equal_breaks, to_factor
from bayes_nbgam.frame.evaluate import checked, computing, evaluate
from bayes_nbgam.frame.factors import LOGICAL, Factor, as_float, level_text, sorted_levels
from bayes_nbgam.frame.knots import learn_spline
from bayes_nbgam.frame.polynomials import orthonormal
from bayes_nbgam.frame.statistics import Numbers
from bayes_nbgam.frame.times import reading_of

MAX_DEGREE = 50
MAX_PRODUCTS = 1000
MAX_GATHERED_ROWS = 2_000_000
OF_FACTORS = ("relevel", "interaction", "Diag", "Symm", "Topo", "binary", "dummy", "as.character")


def learn_all(trees: Mapping[str, Expression], mapper: Mapper) -> dict[str, Expression]:
    """Give the trees with all that they take from the training rows fixed as constants."""
    learner = _Learner(mapper)
    return {label: learner.learn(label, tree) for label, tree in trees.items()}


def learn(label: str, node: Expression, mapper: Mapper) -> Expression:
    """Learn one tree."""
    return _Learner(mapper).learn(label, node)


@dataclass
class _Learner:
    """Learns each call once, so that the variables that share a basis get the same one."""

    mapper: Mapper
    known: dict[int, tuple[Expression, Expression]] = field(default_factory=dict)

    def learn(self, label: str, node: Expression) -> Expression:
        if not isinstance(node, Transform):
            return with_children(node, partial(self.learn, label))
        if id(node) not in self.known:
            of_factors = node.function in OF_FACTORS
            operands = map(as_factor, node.arguments) if of_factors else node.arguments
            arguments = tuple(self.learn(label, x) for x in operands)
            with computing(label):
                options = {key: self.option(label, x) for key, x in node.options.items()}
                ready = replace(node, arguments=arguments, options=options)
                # The node is kept too, so that its id cannot be reused.
                self.known[id(node)] = node, _learn_call(label, ready, self.mapper)
        return self.known[id(node)][1]

    def option(self, label: str, value: Any) -> Any:
        try:
            return constant(self.learn(label, value), {}) if is_tree(value) else value
        except Fault as fault:
            raise ValueError(str(fault).rstrip(".")) from None


def _learn_call(label: str, node: Transform, mapper: Mapper) -> Expression:
    function, options = node.function, node.options
    if function.startswith(registered.PREFIX):
        name = function.removeprefix(registered.PREFIX)
        borrowed = Borrowed.trained(label, name, _gathered(node, mapper), options)
        return replace(node, function="formulae", options={"transform": borrowed})
    x = Numbers(label, node.arguments[0], mapper)
    if function == "length":
        return Literal(sum(mapper(partial(_size, node.arguments[0]))), node.text)
    if function == "n_distinct":
        return Literal(len(_present(node.arguments[0], mapper)), node.text)
    if function in SUMMARIES:
        return Literal(x.summary(function, options), node.text)
    learnt: dict[str, Any] = {}
    match function:
        case "center":
            function, learnt = "scale", {"center": x.mean(), "scale": 1.0}
        case "scale":
            learnt = _scaling(x, options.get("center", True), options.get("scale", True))
        case "poly":
            learnt = _recurrence(x, options.get("degree", 1), bool(options.get("raw")))
        case "polym":
            learnt = _recurrences(label, node, mapper)
        case _ if function in ("ns", R_BS):
            spline = learn_spline(label, x, options, natural=function == "ns")
            return replace(node, function="spline", options={"basis": spline})
        case "cut" if not isinstance(options["breaks"], tuple):
            learnt = {"breaks": equal_breaks(options["breaks"], x.min(), x.max())}
        case "binary" | "dummy":
            given = options.get("success", options.get("levelsToKeep"))
            function, learnt = "binary", {"success": _success(node.arguments[0], given, mapper)}
        case "factor" | "ordered":
            learnt = {"ordered": True} if function == "ordered" else {}
            function, learnt = "factor", learnt | _numeric_levels(label, node, mapper)
        case "interaction" | "Symm":
            learnt = {"seen": _cell_names(label, node, mapper)}
        case "time":
            learnt = mapper(partial(_time_reading, label, node))[0]
    return replace(node, function=function, options=options | learnt)


def _gathered(node: Transform, mapper: Mapper) -> list[Any]:
    """Join the blocks of each argument, since formulae learns from whole columns."""
    sizes = mapper(lambda block: len(block.index) * block.is_partition)
    if sum(sizes) > MAX_GATHERED_ROWS:
        raise ValueError(
            f"formulae learns from whole columns, and no more than {MAX_GATHERED_ROWS:,} rows of a "
            "Dask frame are gathered for it. Use ns(), splines::bs() or s(), which have no limit"
        )
    parts = mapper(lambda block: [checked(label_of(x), x, block) for x in node.arguments])
    return [
        replace(blocks[0], codes=np.concatenate([x.codes_in(blocks[0].levels) for x in blocks]))
        if isinstance(blocks[0], Factor)
        else np.concatenate(blocks)
        for blocks in zip(*parts, strict=True)
    ]


def _size(node: Expression, block: Block) -> int:
    value = checked(label_of(node), node, block)
    return value.codes.size if isinstance(value, Factor) else value.size


def _present(node: Expression, mapper: Mapper) -> tuple[str, ...]:
    """List the distinct values in the training rows, as levels."""
    parts = mapper(lambda block: to_factor(checked(label_of(node), node, block)).present())
    return sorted_levels(level for part in parts for level in part)


def _success(node: Expression, given: Any, mapper: Mapper) -> str:
    """Find the level that `binary` codes as one."""
    levels = _present(node, mapper)
    if given is None:
        numbers = [as_float(level) for level in levels]
        values = pd.Series(levels if None in numbers else numbers)
        return levels[int(np.argmax(registered.default_successes(values)))]
    if isinstance(given, tuple):
        if len(given) != 1:
            raise ValueError("it takes one level. For several, write I(g %in% c('a', 'b'))")
        (given,) = given
    if isinstance(given, int | float) and given in (0, 1):
        given = bool(given) if {*levels} <= {*LOGICAL} else int(given)
    (level,) = respelt([level_text(given)], levels)
    if level not in levels:
        raise ValueError(f"no row has the level '{level}'. The levels are {listing(levels)}")
    return level


def _recurrences(label: str, node: Transform, mapper: Mapper) -> dict[str, Any]:
    degree, raw = node.options.get("degree", 1), bool(node.options.get("raw"))
    margins = tuple(
        _recurrence(Numbers(label, x, mapper), degree, raw) | {"raw": raw} for x in node.arguments
    )
    if (width := math.comb(len(margins) + int(degree), len(margins)) - 1) > MAX_PRODUCTS:
        raise ValueError(f"it would have {width:,} columns, and the limit is {MAX_PRODUCTS:,}")
    return {"degree": int(degree), "margins": margins}


def _scaling(x: Numbers, center: Any, scale: Any) -> dict[str, float]:
    centre = x.mean() if center is True else float(center)
    if scale is True and x.min() == x.max():
        raise ValueError("its column is constant")
    divisor = x.spread(centre) if scale is True else 1.0 if scale is False else float(scale)
    return {"center": centre, "scale": divisor}


def _recurrence(x: Numbers, degree: Any, raw: bool) -> dict[str, Any]:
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
