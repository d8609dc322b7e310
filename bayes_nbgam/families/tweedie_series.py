"""The series in Tweedie's density (Dunn and Smyth 2005), with its derivatives to the third order.

A positive response is a sum of j gamma variables of shape a, and its density sums over j. The terms
peak near some j = exp(m). With g(x) = x log x - x - log Gamma(x), the large parts of their logs
cancel on paper, which leaves

    T(j) = (1 + a) (j - exp(m) - j (log j - m)) + g(j) + g(j a) - log j.

The series is S(m, a) = log sum exp T(j). Its derivatives are cumulants of those of T.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from operator import methodcaller
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import special

from bayes_nbgam.arrays import Broadcast, Matrix, Vector
from bayes_nbgam.calculus import Tensor

NEGLIGIBLE = 36.0
"""Terms whose logs lie this far below the peak are left out."""
STRIDE, STRIDES_FROM = 0.6, 5.0
"""A sum over a bell this wide or more may step by this share of its standard deviation.

That is the trapezoidal rule, whose error is then below rounding. So no sum has 100 terms.
"""
LOWEST_PEAK, HIGHEST_PEAK = -700.0, 60.0
"""The range of m in which the terms can be told apart."""

_STIRLING_FROM = 15.0
# Of x**-1, x**-3 and so on, in Stirling's series for log Gamma(x).
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_BLOCK_ROWS, _KEPT_ROWS = 2048, 20_000


def gamma_remainder(x: Matrix, order: int) -> Matrix:
    """Give g(x) or one of its first three derivatives."""
    result, is_small = np.empty(x.shape), x < _STIRLING_FROM
    low, high = x[is_small], x[~is_small]
    if order == 0:
        result[is_small] = low * (np.log(low) - 1) - special.gammaln(low)
        series = np.log(high / (2 * np.pi)) / 2
    else:
        leading = np.log(low) if order == 1 else -((-low) ** (1 - order))
        result[is_small] = leading - special.polygamma(order - 1, low)
        series = -special.factorial(order - 1) * (-high) ** -order / 2
    weights = _STIRLING * special.poch(np.arange(1, 2 * len(_STIRLING), 2), order)
    result[~is_small] = series + np.polyval(weights[::-1], high**-2) * (-high) ** (-1 - order)
    return result


def reach_above(peak: Vector, drop: Broadcast) -> Vector:
    """Give how far above its mean a Poisson probability has surely fallen by exp(-drop)."""
    return drop / 3 + np.sqrt(drop**2 / 9 + 2 * drop * peak)


class Nodes:
    """The values of j for several sums, end to end, each from `low` to `high` in its `step`."""

    def __init__(self, low: Vector, high: Vector, sd: Vector) -> None:
        low = np.maximum(np.floor(low), 1.0)
        self.step = np.where(sd < STRIDES_FROM, 1.0, np.floor(STRIDE * sd))
        self.counts = 1 + np.ceil(np.maximum(high - low, 0.0) / self.step).astype(np.int64)
        self._starts = np.cumsum(self.counts) - self.counts
        place = np.arange(self.counts.sum()) - self.each(self._starts)
        self.j = self.each(low) + self.each(self.step) * place

    def each(self, by_sum: Vector) -> Vector:
        """Repeat a value of each sum for its terms."""
        return np.repeat(by_sum, self.counts)

    def total(self, terms: Vector, how: np.ufunc = np.add) -> Vector:
        """Reduce the terms of each sum."""
        return how.reduceat(terms, self._starts)


class _Terms:
    """The terms of some rows' series, as a distribution of j."""

    def __init__(self, m: Vector, a: Vector) -> None:
        self._a, self._peak, drop = a, np.exp(m), NEGLIGIBLE / (1 + a)
        high = self._peak + reach_above(self._peak, drop)
        # Below a peak of one, each term is under exp((1 + a) m) times the last.
        high = np.where(m < 0, np.minimum(high, 1 - drop / m), high)
        low = self._peak - np.sqrt(2 * drop * self._peak)
        self._nodes = nodes = Nodes(low, high, np.sqrt(self._peak / (1 + a)))
        self._gap = nodes.j - (peak := nodes.each(self._peak))
        self._fall = self._gap - nodes.j * np.log1p(self._gap / peak)
        logs = nodes.each(1 + a) * self._fall + self._rest(0)
        top = nodes.total(logs, np.maximum)
        self._heights = np.exp(logs - nodes.each(top))
        self._total = nodes.total(self._heights)
        self._value = top + np.log(self._total * nodes.step)

    def _rest(self, order: int) -> Vector:
        """Differentiate g(j) + g(j a) - log j in a, from a table where rows share their a."""
        j, a, places = self._nodes.j, self._a, None
        is_new, top = np.append(True, a[1:] != a[:-1]), int(j.max())
        if int(is_new.sum()) * top < len(j):
            places = self._nodes.each((np.cumsum(is_new) - 1) * top - 1) + j.astype(np.int64)
            j, a = np.arange(1.0, top + 1), a[is_new, None]
        else:
            a = self._nodes.each(a)
        values = j**order * gamma_remainder(j * a, order)
        values = values if order else values + gamma_remainder(j, 0) - np.log(j)
        return values if places is None else values.ravel()[places]

    def _mean(self, terms: Vector) -> Vector:
        return self._nodes.total(self._heights * terms) / self._total

    def _centred(self, terms: Vector) -> tuple[Vector, Vector]:
        mean = self._mean(terms)
        return mean, terms - self._nodes.each(mean)

    @cached_property
    def _by_m(self) -> tuple[Vector, Vector]:
        return self._centred(self._gap)

    @cached_property
    def _by_a(self) -> tuple[Vector, Vector]:
        return self._centred(self._fall + self._rest(1))

    @cached_property
    def _by_aa(self) -> tuple[Vector, Vector]:
        return self._centred(self._rest(2))

    def derivative(self, in_m: int, in_a: int) -> Vector:
        """Differentiate S so many times in m and in a."""
        if not in_m + in_a:
            return self._value
        mean, peak, c, (gap, u) = self._mean, self._peak, 1 + self._a, self._by_m
        v = self._by_a[1] if in_a else u
        formulas = {
            (1, 0): lambda: c * gap,
            (2, 0): lambda: c * (c * mean(u * u) - peak),
            (3, 0): lambda: c * (c * c * mean(u * u * u) - peak),
            (0, 1): lambda: self._by_a[0],
            (1, 1): lambda: gap + c * mean(u * v),
            (0, 2): lambda: self._by_aa[0] + mean(v * v),
            (2, 1): lambda: c * (c * mean(u * u * v) + 2 * mean(u * u)) - peak,
            (1, 2): lambda: c * mean(u * (v * v + self._by_aa[1])) + 2 * mean(u * v),
            (0, 3): lambda: mean(self._rest(3) + v * (v * v + 3 * self._by_aa[1])),
        }
        return formulas[in_m, in_a]()  # type: ignore[no-untyped-call]


