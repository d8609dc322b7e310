"""The contract that every basis meets, and what it is told when it is trained."""

from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from scipy.sparse import csr_array

from bayes_nbgam.arrays import Columns, Matrix, Vector
from bayes_nbgam.errors import DataError, FormulaError, UnsupportedError, suggestion
from bayes_nbgam.saved import saved_as
from bayes_nbgam.smooths.dependence import Dependence
from bayes_nbgam.smooths.options import whole_number
from bayes_nbgam.smooths.outlines import Outlines


class Evaluator(Protocol):
    """A fixed set of functions of some covariates."""

    def columns(self, x: Matrix) -> Columns:
        """Evaluate the functions at rows of covariates."""


class Basis(Protocol):
    """A trained basis: the same columns for any rows, and the penalties on them.

    Write it as a frozen dataclass of arrays and plain values, so that it can be saved. It may
    also have an attribute `traits`, where the defaults of `Traits` do not suit it.
    """

    @property
    def penalties(self) -> tuple[Matrix, ...]:
        """Positive semi-definite matrices; a vector stands for a diagonal matrix."""

    def columns(self, x: Matrix) -> Columns:
        """Evaluate the basis at `x`, which has one column per covariate."""

    @classmethod
    def train(cls, x: Matrix, spec: "BasisSpec") -> Self:
        """Learn knots and constants from the training rows."""


@dataclass(frozen=True)
class BasisSpec:
    """What a term asks of one basis.

    Attributes
    ----------
    label
        The term, for messages.
    covariates, levels, knots
        Per covariate: its name, its levels (None for a number), and the user's knots or None.
    counts
        How many rows of the data each training row stands for.
    k, m, xt
        The options as given: None, an empty tuple and None where they were left out.
    may_depend
        Whether the basis may have a dependence. It may not where the term needs a dense penalty.
    second_k
        The second of two values of `k`, for a basis that takes one for each covariate.
    has_id, is_multiplied
        Whether the term has an `id`, and a `by` that is a varying number.
    """

    label: str
    covariates: tuple[str, ...]
    levels: tuple[tuple[str, ...] | None, ...]
    knots: tuple[Vector | None, ...]
    counts: Vector
    k: int | None = None
    m: tuple[float | None, ...] = ()
    xt: Any = None
    may_depend: bool = False
    has_id: bool = False
    second_k: int | None = None
    is_multiplied: bool = False

    def mean(self, rows: Matrix) -> Vector:
        """Average over the training rows."""
        return np.asarray(self.counts @ rows / self.counts.sum())

    def orders(self, most: int = 10) -> tuple[int | None, ...]:
        """Give `m`, once it is known to hold whole numbers that are not negative."""
        return tuple(
            None if m is None else whole_number(self.label, "m", m, 0, most) for m in self.m
        )

    def require_numbers(self, single: bool = False) -> None:
        """Refuse factors, and several covariates if the basis takes a single one."""
        for name, levels in zip(self.covariates, self.levels, strict=True):
            if levels is not None:
                raise DataError(
                    f"{self.label} needs numbers, but '{name}' is a factor. Use it as a plain "
                    f"term, as by={name}, or as a random effect, s({name}, bs='re')."
                )
        if single and len(self.covariates) > 1:
            raise FormulaError(
                f"{self.label} has {len(self.covariates)} covariates, but its basis takes one. "
                f"Use te({', '.join(self.covariates)}), or bs='tp'."
            )

    def size(self, default: int, least: int, distinct: int | None) -> int:
        """Give `k`, once it is known to suit the basis and the number of distinct values."""
        k = max(default, least) if self.k is None else self.k
        if k < least:
            raise FormulaError(
                f"{self.label} asks for k={k}, but its basis needs at least k={least}. Raise k."
            )
        if distinct is None or k <= distinct:
            return k
        names = ", ".join(self.covariates)
        fix = f"Use k={distinct}, the largest valid k, or a factor."
        if distinct < least:
            other = "Drop the term" if distinct == 1 else "Use a linear term or a factor"
            fix = f"No k is valid, as this basis needs at least {least}. {other}."
        raise DataError(
            f"{self.label} asks for k={k}, but '{names}' has {distinct} distinct "
            f"value{'s' * (distinct != 1)}. {fix}"
        )

    def refuse(self, *options: str) -> None:
        """Refuse options, among k, m, xt and knots, that the basis has no use for."""
        given = {
            "k": self.k is not None,
            "m": any(order is not None for order in self.m),
            "xt": self.xt is not None,
            "knots": any(knots is not None for knots in self.knots),
        }
        for name in options:
            if given[name]:
                raise FormulaError(
                    f"{self.label} has {name}={getattr(self, name)!r}, but its basis takes no "
                    f"{name}. Remove it, or choose another bs."
                )

    def require_dependence(self, what: str, fix: str) -> None:
        """Refuse the uses that a basis with a dependence cannot have."""
        if not self.may_depend:
            raise UnsupportedError(
                f"{self.label} has {what}, which cannot be a margin of te() or ti(), or go "
                f"unpenalised by fx or sp=0. {fix}"
            )

    def extras(self, *valid: str) -> dict[str, Any]:
        """Give the entries of `xt`, which must be among the valid names."""
        if self.xt is None:
            return {}
        if not isinstance(self.xt, dict):
            raise FormulaError(
                f"{self.label} has xt={self.xt!r}. Write it as xt=list({valid[0]}=...)."
            )
        for name in self.xt:
            if name not in valid:
                raise FormulaError(
                    f"{self.label} has the unknown entry '{name}' in xt. {suggestion(name, valid)}"
                )
        return self.xt


