"""Correlated effects in another order, so that any correlation can be a parameter to profile."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design import Penalties
from bayes_nbgam.laplace.roots import vine
from bayes_nbgam.smooths.dependence import NUMPY, Algebra, Unstructured


@dataclass(frozen=True, eq=False)
class _Reordered(Unstructured):
    """The vine takes the effects in `order`, and psi has the vine's parameters at `places`."""

    order: Vector
    places: Vector

    def weights(self, psi: Any, algebra: Algebra = NUMPY) -> Any:
        back, q = np.argsort(self.order), len(self.order)
        return super().weights(psi[self.places], algebra).reshape(q, q)[np.ix_(back, back)].ravel()


def with_plain_correlation(penalties: Penalties, x: Vector, j: int) -> tuple[Penalties, Vector]:
    """Give the same precision, in parameters of which x[j] is its pair's plain correlation."""
    term = next(term for term in penalties.dependent if j < term.parameters.stop)
    old, k = term.dependence, j - term.parameters.start
    assert isinstance(old, Unstructured)
    earlier, later = np.triu_indices(q := len(old.effects), 1)
    pair = [earlier[k], later[k]]
    order, places = np.append(pair, np.delete(np.arange(q), pair)), np.arange(len(earlier))
    places[[0, k]] = k, 0
    # A QR factor keeps the digits that a Cholesky factor of the singular product would lose.
    root = np.linalg.qr(old.root(x[term.parameters])[order].T, "r").T
    psi = vine(root)[1]
    x = x.copy()
    x[term.parameters.start + places] = np.clip(psi, *old.limits)
    new = term._replace(dependence=_Reordered(old.n_groups, old.effects, order, places))
    terms = tuple(new if other is term else other for other in penalties.dependent)
    return replace(penalties, dependent=terms), x
