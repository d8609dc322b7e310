"""The distribution of the parameters: a normal approximation or draws, behind one interface."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from scipy import special

from bayes_nbgam.arrays import Columns, Matrix, Vector
from bayes_nbgam.calculus import SLOPE, VALUE, Derivatives, Kernel
from bayes_nbgam.design import Chunk, Inverse
from bayes_nbgam.design.positivity import Positivity

type Summary = dict[str, Vector]
"""The columns estimate, se, lower and upper."""

type Quantity = Callable[[Chunk, Matrix, float | Matrix, int], Derivatives]
"""A value for each row of a chunk, from coefficients and the log dispersion, to some order."""

# A new response is mixed over this many normal scores of a fit's predictors, or this many draws.
_SCORES = 32
_MIXED_DRAWS = 400
# A fit's simultaneous band is simulated from this many curves, this many numbers at a time.
_BAND_DRAWS = 10_000
_BAND_CELLS = 2_000_000
# A log or logit that moves further than this leaves probabilities of 0 or 1, and then overflows.
_FURTHEST = 25.0


class Differentiable(Protocol):
    """A vector function of some coefficients."""

    def values(self, coefficients: Matrix) -> Matrix:
        """Evaluate along the last axis."""

    def jacobian(self, coefficients: Vector) -> Matrix:
        """Differentiate `values`."""


class ParameterDistribution(Protocol):
    """What is known about the working coefficients and the shared log dispersion."""

    @property
    def chunk_rows(self) -> int:
        """How many rows to summarise at a time."""

    def interval(self, level: float, simultaneous: bool = False) -> str:
        """State the kind and level of the intervals."""

    def linear(self, rows: Columns, level: float, simultaneous: bool = False) -> Summary:
        """Summarise `rows @ beta`."""

    def nonlinear(self, f: Differentiable, rows: Matrix, level: float) -> tuple[Summary, Matrix]:
        """Summarise `f(rows @ beta)`, and give its covariance."""

    def rowwise(
        self, chunk: Chunk, quantity: Quantity, level: float, then: Kernel | None
    ) -> Summary:
        """Summarise a quantity, or a monotone function of it."""

    def predictors(self, chunk: Chunk) -> list[Matrix]:
        """Give equally likely values of the family's predictors, a row for each."""

    def plausible(self, chunk: Chunk) -> list[Matrix]:
        """Give the predictors that an estimate averages over: the mode alone, or the draws."""

    def scattered(
        self, chunk: Chunk, variances: Mapping[int, Matrix], scores: Matrix
    ) -> list[Matrix]:
        """Give values of the predictors, with normal deviates of these variances in some leaves.

        `scores` has a row of standard normal scores for each leaf and for the dispersion.
        """


def moved(chunk: Chunk, shifts: Mapping[int, Matrix]) -> Chunk:
    """Add to some leaves."""
    result = copy(chunk)
    result.offsets = [x + shifts[i] if i in shifts else x for i, x in enumerate(chunk.offsets)]
    return result


def _shifted(chunk: Chunk, variances: Mapping[int, Matrix], scores: Matrix) -> Chunk:
    """Add normal deviates to some leaves."""
    design, shifts = chunk.design, {}
    first = 0 if design.family.link_function.unit_free else 1
    limits = {node.leaf: _FURTHEST for node in design.nodes[first:]}
    for leaf, variance in variances.items():
        deviates, limit = scores[leaf, :, None] * np.sqrt(variance), limits.get(leaf, np.inf)
        shifts[leaf] = np.clip(deviates, -limit, limit)
    return moved(chunk, shifts)


def _summary(estimate: Vector, se: Vector, lower: Vector, upper: Vector) -> Summary:
    return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}


def _worst_ratios(deviations: Matrix, se: Vector) -> Vector:
    """Give the least multiple of the SEs that holds each whole curve."""
    return (np.abs(deviations) / np.where(se > 1e-10 * se.max(), se, np.inf)).max(axis=1)


