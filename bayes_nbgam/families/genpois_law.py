"""The generalized Poisson distribution, which SciPy lacks, at a cost that no mean can raise."""

from functools import cached_property

import numpy as np
from scipy import special

from bayes_nbgam.arrays import Broadcast, Vector

# A sum takes this many terms one by one. Any more that matter vary slowly, and are integrated.
_EXACT_TERMS = 64
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
# Euler and Maclaurin's correction to the midpoint rule, from the four terms about an end.
_END_WEIGHTS = np.array([17, -291, 291, -17]) / 5760
# The standardised counts below and above which the probabilities are negligible.
_BELOW, _ABOVE = 12.0, 9.0


def _log_term(count: Broadcast, mu: Vector, phi: Vector) -> Vector:
    """Give the log of the likelihood's probability, continued between the whole counts."""
    rate = count + (mu - count) / np.sqrt(phi)
    # For large counts the plain form would cancel, so Stirling's series takes over.
    large = np.maximum(count, 1e4)
    gap = (mu - count) / np.sqrt(phi) / large
    stirling = large * (np.log1p(gap) - gap) - np.log(2 * np.pi * large) / 2 - 1 / (12 * large)
    plain = count * np.log(rate) - rate - special.gammaln(count + 1)
    value = np.where(count < 1e4, plain, stirling) + np.log(mu / np.sqrt(phi) / rate)
    return np.where((rate <= 0) | (count < 0), -np.inf, value)


def _term(count: Broadcast, mu: Vector, phi: Vector) -> Vector:
    return np.exp(_log_term(count, mu, phi))


def _count_at(z: Broadcast, mu: Vector, phi: Vector) -> Vector:
    """Solve (y - mu) / sqrt(phi y) = z for y. The log probability falls about as z**2 / 2."""
    half = z * np.sqrt(phi) / 2
    return (half + np.sqrt(half**2 + mu)) ** 2


def _slow_sum(first: Vector, last: Vector, mu: Vector, phi: Vector) -> Vector:
    """Sum terms that vary slowly, as an integral over the log count."""
    low, width, total = first - 0.5, np.log1p((last - first + 1) / (first - 0.5)), 0.0 * mu
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        count = low * np.exp(width * (node + 1) / 2)
        total += weight / 2 * width * count * _term(count, mu, phi)
    for step, weight in enumerate(_END_WEIGHTS, -2):
        total += weight * (_term(first + step, mu, phi) - _term(last + 1 + step, mu, phi))
    return total


def _sum(first: Vector, last: Vector, mu: Vector, phi: Vector) -> Vector:
    """Sum the terms from the first count to the last. All four are flat arrays."""
    total, at = 0.0 * mu, np.flatnonzero(first <= last)
    for step in range(_EXACT_TERMS):
        count = first[at] + step
        total[at] += (term := _term(count, mu[at], phi[at]))
        at = at[(count < last[at]) & ((count < mu[at]) | (term > 1e-17 * total[at]))]
        if not len(at):
            return total
    total[at] += _slow_sum(first[at] + _EXACT_TERMS, last[at], mu[at], phi[at])
    return total


def _progeny(mu: Vector, phi: Vector, rng: np.random.Generator) -> Vector:
    """Draw for phi of one or more: all the members of a Poisson branching process."""
    total = rng.poisson(mu / np.sqrt(phi)).astype(float)
    at, living = np.arange(len(mu)), total
    while len(at):
        living = rng.poisson(living * (1 - phi[at] ** -0.5)).astype(float)
        total[at] += living
        at, living = at[living > 0], living[living > 0]
    return total


