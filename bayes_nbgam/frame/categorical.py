"""The functions of a formula that make factors. Each takes its arguments and its options."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.data.spacing import respelt
from bayes_nbgam.errors import listing
from bayes_nbgam.formula.faults import MAX_ELEMENTS
from bayes_nbgam.frame.factors import Factor, factorise, level_text, sorted_levels
from bayes_nbgam.frame.operators import as_number

type Options = Mapping[str, Any]


def to_factor(value: Any) -> Factor:
    """Make a factor of a column, with the levels that these rows hold."""
    if isinstance(value, Factor):
        return value
    if not isinstance(value, np.ndarray) or value.ndim != 1:
        raise TypeError("only a single column can be a factor")
    return factorise(np.where(np.isfinite(value), value, np.nan))[0]


def factor(arguments: Sequence[Any], options: Options) -> Factor:
    """`factor(x, levels, labels, ordered, ref)`. The option `seen` is learnt."""
    result = replace(to_factor(arguments[0]), storage="category")
    if options.get("levels") is not None:
        levels = respelt(_texts(options["levels"]), result.levels)
        if len(set(levels)) < len(levels):
            raise ValueError("its levels must differ")
        result = result.onto(levels)
    elif "seen" in options:
        result = result.onto(options["seen"])
    if options.get("labels") is not None:
        result = _relabelled(result, _texts(options["labels"]))
    if options.get("ref") is not None:
        result = _with_first(result, level_text(options["ref"]))
    return replace(result, ordered=bool(options.get("ordered", result.ordered)))


def relevel(arguments: Sequence[Factor], options: Options) -> Factor:
    """`relevel(x, ref)`, where a small whole number is a position, as in R."""
    x, ref = arguments[0], options["ref"]
    if x.ordered:
        raise ValueError("an ordered factor has no reference level. Use factor(x, ordered=FALSE)")
    if type(ref) is int and 1 <= ref <= len(x.known):
        return _with_first(x, x.levels[ref - 1])
    return _with_first(x, level_text(ref))


def cut(arguments: Sequence[Any], options: Options) -> Factor:
    """`cut(x, breaks, ...)`, with R's names for the intervals."""
    x = as_number(arguments[0])
    if not isinstance(options["breaks"], tuple) or np.ndim(x) != 1:
        raise ValueError("it needs one column and its breaks, as in cut(x, c(0, 10, Inf))")
    breaks = np.sort(np.array(options["breaks"], dtype=float))
    if len(breaks) < 2 or not (breaks[1:] > breaks[:-1]).all():
        raise ValueError("it needs two or more distinct breaks")
    right, closed = bool(options.get("right", True)), bool(options.get("include.lowest"))
    codes = np.searchsorted(breaks, x, side="left" if right else "right") - 1
    if closed:
        codes[x == breaks[0 if right else -1]] = 0 if right else len(breaks) - 2
    codes[codes >= len(breaks) - 1] = -1
    labels = options.get("labels")
    if labels is False:
        labels = tuple(range(1, len(breaks)))
    names = _intervals(breaks, right, closed, min(int(options.get("dig.lab", 3)), 17))
    result = Factor(codes, names, bool(options.get("ordered_result")))
    result = result if labels is None else _relabelled(result, _texts(labels))
    return as_codes(result) if options.get("labels") is False else result


def equal_breaks(n_intervals: Any, low: float, high: float) -> tuple[float, ...]:
    """Divide a range evenly, and move its ends out by a thousandth of it, as R's `cut` does."""
    if not isinstance(n_intervals, int | float) or not 2 <= n_intervals <= MAX_ELEMENTS:
        raise ValueError(
            f"it needs from 2 to {MAX_ELEMENTS:,} intervals, as in cut(x, 3), or their breaks, as "
            "in cut(x, c(0, 10, Inf))"
        )
    if low == high:
        raise ValueError("its column is constant")
    breaks, margin = np.linspace(low, high, int(n_intervals) + 1), (high - low) / 1000
    return (low - margin, *breaks[1:-1].tolist(), high + margin)


def binary(arguments: Sequence[Factor], options: Options) -> Vector:
    """`binary(x, success)`: one in the rows at that level, and zero in the others."""
    (x,) = arguments
    return x.spread([float(level == options["success"]) for level in x.levels], np.nan)


def as_character(arguments: Sequence[Factor], options: Options) -> Factor:
    """`as.character(x)`: the levels as a column of text would hold them."""
    (x,) = arguments
    return replace(x.onto(sorted_levels(x.known)), ordered=False, storage="text")


def as_codes(x: Factor) -> Any:
    """Number a factor's levels from 1, as R does."""
    return np.where(x.ranks() < 0, np.nan, x.codes + 1.0)


