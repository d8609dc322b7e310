"""Random effects that are correlated within each group: `(x | g)`."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from bayes_nbgam.arrays import Matrix, dense
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.smooths.bases.cells import Cells, refuse_width, train_cells
from bayes_nbgam.smooths.bases.random_effect import grouped_rows
from bayes_nbgam.smooths.basis import Penalised, Traits
from bayes_nbgam.smooths.dependence import Unstructured
from bayes_nbgam.smooths.options import MAX_EFFECTS
from bayes_nbgam.smooths.spec import Bar, Coded, Source


@dataclass(frozen=True, eq=False)
class PerGroup:
    """A copy of some linear terms for each group. Their `variables` follow the groups' columns."""

    cells: Cells
    terms: tuple[Coded, ...]
    variables: tuple[str, ...]
    is_factor: tuple[bool, ...]

    def effects(self, x: Matrix) -> Matrix:
        """Give what each of a group's effects multiplies."""
        own = zip(self.variables, self.is_factor, x.T[len(self.cells.sizes) :], strict=True)
        values = {name: column.astype(np.intp) if codes else column for name, codes, column in own}
        return np.hstack([dense(term.columns(values, len(x))) for term in self.terms])

    def columns(self, x: Matrix) -> csr_array:
        return grouped_rows(self.effects(x), self.cells.find(x), len(self.cells.keys))


def train_correlated(bar: Bar, variables: tuple[str, ...], source: Source) -> Penalised:
    """Give each effect a variance, and each pair a correlation."""
    terms = source.coded(bar.effects, bar.intercept)
    effects = tuple(name for term in terms for name in term.names)
    if len(effects) > MAX_EFFECTS:
        raise UnsupportedError(
            f"{bar.label} has {len(effects)} correlated effects, but the limit is {MAX_EFFECTS}. "
            "Write || for independent effects, or use ar1() if the levels are times."
        )
    cells = train_cells(bar, source)
    n_groups = len(cells.keys)
    refuse_width(bar, n_groups * len(effects))
    traits = Traits(
        centred=False,
        extrapolates=False,
        random=True,
        groups=(n_groups, len(effects)),
        names=tuple(f"{group}, {name}" for group in cells.names(bar, source) for name in effects),
        dependence=Unstructured(n_groups, effects),
    )
    is_factor = tuple(source.levels(name) is not None for name in variables)
    penalties = tuple(np.tile(np.eye(len(effects)), n_groups))
    return Penalised(PerGroup(cells, terms, variables, is_factor), penalties, traits)
