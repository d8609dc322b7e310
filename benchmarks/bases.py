"""Fit t2, sz, gp, ds, sos and ad smooths here and in mgcv, and compare answers and CPU times.

python -m benchmarks.bases [--rows 1000] [--family nb] [--method REML] [--only TEXT]
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_nbgam as bn
from benchmarks.against_mgcv import excess, mgcv_results
from benchmarks.random_models import RandomModel

TERMS = (
    "t2(x, z)",
    "t2(x, z, full = TRUE)",
    "s(x) + s(g, x, bs = 'sz')",
    "s(x) + s(g, x, bs = 'sz', id = 1)",
    "s(x, bs = 'gp') + s(z, bs = 'gp')",
    "s(x, z, bs = 'gp')",
    "s(x, z, bs = 'ds', m = c(1, 0.5))",
    "s(lat, lon, bs = 'sos')",
    "s(x, bs = 'ad')",
    "s(x, bs = 'ad', xt = list(bs = 'cp'))",
    "s(x, z, bs = 'ad', k = 10)",
)


def table_of(n: int, family: str, seed: int) -> pd.DataFrame:
    """Simulate a surface with a narrow ridge, which differs a little between four groups."""
    rng = np.random.default_rng(seed)
    (x, z), g = rng.random((2, n)), rng.integers(4, size=n)
    eta = 1 + np.sin(4 * x) * np.cos(3 * z) + np.exp(-200 * (x - 0.6) ** 2)
    eta += (g - 1.5) * np.sin(6 * x) / 5
    y = {
        "nb": rng.negative_binomial(4, 4 / (4 + np.exp(eta))),
        "poisson": rng.poisson(np.exp(eta)),
        "gaussian": rng.normal(eta, 0.5),
    }[family]
    columns = {"x": x, "z": z, "lat": 160 * x - 80, "lon": 360 * z - 180}
    return pd.DataFrame({"y": y, "g": np.array(list("abcd"))[g], **columns})


def compare(model: RandomModel, theirs: np.ndarray, seconds: float) -> dict[str, Any]:
    """Fit twice, and time the second, since the first builds the family's kernels."""
    with warnings.catch_warnings(action="ignore", category=bn.ModelWarning):
        model.fit()
        start = time.process_time()
        fit = model.fit()
        ours = time.process_time() - start
    return {
        "formula": model.formula,
        "converged": fit.converged,
        "excess": excess(model, fit.score, theirs[0]),
        "edf_difference": fit.edf_total - theirs[1],
        "seconds": ours,
        "mgcv_seconds": seconds,
        "ratio": ours / seconds,
    }


def main() -> None:
    """Print a row for each model. `excess` is how much higher our score is."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--family", choices=["nb", "poisson", "gaussian"], default="nb")
    parser.add_argument("--method", choices=["REML", "ML", "GCV.Cp"], default="REML")
    parser.add_argument("--only", default="", help="text that a formula must have")
    options = parser.parse_args()
    family, link = options.family, "identity" if options.family == "gaussian" else "log"
    models = [
        RandomModel(
            seed=seed,
            data=table_of(options.rows, family, seed),
            formula=f"y ~ {terms}",
            family=family,
            link=link,
            theta=np.nan,
            method=options.method,
            select=False,
            gamma=1.0,
        )
        for seed, terms in enumerate(TERMS)
        if options.only in terms
    ]
    with tempfile.TemporaryDirectory() as scratch:
        results = mgcv_results(models, Path(scratch))
        seconds = [float(Path(scratch, f"{x.seed}.seconds").read_text()) for x in models]
    print(pd.DataFrame(map(compare, models, results, seconds)).round(3).to_string(index=False))


if __name__ == "__main__":
    main()
