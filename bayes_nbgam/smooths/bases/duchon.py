"""Splines whose penalty weights the frequencies of a derivative (Duchon 1977): `ds`."""

from dataclasses import dataclass
from math import comb
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.errors import FormulaError, ModelWarning, warn
from bayes_nbgam.saved import saved_as
from bayes_nbgam.smooths.bases.kernels import default_size, low_rank
from bayes_nbgam.smooths.bases.knots import choose_knots
from bayes_nbgam.smooths.bases.radial import polynomials
from bayes_nbgam.smooths.basis import BasisSpec, Penalised, Traits
from bayes_nbgam.smooths.options import MAX_K, whole_number


@saved_as("power kernel")
@dataclass(frozen=True)
class Power:
    """r^power, times log r for an even power, beside the polynomials of degree below `order`.

    Its sign makes it positive for weights that are orthogonal to those.
    """

    power: int
    order: int

    def between(self, x: Matrix, knots: Matrix) -> Matrix:
        squared, sign = cdist(x, knots, "sqeuclidean"), (-1) ** (self.power // 2 + 1)
        if self.power % 2:
            values = np.sqrt(squared)
            values *= sign
        else:
            values = np.log(np.maximum(squared, np.finfo(float).tiny))
            values *= sign / 2
        for _ in range(self.power // 2):
            values *= squared
        return np.asarray(values)

    def trend(self, x: Matrix) -> Matrix:
        return polynomials(x, self.order)


class DuchonSpline(Penalised):
    """A thin plate spline that stays continuous with a penalty of low order."""

    @classmethod
    def train(cls, x: Matrix, spec: BasisSpec) -> Self:
        """Read `m` as Duchon's m and s. The kernel's power is 2m + 2s - d."""
        spec.require_numbers()
        (order, twice_s), dimension = _orders(spec), x.shape[1]
        null = comb(order + dimension - 1, dimension)
        if null >= MAX_K:
            raise FormulaError(
                f"{spec.label} has {null} unpenalised functions, but k is limited to {MAX_K}. "
                "Use fewer covariates, or a lower m."
            )
        k = spec.size(default_size(null, dimension), null + 1, None)
        knots = choose_knots(x, spec, k)
        spec.size(k, null + 1, len(knots))
        kernel = Power(2 * order + twice_s - dimension, order)
        functions, penalty = low_rank(kernel, spec.mean(x), knots, k, spec, is_definite=False)
        return cls(functions, (penalty,), Traits(null_dimension=null))


def _orders(spec: BasisSpec) -> tuple[int, int]:
    """Give m and 2s. As in mgcv, s moves to the nearest half with |s| < d/2 and m + s > d/2."""
    if len(spec.m) > 2:
        raise FormulaError(f"{spec.label} has m={spec.m}. Give m and s, as in m=c(1, 0.5).")
    (m, s, *_), d = (*spec.m, None, None), len(spec.covariates)
    order = whole_number(spec.label, "m", 2 if m is None else m, 1, 10)
    twice_s = min(max(round(2 * (s or 0)), 1 - d, d + 1 - 2 * order), d - 1)
    if s is not None and twice_s != 2 * s:
        warn(
            f"{spec.label} has m={spec.m}, but s must be a multiple of 0.5 with |s| < {d / 2:g} "
            f"and m + s > {d / 2:g}. It uses m=c({order}, {twice_s / 2:g}).",
            ModelWarning,
        )
    return order, twice_s
