"""The penalised likelihood at its mode, differentiated in x. Arrays may have leading axes."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from bayes_nbgam.arrays import Broadcast, Matrix, times
from bayes_nbgam.design.hyperparameters import DISPERSION


class ByDispersion(Protocol):
    """The rows' sums that are derivatives in the shared log dispersion t."""

    @property
    def score_t(self) -> Broadcast: ...

    @property
    def information_tt(self) -> Broadcast: ...

    @property
    def information_t(self) -> Matrix: ...


class Profiled(NamedTuple):
    """Two derivatives of -loglik + b'Sb/2, with the `slopes` and `mixed` of a `Point`."""

    gradient: Matrix
    hessian: Matrix
    slopes: Matrix
    mixed: Matrix


def profiled(
    beta: Matrix,
    pulls: Matrix,
    chain: Matrix,
    rows: ByDispersion,
    solve: Callable[[Matrix], Matrix],
    others: Matrix | float = 0.0,
) -> Profiled:
    """Differentiate through the mode: d beta / dx = -(H + S)^-1 times the mixed derivative.

    `pulls` has each penalty times beta, and `chain` the slopes in x of their log multipliers.
    `others` is dS / dx times beta for any other terms, whose curvature the caller adds.
    """
    sizes, mixed = times(pulls, beta) / 2, pulls.mT @ chain + others
    gradient = (beta[..., None, :] @ mixed)[..., 0, :] / 2
    gradient[..., DISPERSION] -= rows.score_t
    mixed[..., DISPERSION] += rows.information_t
    slopes = -solve(mixed)
    hessian = (chain.T * sizes[..., None, :]) @ chain + mixed.mT @ slopes
    hessian[..., DISPERSION, DISPERSION] += rows.information_tt
    return Profiled(gradient, hessian, slopes, mixed)
