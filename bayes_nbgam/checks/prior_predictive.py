"""What the priors alone say of the parameters and the responses."""

import numpy as np
import pymc as pm
import xarray as xr

from bayes_nbgam.checks import pointwise
from bayes_nbgam.errors import DataWarning, UnsupportedError, warn
from bayes_nbgam.graph.defaults import prior_model
from bayes_nbgam.graph.pymc_model import build_priors
from bayes_nbgam.graph.variables import RESPONSE
from bayes_nbgam.inference.distributions import Draws
from bayes_nbgam.sampling.datatree import recorded, tree
from bayes_nbgam.specification import Specification


def prior_predictive(spec: Specification, draws: int, rng: np.random.Generator) -> xr.DataTree:
    """Draw from the priors, and responses from those draws."""
    model = prior_model(spec)
    graph, variables = build_priors(spec, model), model.variables(spec)
    wanted = recorded(graph, variables)
    try:
        # The Python back end needs no compiler.
        values = pm.draw(wanted, draws, rng, mode="FAST_COMPILE") if wanted else []
    except NotImplementedError:
        raise UnsupportedError(
            "A prior that is improper, such as Flat, has no draws. Name a proper one, or none."
        ) from None
    # PyMC gives a single draw no axis of its own.
    lead = (None,) * (1 + (draws == 1))
    prior = {x.name: np.asarray(value)[lead] for x, value in zip(wanted, values, strict=True)}
    working = variables.working(prior, model.fixed, draws)
    responses = pointwise.responses(spec, Draws(*working), rng)
    if invalid := np.isnan(responses).any(axis=1).sum():
        warn(
            f"{invalid} of {draws} prior draws put some means outside their range under the "
            f"{spec.design.family.link} link. Those responses are NaN.",
            DataWarning,
        )
    drawn = {"prior": prior, "prior_predictive": {RESPONSE: responses[None]}}
    return tree(variables, drawn, graph)
