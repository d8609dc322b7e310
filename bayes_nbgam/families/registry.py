"""The functions that name a family."""

from collections.abc import Callable, Sequence
from functools import lru_cache, wraps
from typing import Any

import numpy as np

from bayes_nbgam.arrays import as_floats
from bayes_nbgam.errors import ModelError, UnsupportedError
from bayes_nbgam.families.base import Family
from bayes_nbgam.families.beta import betar
from bayes_nbgam.families.binomial import Binomial, QuasiBinomial, Wedderburn
from bayes_nbgam.families.counts import CountFamily, NegativeBinomial, Poisson
from bayes_nbgam.families.genpois import genpois
from bayes_nbgam.families.nb1 import NegativeBinomial1, nb1
from bayes_nbgam.families.scaled import Gamma, Gaussian, InverseGaussian, QuasiPoisson
from bayes_nbgam.families.spellings import hint, our_name, why_lacking
from bayes_nbgam.families.tweedie import tw, tweedie
from bayes_nbgam.families.zeros import Hurdle, Truncated, Wrapper, ZeroInflated

type FamilyLike = Family | Callable[[], Family] | str


def _numbers(theta: object) -> tuple[float, ...]:
    values = np.atleast_1d(as_floats(theta))
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ModelError(f"theta must be finite and numeric, not {theta!r}.")
    return tuple(values.tolist())


def _one_theta(theta: float | None) -> tuple[float, ...]:
    values = () if theta is None else _numbers(theta)
    if len(values) > 1:
        raise ModelError(f"theta must be one number, not {theta!r}. To search, use negbin(theta).")
    return values if any(values) else ()


def nb(theta: float | None = None, link: str = "log") -> Family:
    """Negative binomial (NB2) counts, with variance ``mu + mu**2 / theta``.

    Parameters
    ----------
    theta
        Estimated if None or zero, and fixed if positive. If negative, it is estimated starting
        from ``-theta``.
    link
        "log", "sqrt" or "identity".

    Examples
    --------
    >>> nb(theta=3)
    nb(theta=3.0, link='log')
    """
    return NegativeBinomial(link, _one_theta(theta))


def negbin(theta: float | Sequence[float], link: str = "log") -> Family:
    """Negative binomial counts with theta given, or searched for.

    Parameters
    ----------
    theta
        One value, the two ends of a range, or a list of three or more. A range is searched by
        ``fit(method="perf")`` or ``fit(method="GCV.Cp")``, and a list by the latter.
    link
        "log", "sqrt" or "identity".

    Examples
    --------
    >>> negbin((1, 10))
    nb(theta=(1.0, 10.0), link='log')
    """
    values = _numbers(theta)
    if min(values) <= 0:
        raise ModelError(f"negbin needs a positive theta, not {theta!r}. To estimate it, use nb().")
    if len(values) == 2 and values[0] >= values[1]:
        raise ModelError(f"A range of theta is (low, high) with low < high, not {theta!r}.")
    return NegativeBinomial(link, values)


def zinb(theta: float | None = None, link: str = "log") -> Family:
    """Zero-inflated NB2; ``zero`` is the logit of a structural zero. Arguments are as in `nb`."""
    return ZeroInflated(NegativeBinomial(link, _one_theta(theta)))


def hurdle_nb(theta: float | None = None, link: str = "log") -> Family:
    """Hurdle NB2; ``zero`` is the logit of any zero. Arguments are as in `nb`."""
    return Hurdle(NegativeBinomial(link, _one_theta(theta)))


def truncated_nb(theta: float | None = None, link: str = "log") -> Family:
    """NB2 for counts that cannot be zero. Arguments are as in `nb`."""
    return Truncated(NegativeBinomial(link, _one_theta(theta)))


def poisson(link: str = "log") -> Family:
    """Counts with variance ``mu``. The link is "log", "sqrt" or "identity"."""
    return Poisson(link)


def zipoisson(link: str = "log") -> Family:
    """Zero-inflated Poisson, or "zip"; ``zero`` is the logit of a structural zero."""
    return ZeroInflated(Poisson(link))


