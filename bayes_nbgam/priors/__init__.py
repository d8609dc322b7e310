"""Priors: what the user names, and their densities for both engines."""

from bayes_nbgam.priors.density import PriorDensity, densities_of
from bayes_nbgam.priors.named import Assigned, assign
from bayes_nbgam.priors.prior import Prior

__all__ = ["Assigned", "Prior", "PriorDensity", "assign", "densities_of"]
