"""Starting values from the linked response."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import SLOPE, VALUE
from bayes_nbgam.design import Chunk, Passes, Precision
from bayes_nbgam.design.conditioning import outer_products
from bayes_nbgam.design.hyperparameters import DISPERSION, SMOOTHING, hyperparameters
from bayes_nbgam.errors import ModelError
from bayes_nbgam.families import Family
from bayes_nbgam.laplace import sums
from bayes_nbgam.laplace.problem import Objective, Problem, State

START = "(start)"
"""The label of the user's starting predictor among the rows' values."""

# The predictors of the dispersion and zero start from constants, with this weight on each row.
_START_WEIGHT, _START_ZERO = 0.1, -1.0


class Moments(NamedTuple):
    """The total weight, the response's mean, and the mean and variance of link(y) - offset."""

    weight: float
    mean: float
    link_mean: float
    link_variance: float


class Start(NamedTuple):
    """Valid coefficients and hyperparameters, and what the search for them found."""

    beta: Vector
    x: Vector
    pinned: Vector
    deviances: tuple[float, ...] = ()
    iterations: int = 0


def starting_variances(problem: Problem, information: Matrix, t: float) -> Matrix:
    """Make each penalty match the information on its median coefficient, along the last axis."""
    penalties, shape = problem.penalties, information.shape[:-1]
    logs, is_informed = np.zeros((*shape, len(penalties.labels))), information > 0
    for j, diagonal in enumerate(penalties.diagonals):
        seen = (diagonal > 0) & is_informed.all(axis=tuple(range(len(shape))))
        if seen.any():
            logs[..., j] = np.median(np.log(information[..., seen] / diagonal[seen]), axis=-1)
    links = penalties.links[:, : penalties.n_variances]
    return (logs + problem.is_scaled * t) @ links / links.sum(axis=0)


def starting_rho(problem: Problem, information: Vector, t: float) -> Vector:
    """Start the smoothing parameters, and any psi."""
    rho = starting_variances(problem, information, t)
    return np.append(rho, problem.penalties.of_dependence("start"))


def off_plateau(problem: Problem, state: State, x: Vector) -> Vector:
    """Lower any smoothing parameter that is so high that the criterion has no slope in it."""
    middle = starting_rho(problem, state.information.diagonal(), x[DISPERSION])
    return hyperparameters(np.minimum(x[SMOOTHING], middle + 6), x[DISPERSION])


@np.errstate(all="ignore")
def _least_squares(t: float, flat: float | None, beta: Vector, chunk: Chunk) -> sums.Quadratic:
    """Sum the weighted least squares of the predictors against the linked response.

    That is the first step of IRLS, which needs no coefficients to start from.
    """
    design, rows, density = chunk.design, chunk.observed, chunk.design.density
    means = design.family.start_mean(rows.y, rows.size) if flat is None else np.asarray(flat)
    eta = chunk.values.get(START, design.family.link_function.apply(means))
    others = {"zero": _START_ZERO} | {shape.name: shape.start for shape in design.family.shapes}
    targets = [eta, *(others.get(name, t) for name in design.family.parameters[1:])]
    slope = density.inverse_link((SLOPE,), eta)[SLOPE]
    precision = rows.weights * rows.size * slope**2 / density.variance.value(*targets)
    predictors, weights, total = [], [], 0.0
    scores: dict[int, Vector] = {}
    for i, node in enumerate(design.predictors):
        if node is not None:
            predictors.append(derivs := chunk.node(node, beta, 1))
            weights.append(weight := precision if i == 0 else _START_WEIGHT * rows.weights)
            score = weight * (gap := targets[i] - derivs[VALUE])
            scores |= {key[0]: score * value for key, value in derivs.items() if key}
            total += float(np.sum(score * gap)) / 2
    gram = chunk.gram(outer_products(predictors, weights))
    return sums.Quadratic(-total, total, chunk.transposed_times(scores), gram)


def working_objective(
    problem: Problem, penalty: Precision, t: float, flat: float | None
) -> Objective:
    """Give least squares against the linked response, or against one `flat` mean."""

    def evaluate(beta: Vector) -> State:
        data = problem.passes.total(partial(_least_squares, t, flat, beta))
        return problem.state(beta, penalty, data, priors=False)

    return evaluate


