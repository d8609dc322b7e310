"""The smoothing penalties as a Gaussian precision, and the parameters that set it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design.overlaps import Overlapping
from bayes_nbgam.design.precision import Coupling, Dependent, Precision
from bayes_nbgam.design.structure import Design
from bayes_nbgam.errors import UnsupportedError


@dataclass(frozen=True)
class Penalties:
    """Penalty j adds exp(log_sp[j]) * diagonals[j] / scale to the coefficients' precision.

    `log_sp = links @ rho + fixed` for the free parameters rho. The standard deviation that users
    see is sqrt(spread * scale / sp): that of the effects for a random effect, and otherwise the
    prior's root mean square of the curve over the rows, which has no unit of the covariate in it.
    `reach` turns that standard deviation into one of the predictor.

    In `dependent` terms, that sum is the D of a precision D^1/2 R(psi) D^1/2. Their parameters psi
    follow the others in rho, with columns of zeros in `links`. In `overlapping` terms, the
    penalties have entries off their diagonals too.
    """

    labels: tuple[str, ...]
    smooths: tuple[str, ...]
    diagonals: Matrix
    links: Matrix
    fixed: Vector
    spread: Vector
    reach: Vector
    dependent: tuple[Dependent, ...] = ()
    coupling: Coupling | None = None
    overlapping: tuple[Overlapping, ...] = ()

    @property
    def n_free(self) -> int:
        """The number of free smoothing parameters, with those of dependence."""
        return int(self.links.shape[1])

    @property
    def n_variances(self) -> int:
        """The number of free smoothing parameters alone."""
        return self.dependent[0].parameters.start if self.dependent else self.n_free

    @property
    def psi(self) -> slice:
        """The place of the parameters of dependence in x."""
        return slice(self.n_variances, self.n_free)

    @property
    def dependence_labels(self) -> list[str]:
        """The labels of those parameters."""
        return [f"{x.label}: {name}" for x in self.dependent for name in x.dependence.labels]

    @property
    def is_signed(self) -> Vector:
        """The mask of those that stand for a correlation that may be negative."""
        terms = [term.dependence for term in self.dependent]
        return np.array([x.is_signed for x in terms for _ in x.labels], dtype=bool)

    def of_dependence(self, name: str, *shape: int) -> Matrix:
        """Join one of the attributes that the terms have for each of their parameters."""
        parts = [getattr(term.dependence, name) for term in self.dependent]
        return np.concatenate([np.zeros((*shape, 0)), *parts], axis=-1)

    @property
    def leaders(self) -> Vector:
        """The first penalty that each free smoothing parameter scales."""
        if not len(self.links):
            return np.zeros(0, dtype=int)
        return self.links.argmax(axis=0)[: self.n_variances]

    @property
    def penalised(self) -> Vector:
        """The coefficients that some penalty acts on."""
        return self.diagonals.any(axis=0)

    @cached_property
    def pins(self) -> Vector:
        """The mask of the coefficients that stand for the dimensions lost to constraints."""
        pins = np.zeros(self.diagonals.shape[1], dtype=bool)
        for term in self.dependent:
            if held := term.dependence.constraints:
                pins[term.positions[held[1]]] = True
        return pins

    @cached_property
    def overlapped(self) -> Vector:
        """The mask of the coefficients on which penalties overlap."""
        mask = np.zeros(self.diagonals.shape[1], dtype=bool)
        for term in self.overlapping:
            mask[term.at] = True
        return mask

    def blocks(self, multipliers: Vector, free: Vector) -> tuple[tuple[Vector, Matrix], ...]:
        """Give the `blocks` of a `Precision`."""
        acting = (term for term in self.overlapping if multipliers[term.numbers].any())
        return tuple((term.at, term.off_diagonal(multipliers, free)) for term in acting)

    def precision(self, multipliers: Vector, free: Vector, x: Vector) -> Precision:
        """Give S on the free coefficients, from each penalty's multiplier and the psi in x."""
        scales, blocks = multipliers @ self.diagonals * free, self.blocks(multipliers, free)
        if not self.coupling:
            return Precision(scales, blocks=blocks)
        weights = [term.dependence.weights(x[term.parameters]) for term in self.dependent]
        return replace(self.coupling.precision(scales, np.concatenate(weights)), blocks=blocks)

    def log_determinant(self, multipliers: Vector, free: Vector, x: Vector) -> float:
        """Give log|S|+."""
        scales = multipliers @ self.diagonals * (free & ~self.pins & ~self.overlapped)
        own = [term.dependence.log_determinant(x[term.parameters]) for term in self.dependent]
        own += [term.log_determinant(multipliers, free) for term in self.overlapping]
        return float(np.log(scales[scales > 0]).sum() + sum(own))

    def log_sp(self, rho: Matrix) -> Matrix:
        """Give each penalty's log smoothing parameter."""
        return rho @ self.links.T + self.fixed


def _dependent(design: Design, first: int) -> Iterator[Dependent]:
    for block, smooth in design.smooths:
        if dependence := smooth.dependence:
            if 0 in smooth.sp or not len(smooth.sp):
                raise UnsupportedError(
                    f"{block.label} needs its penalty, which is what links its effects. Remove its "
                    "fx or sp=0."
                )
            first, at = first + len(dependence.labels), slice(first, first + len(dependence.labels))
            yield Dependent(block.label, dependence, block.positions, at)


def penalties_of(design: Design) -> Penalties:
    """Collect the penalties of a design's smooths."""
    labels: list[str] = []
    owners, diagonals, keys, fixed, spread, reach, overlapping = [], [], [], [], [], [], []
    for block, smooth in design.smooths:
        acting = [j for j, row in enumerate(smooth.penalties) if smooth.sp[j] != 0 and row.any()]
        if smooth.overlap and acting:
            overlapping.append(
                Overlapping.of(block.label, block.positions, smooth.overlap, acting, len(labels))
            )
        for j in acting:
            sp, diagonal = smooth.sp[j], smooth.penalties[j]
            labels.append(block.penalty_label(j))
            owners.append(block.label)
            diagonals.append(np.zeros(design.width))
            diagonals[-1][block.positions] = diagonal
            keys.append(block.penalty_link(j) if sp is None else None)
            fixed.append(0.0 if sp is None else np.log(sp))
            is_effect = smooth.random and (len(smooth.penalties) == 1 or smooth.dependence)
            spread.append(smooth.variance_scale[j] if is_effect else smooth.reach[j] ** 2)
            reach.append(smooth.reach[j] / np.sqrt(spread[-1]))
    free = list(dict.fromkeys(key for key in keys if key is not None))
    links = np.array([[key == name for name in free] for key in keys], dtype=float)
    dependent = tuple(_dependent(design, len(free)))
    n_psi = sum(len(term.dependence.labels) for term in dependent)
    return Penalties(
        tuple(labels),
        tuple(owners),
        np.reshape(diagonals, (len(labels), design.width)),
        np.hstack([links.reshape(len(labels), len(free)), np.zeros((len(labels), n_psi))]),
        np.array(fixed),
        np.array(spread),
        np.array(reach),
        dependent,
        Coupling.of(dependent, design.empty_arrow()) if dependent else None,
        tuple(overlapping),
    )
