"""Fit shape-constrained curves here and in scam, and compare their errors and their times.

python -m benchmarks.against_scam [--replicates 5] [--rscript PATH]
"""

import argparse
import itertools
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_nbgam as bn

SCRIPT = Path(__file__).with_suffix(".R")
TRUTHS: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
    "step": ("mpi", lambda x: 1.5 / (1 + np.exp(-20 * (x - 0.5)))),
    "hinge": ("mpi", lambda x: 4 * np.maximum(x - 0.7, 0)),
    "line": ("mpi", lambda x: x),
    "decay": ("mpd", lambda x: 1.5 * np.exp(-5 * x)),
    "bowl": ("cx", lambda x: 4 * (x - 0.4) ** 2),
    "root": ("cv", lambda x: 1.5 * np.sqrt(x + 0.02)),
}
NULL_SETS = 400


def simulate(
    curve: Callable[[np.ndarray], np.ndarray], family: str, n: int, seed: int
) -> pd.DataFrame:
    """Draw rows whose linear predictor `eta` is the curve in x plus a wave in z."""
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(size=(2, n))
    eta = 0.5 + curve(x) + 0.5 * np.sin(6 * z)
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, 0.5)
    return pd.DataFrame({"x": x, "z": z, "y": y, "eta": eta})


def fit(formula: str, data: pd.DataFrame, family: str) -> bn.Fit:
    """Fit without the warning that a curve is flat."""
    with warnings.catch_warnings(action="ignore", category=bn.BoundaryWarning):
        return bn.Model(formula, data, family=family).fit()


def compare(formula: str, family: str, data: pd.DataFrame, theirs: np.ndarray) -> dict[str, float]:
    """Give scam's time and error over ours, and the coverage of our band."""
    began = time.process_time()
    ours = fit(formula, data, family)
    seconds, band = time.process_time() - began, ours.predict(kind="link")
    error = np.linalg.norm(band["estimate"] - data["eta"])
    return {
        "time_ratio": theirs[0] / seconds,
        "error_ratio": np.linalg.norm(theirs[1:] - data["eta"]) / error,
        "coverage": data["eta"].between(band["lower"], band["upper"]).mean(),
        "converged": ours.converged,
    }


def null_rejections(basis: str) -> float:
    """Give the share of data sets with no effect of x in which its test rejects at 5%."""
    tables = (simulate(np.zeros_like, "poisson", 300, seed) for seed in range(NULL_SETS))
    fits = (fit(f"y ~ s(x, bs='{basis}') + sin(6 * z)", data, "poisson") for data in tables)
    return float(np.mean([x.smooth_table().loc["s(x)", "p_value"] < 0.05 for x in fits]))


def main() -> None:
    """Print the ratios by family and size, and the size of the test."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=5)
    parser.add_argument("--rscript", default="Rscript", help="of an R that has scam")
    options = parser.parse_args()
    cases = itertools.product(
        TRUTHS, ["poisson", "gaussian"], [300, 3000], range(options.replicates)
    )
    models = pd.DataFrame(cases, columns=["truth", "family", "rows", "replicate"])
    models["formula"] = [f"y ~ s(x, bs='{TRUTHS[name][0]}') + s(z)" for name in models["truth"]]
    tables = [simulate(TRUTHS[m.truth][1], m.family, m.rows, m.Index) for m in models.itertuples()]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        models.to_csv(folder / "models.csv", index=False)
        for i, data in enumerate(tables, 1):
            data.to_csv(folder / f"{i}.csv", index=False)
        subprocess.run([options.rscript, SCRIPT, folder], check=True)
        theirs = [np.loadtxt(folder / f"{i + 1}.result") for i in models.index]
    for _, first in models.groupby("family").head(1).iterrows():
        fit(first["formula"], tables[first.name], first["family"])
    rows = map(compare, models["formula"], models["family"], tables, theirs)
    table = models.join(pd.DataFrame(rows))
    wanted = {"time_ratio": ["min", "median"], "error_ratio": ["min", "median", "max"]}
    for by in (["family", "rows"], "truth"):
        summary = table.groupby(by).agg(wanted | {"coverage": "mean", "converged": "mean"})
        print(summary.round(3).to_string())
    print({basis: null_rejections(basis) for basis in ("mpi", "cx")})


if __name__ == "__main__":
    main()
