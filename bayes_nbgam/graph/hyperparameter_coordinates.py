"""The coordinates of the standard deviations, the parameters of dependence and the dispersion."""

from dataclasses import astuple, dataclass

import numpy as np
import pytensor.tensor as pt

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.graph.ops import matvec, opaque, unwarp, warp
from bayes_nbgam.graph.transforms import Coordinates, Mapped, Wrapping


@dataclass(frozen=True, eq=False)
class Warped(Coordinates):
    """Logs or logits of parameters: `warp(mixing @ u, table)`. A single number has no `mixing`.

    With `given`, the parent has earlier parameters. `given` has their tables, and the slopes of
    these parameters' normal scores on theirs.
    """

    table: Matrix
    mixing: Matrix | None = None
    given: tuple[Matrix, Matrix] | None = None
    is_single: bool = False

    @property
    def n_parents(self) -> int:
        return int(self.given is not None)

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.mixing is None or self.is_single else self.mixing.shape[:1]

    def _shift(self, *parents: Tensor) -> list[Tensor]:
        if self.given is None:
            return []
        return [matvec(opaque(self.given[1]), unwarp(parents[0], opaque(self.given[0])))]

    def map(self, u: Tensor, *parents: Tensor) -> Mapped:
        z, log_jacobian = u if self.shape else u * opaque(np.ones(1)), []
        if self.mixing is not None:
            z = matvec(opaque(self.mixing), z)
            log_jacobian = [opaque(np.log(self.mixing.diagonal()).sum())]
        value, h, _ = warp(sum(self._shift(*parents), z), opaque(self.table))
        return value if self.shape else value.sum(), sum(log_jacobian, -pt.log(h).sum())

    def invert(self, value: Tensor, *parents: Tensor) -> Tensor:
        z = unwarp(value.ravel(), opaque(self.table)) - sum(self._shift(*parents))
        u = z if self.mixing is None else matvec(opaque(np.linalg.inv(self.mixing)), z)
        return u if self.shape else u[0]


@dataclass(frozen=True, eq=False)
class Drift:
    """A sum of broken lines: each of `bends` times the excess of a log sd over a knot."""

    index: Vector
    knots: Vector
    bends: Vector
    level: float

    def of(self, logs: Matrix) -> Vector:
        """Give it for rows of log standard deviations."""
        return np.maximum(logs[..., self.index] - self.knots, 0) @ self.bends + self.level


@dataclass(frozen=True, eq=False)
class Drifting(Wrapping):
    """Other coordinates, plus a drift with the other hyperparameters, which are the last parent."""

    drift: Drift

    @property
    def n_parents(self) -> int:
        return self.inner.n_parents + 1

    def _shift(self, logs: Tensor) -> Tensor:
        index, knots, bends, level = map(opaque, astuple(self.drift))
        return (pt.maximum(logs[index] - knots, 0) * bends).sum() + level

    def map(self, u: Tensor, *parents: Tensor) -> Mapped:
        value, log_jacobian = self.inner.map(u, *parents[:-1])
        return value + self._shift(parents[-1]), log_jacobian

    def invert(self, value: Tensor, *parents: Tensor) -> Tensor:
        return self.inner.invert(value - self._shift(parents[-1]), *parents[:-1])


@dataclass(frozen=True, eq=False)
class Positive(Wrapping):
    """The exponential of other coordinates, with any values that are tied to them."""

    ties: "Ties | None"

    def map(self, u: Tensor, *parents: Tensor) -> Mapped:
        logs, log_jacobian = self.inner.map(u, *parents)
        value = self.ties.spread(pt.exp(logs)) if self.ties else pt.exp(logs)
        return value, log_jacobian + logs.sum()

    def invert(self, value: Tensor, *parents: Tensor) -> Tensor:
        return self.inner.invert(pt.log(self.ties.leading(value) if self.ties else value), *parents)


@dataclass(frozen=True, eq=False)
class Shares:
    """Parameters that stand for a share p: as p itself, or where `is_signed` as 2p - 1."""

    is_signed: Vector

    def share(self, value: Tensor) -> Tensor:
        """Give p."""
        return (value + opaque(1.0 * self.is_signed)) / opaque(1.0 + self.is_signed)

    def value(self, share: Tensor) -> Tensor:
        """Undo `share`."""
        return share * opaque(1.0 + self.is_signed) - opaque(1.0 * self.is_signed)

    def logit(self, value: Tensor) -> Tensor:
        """Give the logit of p."""
        return pt.log((value + opaque(1.0 * self.is_signed)) / (1 - value))

    @property
    def log_slope(self) -> Tensor:
        """The log Jacobian of the values in the shares."""
        return opaque(np.log(2) * self.is_signed.sum())


@dataclass(frozen=True, eq=False)
class Logistic(Wrapping):
    """Parameters of dependence, from other coordinates for their logits."""

    shares: Shares

    def map(self, u: Tensor, *parents: Tensor) -> Mapped:
        logits, log_jacobian = self.inner.map(u, *parents)
        slopes = (logits - 2 * pt.softplus(logits)).sum() + self.shares.log_slope
        return self.shares.value(pt.sigmoid(logits)), log_jacobian + slopes

    def invert(self, value: Tensor, *parents: Tensor) -> Tensor:
        return self.inner.invert(self.shares.logit(value), *parents)


@dataclass(frozen=True, eq=False)
class Ties:
    """Standard deviations that share smoothing parameters: each is a multiple of its leader's."""

    leaders: Vector
    follows: Vector
    ratios: Vector

    def leading(self, value: Tensor) -> Tensor:
        """Pick the values that vary freely."""
        return value[opaque(self.leaders)]

    def spread(self, leading: Tensor) -> Tensor:
        """Give all the values."""
        return leading[opaque(self.follows)] * opaque(self.ratios)
