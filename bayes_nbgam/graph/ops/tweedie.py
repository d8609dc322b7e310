"""Tweedie's series for all rows at one power, with its two slopes."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort

from bayes_nbgam.arrays import Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.families.tweedie_series import (
    HIGHEST_PEAK,
    LOWEST_PEAK,
    NEGLIGIBLE,
    STRIDE,
    STRIDES_FROM,
    Series,
    log_series,
)
from bayes_nbgam.graph.ops.base import FusedOp, Tensors, is_connected

_MOST_TERMS, _TABLED = 100, 1024


class TweedieSeries(FusedOp):
    """S(m, a) of `families.tweedie_series`, and its derivatives in m and in a."""

    subscripts = "n,->n,n,n"

    @staticmethod
    def expression(m: Tensor, a: Tensor) -> Any:
        peak = pt.exp(m)
        sd = pt.sqrt(peak / (1 + a))
        step = disconnected_grad(pt.switch(sd < STRIDES_FROM, 1.0, pt.floor(STRIDE * sd)))
        low = disconnected_grad(pt.maximum(pt.floor(peak - math.sqrt(2 * NEGLIGIBLE) * sd), 1.0))
        j = low + step * np.arange(float(_MOST_TERMS))[:, None]
        logs = j * ((1 + a) * m + a * pt.log(a)) - pt.gammaln(j + 1) - pt.gammaln(j * a)
        heights = pt.exp(logs - (top := disconnected_grad(logs.max(axis=0))))
        total = heights.sum(axis=0)
        by_m = (1 + a) * ((heights * j).sum(axis=0) / total - peak)
        by_a = (heights * j * (m + pt.log(a) + 1 - pt.psi(j * a))).sum(axis=0) / total - peak
        return top + pt.log(total * step) - (1 + a) * peak, by_m, by_a

    @staticmethod
    @np.errstate(all="ignore")
    def in_numpy(m: Vector, a: float) -> Any:
        series = Series(m, a)
        return series.derivative(0, 0), series.derivative(1, 0), series.derivative(0, 1)

    @staticmethod
    def loops(m: Vector, given: Any) -> Any:
        def remainder(x: float) -> tuple[float, float]:
            """Give g(x) and its slope, from Stirling's series at x plus a whole number."""
            z, product, reciprocals = x, 1.0, 0.0
            while z < 15.0:
                z, product, reciprocals = z + 1, product * z, reciprocals + 1 / z
            s = 1 / (z * z)
            error = (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))) / z
            slope = s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
            ratio, shift = math.log(x / z), np.rint(z - x)
            value = x * ratio + shift * (1 - math.log(z)) + math.log(product)
            value += math.log(z / (2 * math.pi)) / 2 - error
            return value, ratio + reciprocals + 0.5 / z + slope

        a, n = given.item(), len(m)
        values, by_m, by_a = np.full(n, np.nan), np.full(n, np.nan), np.full(n, np.nan)
        # For small j: log j, what T has of j and a alone, and its slope in a. The last is spare.
        table, n_tabled = np.empty((_TABLED + 1, 3)), 0
        for i in range(n):
            if not (m[i] < HIGHEST_PEAK and 0 < a < np.inf):
                continue
            log_peak = max(m[i], LOWEST_PEAK)
            peak = math.exp(log_peak)
            sd = math.sqrt(peak / (1 + a))
            step = 1.0 if sd < STRIDES_FROM else np.floor(STRIDE * sd)
            # Start beside the greatest term, go up until the terms vanish, and then down.
            first = j = max(np.floor(peak), 1.0)
            top, total, gaps, slopes, move = -np.inf, 0.0, 0.0, 0.0, step
            for _ in range(_MOST_TERMS):
                at = int(min(j - 1, _TABLED))
                while n_tabled <= at:
                    k = j if n_tabled == _TABLED else n_tabled + 1.0
                    own, slope = remainder(k * a)
                    table[n_tabled, 0], table[n_tabled, 2] = math.log(k), k * slope
                    table[n_tabled, 1] = own + remainder(k)[0] - math.log(k)
                    n_tabled += 1
                n_tabled, gap = min(n_tabled, _TABLED), j - peak
                log_ratio = table[at, 0] - log_peak if at < _TABLED else math.log1p(gap / peak)
                fall = gap - j * log_ratio
                log_term, height = (1 + a) * fall + table[at, 1], 1.0
                if log_term > top:
                    shrink, top = math.exp(top - log_term), log_term
                    total, gaps, slopes = total * shrink, gaps * shrink, slopes * shrink
                else:
                    height = math.exp(log_term - top)
                total, gaps = total + height, gaps + height * gap
                slopes += height * (fall + table[at, 2])
                is_spent = log_term < top - NEGLIGIBLE
                if is_spent and move > 0:
                    j, move, is_spent = first, -step, False
                j += move
                if is_spent or j < 1:
                    break
            values[i] = top + math.log(total * step)
            by_m[i], by_a[i] = (1 + a) * gaps / total, slopes / total
        return values, by_m, by_a

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if is_connected(cotangents[1]) or is_connected(cotangents[2]):
            return super().pullback(inputs, outputs, cotangents)
        return [cotangents[0] * outputs[1], (cotangents[0] * outputs[2]).sum()]


def with_quick_series(expression: Tensor, given: list[Tensor]) -> Tensor:
    """Use `TweedieSeries` for each series between `given` and an expression."""
    found = {}
    for node in toposort([expression], blockers=given):
        if node.op == log_series:
            (old,) = node.outputs
            found[old] = old.type.filter_variable(TweedieSeries()(*node.inputs)[0])
    return graph_replace(expression, found) if found else expression
