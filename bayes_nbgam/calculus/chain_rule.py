"""The chain rule for row-wise values with their partial derivatives."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import combinations_with_replacement, product
from typing import Any

type Key = tuple[int, ...]
"""The sorted inputs that a derivative is taken in; (0, 0, 1) is d^3 / dx0^2 dx1."""

VALUE: Key = ()
"""The derivative of order zero."""

SLOPE: Key = (0,)
"""The first derivative in the first input, which for a family is the mean's predictor."""

CURVATURE: Key = (0, 0)
"""The second derivative in that input."""

type Derivatives = dict[Key, Any]
"""Derivatives by key. One that is absent is zero."""


@cache
def keys_to(order: int, inputs: tuple[int, ...]) -> tuple[Key, ...]:
    """List all derivatives in these inputs up to an order, the value first."""
    return tuple(key for n in range(order + 1) for key in combinations_with_replacement(inputs, n))


def add(functions: Iterable[Derivatives]) -> Derivatives:
    """Give the derivatives of a sum."""
    total: Derivatives = {}
    for derivs in functions:
        for key, value in derivs.items():
            total[key] = total[key] + value if key in total else value
    return total


def _partitions(key: Key) -> Iterator[tuple[Key, ...]]:
    if not key:
        yield ()
        return
    for parts in _partitions(key[1:]):
        yield ((key[0],), *parts)
        for i, part in enumerate(parts):
            yield (*parts[:i], (key[0], *part), *parts[i + 1 :])


@cache
def _terms(
    outer: tuple[Key, ...], inner: tuple[tuple[Key, ...], ...], order: int
) -> list[tuple[Key, Key, tuple[tuple[int, Key], ...]]]:
    """List the terms of Faà di Bruno's formula that are not known to be zero."""
    inputs = tuple(sorted({i for keys in inner for key in keys for i in key}))
    terms = []
    for key in keys_to(order, inputs):
        for parts in _partitions(key):
            holders = [[i for i, keys in enumerate(inner) if part in keys] for part in parts]
            for chosen in product(*holders):
                if tuple(sorted(chosen)) in outer:
                    terms.append(
                        (key, tuple(sorted(chosen)), tuple(zip(chosen, parts, strict=True)))
                    )
    return terms


def compose(outer: Derivatives, inner: Sequence[Derivatives], order: int) -> Derivatives:
    """Give the derivatives of f(g1, g2, ...), from those of f in its arguments and of the g's."""
    result: Derivatives = {}
    for key, outer_key, factors in _terms(tuple(outer), tuple(map(tuple, inner)), order):
        term = outer[outer_key]
        for i, part in factors:
            factor = inner[i][part]
            if not (isinstance(factor, float) and factor == 1.0):
                term = term * factor
        result[key] = result[key] + term if key in result else term
    return result
