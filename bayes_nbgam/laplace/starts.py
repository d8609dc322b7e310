"""Starting values from the linked response."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING
from bayes_nbgam.errors import ModelError
from bayes_nbgam.laplace import sums
from bayes_nbgam.laplace.mode import damped_inverse
from bayes_nbgam.laplace.problem import Objective, Problem, State


class Start(NamedTuple):
    """Valid coefficients and hyperparameters, and what the search for them found."""

    beta: Vector
    x: Vector
    pinned: Vector
    deviances: tuple[float, ...] = ()
    iterations: int = 0


def starting_rho(problem: Problem, information: Vector, t: float) -> Vector:
    """Make each penalty match the information on its median coefficient."""
    penalties, logs = problem.penalties, []
    for diagonal in penalties.diagonals:
        seen = (diagonal > 0) & (information > 0)
        logs.append(np.median(np.log(information[seen] / diagonal[seen])) if seen.any() else 0.0)
    return (np.array(logs) + problem.is_scaled * t) @ penalties.links / penalties.links.sum(axis=0)


def off_plateau(problem: Problem, state: State, x: Vector) -> Vector:
    """Lower any smoothing parameter that is so high that the criterion has no slope in it."""
    middle = starting_rho(problem, state.information.diagonal(), x[DISPERSION])
    return np.append(np.minimum(x[SMOOTHING], middle + 6), x[DISPERSION])


def working_objective(problem: Problem, penalty: Vector, t: float, flat: float | None) -> Objective:
    """Give least squares against the linked response, or against one `flat` mean."""

    def evaluate(beta: Vector) -> State:
        data = problem.passes.total(partial(sums.working_quadratic, t, flat, beta))
        with np.errstate(all="ignore"):
            return problem.state(beta, penalty, data, priors=False)

    return evaluate


def scale_near(problem: Problem, beta: Vector, t: float) -> float:
    """Estimate a scale from the deviance, keeping clear of zero for a perfect fit."""
    if not problem.is_scaled:
        return t
    sums_ = problem.goodness(beta, t)
    floor = 1e-14 * np.exp(t)
    return float(np.log(max(min(abs(sums_.deviance), 10 * sums_.pearson) / problem.n_rows, floor)))


def inside_priors(problem: Problem, beta: Vector, information: Vector) -> Vector:
    """Move coefficients into the support of bounded priors."""
    prior = problem.coef_prior
    if prior is None or not len(prior.bounded):
        return beta
    at = prior.positions[prior.bounded]
    margin = np.ones(len(prior.shift))
    margin[prior.bounded] = 0.1 / np.sqrt(np.maximum(np.abs(information[at]), 1e-300))
    change = np.zeros(len(beta))
    change[at] = prior.shortfall(beta, margin)[prior.bounded]
    return beta + problem.design.to_working(change)


def _first_dispersion(problem: Problem, moments: Vector) -> float:
    """Guess the log dispersion from the response alone."""
    family = problem.design.family
    if choices := family.theta_choices:
        return float(np.log(choices).mean())
    if not problem.is_scaled:
        return float(np.log(family.theta_start or 1.0))
    linked = family.link_function.apply(moments[1] / moments[0])
    density = problem.design.density
    spread = max(
        moments[3] / moments[0] - (moments[2] / moments[0]) ** 2, 1e-12 * linked**2, 1e-200
    )
    slope = density.inverse_link(((0,),), linked)[0,]
    return float(np.log(spread * slope**2 / density.variance.value(linked, 0.0)))


def with_given(problem: Problem, beta: Vector, given: Vector) -> Vector:
    """Put in the user's starting values, which are NaN where there are none."""
    user = problem.design.transform @ beta
    return problem.design.to_working(np.where(np.isnan(given), user, given))


def invalid_start(problem: Problem) -> ModelError:
    """Make the error for a model that cannot be started."""
    return ModelError(
        f"No starting values give valid means under the {problem.design.family.link} link. "
        "Check `start` and `constrain_to`, give a valid `start`, or use the log link."
    )


def linear_start(problem: Problem, beta: Vector, t: float, mean: float, given: Vector) -> Start:
    """Start a model with no nonlinear terms. `beta` holds the fixed coefficients."""
    zeros = np.zeros(len(beta))
    for flat in (None, mean):
        state = working_objective(problem, zeros, t, flat)(beta)
        if not np.isfinite(state.value):
            continue
        information = state.information.diagonal()
        rho = starting_rho(problem, information, t)
        penalty = problem.precisions(np.append(rho, t)).sum(axis=0)
        inverse, _ = damped_inverse(state._replace(precision=penalty), problem.free, 0.0)
        fitted = with_given(problem, beta - inverse @ (state.gradient + penalty * beta), given)
        fitted = inside_priors(problem, fitted, information)
        if np.isfinite(problem.passes.total(partial(sums.log_likelihood, fitted, t))):
            return Start(fitted, np.append(rho, scale_near(problem, fitted, t)), zeros > 0)
    raise invalid_start(problem)


def first_guess(problem: Problem) -> tuple[float, float]:
    """Guess the log dispersion and the mean from the response alone."""
    moments = problem.passes.total(sums.response_moments)
    return _first_dispersion(problem, moments), moments[1] / moments[0]