def scale_near(problem: Problem, beta: Vector, t: float) -> float:
    """Estimate a scale from the deviance, keeping clear of zero for a perfect fit."""
    if not problem.is_scaled:
        return t
    good = problem.goodness(beta, t)
    floor = np.exp(problem.rounding.least_log_scale)
    return float(np.log(max(min(abs(good.deviance), 10 * good.pearson) / problem.n_rows, floor)))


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


def _moment_sums(chunk: Chunk) -> Vector:
    family, rows = chunk.design.family, chunk.observed
    means = family.start_mean(rows.y, rows.size)
    linked = family.link_function.apply(means) - chunk.offsets[chunk.design.nodes[0].leaf]
    return np.array([rows.weights.sum(), *(rows.weights @ x for x in (means, linked, linked**2))])


def response_moments(passes: Passes) -> Moments:
    """Describe the response, moved to where every link accepts it."""
    weight, means, linked, squares = passes.total(_moment_sums)
    return Moments(
        weight, means / weight, linked / weight, squares / weight - (linked / weight) ** 2
    )


def dispersion_range(family: Family, low: float, high: float) -> tuple[float, float]:
    """Bound t by the family's own values of theta, or else by these ends of the log precision."""
    if choices := family.theta_choices:
        return np.log(min(choices)), np.log(max(choices))
    return family.dispersion_kind.log_range(low, high)


def given_dispersion(family: Family) -> float:
    """Give the log dispersion that the family itself would start from."""
    return float(np.log(family.theta_choices or family.theta_start or 1.0).mean())


def first_dispersion(problem: Problem, moments: Moments) -> float:
    """Guess the log dispersion from the response alone; a scale by the delta method."""
    family, density = problem.design.family, problem.design.density
    if family.theta_choices or not family.is_scaled:
        return given_dispersion(family)
    linked = family.link_function.apply(np.asarray(moments.mean))
    variance = max(moments.link_variance, 1e-12 * float(linked) ** 2, 1e-200)
    slope = density.inverse_link((SLOPE,), linked)[SLOPE]
    guess = np.log(variance * slope**2 / density.variance.value(linked, 0.0, *family.shape_starts))
    return max(float(guess), problem.rounding.least_log_scale)


def with_given(problem: Problem, beta: Vector, given: Vector) -> Vector:
    """Put in the user's starting values, which are NaN where there are none."""
    user = problem.design.transform @ beta
    return problem.design.to_working(np.where(np.isnan(given), user, given))


def invalid_start(problem: Problem) -> ModelError:
    """Make the error for a model that cannot be started."""
    link = problem.design.family.link
    advice = "Check `start` and `constrain_to`, give a valid `start`, or use the log link."
    if link == "log":
        advice = "Look for extreme values in the response, the offsets, `start` or `constrain_to`."
    return ModelError(f"No starting values give valid means under the {link} link. {advice}")


def linear_start(problem: Problem, beta: Vector, t: float, mean: float, given: Vector) -> Start:
    """Start a model with no nonlinear terms. `beta` holds the fixed coefficients."""
    start, design = _least_squares_start(problem, beta, t, mean, given), problem.design
    if not (design.family.is_scaled and design.models_dispersion):
        return start
    # A scale's own predictor starts best from what the first fit leaves unexplained.
    left = problem.goodness(start.beta, t).deviance / problem.n_rows
    t = max(t + np.log(max(left, 1e-300)), problem.rounding.least_log_scale)
    return _least_squares_start(problem, beta, t, mean, given)


def _least_squares_start(
    problem: Problem, beta: Vector, t: float, mean: float, given: Vector
) -> Start:
    unpinned = np.zeros(len(beta), dtype=bool)
    for flat in (None, mean):
        state = working_objective(problem, problem.no_penalty, t, flat)(beta)
        if not np.isfinite(state.value):
            continue
        information = state.information.diagonal()
        rho = starting_rho(problem, information, t)
        penalty = problem.penalty(hyperparameters(rho, t))
        inverse = state._replace(precision=penalty).inverse(problem.free)
        fitted = with_given(problem, beta - inverse @ (state.gradient + penalty @ beta), given)
        fitted = inside_priors(problem, fitted, information)
        if np.isfinite(problem.passes.total(partial(sums.log_likelihood, fitted, t))):
            return Start(fitted, hyperparameters(rho, scale_near(problem, fitted, t)), unpinned)
    raise invalid_start(problem)
