"""NUTS on our own graph in its non-centred form, with no help from a Laplace fit."""

import pandas as pd
import pymc as pm

import bayes_nbgam as bn
from benchmarks.measure import lowest_ess
from benchmarks.simulation import FOUR_SMOOTHS


def posterior(data: pd.DataFrame) -> dict[str, float]:
    length = 250 if len(data) > 1000 else 100
    trace = pm.sample(
        model=bn.Model(FOUR_SMOOTHS, data).to_pymc(),
        nuts_sampler="nutpie",
        chains=2,
        cores=2,
        draws=length,
        tune=length,
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
    )
    return {"theta": float(trace.posterior["theta"].mean()), "ess": lowest_ess(trace)}
