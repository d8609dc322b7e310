"""Tweedie's distribution for a power between 1 and 2: a Poisson number of gamma variables."""

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from bayes_nbgam.arrays import Broadcast, Matrix, Vector
from bayes_nbgam.families.tweedie_series import NEGLIGIBLE, Nodes, gamma_remainder, reach_above

# The generator of counts stops near 1e19, and the spread is nothing long before that.
_MOST_EVENTS = 1e15
_BLOCK_ROWS = 4096


def _mixed(share: np.ufunc, rate: Vector, shape: Vector, x: Vector) -> Vector:
    """Sum P(j events) share(j shape, x) over j > 0."""
    # In a tail, the terms that matter lie between the mean and the peak of the density's series.
    peak = rate ** (1 / (1 + shape)) * (x / shape) ** (shape / (1 + shape))
    peak = np.clip(peak, rate - 40 * np.sqrt(rate), rate + reach_above(rate, 800.0))
    low, high = np.minimum(rate, peak), np.maximum(rate, peak)
    low, high = low - np.sqrt(2 * NEGLIGIBLE * low), high + reach_above(high, NEGLIGIBLE)
    if share is special.gammainc:
        # More events than this add up to more than x.
        high = np.minimum(high, (x + reach_above(x, NEGLIGIBLE)) / shape)
    nodes = Nodes(low, high, np.sqrt(np.minimum(rate, peak) / (1 + shape)))
    j, mean = nodes.j, nodes.each(rate)
    top = int(j.max())
    own = np.arange(1.0, top + 1) if top < len(j) else j
    rest = gamma_remainder(own, 0) - np.log(own)
    rest = rest[j.astype(np.int64) - 1] if top < len(j) else rest
    chances = np.exp(j - mean - j * np.log1p((j - mean) / mean) + rest)
    return nodes.step * nodes.total(chances * share(j * nodes.each(shape), nodes.each(x)))


class CompoundPoisson:
    """The law with mean mu and variance scale * mu**power, which is zero if no event occurs."""

    def __init__(self, mu: Broadcast, scale: Broadcast, power: Broadcast) -> None:
        self._given = mu, scale, power = np.broadcast_arrays(mu, scale, power)
        with np.errstate(all="ignore"):
            self._rate = np.clip(mu ** (2 - power) / (scale * (2 - power)), 1e-300, _MOST_EVENTS)
            self._shape = (2 - power) / (power - 1)
            self._unit = mu / (self._rate * self._shape)

    @np.errstate(all="ignore")
    def _positive(self, share: np.ufunc, y: Broadcast) -> Matrix:
        """Give the chance of a positive value up to y, or of one above it."""
        rate, shape, x = np.broadcast_arrays(self._rate, self._shape, y / self._unit)
        is_open = (x > 0) & (x < np.inf) & (shape > 0) & (rate > 0)
        result = np.array(-np.expm1(-rate) * share(1.0, np.maximum(x, 0.0)))
        if is_open.any():
            given = np.array([rate[is_open], shape[is_open], x[is_open]])
            blocks = np.array_split(given, 1 + given.shape[1] // _BLOCK_ROWS, axis=1)
            result[is_open] = np.concatenate([_mixed(share, *block) for block in blocks])
        return result

    def pmf(self, y: Broadcast) -> Matrix:
        """Give P(Y = y), which only zero has."""
        return np.exp(-self._rate) * np.equal(y, 0)

    def cdf(self, y: Broadcast) -> Matrix:
        """Give P(Y <= y)."""
        zero = np.exp(-self._rate) * np.greater_equal(y, 0)
        return np.minimum(zero + self._positive(special.gammainc, y), 1.0)

    def sf(self, y: Broadcast) -> Matrix:
        """Give P(Y > y)."""
        return np.where(np.less(y, 0), 1.0, np.minimum(self._positive(special.gammaincc, y), 1.0))

    @np.errstate(all="ignore")
    def ppf(self, probability: Broadcast) -> Matrix:
        """Give the least y whose distribution function reaches the probability."""

        def excess(log_y: Vector, wanted: Vector, *given: Vector) -> Vector:
            return CompoundPoisson(*given).cdf(np.exp(log_y)) - wanted

        # By Markov's inequality, the quantile is below this.
        highest = np.log(self._given[0] / (1 - np.asarray(probability)))
        found = elementwise.find_root(excess, (-700.0, highest), args=(probability, *self._given))
        y = np.where(self.cdf(np.exp(-700.0)) >= probability, 0.0, np.exp(found.x))
        return np.where(np.equal(probability, 1), np.inf, y)

    def rvs(self, random_state: np.random.Generator) -> Matrix:
        """Draw a value for each row."""
        events = random_state.poisson(np.nan_to_num(self._rate))
        return random_state.standard_gamma(events * self._shape) * self._unit
