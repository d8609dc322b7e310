"""Effective degrees of freedom, from F = (H + S)^-1 H."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design import Arrow, Design, Inverse, Precision, serial_blas
from bayes_nbgam.laplace.problem import State

_STEP = 1e-4


@dataclass(frozen=True)
class Shrinkage:
    """`covariance` inverts the `free` part of `information` + `penalty` + diag(`ridge`).

    Each constraint takes its degree of freedom from its pin.
    """

    design: Design
    information: Arrow
    penalty: Precision
    ridge: Vector
    covariance: Inverse
    free: Vector
    pins: Vector

    @cached_property
    def _lost(self) -> Vector:
        return self.free * (self.pins + self.penalty.along(self.covariance.selected))

    @property
    def edf(self) -> Vector:
        """The diagonal of F."""
        return self.free - self._lost

    def inverse_under(self, penalty: Precision) -> Inverse:
        """Give the covariance under another penalty."""
        zeros = np.zeros(len(self.free))
        with serial_blas(self.design.dense_width):
            state = State(zeros, 0.0, 0.0, zeros, self.information, penalty + self.ridge)
            return state.inverse(self.free)

    def _squares(self, own: Vector) -> Vector:
        """Give the diagonal of V P V S, for the part P of S. V P V is minus a derivative of V."""
        part, hard = self.penalty.part(own & self.free), self.design.structured.copy()
        for at, _ in self.penalty.blocks:
            hard[at] = True
        if not (own & hard).any():
            return (
                self.penalty.diagonal * self.covariance.squares_times(part.diagonal[:, None])[:, 0]
            )
        # Differences of V S vanish where the penalty is heavy, as those of V alone do not.
        both = (self.penalty + part * h for h in (-_STEP, _STEP))
        less, more = (moved.along(self.inverse_under(moved).selected) for moved in both)
        return part.along(self.covariance.selected) + (less - more) / (2 * _STEP)

    @cached_property
    def reference_df(self) -> Vector:
        """The diagonal of 2F - FF."""
        return self.free * (1.0 - self.pins - self._squares(self.free))

    def traces(self, own: Vector) -> tuple[float, float]:
        """Give tr(F) and tr(FF) for the block of F that some coefficients have."""
        own = own & self.free
        first, rank = float(self.edf @ own), (own & ~self.pins).sum()
        return first, float(2 * first - rank + self._squares(own) @ own)
