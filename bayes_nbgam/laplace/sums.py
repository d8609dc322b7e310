"""What one chunk of rows adds to each sum that the fit needs."""

from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from bayes_nbgam.arrays import Columns, Matrix, Vector
from bayes_nbgam.calculus import VALUE, Derivatives, compose, keys_to
from bayes_nbgam.design.arrow import Arrow
from bayes_nbgam.design.chunk import Chunk
from bayes_nbgam.design.conditioning import outer_products
from bayes_nbgam.design.passes import row_slices
from bayes_nbgam.families import Density, Observed

type Curvature = Literal["observed", "expected"]

START = "(start)"
_START_WEIGHT = 0.1
_START_ZERO = -1.0
_TABLED_ROWS, _TABLED_COUNTS = 4096, 1024
_NOTHING = np.float64(0.0)


class Quadratic(NamedTuple):
    """A log likelihood, its score and its information. `bulk` sizes its rounding error."""

    loglik: float
    bulk: float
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
    """Sums that measure fit. `skew` is Fletcher's (2012) sum of V'(mu) (y - mu) / V(mu)."""

    deviance: float
    pearson: float
    skew: float
    squared_means: float


def _row_jet(
    chunk: Chunk, beta: Vector, t: float, order: int, mode: str = "observed"
) -> Derivatives:
    """Differentiate each row's log density in the leaves; in t too if the mode is "joint"."""
    design, rows = chunk.design, chunk.observed
    inner = chunk.predictors(beta, t, min(order, 1) if mode == "expected" else order)
    if mode == "joint" and design.shares_dispersion:
        inner[1][design.dispersion_input,] = 1.0
    values = [jet[VALUE] for jet in inner]
    closed = mode == "expected" and design.has_expected_information
    keys = keys_to(1 if closed else order, tuple(i for i, jet in enumerate(inner) if len(jet) > 1))
    if design.shares_dispersion:
        outer = design.density.kernel(rows, values, tuple(k for k in keys if k[1:] != (1, 1)))
    elif len(inner) == 1:
        outer = design.density.kernel(rows, values, keys)
    else:
        outer = design.density.log_density(rows, values, keys)
    if closed:
        outer[0, 0] = -design.density.information(rows.size, values)
    if rows.weight is not None:
        outer = {key: value * rows.weight for key, value in outer.items()}
    return compose(outer, inner, order)


@lru_cache(maxsize=8)
def _normalisers(density: Density, t: float, order: int, length: int) -> Matrix:
    """Tabulate the normaliser and its derivatives at small counts, once for all chunks."""
    keys, counts = keys_to(order, (1,)), np.arange(float(length))
    jet = density.normaliser(counts, np.float64(1.0), np.float64(t), keys)
    return np.array([np.broadcast_to(jet.get(key, 0.0), counts.shape) for key in keys])


def _normaliser(chunk: Chunk, t: float, order: int) -> Vector:
    """Sum the part of the log density that `_row_jet` leaves out."""
    if len(chunk.design.predictors) > 1 and not chunk.design.shares_dispersion:
        return np.zeros(order + 1)
    density, (y, size, weight) = chunk.design.density, chunk.observed.distinct
    # So few distinct values can only be whole counts.
    few = len(y) < _TABLED_COUNTS and chunk.n_rows >= _TABLED_ROWS
    if few and size == 1 and (top := int(y.max(initial=0))) < _TABLED_COUNTS:
        return (
            _normalisers(density, float(t), order, 2 ** top.bit_length())[:, y.astype(int)] @ weight
        )
    return density.normaliser_total(chunk.observed, t, order)


def log_likelihood(beta: Vector, t: float, chunk: Chunk) -> float:
    """Sum the log density."""
    with np.errstate(all="ignore"):
        return float(_row_jet(chunk, beta, t, 0)[VALUE].sum() + _normaliser(chunk, t, 0)[0])


