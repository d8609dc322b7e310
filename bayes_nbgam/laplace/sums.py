"""What one chunk of rows adds to each sum that the fit needs.

beta holds the parameters, which `Design.positivity` turns into coefficients, and t is the shared
log dispersion.
"""

from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from bayes_nbgam.arrays import Columns, Matrix, Vector
from bayes_nbgam.calculus import CURVATURE, SLOPE, VALUE, Derivatives, compose, keys_to
from bayes_nbgam.design import Arrow, Chunk, row_slices
from bayes_nbgam.families import Density, Observed
from bayes_nbgam.families.density import BY_DISPERSION

type Curvature = Literal["observed", "expected"]

_TABLED_ROWS, _TABLED_COUNTS = 4096, 1024


class Quadratic(NamedTuple):
    """A log likelihood, its score and its information. `magnitude` sizes its rounding error."""

    loglik: float
    magnitude: float
    score: Vector
    information: Arrow


class Sensitivity(NamedTuple):
    """Derivatives in the shared log dispersion t, and of tr(P H) for the information H."""

    score_t: float
    information_tt: float
    information_t: Vector
    trace_t: float
    trace_beta: Vector


class Goodness(NamedTuple):
    """Sums that measure fit. `skew` is Fletcher's (2012) sum of V'(mu) (y - mu) / V(mu).

    `squared_means` sums mu^(2p - 2), for a variance whose excess over Poisson's goes as mu^p.
    """

    deviance: float
    pearson: float
    skew: float
    squared_means: float


def _row_derivatives(
    chunk: Chunk, beta: Vector, t: float, order: int, kind: Curvature | Literal["joint"]
) -> Derivatives:
    """Differentiate each row's log density in the leaves; in t too if the kind is "joint"."""
    design, rows = chunk.design, chunk.observed
    beta = design.positivity.coefficients(beta)
    inner = chunk.predictors(beta, t, 1 if kind == "expected" else order, kind == "joint")
    values = [derivs[VALUE] for derivs in inner]
    closed = kind == "expected" and design.has_expected_information
    varied = tuple(i for i, derivs in enumerate(inner) if len(derivs) > 1)
    keys = keys_to(1 if closed else order, varied)
    if design.shares_dispersion:
        # No criterion needs a third derivative that is of second order or more in t.
        keys = tuple(key for key in keys if key[1:] != (1, 1))
    density = design.density.log_density if design.has_row_normaliser else design.density.kernel
    outer = density(rows, values, keys)
    if closed:
        outer[CURVATURE] = -design.density.information(rows.size, values)
    if rows.weight is not None:
        outer = {key: value * rows.weight for key, value in outer.items()}
    return compose(outer, inner, order)


@lru_cache(maxsize=8)
def _normalisers(density: Density, t: float, order: int, length: int) -> Matrix:
    """Tabulate the normaliser and its derivatives at small counts, once for all chunks."""
    keys, counts = BY_DISPERSION[: order + 1], np.arange(float(length))
    derivs = density.normaliser(counts, np.float64(1.0), np.float64(t), keys)
    return np.array([np.broadcast_to(derivs.get(key, 0.0), counts.shape) for key in keys])


def _normaliser(chunk: Chunk, t: float, order: int) -> Vector:
    """Sum what `_row_derivatives` leaves out of the log density, with its derivatives in t."""
    if chunk.design.has_row_normaliser:
        return np.zeros(order + 1)
    density, (y, size, weight) = chunk.design.density, chunk.observed.distinct
    # So few distinct values can only be whole counts.
    few = len(y) < _TABLED_COUNTS and chunk.n_rows >= _TABLED_ROWS
    if few and size == 1 and (top := int(y.max(initial=0))) < _TABLED_COUNTS:
        table = _normalisers(density, float(t), order, 2 ** top.bit_length())
        return table[:, y.astype(int)] @ weight
    return density.normaliser_total(chunk.observed, t, order)


@np.errstate(all="ignore")
def log_likelihood(beta: Vector, t: float, chunk: Chunk) -> float:
    """Sum the log density."""
    (constant,) = _normaliser(chunk, t, 0)
    return float(_row_derivatives(chunk, beta, t, 0, "observed")[VALUE].sum() + constant)