def cells(function: str, factors: Sequence[Factor], options: Options) -> tuple[Factor, Matrix]:
    """Cross factors for `interaction` or `Symm`, and give each cell's key for sorting."""
    if function == "Symm":
        factors = _on_common_levels(factors)
        codes = np.sort([x.codes for x in factors], axis=0)
        separator = options.get("separator", ":")
    else:
        codes = np.array([x.codes for x in factors])
        separator = options.get("sep", ".")
    cell = np.zeros(codes.shape[1], dtype=np.intp)
    for row, x in zip(codes, factors, strict=True):
        cell = pd.factorize(cell * (len(x.levels) + 1) + row + 1)[0]
    keys = np.empty((cell.max(initial=-1) + 1, len(factors)), dtype=np.intp)
    keys[cell] = codes.T
    whole = (keys >= 0).all(axis=1)
    cell, keys = np.where(whole, np.cumsum(whole) - 1, -1)[cell], keys[whole]
    names = tuple(
        str(separator).join(x.levels[code] for x, code in zip(factors, key, strict=True))
        for key in keys.tolist()
    )
    # In R the first factor of an interaction varies fastest.
    return Factor(cell, names), keys if function == "Symm" else keys[:, ::-1]


def diag(factors: Sequence[Factor], options: Options) -> Factor | Vector:
    """`Diag(a, b)`: the level that all the factors share, or "." off the diagonal."""
    if len(factors) < 2:
        raise ValueError("it needs two or more factors")
    first = factors[0]
    if not set(first.known).intersection(*(x.known for x in factors[1:])):
        raise ValueError("its factors have no level in common")
    same = np.logical_and.reduce([x.codes_in(first.levels) == first.codes for x in factors[1:]])
    absent = np.logical_or.reduce([x.codes < 0 for x in factors])
    if options.get("binary"):
        return np.where(absent, np.nan, same)
    codes = np.where(absent, -1, np.where(same, first.codes + 1, 0))
    off = "."
    while off in first.known:
        off += "."
    return Factor(codes, (off, *first.levels), n_unseen=first.n_unseen)


def topo(factors: Sequence[Factor], options: Options) -> Factor:
    """`Topo(a, b, spec)`: the entry of `spec` for each row's cell."""
    spec, shape = np.asarray(options["spec"]), tuple(len(x.known) for x in factors)
    if spec.shape != shape:
        raise ValueError(f"spec has shape {spec.shape}, but the factors' levels make {shape}")
    entries = factorise(spec.ravel())[0]
    codes = entries.codes.reshape(shape)[tuple(x.ranks() for x in factors)]
    absent = np.logical_or.reduce([x.codes < 0 for x in factors])
    return replace(entries, codes=np.where(absent, -1, codes))


def _texts(values: Any) -> tuple[str, ...]:
    return tuple(map(level_text, values if isinstance(values, tuple) else (values,)))


def _relabelled(x: Factor, labels: tuple[str, ...]) -> Factor:
    if len(labels) != len(x.known):
        raise ValueError(f"it has {len(labels)} labels for the levels {listing(x.known)}")
    # An unseen level must not pass for a known one because it is spelt like a label.
    unseen = tuple(f"{level} (unlabelled)" for level in x.levels[len(labels) :])
    return replace(x, levels=labels + unseen).onto(tuple(dict.fromkeys(labels)))


def _with_first(x: Factor, level: str) -> Factor:
    (level,) = respelt([level], x.known)
    if level not in x.known:
        raise ValueError(f"the reference '{level}' is not among the levels {listing(x.known)}")
    moved = x.onto((level, *(other for other in x.known if other != level)))
    return replace(moved, storage="category")


def _intervals(breaks: Vector, right: bool, closed: bool, digits: int) -> tuple[str, ...]:
    for precision in range(max(digits, 1), 18):
        ends = [f"{end:.{precision}g}".replace("inf", "Inf") for end in breaks]
        if len(set(ends)) == len(ends):
            break
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(ends)]
    if closed and right:
        names[0] = f"[{names[0][1:]}"
    elif closed:
        names[-1] = f"{names[-1][:-1]}]"
    return tuple(names)


def _on_common_levels(factors: Sequence[Factor]) -> list[Factor]:
    if len(factors) < 2:
        raise ValueError("it needs two or more factors")
    first = factors[0]
    for other in factors[1:]:
        if odd := set(first.known) ^ set(other.known):
            raise ValueError(
                f"its factors must have the same levels, but only one has {listing(sorted(odd))}. "
                "Declare the same levels for each, as in factor(a, levels=...)"
            )
    levels = tuple(dict.fromkeys(level for x in factors for level in x.levels))
    return [x.onto(levels) for x in factors]
