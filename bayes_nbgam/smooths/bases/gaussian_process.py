"""Low-rank Gaussian processes with a fixed range (Kammann and Wand 2003): `gp`."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist, pdist

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.errors import FormulaError
from bayes_nbgam.saved import saved_as
from bayes_nbgam.smooths.bases.kernels import default_size, low_rank
from bayes_nbgam.smooths.bases.knots import choose_knots
from bayes_nbgam.smooths.bases.radial import polynomials
from bayes_nbgam.smooths.basis import BasisSpec, Penalised, Traits

_SPHERICAL, _POWER_EXPONENTIAL = 1, 2
# What multiplies exp(-d) for a smoothness of 3/2, 5/2 and 7/2, from the highest power of d down.
_MATERN = {3: (1, 1), 4: (1 / 3, 1, 1), 5: (1 / 15, 2 / 5, 1, 1)}


@saved_as("correlation kernel")
@dataclass(frozen=True)
class Correlation:
    """A correlation function, numbered as in mgcv, of the distance over `reach`."""

    kind: int
    reach: float
    power: float
    is_stationary: bool

    def between(self, x: Matrix, knots: Matrix) -> Matrix:
        d = cdist(x / self.reach, knots / self.reach)
        if self.kind == _SPHERICAL:
            d = np.minimum(d, 1.0)
            return np.asarray(1 - d * (1.5 - 0.5 * d * d))
        if self.kind == _POWER_EXPONENTIAL:
            return np.asarray(np.exp(-(d**self.power)))
        first, *rest = _MATERN[self.kind]
        result = first * d + rest[0]
        for coefficient in rest[1:]:
            result *= d
            result += coefficient
        result *= np.exp(np.negative(d, out=d), out=d)
        return np.asarray(result)

    def trend(self, x: Matrix) -> Matrix:
        return polynomials(x, 1 if self.is_stationary else 2)


class GaussianProcess(Penalised):
    """The leading eigenfunctions of a correlation function, beside a plane or a constant."""

    @classmethod
    def train(cls, x: Matrix, spec: BasisSpec) -> Self:
        """Take the greatest distance between knots as the range, unless `m` gives one."""
        spec.require_numbers()
        (kind, reach, power), dimension = _definition(spec), x.shape[1]
        null = 1 if kind < 0 else dimension + 1
        k = spec.size(default_size(dimension + 1, dimension), null + 1, None)
        knots = choose_knots(x, spec, k)
        spec.size(k, null + 1, len(knots))
        reach = reach if reach > 0 else float(pdist(knots).max())
        kernel = Correlation(abs(kind), reach, power, kind < 0)
        functions, penalty = low_rank(kernel, spec.mean(x), knots, k, spec, is_definite=True)
        return cls(functions, (penalty,), Traits(null_dimension=null))


def _definition(spec: BasisSpec) -> tuple[int, float, float]:
    """Read `m` as the signed kind of correlation, its range and its power."""
    given = (*spec.m, None, None, None)
    kind, reach, power = (b if a is None else a for a, b in zip(given, (3, 0, 1), strict=False))
    if len(spec.m) > 3 or abs(kind) not in range(1, 6) or not 0 < power <= 2:
        raise FormulaError(
            f"{spec.label} has m={spec.m}. Write m=c(kind, range, power). The kind is 1 for "
            "spherical, 2 for power exponential, or 3, 4 or 5 for Matern, and negative for no "
            "linear trend. The power is above 0 and at most 2."
        )
    if abs(kind) == _SPHERICAL and len(spec.covariates) > 3:
        raise FormulaError(
            f"{spec.label} has m={spec.m}, but the spherical correlation holds for at most three "
            "covariates. Use m=2."
        )
    return int(kind), float(reach), float(power)
