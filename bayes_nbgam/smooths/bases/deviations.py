"""Curves by level that sum to zero over the levels, and so deviate from a main effect: `sz`."""

from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Self

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Matrix, dense
from bayes_nbgam.errors import DataError, FormulaError, UnsupportedError
from bayes_nbgam.saved import saved_as
from bayes_nbgam.smooths.bases.factor_smooth import train_curve
from bayes_nbgam.smooths.basis import BasisSpec, Evaluator, Penalised, Traits, combine, square
from bayes_nbgam.smooths.diagonal import spectrum
from bayes_nbgam.smooths.options import MAX_DENSE_WIDTH


@saved_as("contrasted functions")
@dataclass(frozen=True)
class Contrasted:
    """Functions of the numbers, times the columns of each factor's coding, the first slowest."""

    functions: Evaluator
    codings: tuple[Matrix | None, ...]

    def columns(self, x: Matrix) -> Matrix:
        result = dense(self.functions.columns(x[:, [coding is None for coding in self.codings]]))
        for codes, coding in zip(x.T[::-1], self.codings[::-1], strict=True):
            if coding is not None:
                signs = coding[codes.astype(int)] * (codes >= 0)[:, None]
                width = coding.shape[1] * result.shape[1]
                result = (signs[:, :, None] * result[:, None]).reshape(len(x), width)
        return result


class Deviations(Penalised):
    """A curve for each combination of levels, with its own penalty unless the term has an `id`."""

    @classmethod
    def train(cls, x: Matrix, spec: BasisSpec) -> Self:
        """Train one basis on all rows. The penalties are on the curves, not on their contrasts."""
        sizes, lost = _level_counts(spec), int(not spec.is_multiplied)
        curve, columns = train_curve(x, spec)
        if (width := prod(n - lost for n in sizes) * columns.shape[1]) > MAX_DENSE_WIDTH:
            raise UnsupportedError(
                f"{spec.label} has {width:,} coefficients, but the limit is {MAX_DENSE_WIDTH:,}. "
                "Lower k, or use bs='fs', which suits many levels."
            )
        vectors, (values,) = spectrum(curve, spec.label)
        rank, n_curves = np.count_nonzero(values), prod(sizes)
        # As in mgcv, a numeric `by` lifts the constraints, just as it does a smooth's centring.
        codings = {n: np.vstack([np.eye(n - lost), -np.ones((lost, n - lost))]) for n in sizes}
        roots = [*(codings[n] for n in sizes), np.eye(len(values))[values > 0]]
        curves = np.ones((1, n_curves)) if spec.has_id else np.eye(n_curves)
        norm = np.abs(square(curve.penalties[0])).sum(axis=0).max()
        traits = Traits(
            centred=False,
            extrapolates=curve.traits.extrapolates,
            null_dimension=width // len(values) * (len(values) - int(rank)),
            contrasts=sparse.csr_array(reduce(sparse.kron, map(sparse.csr_array, roots))),
            scales=np.full(len(curves), norm / np.abs(columns).sum(axis=1).max() ** 2),
            nests=False,
        )
        each = tuple(None if levels is None else codings[len(levels)] for levels in spec.levels)
        functions = Contrasted(combine(curve.functions, vectors), each)
        return cls(functions, tuple(np.kron(curves, values[values > 0])), traits)


def _level_counts(spec: BasisSpec) -> list[int]:
    pairs = zip(spec.covariates, spec.levels, strict=True)
    factors = {name: len(levels) for name, levels in pairs if levels is not None}
    if not 0 < len(factors) < len(spec.levels):
        raise FormulaError(
            f"{spec.label} has {len(factors)} factors among {len(spec.levels)} covariates, but "
            "bs='sz' needs a factor and a number, as in s(g, x, bs='sz'). If numbers stand for "
            "groups, write factor(g)."
        )
    for name, count in factors.items():
        if count < 2:
            raise DataError(
                f"{spec.label} compares the levels of '{name}', which has only one. Remove it."
            )
    return list(factors.values())
