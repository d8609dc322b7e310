"""When REML can integrate over the zero part of a mixture.

As the share of structural zeros goes to nought, so does the information on its coefficients. REML
rewards that without limit, and has a cliff at the theta where the share meets nought. Maximising
over those coefficients, as over theta, leaves a regular criterion.
"""

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design.conditioning import linear_gram
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.laplace.outer import Point
from bayes_nbgam.laplace.problem import Problem

# For a small share, REML has no minimum short of the cliff once the variance that its logit owes
# to theta passes 1/4. This weight leaves a margin.
_THETA_WEIGHT = 10.0
# The looseness up to which REML is tried, and beyond which it has gone over the cliff.
FIRM, LOST = 1.0, 25.0


def unpenalised_zeros(problem: Problem) -> Vector:
    """Mark the coefficients of the zero part that no penalty holds."""
    own = problem.design.mask(lambda block: block.parameter == "zero")
    return own & problem.free & ~problem.penalties.penalised


def looseness(problem: Problem, point: Point) -> float:
    """Give the logit's mean variance from those coefficients, with theta's part weighted up."""
    squares = problem.passes.constant(linear_gram).diagonal() / problem.n_rows
    variances = point.mode.inverse.diagonal()
    if problem.design.shares_dispersion and not problem.design.family.theta_choices:
        curvature = max(point.hessian[DISPERSION, DISPERSION], 1.0)
        variances = variances + _THETA_WEIGHT * point.slopes[:, DISPERSION] ** 2 / curvature
    return float((squares * variances)[unpenalised_zeros(problem)].sum())