@np.errstate(all="ignore")
def log_likelihoods(beta: Matrix, t: Vector, chunk: Chunk) -> Vector:
    """Sum the log density for each row of `beta`."""
    design, rows, result = chunk.design, chunk.observed, np.zeros(len(beta))
    density = design.density.log_density if design.has_row_normaliser else design.density.kernel
    y, size, weight = rows.distinct
    for at in row_slices(len(beta), max(1, 100_000 // chunk.n_rows)):
        values = chunk.predictor_values(design.positivity.coefficients(beta[at]), t[at])
        result[at] = density(rows, values, (VALUE,))[VALUE] @ rows.weights
        if not design.has_row_normaliser:
            constants = design.density.normaliser(y, size, t[at, None], (VALUE,))[VALUE]
            result[at] += (constants * weight).sum(axis=-1)
    return result


def row_scores(beta: Vector, t: float, chunk: Chunk) -> tuple[Columns, Vector]:
    """Give each row's derivatives in the coefficients, and in t."""
    derivs, rows = _row_derivatives(chunk, beta, t, 1, "joint"), chunk.observed
    key = BY_DISPERSION[1]
    constant: Vector | float = 0.0
    if not chunk.design.has_row_normaliser:
        constant = chunk.design.density.normaliser(rows.y, rows.size, t, (key,)).get(key, 0.0)
    by_t = derivs.get((chunk.design.dispersion_input,), 0.0) + constant * rows.weights
    return chunk.design.positivity.pulled_rows(beta, chunk.jacobian(derivs)), by_t


def _quadratic(chunk: Chunk, derivs: Derivatives, constant: float) -> Quadratic:
    return Quadratic(
        float(derivs[VALUE].sum() + constant),
        float(np.abs(derivs[VALUE]).sum() + abs(constant)),
        chunk.transposed_times({key[0]: x for key, x in derivs.items() if len(key) == 1}),
        chunk.gram({key: -x for key, x in derivs.items() if len(key) == 2}),
    )


def _pulled(chunk: Chunk, beta: Vector, data: Quadratic, curvature: Curvature) -> Quadratic:
    """Go from derivatives in the coefficients to those in the parameters."""
    if not (positivity := chunk.design.positivity):
        return data
    score = positivity.pulled(beta, data.score)
    information = positivity.pulled_information(beta, data.information)
    if curvature == "observed":
        information = positivity.bent(information, score)
    return data._replace(score=score, information=information)


@np.errstate(all="ignore")
def quadratic(beta: Vector, t: float, curvature: Curvature, chunk: Chunk) -> Quadratic:
    """Sum the log density with two derivatives in the coefficients.

    "expected" drops the curvature of nonlinear terms, and takes the expectation where it can.
    """
    derivs, (constant,) = _row_derivatives(chunk, beta, t, 2, curvature), _normaliser(chunk, t, 0)
    return _pulled(chunk, beta, _quadratic(chunk, derivs, constant), curvature)


@np.errstate(all="ignore")
def negative_information(beta: Vector, t: float, chunk: Chunk) -> Arrow:
    """Sum what must be added to each row's observed information to leave it semidefinite."""
    derivs, n = _row_derivatives(chunk, beta, t, 2, "observed"), len(chunk.parts)
    pairs, weights = [(a, b) for a in range(n) for b in range(a, n)], np.zeros((chunk.n_rows, n, n))
    for a, b in pairs:
        weights[:, a, b] = weights[:, b, a] = -derivs.get((a, b), 0.0)
    values, vectors = np.linalg.eigh(weights)
    lacking = (vectors * np.maximum(-values, 0.0)[:, None]) @ vectors.mT
    gram = chunk.gram({(a, b): lacking[:, a, b] for a, b in pairs})
    return chunk.design.positivity.pulled_information(beta, gram)


@np.errstate(all="ignore")
def joint_quadratic(beta: Vector, t: float, chunk: Chunk) -> tuple[Quadratic, Sensitivity]:
    """Sum the log density with two derivatives in the coefficients and t."""
    derivs, constants = _row_derivatives(chunk, beta, t, 2, "joint"), _normaliser(chunk, t, 2)
    data = _pulled(
        chunk, beta, _quadratic(chunk, _without_t(chunk, derivs), constants[0]), "observed"
    )
    return data, _sensitivity(chunk, beta, derivs, constants, {})


def _without_t(chunk: Chunk, derivs: Derivatives) -> Derivatives:
    return {key: x for key, x in derivs.items() if chunk.design.dispersion_input not in key}


@np.errstate(all="ignore")
def sensitivity(beta: Vector, t: float, middle: Arrow | None, chunk: Chunk) -> Sensitivity:
    """Sum what the gradient of a smoothness criterion needs; `middle` is P.

    With H = -sum(l_ab x_a x_b') over rows and pairs of leaves, the derivative of tr(P H) in leaf c
    is -sum(l_abc x_a' P x_b) (Wood 2011). Under a shape constraint, J'HJ takes the place of H.
    """
    by_t, positivity = chunk.design.dispersion_input, chunk.design.positivity
    pushed = None if middle is None else positivity.pushed_arrow(beta, middle)
    derivs = _row_derivatives(chunk, beta, t, 2 if middle is None else 3, "joint")
    forms: Derivatives = {}
    traces: dict[int, Vector] = {}
    for key in (key for key in derivs if len(key) == 3):
        for c in set(key):
            at = key.index(c)
            a, b = key[:at] + key[at + 1 :]
            if pushed is None or b == by_t:
                continue
            if (a, b) not in forms:
                forms[a, b] = chunk.quadratic_forms(pushed, a, b) * (1 if a == b else 2)
            traces[c] = traces.get(c, 0.0) - derivs[key] * forms[a, b]
    return _sensitivity(chunk, beta, derivs, _normaliser(chunk, t, 2), traces, middle)


def _sensitivity(
    chunk: Chunk,
    beta: Vector,
    derivs: Derivatives,
    normaliser: Vector,
    traces: dict[int, Vector],
    middle: Arrow | None = None,
) -> Sensitivity:
    by_t, (_, slope, curvature) = chunk.design.dispersion_input, normaliser
    crossed = {key[0]: -x for key, x in derivs.items() if len(key) == 2 and key[0] < by_t == key[1]}
    information_t, trace_t = chunk.transposed_times(crossed), float(np.sum(traces.pop(by_t, 0.0)))
    positivity = chunk.design.positivity
    trace_beta = positivity.pulled(beta, chunk.transposed_times(traces))
    if positivity and middle is not None:
        information = _quadratic(chunk, _without_t(chunk, derivs), 0.0).information
        trace_beta += positivity.trace_slope(beta, middle, information)
    return Sensitivity(
        float(np.sum(derivs.get((by_t,), 0.0)) + slope),
        -float(np.sum(derivs.get((by_t, by_t), 0.0)) + curvature),
        positivity.pulled(beta, information_t),
        trace_t,
        trace_beta,
    )


@np.errstate(all="ignore")
def expected_trace(beta: Vector, t: float, middle: Arrow, chunk: Chunk) -> Vector:
    """Sum the derivative of tr(P F), for the expected information F of a linear predictor."""
    design, rows, values = chunk.design, chunk.observed, chunk.predictor_values(beta, t)
    leaf = design.nodes[0].leaf
    # A row's weight is minus the kernel's second derivative at y = mu, so it moves with both.
    by_eta, by_y = (0, 0, 0), (0, 0, len(values))
    mean = design.density.mean((VALUE, SLOPE), *values)
    derivs = design.density.kernel(Observed(mean[VALUE], rows.size), values, (by_eta, by_y))
    slope = -rows.weights * (derivs.get(by_eta, 0.0) + derivs.get(by_y, 0.0) * mean[SLOPE])
    return chunk.transposed_times({leaf: slope * chunk.quadratic_forms(middle, leaf, leaf)})


@np.errstate(all="ignore")
def goodness(beta: Vector, t: float, chunk: Chunk) -> Goodness:
    """Sum the deviance and its kin."""
    density, rows = chunk.design.density, chunk.observed
    values = chunk.predictor_values(chunk.design.positivity.coefficients(beta), t)
    keys, skew = (VALUE, SLOPE), 0.0
    mean = density.mean(keys, *values)
    if chunk.design.is_scaled:
        variance = density.variance(keys, *values)
        ratio = variance.get(SLOPE, 0.0) / mean[SLOPE] / variance[VALUE]
        skew = float(np.sum((rows.weights > 0) * ratio * (rows.y - mean[VALUE])))
    power = chunk.design.family.dispersion_kind.excess_power or 2
    return Goodness(
        float(density.deviance(rows, values).sum()),
        float(np.square(density.pearson(rows, values)).sum()),
        skew,
        float(rows.weights @ mean[VALUE] ** (2 * power - 2)),
    )
