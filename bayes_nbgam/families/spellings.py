"""What other programs call the families, and what to say of a name that is none of ours."""

import difflib
import re
from collections.abc import Collection

from bayes_nbgam.errors import listing

# From mgcv, glmmTMB, brms, Bambi, PyMC, statsmodels, MASS, pscl, VGAM and Stata.
_OTHER_NAMES = {
    "nb": (
        *("nb2", "nbinom", "nbinom2", "nbinomial", "negbin", "negbin2", "negbinom", "negbinomial"),
        *("negbinomial2", "negativebinomial", "negativebinomial2", "negativebinomialp", "nbreg"),
        *("gnbreg", "menbreg", "glmnb", "gammapoisson"),
    ),
    "nb1": ("nbinom1", "negbin1", "negbinom1", "negbinomial1", "negativebinomial1"),
    "poisson": ("pois",),
    "genpois": ("genpoisson", "generalizedpoisson", "generalisedpoisson", "generalizedpoissonp"),
    "zipoisson": ("zip",),
    "truncated_poisson": ("ztp",),
    "binomial": ("bernoulli", "logit", "logistic"),
    "inverse_gaussian": ("igaussian", "invgaussian", "wald"),
    "gaussian": ("normal",),
    "betar": ("beta", "betafamily", "betareg", "betaregression"),
}
# Our prefix for each change to the zeros, and what may stand for it.
_PREFIXES = {
    "zi": ("zi", "zeroinflated"),
    "hurdle_": ("hurdle",),
    "truncated_": ("t", "zt", "pos", "truncated", "truncatedlf", "zerotruncated"),
}
_OF_ZEROS = "'hurdle_poisson' with a formula 'zero ~ ...'"
# Distributions that we lack: their names, what they are, and the nearest that we have.
_LACKING = (
    (("ziplss",), "mgcv's hurdle Poisson, with a cloglog link for presence", _OF_ZEROS),
    (
        ("ocat", "cumulative", "ordinal", "polr", "sratio", "cratio", "acat"),
        "a model of ordered categories",
        "'binomial' for each threshold",
    ),
    (
        ("multinom", "multinomial", "categorical"),
        "a model of unordered categories",
        "'poisson' on bn.expand_categorical(), with `eliminate`",
    ),
    (
        ("compois", "compoisson", "cmp", "conwaymaxwellpoisson"),
        "the Conway-Maxwell-Poisson",
        "'genpois', which also allows underdispersion",
    ),
    (("nbinom12",), "a blend of two variances", "'nb1' or 'nb', with a formula for the dispersion"),
    (("bell", "pig", "poissonlognormal"), "another overdispersed count", "'nb'"),
    (
        ("betabinomial", "betabinom"),
        "an overdispersed binomial",
        "'binomial' with a random effect for each row, or 'quasibinomial'",
    ),
    (
        ("zibinomial", "zeroinflatedbinomial"),
        "a binomial with extra zeros",
        "'binomial' with a random effect, or 'zipoisson' with the log of the trials as an offset",
    ),
    (
        ("scat", "t", "tfamily", "student", "studentt", "skewnormal", "exgaussian", "shash"),
        "a skewed or heavy-tailed model of measurements",
        "'gaussian', if need be with a formula 'scale ~ ...'",
    ),
    (
        ("coxph", "cox", "coxpht"),
        "the proportional hazards model",
        "'poisson' on a row for each interval at risk, with the log of its length as an offset",
    ),
    (
        ("lognormal", "loglogistic", "weibull", "exponential"),
        "another model of positive numbers",
        "'gamma' with the log link, or 'gaussian' for the log of the response",
    ),
    (
        ("zigamma", "hurdlegamma", "hurdlelognormal"),
        "a model of positive numbers with zeros",
        "'tw', or 'binomial' for the zeros and 'gamma' for the rest",
    ),
    (
        ("ordbeta", "zibeta", "zeroinflatedbeta", "zerooneinflatedbeta", "zoib"),
        "a model of proportions that reach 0 or 1",
        "bn.betar(eps=...), which moves the ends inwards, or 'quasibinomial'",
    ),
    (("gaulss",), "mgcv's normal with a second predictor", "'gaussian' with 'scale ~ ...'"),
    (("gammals",), "mgcv's gamma with a second predictor", "'gamma' with 'scale ~ ...'"),
    (("twlss",), "mgcv's Tweedie with three predictors", "'tw' with 'scale ~ ...'"),
    (("gevlss", "gumbls", "gev", "gumbel"), "a model of extremes", "'gamma' with 'scale ~ ...'"),
    (("mvn",), "a model of several responses", "'gaussian' for each response"),
    (("cnorm",), "a censored normal", "'gaussian', which takes no censoring"),
    (("quasi",), "a choice of variance", "'quasipoisson', 'quasibinomial', 'gamma' or 'tw'"),
)
# Only its capital sets this name apart from "zip".
_MGCV_ZIP = "ziP", "mgcv's hurdle Poisson, in which presence is tied to the mean", _OF_ZEROS
_OF_COUNTS = re.compile("nb|neg|pois|count|geom")


def _key(name: str) -> str:
    return re.sub(r"[\s._-]|\(\)$", "", name.casefold())


def _spellings(ours: Collection[str], counts: Collection[str]) -> dict[str, str]:
    """Map each key to our name. Each of the `counts` can have a prefix."""
    plain = {_key(name): name for name in ours}
    plain |= {x: name for name, others in _OTHER_NAMES.items() if name in ours for x in others}
    return plain | {
        other + key: prefix + name
        for key, name in plain.items()
        if name in counts
        for prefix, others in _PREFIXES.items()
        for other in others
    }


def why_lacking(name: str) -> str | None:
    """Say what a family of another program is, if we lack it, and what is nearest."""
    if name.strip().removesuffix("()") == _MGCV_ZIP[0]:
        _, what, nearest = _MGCV_ZIP
        return f"It is {what}. The nearest here is {nearest}; 'zipoisson' is pscl's model."
    key = _key(name.partition("(")[0])
    bare = {key.removeprefix(other) for others in _PREFIXES.values() for other in others}
    for keys in ({key}, bare):
        for names, what, nearest in _LACKING:
            if keys.intersection(names):
                return f"It is {what}. The nearest here is {nearest}."
    return None


def our_name(name: str, ours: Collection[str], counts: Collection[str]) -> str | None:
    """Give our name for a family, whatever the case and punctuation, or None if it has none."""
    return _spellings(ours, counts).get(_key(name))


def hint(name: str, ours: Collection[str], counts: Collection[str]) -> str:
    """Say what an unknown name may have meant, without pointing to another kind of data."""
    key, spellings = _key(name), _spellings(ours, counts)
    if _OF_COUNTS.search(key):
        spellings = {x: family for x, family in spellings.items() if _OF_COUNTS.search(family)}
        valid = f"Valid names for counts: {listing([*filter(_OF_COUNTS.search, ours)], 30)}."
    else:
        # One more letter in front, as in "nbinom", makes another family.
        spellings = {x: y for x, y in spellings.items() if "nb" not in y or x[0] == key[:1]}
        valid = f"Valid names: {listing(ours, 30)}."
    begun = [x for x in spellings if len(key) > 3 and x.startswith(key)]
    lacking = [x for names, *_ in _LACKING for x in names]
    near = begun or difflib.get_close_matches(key, [*spellings, *lacking], n=1, cutoff=0.75)
    if near and near[0] in spellings:
        return f"Did you mean '{spellings[near[0]]}'? {valid}"
    return valid
