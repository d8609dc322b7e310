"""Gaussian random effects, independent or with a known precision: `re`."""

from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from bayes_nbgam.arrays import Matrix, Vector, as_floats
from bayes_nbgam.errors import DataError, FormulaError, UnsupportedError
from bayes_nbgam.saved import saved_as
from bayes_nbgam.smooths.basis import BasisSpec, Penalised, Traits
from bayes_nbgam.smooths.options import MAX_DENSE_WIDTH
from bayes_nbgam.smooths.precision import proper_field, read_penalties, unit_norm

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


@saved_as("interaction functions")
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
        factors = [levels for levels in spec.levels if levels is not None]
        width = prod(len(levels) for levels in factors)
        # Users of mgcv often write the number of levels as k.
        spec.refuse(*("m",) if spec.k == width else ("k", "m"))
        if spec.xt is not None:
            return cls._related(spec)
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

    @classmethod
    def _related(cls, spec: BasisSpec) -> Self:
        """Give the levels of one factor a known penalty or covariance."""
        given = spec.extras("S", "penalty", "cov", "rank")
        factors = [levels for levels in spec.levels if levels is not None]
        if len(factors) != 1:
            raise UnsupportedError(
                f"{spec.label} has a matrix in xt, which needs exactly one factor. For several, "
                "make one of their combinations, with interaction()."
            )
        if not (matrices := read_penalties(given, factors[0], spec.label)):
            raise FormulaError(f"{spec.label} has no matrix in xt. Give S, penalty or cov.")
        names, size = matrices[0].names, len(matrices[0].names)
        functions = Interaction(tuple(None if levels is None else size for levels in spec.levels))
        traits = Traits(centred=False, extrapolates=False, interpolates=True, areas=names)
        unit, norm = unit_norm(matrices[0].values)
        if len(matrices) == 1 and spec.may_depend and (field := proper_field(unit)) is not None:
            _check_ranks(spec, given.get("rank"), [size])
            traits = replace(traits, random=True, names=names, dependence=field)
            return cls(functions, (np.full(size, norm),), traits)
        if size > MAX_DENSE_WIDTH:
            raise UnsupportedError(
                f"{spec.label} has {size:,} levels. Above {MAX_DENSE_WIDTH:,}, it must be an s() "
                "term with one positive definite matrix. For differences between neighbours, use "
                "bs='mrf'."
            )
        penalties = tuple(matrix.values.toarray() for matrix in matrices)
        ranks = [_rank(spec, penalty) for penalty in penalties]
        _check_ranks(spec, given.get("rank"), ranks)
        total = sum(penalty / np.linalg.norm(penalty) for penalty in penalties)
        null = size - (ranks[0] if len(ranks) == 1 else _rank(spec, np.asarray(total)))
        return cls(functions, penalties, replace(traits, null_dimension=null, random=not null))


def _rank(spec: BasisSpec, penalty: Matrix) -> int:
    values = np.linalg.eigvalsh(penalty)
    if values[0] < -1e-7 * values[-1]:
        raise DataError(
            f"In {spec.label}, a penalty has the eigenvalue {values[0]:g}. It must be positive "
            "semi-definite."
        )
    return int(np.sum(values > 1e-11 * values[-1]))


def _check_ranks(spec: BasisSpec, given: object, ranks: list[int]) -> None:
    """mgcv needs the ranks. Here they are found, and a user's only have to agree."""
    if given is not None and as_floats(given).ravel().tolist() != ranks:
        raise DataError(
            f"{spec.label} has rank={given!r}, but the rank found is "
            f"{', '.join(map(str, ranks))}. Check the matrix, or leave rank out."
        )
