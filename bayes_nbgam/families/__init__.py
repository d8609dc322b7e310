"""A log density per family, in PyTensor, on the predictors' scale."""

from bayes_nbgam.families.base import Family
from bayes_nbgam.families.density import Density, Observed, density_of
from bayes_nbgam.families.registry import FAMILIES, FamilyLike, as_family

__all__ = ["FAMILIES", "Density", "Family", "FamilyLike", "Observed", "as_family", "density_of"]
