"""A small machine that replays recorded array arithmetic without Python.

It is the only code that is compiled. One compilation, cached on disk, serves every family, formula
and data set, because those arrive as a tape of instructions on one block of memory.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MAXIMUM, LESS, EQUAL, WHERE = range(9)
EXP, EXPM1, LOG, LOG1P, SQRT, LOG_GAMMA, DIGAMMA, ERFC, ARCTAN = range(9, 18)
SPARSE, DOTS, PRODUCT, INVERSE_ROOT = range(18, 22)

type Compiler = Callable[[Callable[..., Any]], Callable[..., Any]]

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
# Sums may be reordered, which lets them use vector instructions; infinities keep their meaning.
_inner: Compiler = numba.njit(fastmath={"reassoc", "contract"}, **_OPTIONS)
_exact: Compiler = numba.njit(**_OPTIONS)
_entry: Compiler = numba.njit(nogil=True, cache=True, error_model="numpy")
# An unsigned index needs no check for a negative value.
_u = numba.uint64


@_exact
def _digamma(x: float) -> float:
    if not x > 0:
        return math.nan
    total = 0.0
    while x < 12:
        total -= 1 / x
        x += 1
    s = 1 / (x * x)
    series = s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    return total + math.log(x) - 0.5 / x - series


@_exact
def _function(op: int, x: float, y: float) -> float:
    if op == LOG:
        return math.log(x)
    if op == LESS:
        return 1.0 if x < y else 0.0
    if op == EQUAL:
        return 1.0 if x == y else 0.0
    if op == EXPM1:
        return math.expm1(x)
    if op == SQRT:
        return math.sqrt(x)
    if op == POWER:
        return math.pow(x, y)
    if op == LOG_GAMMA:
        return math.lgamma(x)
    if op == DIGAMMA:
        return _digamma(x)
    return math.erfc(x) if op == ERFC else math.atan(x)


@_inner
def _dot(memory: Any, a: int, b: int, n: int) -> float:
    total = 0.0
    for j in range(n):
        total += memory[_u(a + j)] * memory[_u(b + j)]
    return total


@_inner
def _add_multiple(memory: Any, out: int, factor: float, b: int, n: int) -> None:
    if factor != 0:
        for j in range(n):
            memory[_u(out + j)] += factor * memory[_u(b + j)]


@_exact
def _inverse_root(memory: Any, out: int, a: int, n: int) -> None:
    """Write the inverse of the lower Cholesky factor, using as much memory again after it."""
    lower = out + n * n
    for i in range(n):
        row = lower + i * n
        for j in range(i + 1):
            rest = memory[a + i * n + j] - _dot(memory, row, lower + j * n, j)
            memory[row + j] = math.sqrt(rest) if i == j else rest / memory[lower + j * n + j]
            memory[out + i * n + j] = 0.0
        pivot = 1 / memory[row + i]
        memory[out + i * n + i] = pivot
        for j in range(i):
            _add_multiple(memory, out + i * n, -memory[row + j] * pivot, out + j * n, j + 1)


@_entry
def run(tape: Any, places: Any, memory: Any, given: Any, start: int, result: Any) -> None:
    """Put `given` first in memory, replay the tape, and copy memory from `start` into `result`.

    An instruction is its code, the output's place and length, and three pairs of numbers. For an
    element-wise one, each pair is an argument's place and stride.
    """
    for i in range(len(given)):
        memory[i] = given[i]
    for k in range(len(tape)):
        op, out, n = tape[k, 0], tape[k, 1], tape[k, 2]
        a, p, b, q, c, r = tape[k, 3], tape[k, 4], tape[k, 5], tape[k, 6], tape[k, 7], tape[k, 8]
        if op == MULTIPLY:
            for i in range(n):
                memory[_u(out + i)] = memory[_u(a + i * p)] * memory[_u(b + i * q)]
        elif op <= SUBTRACT:
            sign = 1.0 if op == ADD else -1.0
            for i in range(n):
                memory[_u(out + i)] = memory[_u(a + i * p)] + sign * memory[_u(b + i * q)]
        elif op == DIVIDE:
            for i in range(n):
                memory[_u(out + i)] = memory[_u(a + i * p)] / memory[_u(b + i * q)]
        elif op == WHERE:
            for i in range(n):
                chosen = b + i * q if memory[_u(a + i * p)] != 0 else c + i * r
                memory[_u(out + i)] = memory[_u(chosen)]
        elif op == EXP:
            for i in range(n):
                memory[_u(out + i)] = math.exp(memory[_u(a + i * p)])
        elif op == LOG1P:
            for i in range(n):
                memory[_u(out + i)] = math.log1p(memory[_u(a + i * p)])
        elif op == MAXIMUM:
            for i in range(n):
                x, y = memory[_u(a + i * p)], memory[_u(b + i * q)]
                memory[_u(out + i)] = y if x < y else x
        elif op < SPARSE:
            for i in range(n):
                memory[_u(out + i)] = _function(op, memory[_u(a + i * p)], memory[_u(b + i * q)])
        elif op == SPARSE:
            # Row pointers lie in `places` from a, sources from b, and weights in memory from c.
            for i in range(n):
                total = 0.0
                for j in range(places[_u(a + i)], places[_u(a + i + 1)]):
                    total += memory[_u(c + j * r)] * memory[_u(places[_u(b + j)])]
                memory[_u(out + i)] = total
        elif op == DOTS:
            # A matrix at a, with rows of length p, times a vector at b.
            for i in range(n):
                memory[out + i] = _dot(memory, a + i * p, b, p)
        elif op == PRODUCT:
            # A matrix at a, with rows of length p, times one at b, with rows of length q.
            for i in range(n):
                memory[_u(out + i)] = 0.0
            for i in range(n // q):
                for j in range(p):
                    _add_multiple(memory, out + i * q, memory[a + i * p + j], b + j * q, q)
        else:
            _inverse_root(memory, out, a, p)
    for i in range(len(result)):
        result[i] = memory[start + i]


class Replay:
    """A recorded function of one vector. Each thread needs its own."""

    def __init__(self, tape: Any, places: Any, memory: Any, start: int, size: int) -> None:
        self._state, self._start, self._size = (tape, places, memory.copy()), start, size

    def copy(self) -> "Replay":
        """Make one with its own memory."""
        return Replay(*self._state, self._start, self._size)

    def __call__(self, given: Any) -> Any:
        result = np.empty(self._size)
        run(*self._state, given, self._start, result)
        return result
