"""What to write against, for a basis, a family or a nonlinear term of your own."""

from bayes_nbgam.families.base import Family, ScaledFamily
from bayes_nbgam.families.counts import CountFamily
from bayes_nbgam.families.dispersions import Dispersion
from bayes_nbgam.families.zeros import Hurdle, Truncated, ZeroInflated
from bayes_nbgam.nonlinear import NonlinearFunction
from bayes_nbgam.smooths import Basis, BasisSpec, Traits, register_basis

__all__ = [
    "Basis",
    "BasisSpec",
    "CountFamily",
    "Dispersion",
    "Family",
    "Hurdle",
    "NonlinearFunction",
    "ScaledFamily",
    "Traits",
    "Truncated",
    "ZeroInflated",
    "register_basis",
]
