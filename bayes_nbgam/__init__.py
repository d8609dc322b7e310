"""Negative binomial regression, smooths and nonlinear terms: fitted as in R, or sampled by NUTS."""

from bayes_nbgam import cache_folder  # noqa: F401
from bayes_nbgam.data.datasets import load_dataset
from bayes_nbgam.data.reading import read_table
from bayes_nbgam.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    ExtrapolationWarning,
    FormulaError,
    ModelError,
    ModelWarning,
    UnsupportedError,
)
from bayes_nbgam.families.beta import betar
from bayes_nbgam.families.genpois import genpois
from bayes_nbgam.families.nb1 import nb1
from bayes_nbgam.families.registry import (
    binomial,
    gamma,
    gaussian,
    hurdle_nb,
    hurdle_poisson,
    inverse_gaussian,
    nb,
    negbin,
    poisson,
    quasibinomial,
    quasipoisson,
    truncated_nb,
    truncated_poisson,
    wedderburn,
    zinb,
    zinb1,
    zipoisson,
)
from bayes_nbgam.families.tweedie import tw, tweedie
from bayes_nbgam.frame.expansion import expand_categorical
from bayes_nbgam.frame.lags import add_lags
from bayes_nbgam.loading import load
from bayes_nbgam.many.fits import Fits
from bayes_nbgam.many.fitting import fit_many
from bayes_nbgam.model import Model
from bayes_nbgam.priors import Prior
from bayes_nbgam.results.comparison import anova, compare
from bayes_nbgam.results.cross_validation import CrossValidation
from bayes_nbgam.results.fit import Fit
from bayes_nbgam.results.posterior import Posterior
from bayes_nbgam.smooths import register_basis

__version__ = "0.1.0"

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "CrossValidation",
    "DataError",
    "DataWarning",
    "ExtrapolationWarning",
    "Fit",
    "Fits",
    "FormulaError",
    "Model",
    "ModelError",
    "ModelWarning",
    "Posterior",
    "Prior",
    "UnsupportedError",
    "__version__",
    "add_lags",
    "anova",
    "betar",
    "binomial",
    "compare",
    "expand_categorical",
    "fit_many",
    "gamma",
    "gaussian",
    "genpois",
    "hurdle_nb",
    "hurdle_poisson",
    "inverse_gaussian",
    "load",
    "load_dataset",
    "nb",
    "nb1",
    "negbin",
    "poisson",
    "quasibinomial",
    "quasipoisson",
    "read_table",
    "register_basis",
    "truncated_nb",
    "truncated_poisson",
    "tw",
    "tweedie",
    "wedderburn",
    "zinb",
    "zinb1",
    "zipoisson",
]


def __dir__() -> list[str]:
    return __all__
