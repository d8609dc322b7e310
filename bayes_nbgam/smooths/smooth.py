"""A trained smooth, ready for a design matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_nbgam.arrays import Columns, Matrix, scale_rows
from bayes_nbgam.saved import saved_as
from bayes_nbgam.smooths.basis import Evaluator
from bayes_nbgam.smooths.dependence import Dependence
from bayes_nbgam.smooths.outlines import Outlines
from bayes_nbgam.smooths.overlap import Overlap
from bayes_nbgam.smooths.spec import Values
from bayes_nbgam.smooths.summation import multiplier, summed_columns


@saved_as("smooth")
@dataclass(frozen=True, eq=False)
class Smooth:
    """Columns that meet a smooth's constraints, and diagonal penalties on their coefficients.

    Attributes
    ----------
    label
        Such as `s(x)`, `te(x,z)`, `s(x):z` or `s(x):g[a]`.
    spec_index
        The position of the term that this smooth came from.
    covariates, by, by_level
        The variables that it reads, and the code of its level of a factor `by`.
    ranges
        The least and greatest training value of each covariate; None for a factor.
    extrapolates
        Whether leaving those ranges deserves a warning.
    centred
        Whether the curve, before `by` is applied, sums to zero over the rows or is zero at `pc`.
    functions
        The stored basis, with all transforms applied.
    penalties
        One row for each penalty, holding its diagonal.
    sp
        Each penalty's fixed smoothing parameter, or None if it is to be estimated.
    id
        Penalties with equal `id` and equal position share a smoothing parameter.
    random
        Whether it is a random effect, for which unseen levels are allowed.
    groups
        The number and width of the blocks of columns, if each row touches one block.
    column_names
        Level names for a random effect, and otherwise numbers from 1.
    variance_scale
        Per penalty, `c` such that the variance component is `c * scale / sp`.
    reach
        Per penalty, the root mean square over rows of the function's prior standard deviation,
        when that penalty acts alone with `sp = 1`.
    native
        Turns the coefficients into those of the centred basis as it is published, if they differ.
    dependence
        The inverse correlation of the coefficients, if their prior does not make them independent.
    areas, outlines
        The levels of its map or its known matrix, the data's first; and any polygons.
    is_summed
        Whether it reads matrices, and adds up its values over their columns.
    to_logs
        Under a shape constraint, turns its last parameters into the logs of positive increments.
    overlap
        The whole penalties, if they cannot be diagonal together.
    on_sphere
        Whether its covariates are latitude and longitude.
    """

    label: str
    spec_index: int
    covariates: tuple[str, ...]
    by: str | None
    by_level: int | None
    ranges: tuple[tuple[float, float] | None, ...]
    extrapolates: bool
    centred: bool
    functions: Evaluator
    penalties: Matrix
    sp: tuple[float | None, ...]
    id: str | None
    random: bool
    groups: tuple[int, int] | None
    column_names: tuple[str, ...]
    variance_scale: tuple[float, ...]
    reach: tuple[float, ...]
    native: Matrix | None = None
    dependence: Dependence | None = None
    areas: tuple[str, ...] | None = None
    outlines: Outlines | None = None
    is_summed: bool = False
    to_logs: Matrix | None = None
    overlap: Overlap | None = None
    on_sphere: bool = False

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return len(self.column_names)

    def columns(self, values: Values) -> Columns:
        """Evaluate the columns with `by` applied, sparse if the basis is. Code -1 gives zero."""
        if self.is_summed:
            weights = multiplier(values, self.by, self.by_level)
            return summed_columns(self.functions, [values[x] for x in self.covariates], weights)
        x = stack(values, self.covariates)
        if self.by is None:
            return self.functions.columns(x)
        by = np.asarray(values[self.by])
        if self.by_level is None:
            return scale_rows(self.functions.columns(x), by)
        chosen = by == self.by_level
        if self.groups is not None or self.dependence is not None:
            return scale_rows(self.functions.columns(x), chosen)
        columns = np.zeros((len(x), self.width))
        if chosen.any():
            columns[chosen] = self.functions.columns(x[chosen])
        return columns


def stack(values: Values, names: Sequence[str]) -> Matrix:
    """Put covariates side by side, as floats."""
    if len(names) == 1:
        return np.asarray(values[names[0]], dtype=float)[:, None]
    return np.array([values[name] for name in names], dtype=float).T