@saved_as("traits")
@dataclass(frozen=True)
class Traits:
    """The ways in which a basis may differ from an ordinary spline.

    Attributes
    ----------
    centred
        The basis spans the constant, so that it needs a sum-to-zero constraint.
    extrapolates
        Leaving the training range deserves a warning.
    random
        It is a random effect: fully penalised, with unseen levels allowed.
    interpolates
        Its coefficients need no conversion to function values in a tensor product.
    null_dimension
        The dimension of a single penalty's null space, where it is known exactly.
    eigenvectors
        An orthogonal matrix that diagonalises all the penalties, with the `eigenvalues`.
    groups
        The number and width of the blocks of columns, if each row touches one block.
    names
        A name for each column.
    dependence
        How the coefficients are correlated. Penalties are then vectors, and columns sparse.
    areas, outlines
        The levels of its map or its known matrix, the data's first; and any polygons.
    positive
        How many of the last coefficients are exponentials, which constrains the curve's shape. The
        penalties then act on their logs alone, unscaled, and the first function is the constant.
    contrasts
        Combinations of the coefficients, a row each. Each penalty is then a vector of weights on
        their squares, and the penalties act together, each on a part of the smooth.
    scales
        What each penalty is divided by, if that is not to be measured from the columns.
    nests
        It takes part in the side constraints between smooths that share a covariate.
    constant
        The column that is constant, if centring is to take that alone from the penalised ones.
    on_sphere
        Its covariates are latitude and longitude.
    """

    centred: bool = True
    extrapolates: bool = True
    random: bool = False
    interpolates: bool = False
    null_dimension: int | None = None
    eigenvectors: Matrix | None = None
    eigenvalues: Matrix | None = None
    groups: tuple[int, int] | None = None
    names: tuple[str, ...] | None = None
    dependence: Dependence | None = None
    areas: tuple[str, ...] | None = None
    outlines: Outlines | None = None
    positive: int = 0
    contrasts: csr_array | None = None
    scales: Vector | None = None
    nests: bool = True
    constant: int | None = None
    on_sphere: bool = False


@saved_as("penalised functions")
@dataclass(frozen=True)
class Penalised:
    """Functions with their penalties: the form that all the built-in bases take."""

    functions: Evaluator
    penalties: tuple[Matrix, ...]
    traits: Traits

    def columns(self, x: Matrix) -> Columns:
        return self.functions.columns(x)


@saved_as("combined functions")
@dataclass(frozen=True)
class Combined:
    """Linear combinations of other functions."""

    functions: Evaluator
    weights: Matrix

    def columns(self, x: Matrix) -> Matrix:
        return np.asarray(self.functions.columns(x) @ self.weights)

    def combine(self, weights: Matrix) -> "Combined":
        """Take combinations of these combinations."""
        return Combined(self.functions, self.weights @ weights)


def unpack(basis: Basis) -> Penalised:
    """Put any basis in the built-in form, with defaults for what it leaves out."""
    return Penalised(
        basis.functions if isinstance(basis, Penalised) else basis,
        tuple(np.asarray(penalty, dtype=float) for penalty in basis.penalties),
        getattr(basis, "traits", Traits()),
    )


def combine(functions: Evaluator, weights: Matrix) -> Evaluator:
    """Take linear combinations, inside the functions' own tables if they offer that."""
    own = getattr(functions, "combine", None)
    return own(weights) if own else Combined(functions, weights)


def column_sums(functions: Evaluator, x: Matrix) -> Vector:
    """Sum the columns over rows, without forming them if the functions offer that."""
    own = getattr(functions, "sums", None)
    return np.asarray(own(x) if own else functions.columns(x).sum(axis=0))


def square(penalty: Matrix) -> Matrix:
    """Give a penalty as a matrix."""
    return np.diag(penalty) if penalty.ndim == 1 else penalty
