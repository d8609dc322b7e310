"""Markov random fields over areas that have neighbours: `mrf` and `bym2`."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.errors import FormulaError, UnsupportedError
from bayes_nbgam.saved import saved_as
from bayes_nbgam.smooths.basis import BasisSpec, Penalised, Traits
from bayes_nbgam.smooths.fields import (
    Known,
    Mixture,
    centred_field,
    connected_parts,
    laplacian,
    scaled_field,
    smoothest_functions,
)
from bayes_nbgam.smooths.level_matrix import LevelMatrix
from bayes_nbgam.smooths.neighbours import adjacency_of, area_levels, outlines_of
from bayes_nbgam.smooths.options import MAX_DENSE_WIDTH
from bayes_nbgam.smooths.precision import field_of, read_precision, unit_norm

SPARSE_FROM = 600
# With more parts than this, their constraints cost as much as dense algebra does.
_FEW_PARTS = 200


@saved_as("lookup functions")
@dataclass(frozen=True)
class Lookup:
    """A row of values for each level, and a last row of zeros, which code -1 picks."""

    table: Matrix

    def columns(self, x: Matrix) -> Matrix:
        """Pick each level's row."""
        return np.asarray(self.table[x[:, 0].astype(np.intp)])

    def combine(self, weights: Matrix) -> "Lookup":
        """Take linear combinations of the columns."""
        return Lookup(self.table @ weights)


@saved_as("sparse lookup functions")
@dataclass(frozen=True)
class SparseLookup:
    """A `Lookup` whose table is sparse."""

    table: sparse.csr_array

    @classmethod
    def of(cls, size: int, beside: sparse.csr_array | None = None) -> Self:
        """Give each level a column of its own, and put some others beside those."""
        others = [] if beside is None else [beside]
        table = sparse.csr_array(sparse.hstack([sparse.eye_array(size), *others]))
        table.resize((size + 1, table.shape[1]))
        return cls(table)

    def columns(self, x: Matrix) -> sparse.csr_array:
        """Pick each level's row."""
        return self.table[x[:, 0].astype(np.intp)]


class MarkovField(Penalised):
    """A value for each area, with squared differences between neighbours as the penalty."""

    @classmethod
    def train(cls, x: Matrix, spec: BasisSpec) -> Self:
        """Build the penalty; with `k`, keep only its smoothest functions."""
        spec.refuse("m")
        levels = area_levels(spec, "mrf")
        given = spec.extras("nb", "polys", "penalty", "S", "cov")
        outlines = outlines_of(spec, given, levels)
        if (matrix := read_precision(given, levels, spec.label)) is None:
            links = adjacency_of(given.get("nb"), outlines, levels, spec.label)
            matrix = LevelMatrix(laplacian(links.values), links.names)
            null: int | None = int(connected_parts(links.values).max()) + 1
        elif given.get("nb") is None:
            null = None
        else:
            raise FormulaError(f"{spec.label} has both nb and a matrix in xt. Give one of them.")
        penalty, size = matrix.values, len(matrix.names)
        k = spec.size(size, (null or 1) + 1, size)
        traits = Traits(
            extrapolates=False,
            interpolates=True,
            null_dimension=null,
            areas=matrix.names,
            outlines=outlines,
        )
        if k < size:
            return cls._reduced(x, spec, penalty, k, traits)
        is_wide = size > MAX_DENSE_WIDTH
        if spec.may_depend and (is_wide or (size > SPARSE_FROM and (null or 0) <= _FEW_PARTS)):
            unit, norm = unit_norm(penalty)
            if (field := field_of(unit, spec.label)) is not None:
                traits = replace(traits, names=matrix.names, dependence=field)
                return cls(SparseLookup.of(size), (np.full(size, norm),), traits)
        if is_wide:
            raise _too_wide(spec, size)
        return cls(Lookup(np.eye(size + 1, size)), (penalty.toarray(),), traits)

    @classmethod
    def _reduced(
        cls, x: Matrix, spec: BasisSpec, penalty: sparse.csr_array, k: int, traits: Traits
    ) -> Self:
        size, null = penalty.shape[0], traits.null_dimension
        # An area with no rows counts as one, so that smoothness is defined there too.
        root = np.sqrt(np.maximum(np.bincount(x[:, 0].astype(np.intp), spec.counts, size), 1))
        if size <= MAX_DENSE_WIDTH:
            values, vectors = np.linalg.eigh(penalty.toarray() / np.outer(root, root))
        elif (field := field_of(penalty, spec.label)) is None:
            raise _too_wide(replace(spec, may_depend=True), size)
        else:
            values, vectors = smoothest_functions(field, root, k)
        values[: null or 0] = 0.0
        if null is None:
            values[np.abs(values) < 1e-12 * abs(penalty).max()] = 0.0
        scale = np.linalg.norm(root)
        table = np.vstack([vectors[:, :k] * (scale / root[:, None]), np.zeros(k)])[:, ::-1]
        return cls(Lookup(table.copy()), (np.diag(values[:k][::-1] * scale**2),), traits)


def _too_wide(spec: BasisSpec, size: int) -> UnsupportedError:
    start = f"{spec.label} has {size:,} areas. Above {MAX_DENSE_WIDTH:,}, "
    if spec.may_depend:
        return UnsupportedError(
            f"{start}a penalty must be positive definite, or have rows that sum to zero and no "
            "positive entry off its diagonal. Add a small number to its diagonal."
        )
    return UnsupportedError(
        f"{start}an mrf needs k if it is in te() or ti(), has fx or sp=0, or shares its factor "
        "with another smooth that is not a random effect; and inside a nonlinear term, or beside "
        "eliminate. Give k, as in k=100."
    )


def with_free_levels(basis: Penalised, totals: Vector | None) -> Penalised:
    """Centre a sparse `mrf` by its column sums, and give its parts their unpenalised levels."""
    field, names = basis.traits.dependence, basis.traits.names
    assert isinstance(field, Known)
    assert names is not None
    field, levels = centred_field(field, totals)
    size, count = levels.shape
    names += tuple(f"(part {i + 1})" for i in range(count))
    return Penalised(
        SparseLookup.of(size, levels),
        (np.pad(basis.penalties[0], (0, count)),),
        replace(basis.traits, names=names, dependence=field),
    )


class SpatialMixture(Penalised):
    """A random effect for each area, of which an estimated share is spatial."""

    @classmethod
    def train(cls, x: Matrix, spec: BasisSpec) -> Self:
        """Scale the field; nothing is learnt from the rows."""
        spec.refuse("k", "m")
        levels, given = area_levels(spec, "bym2"), spec.extras("nb", "polys")
        spec.require_dependence("bs='bym2'", "Use bs='mrf' or bs='re' there.")
        outlines = outlines_of(spec, given, levels)
        links = adjacency_of(given.get("nb"), outlines, levels, spec.label)
        areas, size = links.names, len(links.names)
        traits = Traits(
            centred=False,
            extrapolates=False,
            random=True,
            names=(*areas, *(f"{area} (spatial)" for area in areas)),
            dependence=Mixture(scaled_field(links.values, spec.label)),
            areas=areas,
            outlines=outlines,
        )
        functions = SparseLookup.of(size, sparse.csr_array((size, size)))
        return cls(functions, (np.ones(2 * size),), traits)