class Series:
    """S for arrays of m and a. It is NaN where a is not positive."""

    def __init__(self, m: Broadcast, a: Broadcast) -> None:
        m, a = np.broadcast_arrays(np.maximum(m, LOWEST_PEAK), a)
        self._valid = (m < HIGHEST_PEAK) & (a > 0) & (a < np.inf)
        self._m, self._a = m[self._valid], a[self._valid]
        # Derivatives share the terms. Those of many draws would not fit in memory, and need none.
        self._kept = list(self._blocks()) if len(self._m) <= _KEPT_ROWS else None
        self._found: dict[tuple[int, int], Vector] = {}

    def _blocks(self) -> Iterator[_Terms]:
        for start in range(0, len(self._m), _BLOCK_ROWS):
            at = slice(start, start + _BLOCK_ROWS)
            yield _Terms(self._m[at], self._a[at])

    def derivative(self, in_m: int, in_a: int) -> Matrix:
        """Differentiate S so many times in m and in a."""
        result = np.full(self._valid.shape, np.nan)
        if (in_m, in_a) not in self._found:
            parts = [terms.derivative(in_m, in_a) for terms in self._kept or self._blocks()]
            self._found[in_m, in_a] = np.concatenate(parts or [np.zeros(0)])
        result[self._valid] = self._found[in_m, in_a]
        return result


@lru_cache(maxsize=1)
def _remembered(m: bytes, a: float) -> Series:
    return Series(np.frombuffer(m), a)


def _series(m: Broadcast, a: Broadcast) -> Series:
    """Keep the last small series, since the steps to a mode leave the scale and the power alone."""
    if np.ndim(m) == 1 and np.size(m) <= _BLOCK_ROWS and np.size(a) == 1 >= np.ndim(a):
        return _remembered(np.asarray(m, float).tobytes(), np.asarray(a).item())
    return Series(m, a)


class LogSeries(Op):  # type: ignore[misc]
    """S(m, a) or a derivative of it, for PyTensor, where a is one number."""

    __props__ = ("in_m", "in_a")

    def __init__(self, in_m: int = 0, in_a: int = 0) -> None:
        self.in_m, self.in_a = in_m, in_a

    @property
    def numpy_steps(self) -> tuple[Any, Any]:
        """What all the derivatives share, and what this one does with it."""
        return _series, methodcaller("derivative", self.in_m, self.in_a)

    def make_node(self, *inputs: Tensor) -> Apply:
        m, a = (pt.as_tensor(item).astype("float64") for item in inputs)
        return Apply(self, [m, a], [m.type()])

    @np.errstate(all="ignore")
    def perform(self, _: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = Series(*inputs).derivative(self.in_m, self.in_a)

    def pullback(self, inputs: Any, _: Any, cotangents: Any) -> list[Tensor]:
        further = LogSeries(self.in_m + 1, self.in_a), LogSeries(self.in_m, self.in_a + 1)
        by_m, by_a = (cotangents[0] * op(*inputs) for op in further)
        return [by_m, by_a.sum() if by_a.ndim else by_a]


log_series = LogSeries()
