"""How the coefficients of one term depend on each other: a sparse inverse correlation matrix.

A term's prior precision is D^1/2 R(psi) D^1/2. The diagonal D comes from its penalties, and so sets
its standard deviations. A `Dependence` is R. Each parameter psi is the logit of a share p. It
stands for p itself, or for the correlation 2p - 1, and its prior is a beta distribution on p.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse, special

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.saved import saved_as

# Nearer to the edge than this, R is too close to singular for a Cholesky factor to keep its digits.
FURTHEST = 16.0
DEFAULT_LKJ = 2.0


class Algebra(NamedTuple):
    """NumPy or PyTensor, and how to put fixed numbers into its expressions."""

    xp: Any
    fixed: Callable[[Any], Any]


NUMPY = Algebra(np, np.asarray)


class Entries(NamedTuple):
    """R[rows, columns] gains `values` times the weights at `owners`. Both triangles are listed."""

    rows: Vector
    columns: Vector
    owners: Vector
    values: Vector


class Dependence(ABC):
    """R as a sum of fixed sparse matrices, with weights that depend on psi.

    `weights` and `log_determinant` are written once for both engines. They must hold for complex
    psi, by which a fit differentiates them.
    """

    is_signed: ClassVar[bool] = True
    """Whether a parameter stands for 2p - 1."""

    @property
    def labels(self) -> tuple[str, ...]:
        """The names of its parameters."""
        return ()

    @property
    def penalty_labels(self) -> tuple[str, ...] | None:
        """The names of its term's penalties, if numbers would say too little."""
        return None

    @property
    def start(self) -> Vector:
        """The psi at which a search starts."""
        return np.zeros(len(self.labels))

    @property
    def limits(self) -> Matrix:
        """The least and the greatest psi."""
        return np.outer([-FURTHEST, FURTHEST], np.ones(len(self.labels)))

    @property
    def default_prior(self) -> Matrix:
        """The two shapes of each parameter's beta prior."""
        return np.ones((2, len(self.labels)))

    @property
    def constraints(self) -> tuple[Matrix, Vector] | None:
        """If the precision is singular: C in Cb = 0, and for each row of C a pin.

        A pin is a coefficient that would remove one null vector if it were held at zero.
        """
        return None

    @property
    def variances(self) -> Vector | float:
        """Each coefficient's prior variance, where D is the identity and psi is at its start."""
        return 1.0

    @property
    @abstractmethod
    def entries(self) -> Entries:
        """The fixed matrices."""

    @abstractmethod
    def weights(self, psi: Any, algebra: Algebra = NUMPY) -> Any:
        """Give the weight of each fixed matrix."""

    @abstractmethod
    def log_determinant(self, psi: Any, algebra: Algebra = NUMPY) -> Any:
        """Give log|R|. Under constraints, it normalises the density on delta(Cb) db."""

    def natural(self, psi: Matrix) -> Matrix:
        """Give what the parameters stand for."""
        return np.tanh(psi / 2) if self.is_signed else special.expit(psi)

    def unconstrained(self, values: Any, algebra: Algebra = NUMPY) -> Any:
        """Undo `natural`."""
        xp = algebra.xp
        shares = xp.clip((1 + values) / 2 if self.is_signed else values, 1e-300, 1 - 1e-15)
        return xp.log(shares) - xp.log1p(-shares)

    def reported(self, psi: Matrix) -> dict[str, tuple[Vector, int | None]]:
        """Give what tables show, along the last axis, and any one parameter that it rises with."""
        values = self.natural(psi)
        return {label: (values[..., j], j) for j, label in enumerate(self.labels)}

    def matrix(self, psi: Vector, size: int) -> sparse.csr_array:
        """Give R."""
        rows, columns, owners, values = self.entries
        return sparse.csr_array((values * self.weights(psi)[owners], (rows, columns)), (size, size))