def _by_rejection(mu: Vector, phi: Vector, rng: np.random.Generator) -> Vector:
    """Draw for phi below one. The log terms are concave, so a flat top and chords bound them."""
    near = np.floor(mu) + np.arange(-1, 3)[:, None]
    heights = _log_term(near, mu, phi)
    mode, top = near[0] + heights.argmax(axis=0), heights.max(axis=0)
    reach = np.ceil(1.2 * np.sqrt(mu * phi))
    ends = np.maximum(_log_term(mode - reach - 1, mu, phi), _log_term(mode + reach + 1, mu, phi))
    fall = np.minimum((top - ends) / (reach + 1), 10.0)
    flat, tails = 2 * reach + 1, 2 * np.exp(-fall * (reach + 1)) / -np.expm1(-fall)
    found, at = np.empty(len(mu)), np.arange(len(mu))
    while len(at):
        place = rng.random(len(at)) * (flat[at] + tails[at])
        is_flat = place < flat[at]
        far = reach[at] + rng.geometric(-np.expm1(-fall[at]))
        move = np.where(is_flat, np.floor(place) - reach[at], far * rng.choice([-1, 1], len(at)))
        found[at] = mode[at] + move
        bound = top[at] - np.where(is_flat, 0.0, fall[at] * far)
        at = at[_log_term(found[at], mu[at], phi[at]) < bound - rng.exponential(size=len(at))]
    return found


class GeneralizedPoissonLaw:
    """The likelihood's probabilities, divided by their sum where phi is below one."""

    def __init__(self, mu: Vector, phi: Vector) -> None:
        self._mu, self._phi = np.broadcast_arrays(np.clip(mu, 1e-300, 1e100), phi)

    @cached_property
    def _total(self) -> Vector:
        total, short = np.ones(self._mu.shape), self._phi < 1
        mu, phi = self._mu[short], self._phi[short]
        first, last = np.floor(_count_at(-_BELOW, mu, phi)), np.ceil(_count_at(_ABOVE, mu, phi))
        total[short] = _sum(first, last + 8, mu, phi)
        return total

    @np.errstate(all="ignore")
    def _sides(self, count: Broadcast) -> tuple[Vector, Vector]:
        """Give P(Y <= count) and P(Y > count), by summing the side that lies away from the mean."""
        shape = np.broadcast_shapes(np.shape(count), self._mu.shape)
        given = np.floor(np.clip(count, -1, 1e150)), self._mu, self._phi
        y, mu, phi = (np.broadcast_to(x, shape).ravel() for x in given)
        is_upper, z = y + 1 > mu, (y + 0.5 - mu) / np.sqrt(phi * np.abs(y + 0.5))
        far = _count_at(np.where(is_upper, np.hypot(z, _ABOVE), -np.hypot(z, _BELOW)), mu, phi)
        first = np.where(is_upper, y + 1, np.floor(far))
        last = np.where(is_upper, np.ceil(far) + 16, y)
        side = np.minimum(_sum(first, last, mu, phi).reshape(shape) / self._total, 1.0)
        side, is_upper = np.where(np.isnan(count), np.nan, side), is_upper.reshape(shape)
        return np.where(is_upper, 1 - side, side), np.where(is_upper, side, 1 - side)

    @np.errstate(all="ignore")
    def pmf(self, count: Broadcast) -> Vector:
        """Give P(Y = count)."""
        return (count == np.floor(count)) * _term(count, self._mu, self._phi) / self._total

    def cdf(self, count: Broadcast) -> Vector:
        """Give P(Y <= count)."""
        return self._sides(count)[0]

    def sf(self, count: Broadcast) -> Vector:
        """Give P(Y > count)."""
        return self._sides(count)[1]

    def isf(self, tail: Broadcast) -> Vector:
        """Give the least count that is passed with no more than this probability."""
        z = np.sqrt(-2 * np.log(np.clip(tail, 1e-300, 1.0))) + 3
        high = np.ceil(_count_at(z, self._mu, self._phi))
        low = np.floor(_count_at(-_BELOW, self._mu, self._phi)) - 1
        while (high - low > np.maximum(1, 1e-15 * high)).any():
            middle = np.ceil((low + high) / 2)
            is_reached = self.sf(middle) <= tail
            low, high = np.where(is_reached, low, middle), np.where(is_reached, middle, high)
        return high

    def ppf(self, probability: Broadcast) -> Vector:
        """Give the least count whose distribution function reaches the probability."""
        return self.isf(1 - probability)

    @np.errstate(all="ignore")
    def rvs(self, *, random_state: np.random.Generator) -> Vector:
        """Draw counts."""
        counts = np.full(self._mu.shape, np.nan)
        for draw, at in ((_progeny, self._phi >= 1), (_by_rejection, self._phi < 1)):
            at = at & ~np.isnan(self._mu)
            counts[at] = draw(self._mu[at], self._phi[at], random_state)
        return counts
