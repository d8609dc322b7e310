"""A random curve for each level of a factor, all equally smooth: `fs`."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from bayes_nbgam.arrays import Matrix, dense
from bayes_nbgam.errors import FormulaError, UnsupportedError
from bayes_nbgam.saved import saved_as
from bayes_nbgam.smooths.bases.random_effect import MAX_SPARSE_WIDTH, grouped_rows
from bayes_nbgam.smooths.basis import BasisSpec, Evaluator, Penalised, Traits, combine
from bayes_nbgam.smooths.diagonal import spectrum
from bayes_nbgam.smooths.registry import train_part


@saved_as("functions per level")
@dataclass(frozen=True)
class PerLevel:
    """A copy of some functions for each level of the factor in column `position`."""

    functions: Evaluator
    position: int
    n_levels: int

    def columns(self, x: Matrix) -> csr_array:
        values = dense(self.functions.columns(np.delete(x, self.position, axis=1)))
        return grouped_rows(values, x[:, self.position], self.n_levels)


class FactorSmooth(Penalised):
    """Curves with one wiggliness penalty, and one more for each unpenalised function."""

    @classmethod
    def train(cls, x: Matrix, spec: BasisSpec) -> Self:
        """Train one basis on all rows, and split it into wiggly and unpenalised functions."""
        factors = [(i, levels) for i, levels in enumerate(spec.levels) if levels is not None]
        if len(factors) != 1 or len(spec.levels) < 2:
            raise FormulaError(
                f"{spec.label} has {len(factors)} factors among {len(spec.levels)} covariates, but "
                "bs='fs' needs one factor and at least one number, as in s(x, g, bs='fs')."
            )
        position, levels = factors[0]
        curve, columns = train_curve(x, spec)
        transform, diagonals = _split(curve, columns, spec)
        block = len(transform)
        if block * len(levels) > MAX_SPARSE_WIDTH:
            raise UnsupportedError(
                f"{spec.label} has {block * len(levels):,} coefficients, but the limit is "
                f"{MAX_SPARSE_WIDTH:,}. Lower k."
            )
        traits = Traits(
            centred=False,
            extrapolates=curve.traits.extrapolates,
            random=True,
            groups=(len(levels), block),
            names=tuple(f"{level}.{i + 1}" for level in levels for i in range(block)),
        )
        functions = PerLevel(combine(curve.functions, transform), position, len(levels))
        return cls(functions, tuple(np.tile(row, len(levels)) for row in diagonals), traits)


def train_curve(x: Matrix, spec: BasisSpec) -> tuple[Penalised, Matrix]:
    """Train the basis that `xt` names on the covariates that are numbers, and give its columns."""
    if isinstance(spec.xt, str):
        spec = replace(spec, xt={"bs": spec.xt})
    extras = dict(spec.extras("bs", "max.knots", "max_knots", "seed"))
    name = extras.pop("bs", "tp")
    keep = [i for i, levels in enumerate(spec.levels) if levels is None]
    inner = replace(
        spec,
        covariates=tuple(spec.covariates[i] for i in keep),
        levels=(None,) * len(keep),
        knots=tuple(spec.knots[i] for i in keep),
        xt=extras or None,
    )
    curve = train_part(name, x[:, keep], inner, "Change m, or the basis in xt.")
    return curve, dense(curve.columns(x[:, keep]))


def _split(curve: Penalised, columns: Matrix, spec: BasisSpec) -> tuple[Matrix, Matrix]:
    """Find functions that are orthogonal over the rows and have a diagonal penalty."""
    vectors, (values,) = spectrum(curve, spec.label)
    wiggly = vectors[:, values > 0] / np.sqrt(values[values > 0])
    flat = vectors[:, values == 0]
    gram = (columns.T * spec.counts) @ columns / spec.counts.sum()
    if flat.size:
        flat = flat @ np.linalg.inv(np.linalg.cholesky(flat.T @ gram @ flat)).T
        # Each of these gets its own variance, so their rotation matters: the constant is first.
        flat = flat @ np.linalg.qr((spec.mean(columns) @ flat)[:, None], mode="complete")[0]
        wiggly = wiggly - flat @ (flat.T @ gram @ wiggly)
    sizes, rotation = np.linalg.eigh(wiggly.T @ gram @ wiggly)
    rank, null = wiggly.shape[1], flat.shape[1]
    diagonals = np.zeros((1 + null, rank + null))
    diagonals[0, :rank] = 1 / sizes.mean()
    diagonals[1:, rank:] = np.eye(null)
    return np.hstack([wiggly @ rotation / np.sqrt(sizes.mean()), flat]), diagonals