@saved_as("unstructured")
@dataclass(frozen=True, eq=False)
class Unstructured(Dependence):
    """Independent groups, each with the same correlations between its `effects`.

    The parameters are the partial correlations of a C-vine, any values of which give a valid
    matrix. Under an LKJ prior they are independent (Lewandowski, Kurowicka and Joe 2009).
    """

    n_groups: int
    effects: tuple[str, ...]

    @cached_property
    def _pairs(self) -> tuple[Vector, Vector]:
        earlier, later = np.triu_indices(len(self.effects), 1)
        return earlier, later

    def _label(self, i: int, j: int, given: int = 0) -> str:
        others = f" | {', '.join(self.effects[:given])}" if given else ""
        return f"cor[{self.effects[i]}, {self.effects[j]}{others}]"

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(self._label(i, j, i) for i, j in zip(*self._pairs, strict=True))

    @property
    def penalty_labels(self) -> tuple[str, ...]:
        return self.effects

    def lkj(self, eta: float) -> Matrix:
        """Give the shapes of the beta priors that make an LKJ prior."""
        return np.tile(eta + (len(self.effects) - 2 - self._pairs[0]) / 2, (2, 1))

    @property
    def default_prior(self) -> Matrix:
        return self.lkj(DEFAULT_LKJ)

    @cached_property
    def entries(self) -> Entries:
        q = len(self.effects)
        group, i, j = np.indices((self.n_groups, q, q)).reshape(3, -1)
        return Entries(group * q + i, group * q + j, i * q + j, np.ones(len(i)))

    def root(self, psi: Any, algebra: Algebra = NUMPY) -> Any:
        """Give the lower Cholesky factor of the correlation matrix. NumPy's psi may be stacked."""
        (xp, fixed), q, (earlier, later) = algebra, len(self.effects), self._pairs
        places = np.eye(q * q)[later * q + earlier]
        half = (psi @ fixed(places / 2)).reshape((*(psi.shape[:-1] if xp is np else ()), q, q))
        left = -xp.log(xp.cosh(half)) @ fixed(np.triu(np.ones((q, q)), 1))
        return (xp.tanh(half) + fixed(np.eye(q))) * xp.exp(left)

    def weights(self, psi: Any, algebra: Algebra = NUMPY) -> Any:
        # The factor is diag(d) (I + N), and (I + N)^-1 = I - N + N^2 ... ends, as N is nilpotent.
        root, eye = self.root(psi, algebra), algebra.fixed(np.eye(len(self.effects)))
        scaled = eye / (root * eye).sum(axis=1)
        rest, inverse = eye - scaled @ root, scaled
        for _ in self.effects[1:]:
            inverse = scaled + rest @ inverse
        return (inverse.T @ inverse).ravel()

    def log_determinant(self, psi: Any, algebra: Algebra = NUMPY) -> Any:
        xp, fixed = algebra
        return fixed(2.0 * self.n_groups) * xp.log(xp.cosh(psi / 2)).sum()

    def reported(self, psi: Matrix) -> dict[str, tuple[Vector, int | None]]:
        root = self.root(psi)
        matrix = np.clip(root @ root.mT, -1, 1)
        return {
            self._label(i, j): (matrix[..., i, j], None if i else k)
            for k, (i, j) in enumerate(zip(*self._pairs, strict=True))
        }


