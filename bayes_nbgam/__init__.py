"""Negative binomial regression, smooths and nonlinear terms: fitted as in R, or sampled by NUTS."""

from typing import TYPE_CHECKING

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
from bayes_nbgam.families.registry import (
    binomial,
    gamma,
    gaussian,
    hurdle_nb,
    inverse_gaussian,
    nb,
    negbin,
    poisson,
    quasibinomial,
    quasipoisson,
    truncated_nb,
    wedderburn,
    zinb,
)
from bayes_nbgam.frame.expansion import expand_categorical
from bayes_nbgam.model import Model
from bayes_nbgam.priors import Prior
from bayes_nbgam.results.anova import anova
from bayes_nbgam.results.comparison import compare
from bayes_nbgam.results.fit import Fit
from bayes_nbgam.results.posterior import Posterior
from bayes_nbgam.smooths import register_basis

if TYPE_CHECKING:
    from bayes_nbgam.storage import load

__version__ = "0.1.0"

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "ExtrapolationWarning",
    "Fit",
    "FormulaError",
    "Model",
    "ModelError",
    "ModelWarning",
    "Posterior",
    "Prior",
    "UnsupportedError",
    "__version__",
    "anova",
    "binomial",
    "compare",
    "expand_categorical",
    "gamma",
    "gaussian",
    "hurdle_nb",
    "inverse_gaussian",
    "load",
    "load_dataset",
    "nb",
    "negbin",
    "poisson",
    "quasibinomial",
    "quasipoisson",
    "read_table",
    "register_basis",
    "truncated_nb",
    "wedderburn",
    "zinb",
]


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        # Storage imports xarray, which a fit has no use for.
        if name == "load":
            from bayes_nbgam.storage import load

            return load
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
