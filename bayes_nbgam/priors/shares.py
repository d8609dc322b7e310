"""Priors on the parameters of dependence, each of which is the logit of a share."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_nbgam.arrays import Vector
from bayes_nbgam.calculus import Derivatives
from bayes_nbgam.errors import ModelError
from bayes_nbgam.priors.prior import Prior
from bayes_nbgam.smooths.dependence import Dependence, Unstructured

LKJ_NAMES = ("LKJCorr", "LKJ")


@dataclass(frozen=True)
class OfOdds:
    """A beta prior, as `PriorDensity` takes one on a positive number: here the share's odds.

    With `jacobian` it is the density of the odds, and otherwise that of the share.
    """

    alpha: Vector
    beta: Vector
    jacobian: bool

    bounds = (np.zeros(1), np.full(1, np.inf))

    def log_density(self, psi: Vector, order: int, logged: bool = True) -> Derivatives:
        """Differentiate it in the logit, at most twice."""
        p, total = special.expit(psi), self.alpha + self.beta - 2 * (not self.jacobian)
        value = (self.alpha - 1) * psi - total * np.logaddexp(0, psi)
        value -= special.betaln(self.alpha, self.beta)
        terms = value, self.alpha - 1 - total * p, -total * p * special.expit(-psi)
        return {(0,) * i: terms[i] for i in range(order + 1)}


def shapes_of(prior: Prior) -> tuple[Vector, Vector]:
    """Give the two shapes of a beta prior."""
    given = dict(prior.parameters)
    return np.asarray(given["alpha"], float), np.asarray(given["beta"], float)


def as_beta(label: str, prior: Prior, dependence: Dependence, n: int) -> tuple[Prior, float | None]:
    """Check a prior that was named for n parameters. Give it as betas, and its eta if it is LKJ."""
    given, is_matrix = dict(prior.parameters), isinstance(dependence, Unstructured)
    if prior.name in LKJ_NAMES and isinstance(dependence, Unstructured):
        eta, size = given.get("eta"), given.get("n", len(dependence.effects))
        is_whole = n == len(dependence.labels) and size == len(dependence.effects)
        if isinstance(eta, float) and 0 < eta < np.inf and is_whole and {*given} <= {"eta", "n"}:
            alpha, beta = dependence.lkj(eta)
            return Prior("Beta", alpha=alpha, beta=beta), eta
    elif prior.name == "Beta" and {*given} == {"alpha", "beta"} and not prior.hyperpriors:
        shapes = shapes_of(prior)
        if all(x.size in (1, n) and ((x > 0) & (x < np.inf)).all() for x in shapes):
            return prior, None
    share = "(1 + the correlation) / 2" if dependence.is_signed else "it"
    lkj = "Prior('LKJCorr', eta=...) for all of a term's correlations, or " * is_matrix
    raise ModelError(
        f"The prior for '{label}' cannot be {prior}. Use {lkj}Prior('Beta', alpha=..., beta=...) "
        f"for {share}, with positive numbers."
    )
