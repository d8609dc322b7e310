"""Compare the estimators of theta on replicates of the four-smooth example.

python -m benchmarks.theta_estimators [--replicates 800]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import bayes_nbgam as bn
from benchmarks.simulation import FOUR_SMOOTHS, four_smooths

ESTIMATORS = {
    "REML": (bn.nb(), "REML"),
    "ML": (bn.nb(), "ML"),
    "AIC search": (bn.negbin((1, 10)), "GCV.Cp"),
    "Performance iteration": (bn.negbin((1, 10)), "perf"),
}


def replicate(seed: int, name: str) -> dict[str, object]:
    """Fit 400 new rows with one estimator. An error counts as a failure."""
    data, (family, method) = four_smooths(400, seed), ESTIMATORS[name]
    row, start = {"seed": seed, "estimator": name}, time.process_time()
    try:
        with warnings.catch_warnings(action="ignore", category=bn.ModelWarning):
            fit = bn.Model(FOUR_SMOOTHS, data, family=family).fit(method=method)
    except (bn.ModelError, np.linalg.LinAlgError):
        return {**row, "failed": True}
    row |= {"seconds": time.process_time() - start, "failed": not fit.converged}
    return {**row, "theta": fit.theta, "mse": np.mean((np.log(fit.fitted) - data["eta"]) ** 2)}


def main() -> None:
    """Print each estimator's summary, the correlations of their thetas, and any failures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=800)
    seeds = range(parser.parse_args().replicates)
    table = pd.DataFrame([replicate(seed, name) for seed in seeds for name in ESTIMATORS])
    summary = table.groupby("estimator", sort=False).agg(
        mean=("theta", "mean"),
        sd=("theta", "std"),
        mse=("mse", "mean"),
        mse_se=("mse", "sem"),
        failures=("failed", "sum"),
        cpu_seconds=("seconds", "mean"),
    )
    thetas = table.pivot(index="seed", columns="estimator", values="theta")[list(ESTIMATORS)]
    print(summary.round(4).to_string(), thetas.corr().round(3).to_string(), sep="\n\n")
    if table["failed"].any():
        print(table[table["failed"]].to_string(index=False))


if __name__ == "__main__":
    main()
