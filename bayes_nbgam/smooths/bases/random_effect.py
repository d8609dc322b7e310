"""Independent Gaussian random effects: `re`."""

from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.smooths.basis import BasisSpec, Penalised, Traits

MAX_SPARSE_WIDTH = 5_000_000


def grouped_rows(values: Matrix, codes: Vector, n_groups: int) -> csr_array:
    """Put each row of values in its group's block of columns. A negative code gives zeros."""
    seen = codes >= 0
    block = values.shape[1]
    if not seen.all():
        values, codes = values[seen], codes[seen]
    index = codes.astype(np.int32)[:, None] * block + np.arange(block, dtype=np.int32)
    starts = np.zeros(len(seen) + 1, dtype=np.int32)
    np.cumsum(seen, out=starts[1:])
    return csr_array((values.ravel(), index.ravel(), starts * block), (len(seen), n_groups * block))


@dataclass(frozen=True)
class Interaction:
    """The product of numbers, in the column for the factors' levels. The first varies fastest."""

    n_levels: tuple[int | None, ...]

    def columns(self, x: Matrix) -> csr_array:
        values, codes = np.ones(len(x)), np.zeros(len(x))
        seen = np.ones(len(x), dtype=bool)
        stride = 1
        for column, size in zip(x.T, self.n_levels, strict=True):
            if size is None:
                values *= column
            else:
                seen &= column >= 0
                codes += stride * column
                stride *= size
        return grouped_rows(values[:, None], np.where(seen, codes, -1), stride)


class RandomEffect(Penalised):
    """A coefficient for each combination of levels, with a ridge penalty."""

    @classmethod
    def train(cls, x: Matrix, spec: BasisSpec) -> Self:
        """Count the levels; nothing is learnt from the rows."""
        spec.refuse("k", "m", "xt")
        factors = [levels for levels in spec.levels if levels is not None]
        width = prod(len(levels) for levels in factors)
        if width > MAX_SPARSE_WIDTH:
            raise UnsupportedError(
                f"{spec.label} has {width:,} combinations of levels, but the limit is "
                f"{MAX_SPARSE_WIDTH:,}. Make one factor of the combinations that occur."
            )
        names = tuple(":".join(levels[::-1]) for levels in product(*factors[::-1]))
        traits = Traits(
            centred=False,
            extrapolates=False,
            random=True,
            interpolates=True,
            null_dimension=0,
            groups=(width, 1),
            names=names if factors else (":".join(spec.covariates),),
        )
        sizes = tuple(None if levels is None else len(levels) for levels in spec.levels)
        return cls(Interaction(sizes), (np.ones(width),), traits)
