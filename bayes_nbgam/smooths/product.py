"""The functions of a tensor product."""

from dataclasses import dataclass

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector, dense
from bayes_nbgam.saved import saved_as
from bayes_nbgam.smooths.basis import Evaluator


@saved_as("product functions")
@dataclass(frozen=True)
class Product:
    """Every product of one function from each margin. The last margin varies fastest.

    `kept` picks some of them, in its own order.
    """

    margins: tuple[Evaluator, ...]
    parts: tuple[tuple[int, int], ...]
    kept: Vector | None = None

    def columns(self, x: Matrix) -> Matrix:
        result = np.ones((1, len(x)))
        for margin, (start, stop) in zip(self.margins, self.parts, strict=True):
            factor = np.ascontiguousarray(dense(margin.columns(x[:, start:stop])).T)
            result = (result[:, None] * factor).reshape(len(result) * len(factor), len(x))
        return (result if self.kept is None else result[self.kept]).T