def log_likelihoods(beta: Matrix, t: Vector, chunk: Chunk) -> Vector:
    """Sum the log density for each row of `beta`."""
    density, rows, result = chunk.design.density, chunk.observed, np.zeros(len(beta))
    varies = len(chunk.design.predictors) > 1 and not chunk.design.shares_dispersion
    y, size, weight = rows.distinct
    with np.errstate(all="ignore"):
        for at in row_slices(len(beta), max(1, 100_000 // chunk.n_rows)):
            values = chunk.predictor_values(beta[at], t[at])
            result[at] = (density.log_density if varies else density.kernel)(
                rows, values, (VALUE,)
            )[()] @ rows.weights
            if not varies:
                result[at] += (
                    density.normaliser(y, size, t[at, None], (VALUE,))[VALUE] * weight
                ).sum(axis=-1)
    return result


def score(beta: Vector, t: float, chunk: Chunk) -> tuple[float, Vector, float]:
    """Sum the log density, with its derivatives in the coefficients and in t."""
    jet, constant = _row_jet(chunk, beta, t, 1, "joint"), _normaliser(chunk, t, 1)
    loglik, by_t = jet.pop(()).sum(), jet.pop((chunk.design.dispersion_input,), _NOTHING).sum()
    return (
        loglik + constant[0],
        chunk.pull_back({key[0]: jet[key] for key in jet}),
        by_t + constant[1],
    )


def row_scores(beta: Vector, t: float, chunk: Chunk) -> tuple[Columns, Vector]:
    """Give each row's derivatives in the coefficients, and in a shared t."""
    jet, rows = _row_jet(chunk, beta, t, 1, "joint"), chunk.observed
    constant = chunk.design.density.normaliser(rows.y, rows.size, t, ((1,),)).get((1,), 0.0)
    return chunk.jacobian(jet), jet.get(
        (chunk.design.dispersion_input,), 0.0
    ) + constant * rows.weights


def quadratic(beta: Vector, t: float, curvature: Curvature, chunk: Chunk) -> Quadratic:
    """Sum the log density with two derivatives in the coefficients.

    "expected" drops the curvature of nonlinear terms, and takes the expectation where it can.
    """
    with np.errstate(all="ignore"):
        jet = _row_jet(chunk, beta, t, 2, curvature)
        constant = _normaliser(chunk, t, 0)[0]
        return Quadratic(
            float(jet[VALUE].sum() + constant),
            float(np.abs(jet[VALUE]).sum() + abs(constant)),
            chunk.pull_back({key[0]: value for key, value in jet.items() if len(key) == 1}),
            chunk.gram({key: -value for key, value in jet.items() if len(key) == 2}),
        )


def sensitivity(beta: Vector, t: float, middle: Arrow | None, chunk: Chunk) -> Sensitivity:
    """Sum what the gradient of a smoothness criterion needs; `middle` is P."""
    shared = chunk.design.dispersion_input
    with np.errstate(all="ignore"):
        jet = _row_jet(chunk, beta, t, 2 if middle is None else 3, "joint")
        spreads: Derivatives = {}
        traces: dict[int, Vector] = {}
        for key in (key for key in jet if len(key) == 3):
            for leaf in set(key):
                at = key.index(leaf)
                a, b = key[:at] + key[at + 1 :]
                if middle is None or b == shared:
                    continue
                if (a, b) not in spreads:
                    spreads[a, b] = chunk.spread(middle, a, b) * (1 if a == b else 2)
                traces[leaf] = traces.get(leaf, 0.0) - jet[key] * spreads[a, b]
    constant = _normaliser(chunk, t, 2)
    crossed = {key[0]: -jet[key] for key in jet if len(key) == 2 and key[0] < shared == key[1]}
    return Sensitivity(
        float(np.sum(jet.get((shared,), 0.0)) + constant[1]),
        -float(np.sum(jet.get((shared, shared), 0.0)) + constant[2]),
        chunk.pull_back(crossed),
        float(np.sum(traces.pop(shared, 0.0))),
        chunk.pull_back(traces),
    )


def expected_trace(beta: Vector, t: float, middle: Arrow, chunk: Chunk) -> Vector:
    """Sum the derivative of tr(P F), for the expected information F of a linear predictor."""
    design, rows, values = chunk.design, chunk.observed, chunk.predictor_values(beta, t)
    leaf = next(node.leaf for node in design.predictors if node)
    # A row's weight is minus the kernel's second derivative at y = mu, so it moves with both.
    by_eta, by_y = (0, 0, 0), (0, 0, len(values))
    with np.errstate(all="ignore"):
        mean = design.density.mean((VALUE, (0,)), *values)
        jet = design.density.kernel(Observed(mean[VALUE], rows.size), values, (by_eta, by_y))
        slope = -rows.weights * (jet.get(by_eta, 0.0) + jet.get(by_y, 0.0) * mean[0,])
    return chunk.pull_back({leaf: slope * chunk.spread(middle, leaf, leaf)})


def working_quadratic(t: float, flat: float | None, beta: Vector, chunk: Chunk) -> Quadratic:
    """Sum the weighted least squares of the predictors against the linked response.

    It needs no starting coefficients. `flat` replaces the response by one mean for all rows.
    """
    design, rows, density = chunk.design, chunk.observed, chunk.design.density
    with np.errstate(all="ignore"):
        means = design.family.start_mean(rows.y, rows.size) if flat is None else np.asarray(flat)
        linked = design.family.link_function.apply(means)
        targets = [chunk.values.get(START, linked), t, _START_ZERO][: len(design.predictors)]
        slope = density.inverse_link(((0,),), targets[0])[0,]
        precision = rows.weights * rows.size * slope**2 / density.variance.value(*targets)
        jets, weights, total = [], [], 0.0
        pulls: dict[int, Vector] = {}
        for i, node in enumerate(design.predictors):
            if node is not None:
                jets.append(jet := chunk.node(node, beta, 1))
                weights.append(weight := precision if i == 0 else _START_WEIGHT * rows.weights)
                pull = weight * (gap := targets[i] - jet[VALUE])
                pulls |= {key[0]: pull * value for key, value in jet.items() if key}
                total += float(np.sum(pull * gap)) / 2
        gram = chunk.gram(outer_products(jets, weights))
        return Quadratic(-total, total, chunk.pull_back(pulls), gram)


def response_moments(chunk: Chunk) -> Vector:
    """Sum the weights, and the weighted first and second powers of the starting means and links."""
    family, rows = chunk.design.family, chunk.observed
    means = family.start_mean(rows.y, rows.size)
    node = chunk.design.predictors[0]
    linked = family.link_function.apply(means) - (chunk.offsets[node.leaf] if node else 0.0)
    return np.array([rows.weights.sum(), *(rows.weights @ x for x in (means, linked, linked**2))])


def goodness(beta: Vector, t: float, chunk: Chunk) -> Goodness:
    """Sum the deviance and its kin."""
    density, rows = chunk.design.density, chunk.observed
    values = chunk.predictor_values(beta, t)
    keys, skew = (VALUE, (0,)), 0.0
    mean = density.mean(keys, *values)
    if chunk.design.family.is_scaled:
        variance = density.variance(keys, *values)
        with np.errstate(all="ignore"):
            ratio = variance.get((0,), 0.0) / mean[0,] / variance[VALUE]
        skew = float(np.sum((rows.weights > 0) * ratio * (rows.y - mean[VALUE])))
    return Goodness(
        float(density.deviance(rows, values).sum()),
        float(np.square(density.pearson(rows, values)).sum()),
        skew,
        float(rows.weights @ mean[VALUE] ** 2),
    )


def null_terms(beta: Vector, t: float, level: float, chunk: Chunk) -> Vector:
    """Sum the deviance, score and information with a constant in place of the mean's terms."""
    design, rows = chunk.design, chunk.observed
    node = design.predictors[0]
    eta = np.broadcast_to(level + (chunk.offsets[node.leaf] if node else 0.0), chunk.n_rows)
    values = [eta, *chunk.predictor_values(beta, t)[1:]]
    jet = design.density.kernel(rows, values, ((0,), (0, 0)))
    with np.errstate(all="ignore"):
        slopes = (np.sum(rows.weights * jet[key]) for key in ((0,), (0, 0)))
        return np.array([design.density.deviance(rows, values).sum(), *slopes])
