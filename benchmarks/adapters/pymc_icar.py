"""BYM2 written by hand in PyMC: not centred, with `pm.ICAR`, and sampled by nutpie."""

from time import perf_counter

import numpy as np
import nutpie
import pandas as pd
import pymc as pm

from benchmarks.measure import of_disease_map
from benchmarks.simulation import grid_neighbours


def bym2(data: pd.DataFrame) -> dict[str, float]:
    """Only the sampling is timed, since a warm start of ours compiles nothing."""
    start, n = perf_counter(), len(data)
    links = np.zeros((n, n), dtype=int)
    for area, near in grid_neighbours(n).items():
        links[area, near] = 1
    variances = np.diag(np.linalg.inv(np.diag(links.sum(axis=1)) - links + 1 / n)) - 1 / n
    typical = np.exp(np.log(variances).mean())
    with pm.Model() as model:
        coef = pm.Normal("coef", 0, 1, shape=2)
        sd, share = pm.HalfNormal("sd", 1), pm.Beta("share", 1, 1)
        spatial, own = pm.ICAR("spatial", W=links), pm.Normal("own", shape=n)
        mixed = pm.math.sqrt(share / typical) * spatial + pm.math.sqrt(1 - share) * own
        eta = coef[0] + coef[1] * data["x"].to_numpy() + pm.Deterministic("effects", sd * mixed)
        pm.Poisson("y", data["expected"].to_numpy() * pm.math.exp(eta), observed=data["y"])
    compiled = nutpie.compile_pymc_model(model)
    compiling = perf_counter() - start
    idata = nutpie.sample(compiled, chains=2, draws=1000, seed=1, progress_bar=False)
    draws = (idata["posterior"][name].values for name in ("coef", "sd", "share", "effects"))
    found = of_disease_map(idata, *draws)
    return found | {"untimed": found["untimed"] + compiling}
