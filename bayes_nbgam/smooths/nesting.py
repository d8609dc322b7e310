"""Side constraints, which keep a smooth from repeating the smooths nested in it.

The method is that of Wood (2017), section 5.6.3.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import orth, qr

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.smooths.basis import dense
from bayes_nbgam.smooths.spec import Source
from bayes_nbgam.smooths.training import Trained

_TOLERANCE = np.finfo(float).eps ** 0.5


def nested_terms(terms: Sequence[Trained], index: int) -> list[int]:
    """List the terms that share a covariate and `by` with this one, and take precedence."""
    this = terms[index].spec
    if terms[index].basis.traits.random:
        return []
    return [
        i
        for i, other in enumerate(terms)
        if (len(other.spec.covariates), i) < (len(this.covariates), index)
        and other.spec.by == this.by
        and set(other.spec.covariates) & set(this.covariates)
        and not other.basis.traits.random
    ]


def side_constraints(
    this: Trained,
    coordinates: Matrix,
    unpenalised: Matrix,
    others: Sequence[tuple[Trained, Matrix]],
    source: Source,
) -> Matrix:
    """Set to zero one coefficient for each unpenalised function that other terms also have.

    `coordinates` is an orthonormal basis of the term's centred coefficients. `unpenalised`, and
    the matrix with each other term, span the functions that no penalty identifies.
    """
    terms = [this, *(other for other, _ in others)]
    names = list(dict.fromkeys(name for term in terms for name in term.spec.covariates))
    x, _ = source.sample(names)

    def columns(term: Trained) -> Matrix:
        own = np.asarray(x, dtype=float)[:, [names.index(name) for name in term.spec.covariates]]
        return dense(term.basis.columns(own))

    lower = np.hstack([np.ones((len(x), 1)), *(columns(t) @ flat for t, flat in others)])
    lower = orth(lower / _lengths(lower))
    own = columns(this)
    flat = own @ unpenalised
    _, sizes, _ = np.linalg.svd((flat - lower @ (lower.T @ flat)) / _lengths(flat), False)
    count = int(np.sum(sizes < _TOLERANCE))
    if not count:
        return np.empty((0, len(coordinates)))
    whole = np.hstack([np.ones((len(x), 1)), *(columns(t) for t, _ in others)])
    whole = orth(whole / _lengths(whole))
    own = own @ coordinates
    pivots = qr(own - whole @ (whole.T @ own), mode="r", pivoting=True)[1]
    return np.asarray(coordinates[:, pivots[-count:]].T)


def _lengths(columns: Matrix) -> Vector:
    return np.asarray(np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny))