def hurdle_poisson(link: str = "log") -> Family:
    """Hurdle Poisson; ``zero`` is the logit of any zero. Links are as in `poisson`."""
    return Hurdle(Poisson(link))


def truncated_poisson(link: str = "log") -> Family:
    """Poisson counts that cannot be zero. Links are as in `poisson`."""
    return Truncated(Poisson(link))


def zinb1(link: str = "log") -> Family:
    """Zero-inflated `nb1`; ``zero`` is the logit of a structural zero. Links are as in `nb1`."""
    return ZeroInflated(NegativeBinomial1(link))


def quasipoisson(link: str = "log") -> Family:
    """Counts with variance ``scale * mu``, and no likelihood. Links are as in `poisson`."""
    return QuasiPoisson(link)


def binomial(link: str = "logit") -> Family:
    """Successes. The link is "logit", "probit", "cloglog", "cauchit", "log" or "identity"."""
    return Binomial(link)


def quasibinomial(link: str = "logit") -> Family:
    """Proportions with an estimated scale, and no likelihood. Links are as in `binomial`."""
    return QuasiBinomial(link)


def wedderburn(link: str = "logit") -> Family:
    """Proportions with variance ``scale * (mu * (1 - mu))**2``. Links are as in `binomial`."""
    return Wedderburn(link)


def gaussian(link: str = "identity") -> Family:
    """Measurements with variance ``scale``. The link is "identity", "log", "inverse" or "sqrt"."""
    return Gaussian(link)


def gamma(link: str = "inverse") -> Family:
    """Positive values with variance ``scale * mu**2``. Links are as in `gaussian`."""
    return Gamma(link)


def inverse_gaussian(link: str = "1/mu^2") -> Family:
    """Positive values with variance ``scale * mu**3``; also "inverse", "log" or "identity"."""
    return InverseGaussian(link)


FAMILIES: dict[str, Callable[..., Family]] = {
    function.__name__: function
    for function in (
        *(nb, negbin, zinb, hurdle_nb, truncated_nb, nb1, zinb1, genpois),
        *(poisson, zipoisson, hurdle_poisson, truncated_poisson, quasipoisson),
        *(binomial, quasibinomial, wedderburn, gaussian, gamma, inverse_gaussian),
        *(tweedie, tw, betar),
    )
}


def _geometric(link: str = "log") -> Family:
    return nb(1, link)


def _wrapped(wrapper: type[Wrapper], function: Callable[..., Any]) -> Callable[..., Family]:
    return wraps(function)(lambda *given, **named: wrapper(function(*given, **named)))


def _is_plain_count(function: Callable[..., Family]) -> bool:
    try:
        family = function()
    except TypeError:  # It needs an argument.
        return False
    return isinstance(family, CountFamily) and not isinstance(family, Wrapper)


@lru_cache(maxsize=64)
def family_function(name: str) -> Callable[..., Family]:
    """Find the function for one of our names, or for another program's name of that family.

    The name of any family of counts can follow the prefix of a change to the zeros.
    """
    if reason := why_lacking(name):
        raise UnsupportedError(f"There is no family {name!r}. {reason}")
    functions = FAMILIES | {"geometric": _geometric}
    counts = {key: function for key, function in functions.items() if _is_plain_count(function)}
    if (ours := our_name(name, functions, counts)) is None:
        raise ModelError(f"There is no family {name!r}. {hint(name, FAMILIES, counts)}")
    wrapped = {
        wrapper.prefix + key: _wrapped(wrapper, function)
        for wrapper in (ZeroInflated, Hurdle, Truncated)
        for key, function in counts.items()
    }
    return (wrapped | functions)[ours]


def as_family(family: FamilyLike) -> Family:
    """Accept a family, its function or its name."""
    if isinstance(family, Family):
        return family
    if isinstance(family, str):
        return family_function(family)()
    name = getattr(family, "__name__", "") if callable(family) else ""
    if name == "negbin":
        raise ModelError("negbin needs a theta, as in bn.negbin(3). To estimate it, use 'nb'.")
    if name not in FAMILIES:
        raise ModelError(f"There is no family {family!r}. {hint(name, FAMILIES, ())}")
    return FAMILIES[name]()
