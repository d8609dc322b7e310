"""What other programs call the families, and what to say of a name that is none of ours."""

import difflib
import re
from collections.abc import Collection

from bayes_nbgam.errors import listing

# From glmmTMB, brms, Bambi, PyMC, statsmodels, MASS, pscl, VGAM and Stata.
_NB2 = (
    *("nb", "nb2", "nbinom", "nbinom2", "nbinomial", "negbin", "negbin2", "negbinom"),
    *("negbinomial", "negbinomial2", "negativebinomial", "negativebinomial2"),
    *("negativebinomialp", "nbreg", "gnbreg", "menbreg", "glmnb", "gammapoisson"),
)
_NB1 = ("nb1", "nbinom1", "negbin1", "negbinomial1", "negativebinomial1")
_VARIANTS = {
    "nb": ("",),
    "zinb": ("zi", "zeroinflated"),
    "hurdle_nb": ("hurdle",),
    "truncated_nb": ("t", "zt", "pos", "truncated", "truncatedlf", "zerotruncated"),
}
_PREFIXES = [prefix for prefixes in _VARIANTS.values() for prefix in prefixes]
_OTHER_NAMES = {
    **{p + nb: ours for ours, prefixes in _VARIANTS.items() for p in prefixes for nb in _NB2},
    **dict.fromkeys(("bernoulli", "logit", "logistic"), "binomial"),
    **dict.fromkeys(("igaussian", "invgaussian", "wald"), "inverse_gaussian"),
    "normal": "gaussian",
}
# Distributions in their own right, whose names would otherwise pass for misspellings of ours.
_LACKING = (
    *(prefix + name for prefix in _PREFIXES for name in (*_NB1, "nbinom12")),
    *(prefix + name for prefix in _PREFIXES if prefix for name in ("poisson", "binomial")),
    *("genpois", "genpoisson", "compois", "compoisson", "betabinomial", "multinomial"),
    *("lognormal", "skewnormal", "exgaussian", "zigamma", "hurdlegamma", "loglogistic"),
)
_COUNTS = ("nb", "zinb", "hurdle_nb", "truncated_nb", "poisson", "quasipoisson", "geometric")
_OF_COUNTS = re.compile("nb|neg|pois|count|geom")


def _key(name: str) -> str:
    return re.sub(r"[\s._-]|\(\)$", "", name.casefold())


def _spellings(ours: Collection[str]) -> dict[str, str]:
    return {_key(name): name for name in ours} | _OTHER_NAMES


def our_name(name: str, ours: Collection[str]) -> str | None:
    """Give our name for a family, whatever the case and punctuation, or None if it has none."""
    return _spellings(ours).get(_key(name))


def hint(name: str, ours: Collection[str]) -> str:
    """Say what an unknown name may have meant, without pointing to another kind of data."""
    key, spellings = _key(name), _spellings(ours)
    if _OF_COUNTS.search(key):
        ours = [family for family in ours if family in _COUNTS]
        spellings = {other: family for other, family in spellings.items() if family in ours}
        valid = f"Valid names for counts: {listing(ours, 20)}."
    else:
        # One more letter in front, as in "nbinom", makes another family.
        spellings = {x: y for x, y in spellings.items() if "nb" not in y or x[0] == key[:1]}
        valid = f"Valid names: {listing(ours, 20)}."
    if key.endswith(_NB1):
        return (
            "The variance of NB1 is proportional to its mean, as that of 'quasipoisson' is, "
            f"while 'nb' has mu + mu**2 / theta. {valid}"
        )
    begun = [x for x in spellings if len(key) > 3 and x.startswith(key)]
    near = begun or difflib.get_close_matches(key, [*spellings, *_LACKING], n=1, cutoff=0.75)
    if near and near[0] in spellings:
        return f"Did you mean '{spellings[near[0]]}'? {valid}"
    return valid
