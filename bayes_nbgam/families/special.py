"""Special functions in PyTensor whose derivatives stay finite and accurate in the tails.

A switch multiplies the slope of the branch that it did not take by zero, and zero times infinity
is NaN. So each branch gets an argument that is harmless where the branch is not taken.
"""

import pytensor.tensor as pt

from bayes_nbgam.calculus import Tensor

_TAIL = -20.0
_STIRLING_FROM = 3.0  # log(theta)


def at_most(x: Tensor, limit: float) -> Tensor:
    """Give min(x, limit)."""
    return pt.switch(x < limit, x, limit)


def at_least(x: Tensor, limit: float) -> Tensor:
    """Give max(x, limit), with the slope of x at the limit itself."""
    return pt.switch(x < limit, limit, x)


def xlogy(x: Tensor, log_y: Tensor) -> Tensor:
    """Give x log(y) from log(y), as zero where x is."""
    return pt.switch(pt.eq(x, 0), 0.0, x * log_y)


def log_softplus(x: Tensor) -> Tensor:
    """Give log(log(1 + exp(x)))."""
    series = x - pt.exp(at_most(x, _TAIL)) / 2
    return pt.switch(x < _TAIL, series, pt.log(pt.softplus(at_least(x, _TAIL))))


def log_softplus_ratio(x: Tensor) -> Tensor:
    """Give log(log(1 + exp(x)) / exp(x)), from the series of artanh where that tends to zero."""
    small, high = pt.exp(at_most(x, -3.0)), at_least(x, -3.0)
    u = pt.square(small / (2 + small))
    series = pt.log1p(u * (1 / 3 + u * (1 / 5 + u * (1 / 7 + u / 9)))) - pt.log1p(small / 2)
    return pt.switch(x < -3.0, series, pt.log(pt.softplus(high)) - high)


def log_any_event(log_rate: Tensor) -> Tensor:
    """Give log(1 - exp(-rate)) from log(rate)."""
    series = log_rate - pt.exp(at_most(log_rate, _TAIL)) / 2
    rate = pt.exp(at_most(at_least(log_rate, _TAIL), 4.0))
    return pt.switch(log_rate < _TAIL, series, pt.log(-pt.expm1(-rate)))


def log_normal_cdf(x: Tensor) -> Tensor:
    """Give the log of the standard normal distribution function."""
    low = at_most(x, -1.0)
    tail = pt.log(pt.erfcx(-low * 0.5**0.5) / 2) - low * low / 2
    return pt.switch(x < -1.0, tail, pt.log1p(-pt.erfc(at_least(x, -1.0) * 0.5**0.5) / 2))


def _stirling_error(inverse: Tensor) -> Tensor:
    """Give log Gamma(x) less Stirling's approximation, from 1 / x, by four terms of its series."""
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))


def log_rising_ratio(y: Tensor, log_theta: Tensor) -> Tensor:
    """Give log(Gamma(y + theta) / Gamma(theta) / theta**y), which tends to 0 as theta grows.

    The gamma functions cancel for large theta, where Stirling's series takes over.
    """
    edge = _STIRLING_FROM
    low = at_most(log_theta, edge)
    direct = pt.gammaln(y + pt.exp(low)) - pt.gammaln(pt.exp(low)) - y * low
    high = at_least(log_theta, edge)
    alpha = pt.exp(-high)
    series = (y + pt.exp(high) - 0.5) * pt.log1p(y * alpha) - y
    series += _stirling_error(alpha / (1 + y * alpha)) - _stirling_error(alpha)
    return pt.switch(log_theta < edge, direct, series)


def log_rising_ratio_of_count(y: Tensor, log_theta: Tensor) -> Tensor:
    """Give `log_rising_ratio` for a whole y, with finite derivatives at any theta at all.

    Taking out the first factor keeps the gamma functions from their pole at zero.
    """
    log_theta, later = at_most(log_theta, 80.0), at_least(y - 1, 0.0)
    step = pt.softplus(-log_theta)
    return log_rising_ratio(later, pt.softplus(log_theta)) + later * step
