"""Newton's steps for correlated effects, taken in the Cholesky root of their covariance.

In log variances and logits, a singular covariance lies at the end of a long curved valley. In the
root it is an ordinary minimum, and a step can pass through a zero variance to the other sign of a
correlation (Bates et al. 2015).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import Penalties
from bayes_nbgam.smooths.dependence import Unstructured

# The change in an entry that counts as much as one in a logarithm, for the limit on a step.
_UNIT = 0.2
# A step that lands on zero would leave no slope to come back by.
_FURTHEST = 6.0
_STEP, _IMAGINARY_STEP = 1e-4, 1e-30


@dataclass(frozen=True)
class Root:
    """One term's root. `at` has the places in x of its q log precisions, and then of its psi.

    Each row is in units of the standard deviation at the log precision `origin`.
    """

    dependence: Unstructured
    at: Vector
    origin: Vector

    @property
    def q(self) -> int:
        """The number of effects."""
        return len(self.dependence.effects)

    def entries(self, own: Matrix) -> Matrix:
        """Give the lower triangle, along the last axis."""
        root = (
            self.dependence.root(own[..., self.q :])
            * np.exp((self.origin - own[..., : self.q]) / 2)[..., None]
        )
        return root[(..., *np.tril_indices(self.q))]

    def slopes(self, own: Matrix) -> Matrix:
        """Differentiate `entries`: a row for each parameter."""
        moved = own[..., None, :] + 1j * _IMAGINARY_STEP * np.eye(len(self.at))
        return self.entries(moved).imag / _IMAGINARY_STEP

    def bend(self, own: Vector, gradient: Vector) -> Matrix:
        """Give the part of a Hessian in x that comes from the curving of x against the root."""
        steps = _STEP * np.eye(len(own))
        second = (self.slopes(own + steps) - self.slopes(own - steps)) / (2 * _STEP)
        return second @ np.linalg.solve(self.slopes(own), gradient)

    def parameters(self, entries: Vector) -> Vector:
        """Undo `entries`, for a root with any signs."""
        root = np.zeros((self.q, self.q))
        root[np.tril_indices(self.q)] = entries
        lengths, psi = vine(root)
        return np.append(self.origin - 2 * np.log(lengths), psi)


def vine(root: Matrix) -> tuple[Vector, Vector]:
    """Give the standard deviations and psi, from a lower root."""
    root = root * np.where(root.diagonal() < 0, -1, 1)
    earlier, later = np.triu_indices(len(root), 1)
    beyond = np.sqrt(np.cumsum(root[:, ::-1] ** 2, axis=1) + 1e-200)[:, ::-1]
    return beyond[:, 0], 2 * np.arcsinh(root[later, earlier] / beyond[later, earlier + 1])


def roots_of(penalties: Penalties, origin: Vector) -> Iterator[Root]:
    """Go through the correlated terms whose variances are free, and theirs alone."""
    for term in penalties.dependent:
        if isinstance(term.dependence, Unstructured):
            own = np.array(penalties.smooths) == term.label
            rho = np.nonzero(penalties.links[own])[1]
            if len(rho) == len(term.dependence.effects) and not penalties.links[~own][:, rho].any():
                psi = np.arange(term.parameters.start, term.parameters.stop)
                yield Root(term.dependence, np.append(rho, psi), origin[rho])


def path_in_roots(
    roots: tuple[Root, ...],
    x: Vector,
    gradient: Vector,
    hessian: Matrix,
    active: Vector,
    newton: Callable[[Vector, Matrix], Vector],
) -> Callable[[float], Vector]:
    """Give the point at each share of a Newton step that is straight in the roots."""
    hessian, metric = hessian.copy(), np.eye(len(x))
    roots = tuple(replace(r, origin=np.minimum(r.origin, x[r.at[: r.q]])) for r in roots)
    for root in roots:
        own, block = x[root.at], np.ix_(root.at, root.at)
        hessian[block] -= root.bend(own, (gradient * active)[root.at])
        metric[block] = root.slopes(own).T / _UNIT
    back = np.linalg.inv(np.linalg.qr(metric[:, active], "r"))
    step = np.zeros(len(x))
    step[active] = back @ newton(
        gradient[active] @ back, back.T @ hessian[np.ix_(active, active)] @ back
    )

    def point(length: float) -> Vector:
        moved = x + length * step
        for root in roots:
            own = x[root.at]
            entries = root.entries(own) + length * step[root.at] @ root.slopes(own)
            moved[root.at] = root.parameters(entries)
        return np.where(active, np.clip(moved, x - _FURTHEST, x + _FURTHEST), x)

    return point
