"""Orthogonal polynomials: of a covariate, and of the ranks of an ordered factor."""

from collections.abc import Sequence

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector


def orthonormal(x: Vector, centres: Sequence[float], norms: Sequence[float]) -> Matrix:
    """Give the polynomials of degree 0 to `len(centres)` by their three-term recurrence.

    With `a = centres` and `b = norms`: `p[0] = 1 / b[0]`, and
    `b[k+1] p[k+1] = (x - a[k]) p[k] - b[k] p[k-1]`.
    """
    p = np.empty((len(x), len(centres) + 1), order="F")
    p[:, 0] = 1 / norms[0]
    for k, centre in enumerate(centres):
        below = norms[k] * p[:, k - 1] if k else 0.0
        p[:, k + 1] = ((x - centre) * p[:, k] - below) / norms[k + 1]
    return p


def degrees_up_to(total: int, n_variables: int) -> list[tuple[int, ...]]:
    """List the degrees that sum to `total` at most, the first variable's varying fastest.

    >>> degrees_up_to(2, 2)
    [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (0, 2)]
    """
    found: list[tuple[int, ...]] = [()]
    for _ in range(n_variables):
        found = [(*x, last) for last in range(total + 1) for x in found if sum(x) + last <= total]
    return found


def polynomial_contrasts(n_levels: int) -> Matrix:
    """Give orthonormal polynomials of degree 1 and up on equally spaced levels."""
    x = np.arange(n_levels) - (n_levels - 1) / 2
    p = np.full((n_levels, n_levels), n_levels**-0.5)
    for k in range(1, n_levels):
        # The recurrence alone loses orthogonality as the degree nears the number of points.
        column = x * p[:, k - 1]
        for _ in range(2):
            column -= p[:, :k] @ (p[:, :k].T @ column)
        p[:, k] = column / np.linalg.norm(column)
    return p[:, 1:]


def contrast_names(n_levels: int) -> list[str]:
    """Name the polynomial contrasts as R does."""
    return [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, n_levels))][: n_levels - 1]
