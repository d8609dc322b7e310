"""The marginal likelihood as a function of the unpenalised coefficients too: method="Laplace".

At the joint mode, which ML takes, those coefficients ignore what they do to the determinant. Here
they join the hyperparameters in the outer search, whose vector is [rho, z, t]. Under any method,
the family's estimated shapes are the last of z.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.families.base import Shape
from bayes_nbgam.laplace.marginal import Marginal
from bayes_nbgam.laplace.outer import Bounds, Point
from bayes_nbgam.laplace.problem import UNBOUNDED_SHARE, Problem

# Each has a column as long as all the coefficients, and costs an evaluation for its standard error.
_MOST_FIXED = 1000
# A shape is this times its z, which is then like a log scale. A power of two does not round.
_SHAPE_UNIT = 0.125


def fixed_effects(problem: Problem) -> Vector:
    """Mark the free coefficients that no penalty holds."""
    return problem.free & ~problem.penalties.penalised


def _within_prior(problem: Problem, position: int, shape: Shape) -> Shape:
    """Narrow a shape's limits to just inside the support of its prior."""
    prior = problem.coef_prior
    if prior is None or position not in prior.positions:
        return shape
    low, high = prior.bounds[:, prior.positions == position][:, 0]
    margin = 1e-6 * (high - low)
    low, high = max(shape.lower, low + margin), min(shape.upper, high - margin)
    return shape._replace(lower=low, upper=high)


def held_shapes(problem: Problem) -> tuple[Shape, ...]:
    """Give the shapes that the outer search must move, as the search for a mode holds them."""
    is_held = (problem.design.shapes & ~problem.free).any()
    return (
        tuple(
            map(
                partial(_within_prior, problem),
                np.flatnonzero(problem.design.shapes),
                problem.design.family.estimated_shapes,
            )
        )
        if is_held
        else ()
    )


def obstacle_to_laplace(problem: Problem) -> str:
    """Name anything that keeps the marginal likelihood from being maximised."""
    if not problem.design.family.has_likelihood:
        return "a quasi family, which has no likelihood"
    if problem.penalties.labels and (n := fixed_effects(problem).sum()) > _MOST_FIXED:
        return (
            f"more than {_MOST_FIXED:,} unpenalised coefficients beside penalised ones (there are "
            f"{n:,}, counting any of `eliminate`)"
        )
    return ""


def has_constant_weights(problem: Problem) -> bool:
    """Tell whether the determinant is free of the coefficients, so that the joint mode is best."""
    design, family = problem.design, problem.design.family
    is_normal = family.name == "gaussian" and family.link == "identity"
    is_linear = design.has_expected_information and design.is_linear
    return is_normal and is_linear and not problem.coef_prior


@dataclass(frozen=True)
class FullMarginal:
    """`inner`, with the fixed effects that it holds moved by `directions @ z`.

    Along each direction, a unit of z is `unit` standard errors. Those that are `lost` lead to an
    infinite estimate, and stay where they are.
    """

    inner: Marginal
    directions: Matrix
    lost: Vector
    unit: float

    @classmethod
    def around(cls, inner: Marginal, fixed: Vector, point: Point) -> Self:
        """Choose the directions of the `fixed` coefficients that whiten their Hessian here."""
        state, at = point.mode.state, np.flatnonzero(fixed)
        axes = np.zeros((len(fixed), len(at)))
        axes[at, np.arange(len(at))] = state.scaling[at] ** -0.5
        pull = state.hessian @ axes
        values, vectors = np.linalg.eigh(pull.T @ (axes - point.mode.inverse @ pull))
        axes = axes @ (vectors / np.sqrt(np.maximum(np.abs(values), 1e-15)))
        shares, vectors = np.linalg.eigh((axes.T * inner.problem.ridge_penalty) @ axes)
        # The search limits its steps as suits a log scale, where one is many standard errors.
        unit = max(1.0, inner.problem.n_rows**0.5 / 3)
        held = np.flatnonzero(inner.problem.design.shapes & ~inner.problem.free)
        shapes = _SHAPE_UNIT * (np.arange(len(fixed))[:, None] == held)
        lost = np.append(shares > UNBOUNDED_SHARE, np.zeros(len(held), dtype=bool))
        return cls(inner, np.hstack([axes @ vectors * unit, shapes]), lost, unit)

    @property
    def problem(self) -> Problem:
        """The problem of the penalised coefficients."""
        return self.inner.problem

    @property
    def z(self) -> slice:
        """The place of z in the outer vector."""
        return slice(self.problem.penalties.n_free, DISPERSION)

    @property
    def shapes(self) -> slice:
        """The place of the shapes in z."""
        return slice(len(self.lost) - len(held_shapes(self.problem)), None)

    def within(self, steps: int) -> Self:
        """Allow the search for each mode no more than this many steps."""
        return replace(self, inner=self.inner.within(steps))

    def joined(self, x: Vector, z: Vector | float) -> Vector:
        """Lay out the outer vector, or anything like it."""
        z = np.broadcast_to(z, self.lost.shape)
        return np.concatenate([x[:DISPERSION], z, x[DISPERSION:]])

    def hyperparameters(self, outer: Vector) -> Vector:
        """Take x from the outer vector."""
        return np.delete(outer, self.z)

    def limits(self, of_x: Bounds) -> Bounds:
        """Add bounds on z."""
        reach = np.where(self.lost, 0.0, np.inf)
        lower, shapes = -reach, held_shapes(self.problem)
        lower[self.shapes] = [shape.lower / _SHAPE_UNIT for shape in shapes]
        reach[self.shapes] = [shape.upper / _SHAPE_UNIT for shape in shapes]
        return Bounds(self.joined(of_x.lower, lower), self.joined(of_x.upper, reach))

    def extended(self, point: Point, z: Vector | None = None) -> Point:
        """Add the derivatives in z to a point of `inner`. The penalised coefficients follow z."""
        assert point.mixed is not None
        mode, k, gamma = point.mode, len(point.x), self.inner.gamma
        if z is None:
            z = np.zeros(len(self.lost))
            z[self.shapes] = mode.beta @ self.directions[:, self.shapes] / _SHAPE_UNIT**2
        pull = mode.state.hessian @ self.directions
        tangents = self.directions - mode.inverse @ pull
        crossed = tangents.T @ point.mixed / gamma
        hessian = np.block([[point.hessian, crossed.T], [crossed, pull.T @ tangents / gamma]])
        order = self.joined(np.arange(k), k + np.arange(len(self.lost)))
        gradient = (mode.state.gradient / gamma + point.weight_gradient) @ tangents
        return point._replace(
            x=self.joined(point.x, z),
            gradient=self.joined(point.gradient, gradient),
            hessian=hessian[np.ix_(order, order)],
            slopes=np.hstack([point.slopes, tangents])[:, order],
            is_rough=True,
        )

    def reduced(self, point: Point) -> Point:
        """Undo `extended`."""
        at = self.hyperparameters(np.arange(len(point.x)))
        return point._replace(
            x=point.x[at],
            gradient=point.gradient[at],
            hessian=point.hessian[np.ix_(at, at)],
            slopes=point.slopes[:, at],
        )

    def __call__(self, x: Vector, near: Point, tolerance: float) -> Point | None:
        state = near.mode.state
        beta = state.beta + near.slopes[:, self.z] @ (x - near.x)[self.z]
        mode = near.mode._replace(state=state._replace(beta=beta))
        start = self.reduced(near._replace(mode=mode))
        point = self.inner(self.hyperparameters(x), start, tolerance)
        return point and self.extended(point, x[self.z])
