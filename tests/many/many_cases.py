"""Covariates, and counts of which some follow them."""

from functools import cache

import numpy as np
import pandas as pd

CURVE = "~ s(t, bs='cr', k=6) + offset(depth)"


@cache
def simulated(n_rows=150, n_responses=12, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "t": rng.random(n_rows),
            "u": rng.random(n_rows),
            "depth": rng.normal(0, 0.4, n_rows),
            "arm": rng.choice(list("ab"), n_rows),
            "site": rng.choice(list("pqrstu"), n_rows),
            "w": rng.integers(0, 4, n_rows),
        },
        index=[f"cell {i}" for i in range(n_rows)],
    )
    wave = np.sin(np.outer(data["t"], rng.uniform(1, 8, n_responses))) * (
        np.arange(n_responses) % 2
    )
    mu = np.exp(rng.normal(1, 1, n_responses) + data[["depth"]].to_numpy() + wave)
    theta = np.resize([1.0, 4.0, 1e6], n_responses)
    counts = rng.poisson(mu * rng.gamma(theta, 1 / theta, mu.shape))
    # Names that are not in sorted order show a table that sorts them.
    return data, pd.DataFrame(counts, data.index, [f"g{i}" for i in range(n_responses, 0, -1)])