@dataclass(frozen=True, eq=False)
class Serial(Dependence):
    """Stationary Markov series, end to end. `gaps` has the time since the coefficient before.

    A gap of zero starts a new series. Times that no row has are integrated out.
    """

    gaps: Vector

    @abstractmethod
    def correlation(self, psi: Any, gaps: Vector, algebra: Algebra = NUMPY) -> tuple[Any, Any]:
        """Give the correlation a over each gap, and 1 - a^2; for a column of psi, a row each."""

    def bridge(self, psi: Any, gaps: Matrix, algebra: Algebra = NUMPY) -> tuple[Any, Any, Any]:
        """Describe values between known ones, at the two rows of `gaps` from them.

        Give the weights of the known values before and after, and the share of the variance that
        they leave. An infinite gap stands for no value on that side.
        """
        sides = []
        for side in gaps:
            exists = algebra.fixed(1.0 * np.isfinite(side))
            a, rest = self.correlation(psi, np.where(np.isfinite(side), side, 1.0), algebra)
            sides.append((exists * a, exists * rest + (1 - exists)))
        (before, left), (after, right) = sides
        whole = left + right - left * right
        return before * right / whole, after * left / whole, left * right / whole

    @property
    def start(self) -> Vector:
        return np.ones(1)

    @cached_property
    def _distinct(self) -> tuple[Vector, Vector, Vector]:
        return np.unique(self.gaps[self.gaps > 0], return_inverse=True, return_counts=True)

    @cached_property
    def entries(self) -> Entries:
        (distinct, kind, _), every = self._distinct, np.arange(len(self.gaps))
        after, other = np.flatnonzero(self.gaps), 1 + len(distinct) + kind
        rows = np.concatenate([every, after, after - 1, after, after - 1])
        columns = np.concatenate([every, after, after - 1, after - 1, after])
        owners = np.concatenate([0 * every, 1 + kind, 1 + kind, other, other])
        return Entries(rows, columns, owners, np.ones(len(rows)))

    def weights(self, psi: Any, algebra: Algebra = NUMPY) -> Any:
        a, rest = self.correlation(psi.sum(), self._distinct[0], algebra)
        return algebra.xp.concatenate([algebra.fixed(np.ones(1)), a * a / rest, -a / rest])

    def log_determinant(self, psi: Any, algebra: Algebra = NUMPY) -> Any:
        (xp, fixed), (distinct, _, counts) = algebra, self._distinct
        return -(
            fixed(1.0 * counts) * xp.log(self.correlation(psi.sum(), distinct, algebra)[1])
        ).sum()


@saved_as("autoregressive")
@dataclass(frozen=True, eq=False)
class Autoregressive(Serial):
    """AR(1): gaps are whole steps, and the parameter is the correlation over one."""

    @property
    def labels(self) -> tuple[str, ...]:
        return ("cor",)

    def correlation(self, psi: Any, gaps: Vector, algebra: Algebra = NUMPY) -> tuple[Any, Any]:
        phi, (pairs, odd) = algebra.xp.tanh(psi / 2), map(algebra.fixed, np.divmod(1.0 * gaps, 2))
        # The base of the power is kept positive, so that its derivative is real.
        a = (phi * phi + 1e-100) ** pairs * (1 + odd * (phi - 1))
        return a, 1 - a * a


@saved_as("ornstein-uhlenbeck")
@dataclass(frozen=True, eq=False)
class OrnsteinUhlenbeck(Serial):
    """The correlation over a gap d is exp(-d / range). The parameter is that for `typical`."""

    typical: float

    is_signed = False

    @property
    def labels(self) -> tuple[str, ...]:
        return (f"cor[{self.typical:.3g}]",)

    @property
    def limits(self) -> Matrix:
        # Times in clusters can be correlated over gaps far shorter than the typical one.
        shortest = self._distinct[0].min(initial=self.typical)
        return np.array([[-min(FURTHEST * self.typical / shortest, 600.0)], [FURTHEST]])

    def correlation(self, psi: Any, gaps: Vector, algebra: Algebra = NUMPY) -> tuple[Any, Any]:
        xp, fixed = algebra
        decay = xp.log(1 + xp.exp(-psi)) * fixed(gaps / self.typical)
        return xp.exp(-decay), -xp.expm1(-2 * decay)

    def reported(self, psi: Matrix) -> dict[str, tuple[Vector, int | None]]:
        with np.errstate(divide="ignore"):
            length = self.typical / np.logaddexp(0, -psi[..., 0])
            return {"range": (length, 0), "cor": (np.exp(-1 / length), 0)}