@dataclass(frozen=True)
class NormalApproximation:
    """beta + slope * dt + N(0, covariance), where dt ~ N(0, t_sd**2) moves the log dispersion.

    `noise` has further variances for some leaves, in the rows of one chunk.
    """

    beta: Vector
    t: float
    covariance: Inverse
    slope: Vector
    t_sd: float
    noise: Mapping[int, Vector] = field(default_factory=dict)

    chunk_rows = 8192

    @property
    def joint(self) -> Inverse:
        """The covariance of the coefficients, with the dispersion's share in it."""
        return self.covariance.widened(self.slope[:, None] * self.t_sd)

    def through(self, positivity: Positivity) -> "NormalApproximation":
        """Go from the parameters to the coefficients, by the delta method."""
        return replace(
            self,
            beta=positivity.coefficients(self.beta),
            covariance=positivity.pushed_covariance(self.beta, self.covariance),
            slope=positivity.pushed(self.beta, self.slope),
        )

    def interval(self, level: float, simultaneous: bool = False) -> str:
        return f"{level * 100:g}% {'simultaneous' if simultaneous else 'Wald'} interval"

    def linear(self, rows: Columns, level: float, simultaneous: bool = False) -> Summary:
        joint = self.joint
        estimate, se = rows @ self.beta, np.sqrt(joint.variances(rows))
        width = special.ndtri((1 + level) / 2)
        if simultaneous and se.any():
            rng, batch = np.random.default_rng(0), max(1, _BAND_CELLS // max(rows.shape))
            sizes = np.diff([*range(0, _BAND_DRAWS, batch), _BAND_DRAWS])
            worst = [_worst_ratios((rows @ joint.draw(n, rng).T).T, se) for n in sizes]
            width = max(width, np.quantile(np.concatenate(worst), level))
        return _summary(estimate, se, estimate - width * se, estimate + width * se)

    def nonlinear(self, f: Differentiable, rows: Matrix, level: float) -> tuple[Summary, Matrix]:
        """Use the delta method."""
        coefficients = rows @ self.beta
        slopes = f.jacobian(coefficients) @ rows
        summary = self.linear(slopes, level)
        shift = f.values(coefficients) - summary["estimate"]
        summary |= {key: summary[key] + shift for key in ("estimate", "lower", "upper")}
        return summary, self.joint.between(slopes)

    def _moments(self, chunk: Chunk, derivs: Derivatives) -> tuple[Vector, Vector]:
        """Give a quantity's value and its standard error by the delta method, for each row."""
        rows = chunk.jacobian(derivs)
        along = (rows @ self.slope + derivs.get((chunk.design.dispersion_input,), 0.0)) * self.t_sd
        noise = sum(derivs.get((leaf,), 0.0) ** 2 * x for leaf, x in self.noise.items())
        se = np.sqrt(self.covariance.variances(rows) + along**2 + noise)
        return np.broadcast_to(derivs[VALUE], chunk.n_rows), se

    def rowwise(
        self, chunk: Chunk, quantity: Quantity, level: float, then: Kernel | None
    ) -> Summary:
        estimate, se = self._moments(chunk, quantity(chunk, self.beta, self.t, 1))
        reach = special.ndtri((1 + level) / 2) * se
        ends = np.array([estimate - reach, estimate + reach])
        if then is None:
            return _summary(estimate, se, ends[0], ends[1])
        derivs = then((VALUE, SLOPE), estimate)
        slope = np.broadcast_to(derivs[SLOPE], chunk.n_rows)
        mapped, turned = then.value(ends), then((SLOPE,), ends)[SLOPE] * slope < 0
        # An end that crosses zero under a square root or reciprocal link has left the range.
        crossed = (
            turned | np.isnan(mapped) | ((mapped - derivs[VALUE]) * (ends - estimate) * slope < 0)
        )
        mapped = np.where(crossed & np.isfinite(ends), np.where(slope > 0, 0.0, np.inf), mapped)
        return _summary(derivs[VALUE], np.abs(slope) * se, mapped.min(axis=0), mapped.max(axis=0))

    def plausible(self, chunk: Chunk) -> list[Matrix]:
        return chunk.predictor_values(self.beta[None], np.array([self.t]))

    def _predictor_moments(self, chunk: Chunk) -> list[tuple[Vector, Vector, Vector]]:
        """Give each predictor's value and SE, and mark the rows where it has a finite estimate."""
        result: list[tuple[Vector, Vector, Vector]] = []
        for derivs in chunk.predictors(self.beta, self.t, 1, joint=True):
            value, se = self._moments(chunk, derivs)
            # A predictor with no finite estimate has a huge SE that says nothing about its spread.
            is_lost = (se > 10) & bool(result or chunk.design.family.link_function.unit_free)
            result.append((value, np.where(is_lost, 0.0, se), ~is_lost))
        return result

    def predictors(self, chunk: Chunk) -> list[Matrix]:
        """Pair normal scores of the predictors in a lattice, which treats them as independent."""
        scores = special.ndtri((np.arange(_SCORES) + 0.5) / _SCORES)
        scores /= scores.std()
        moments = self._predictor_moments(chunk)
        return [
            value + scores[(np.arange(_SCORES) * stride + 5) % _SCORES, None] * se
            for (value, se, _), stride in zip(moments, (1, 7, 13), strict=False)
        ]

    def scattered(
        self, chunk: Chunk, variances: Mapping[int, Matrix], scores: Matrix
    ) -> list[Matrix]:
        """Join each predictor's own error to its outer leaf's deviate, since both are normal."""
        design, total = chunk.design, dict(variances)
        shared: Matrix | float = self.t
        moments = self._predictor_moments(chunk)
        for node, (_, se, is_finite) in zip(design.predictors, moments, strict=True):
            if node:
                # No effect brings a predictor back from infinity, whatever its variance.
                total[node.leaf] = is_finite * total.get(node.leaf, 0.0) + se**2
            else:
                shared = self.t + scores[design.dispersion_input, :, None] * se
        return [x[VALUE] for x in _shifted(chunk, total, scores).predictors(self.beta, shared)]


@dataclass(frozen=True)
class Draws:
    """Draws of the coefficients, a row each, and of the log dispersion."""

    beta: Matrix
    t: Vector

    @property
    def chunk_rows(self) -> int:
        return max(16, 1_000_000 // len(self.beta))

    def interval(self, level: float, simultaneous: bool = False) -> str:
        kind = "simultaneous" if simultaneous else "equal-tailed"
        return f"{level * 100:g}% {kind} credible interval"

    def thinned(self, most: int) -> "Draws":
        """Keep evenly spaced draws."""
        at = np.unique(np.linspace(0, len(self.beta) - 1, most).astype(int))
        return Draws(self.beta[at], self.t[at])

    def linear(self, rows: Columns, level: float, simultaneous: bool = False) -> Summary:
        values = (rows @ self.beta.T).T
        summary = summarise_draws(values, level)
        if simultaneous and summary["se"].any():
            estimate, se = summary["estimate"], summary["se"]
            width = np.quantile(_worst_ratios(values - estimate, se), level)
            return _summary(estimate, se, estimate - width * se, estimate + width * se)
        return summary

    def nonlinear(self, f: Differentiable, rows: Matrix, level: float) -> tuple[Summary, Matrix]:
        values = f.values(self.beta @ rows.T)
        return summarise_draws(values, level), np.cov(values, rowvar=False)

    def rowwise(
        self, chunk: Chunk, quantity: Quantity, level: float, then: Kernel | None
    ) -> Summary:
        values = quantity(chunk, self.beta, self.t[:, None], 0)[VALUE]
        values = values if then is None else then.value(values)
        return summarise_draws(np.broadcast_to(values, (len(self.beta), chunk.n_rows)), level)

    def predictors(self, chunk: Chunk) -> list[Matrix]:
        few = self.thinned(_MIXED_DRAWS)
        return chunk.predictor_values(few.beta, few.t)

    plausible = predictors

    def scattered(
        self, chunk: Chunk, variances: Mapping[int, Matrix], scores: Matrix
    ) -> list[Matrix]:
        """Pair each draw with a column of the scores."""
        return _shifted(chunk, variances, scores).predictor_values(self.beta, self.t)


def summarise_draws(values: Matrix, level: float) -> Summary:
    """Give each column's mean, standard deviation and equal-tailed interval."""
    by_column = np.array(values.T, order="C")
    mean, sd = by_column.mean(axis=1), by_column.std(axis=1)
    lower, upper = np.quantile(
        by_column, [(1 - level) / 2, (1 + level) / 2], axis=1, overwrite_input=True
    )
    return _summary(mean, sd, lower, upper)
