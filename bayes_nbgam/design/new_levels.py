"""The part of a random term that belongs to levels or times which no training row has."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design.structure import Block, Design
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.smooths import Smooth, Values
from bayes_nbgam.smooths.bases.correlated import PerGroup
from bayes_nbgam.smooths.bases.serial import Bridged, Neighbours, Series
from bayes_nbgam.smooths.dependence import Serial, Unstructured
from bayes_nbgam.smooths.smooth import stack
from bayes_nbgam.smooths.tensor import random_margins


def random_factors(smooth: Smooth | None) -> tuple[str, ...]:
    """Name a smooth's factors whose levels are a sample, so that a new one has a meaning."""
    if smooth is None or smooth.areas is not None:
        return ()
    if isinstance(smooth.functions, PerGroup | Series):
        return smooth.covariates[: len(smooth.functions.cells.sizes)]
    if smooth.dependence is not None:
        return ()
    places = list(range(len(smooth.covariates)))
    if not smooth.random:
        is_penalised = smooth.penalties.any(axis=0).all()
        places = random_margins(smooth.functions) if is_penalised else []
    return tuple(smooth.covariates[i] for i in places if smooth.ranges[i] is None)


def is_serial(smooth: Smooth | None) -> bool:
    """Tell whether a smooth is an effect over time, which a new time continues."""
    return smooth is not None and isinstance(smooth.functions, Series)


@dataclass(frozen=True)
class NewEffects:
    """What one random term adds to a leaf in the rows where its level is new.

    That is `columns` times fresh draws from the prior of the design's coefficients. Levels are
    exchangeable, so a new one borrows the columns of the first.
    """

    leaf: int
    term: str
    factors: tuple[str, ...]
    columns: sparse.csr_array

    @property
    def is_new(self) -> Vector:
        """The rows that it adds to."""
        return np.diff(self.columns.indptr) > 0


@dataclass(frozen=True)
class NewGroups(NewEffects):
    """Correlated effects. `positions` are those of the first group, whose columns are borrowed."""

    dependence: Unstructured
    positions: Vector


@dataclass(frozen=True)
class NewTimes(NewEffects):
    """A serial effect, which at a new time depends on the coefficients on either side.

    `columns` borrow the first coefficient, for its variance. `neighbours` and `times` cover the
    new rows alone, with places among the design's coefficients.
    """

    dependence: Serial
    series: Series
    neighbours: Neighbours
    times: Vector

    @property
    def continues(self) -> Vector:
        """The rows at new times of a known series."""
        marks = self.is_new
        marks[marks] = (self.neighbours.places >= 0).any(axis=0)
        return marks


def _borrowing(design: Design, is_new: Vector, entries: Matrix, at: Vector) -> sparse.csr_array:
    """Put each new row's entries in the columns `at`."""
    starts = len(at) * np.append(0, np.cumsum(is_new))
    where = entries.ravel(), np.tile(at, len(entries)), starts
    return sparse.csr_array(where, (len(is_new), design.width))


def _dependent_effects(
    design: Design, leaf: int, block: Block, smooth: Smooth, values: Values
) -> NewEffects | None:
    functions, dependence = smooth.functions, smooth.dependence
    common, x = (leaf, block.label, random_factors(smooth)), stack(values, smooth.covariates)
    if isinstance(functions, PerGroup) and isinstance(dependence, Unstructured):
        if (is_new := functions.cells.find(x) < 0).any():
            at = block.positions[: len(dependence.effects)]
            columns = _borrowing(design, is_new, functions.effects(x[is_new]), at)
            return NewGroups(*common, columns, dependence, at)
    elif isinstance(functions, Series) and isinstance(dependence, Serial):
        places, gaps = functions.neighbours(x)
        if (is_new := gaps.all(axis=0)).any():
            columns = _borrowing(design, is_new, np.ones(is_new.sum()), block.positions[:1])
            places = np.where(places < 0, -1, block.start + places)
            found = Neighbours(places[:, is_new], gaps[:, is_new])
            return NewTimes(*common, columns, dependence, functions, found, x[is_new, -1])
    return None


def bridged(design: Design, psi: Mapping[str, Matrix]) -> Design:
    """Give serial terms the columns that forecast under one value of their parameters."""
    smooths = {}
    for i, block in enumerate(design.blocks):
        if (smooth := block.smooth) and isinstance(smooth.dependence, Serial):
            known = {"dependence": smooth.dependence, "psi": psi[block.label].item()}
            smooths[i] = replace(smooth, functions=Bridged(**vars(smooth.functions), **known))
    return design.with_sources(lambda x: smooths.get(x.block, x.source)) if smooths else design


def new_effects(
    design: Design, leaf: int, block: Block, values: Values, empty: Vector
) -> NewEffects | None:
    """Find a term's rows that have an unseen level, or use a coefficient that is `empty`."""
    smooth = block.smooth
    if smooth is not None and smooth.dependence is not None:
        return _dependent_effects(design, leaf, block, smooth, values)
    if smooth is None or not (factors := random_factors(smooth)):
        return None
    is_unseen = np.any([values[label] < 0 for label in factors], axis=0)
    if not (is_unseen.any() or empty[block.positions].any()):
        return None
    borrowed = {label: np.maximum(values[label], 0) for label in factors}
    entries = sparse.coo_array(smooth.columns({**values, **borrowed}))
    kept = (is_unseen[entries.row] | empty[block.positions][entries.col]) & (entries.data != 0)
    if not kept.any():
        return None
    rows, places = entries.row[kept], entries.col[kept]
    acting = smooth.penalties[np.array([sp != 0 for sp in smooth.sp], dtype=bool)]
    if not acting.any(axis=0)[places].all():
        raise UnsupportedError(
            f"{block.label} has no penalty, and so no variance from which to draw the effect of a "
            "new level. Remove its fx or sp=0, or exclude the term."
        )
    shape = (len(is_unseen), design.width)
    columns = sparse.csr_array((entries.data[kept], (rows, block.positions[places])), shape)
    return NewEffects(leaf, block.label, factors, columns)


def all_new(design: Design, leaf: int, block: Block, values: Values, n_rows: int) -> NewEffects:
    """Take every row of a random term as one of a new group, or of a new series."""
    if is_serial(block.smooth):
        ones = np.ones(n_rows)
        return NewEffects(
            leaf, block.label, (), _borrowing(design, ones > 0, ones, block.positions[:1])
        )
    unseen = dict.fromkeys(random_factors(block.smooth), np.full(n_rows, -1))
    found = new_effects(design, leaf, block, {**values, **unseen}, np.zeros(design.width, bool))
    return found or NewEffects(leaf, block.label, (), sparse.csr_array((n_rows, design.width)))
