"""Random effects that are correlated within each group: `(x | g)`."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from bayes_nbgam.arrays import Matrix, dense
from bayes_nbgam.errors import DataError, DataWarning, UnsupportedError, listing, warn
from bayes_nbgam.saved import saved_as
from bayes_nbgam.smooths.bases.cells import Cells, refuse_width, train_cells
from bayes_nbgam.smooths.bases.random_effect import grouped_rows
from bayes_nbgam.smooths.basis import Penalised, Traits
from bayes_nbgam.smooths.dependence import Unstructured
from bayes_nbgam.smooths.options import MAX_EFFECTS
from bayes_nbgam.smooths.smooth import stack
from bayes_nbgam.smooths.spec import Bar, Coded, Source, Values

# The least eigenvalue of the effects' cosines. The second is met 500 sds from zero.
_COLLINEAR, _NEARLY_COLLINEAR = 1e-13, 2e-6


@saved_as("effects per group")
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


def _gram(functions: PerGroup, covariates: tuple[str, ...], values: Values) -> Matrix:
    effects = functions.effects(stack(values, covariates))
    return effects.T @ effects


def _check_effects(label: str, effects: tuple[str, ...], gram: Matrix) -> None:
    """Refuse effects that the rows cannot tell apart, and warn of those that they barely can."""
    if not (lengths := np.sqrt(gram.diagonal())).all():
        raise DataError(
            f"In {label}, '{effects[lengths.argmin()]}' is zero in every row, so it has no "
            "variance to estimate. Remove it, or use interaction() for the cells that occur."
        )
    if not np.isfinite(lengths).all():
        raise DataError(f"The values in {label} are too large to square. Rescale them.")
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    alike = listing(np.array(effects)[np.abs(vectors[:, 0]) > 0.01].tolist())
    cure = "Centre a number that lies far from zero, as in (center(x) | g), or remove one."
    if values[0] < _COLLINEAR:
        raise DataError(f"In {label}, {alike} are collinear, so have no separate variances. {cure}")
    if values[0] < _NEARLY_COLLINEAR:
        warn(
            f"In {label}, {alike} are so nearly collinear that a fit may fail. {cure}", DataWarning
        )


def train_correlated(bar: Bar, covariates: tuple[str, ...], source: Source) -> Penalised:
    """Give each effect a variance, and each pair a correlation."""
    variables = covariates[len(bar.groups) :]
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
    functions = PerGroup(cells, terms, variables, is_factor)
    _check_effects(bar.label, effects, source.total(partial(_gram, functions, covariates)))
    penalties = tuple(np.tile(np.eye(len(effects)), n_groups))
    return Penalised(functions, penalties, traits)
