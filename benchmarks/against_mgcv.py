"""Fit seeded random models here and in mgcv, and compare scores, edf and convergence.

python -m benchmarks.against_mgcv [--models 400] [--keep FOLDER]
"""

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_nbgam as bn
from benchmarks.random_models import RandomModel, random_model

# In units of log likelihood. mgcv stops about this far short of an infinite sp or theta.
SAME_SCORE = 0.01


def mgcv_results(models: list[RandomModel], folder: Path) -> list[np.ndarray]:
    """Give mgcv's score, edf, convergence, theta and smoothing parameters for each model."""
    folder.mkdir(parents=True, exist_ok=True)
    for model in models:
        model.data.to_csv(folder / f"{model.seed}.csv", index=False)
    table = pd.DataFrame([vars(model) for model in models]).drop(columns="data")
    table.to_csv(folder / "models.csv", index=False)
    subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)
    return [np.loadtxt(folder / f"{model.seed}.result") for model in models]


def excess(model: RandomModel, ours: float, theirs: float) -> float:
    """Give how much higher our score is, in units of log likelihood."""
    if model.method != "GCV.Cp":
        return ours - theirs
    is_ubre = model.family in ("negbin", "poisson", "binomial")
    return len(model.data) / 2 * (ours - theirs if is_ubre else np.log(ours / theirs))


def compare(model: RandomModel, theirs: np.ndarray) -> dict[str, Any]:
    """Fit one model, and name the outcome."""
    row = {"seed": model.seed, "rows": len(model.data), "family": f"{model.family}({model.link})"}
    row |= {"method": model.method, "formula": model.formula, "mgcv_converged": bool(theirs[2])}
    try:
        with warnings.catch_warnings(action="ignore", category=bn.ModelWarning):
            fit = model.fit()
    except bn.ModelError as error:
        return {**row, "outcome": "we refuse", "reason": str(error)}
    gap = excess(model, fit.score, theirs[0])
    outcomes = {
        "we do not converge": not fit.converged,
        "mgcv fails": np.isnan(gap),
        "another basis": not model.is_comparable,
        "our score is higher": gap > SAME_SCORE,
        "our score is lower": gap < -SAME_SCORE,
        "same score": True,
    }
    outcome = next(name for name, applies in outcomes.items() if applies)
    differences = {"excess": gap, "edf_difference": fit.edf_total - theirs[1]}
    first = fit.convergence.minima[:1]
    differences["local_excess"] = excess(model, first[0], theirs[0]) if first else np.nan
    return {**row, "outcome": outcome, **differences, "reason": fit.convergence.reason}


def main() -> None:
    """Print a count of each outcome, and the models that went against us."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=400)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--keep", type=Path, help="a folder in which to reuse mgcv's results")
    options = parser.parse_args()
    models = [random_model(options.first + i) for i in range(options.models)]
    with tempfile.TemporaryDirectory() as scratch:
        results = mgcv_results(models, options.keep or Path(scratch))
    table = pd.DataFrame(map(compare, models, results))
    summary = table.groupby("outcome").agg(
        models=("seed", "size"),
        mgcv_converged=("mgcv_converged", "sum"),
        least_excess=("excess", "min"),
        most_excess=("excess", "max"),
        median_edf_gap=("edf_difference", lambda gaps: gaps.abs().median()),
        most_edf_gap=("edf_difference", lambda gaps: gaps.abs().max()),
    )
    print(summary.round(4).to_string())
    moved = table.dropna(subset="local_excess")
    first, lower = (moved[name].abs() <= SAME_SCORE for name in ("local_excess", "excess"))
    print(
        f"The global search moves in {len(moved)} models. mgcv's score is the first minimum in "
        f"{first.sum()}, and only the lower one in {(lower & ~first).sum()}."
    )
    compared = table[table["outcome"].str.contains("score")]
    gaps = {
        "local": compared["local_excess"].fillna(compared["excess"]),
        "global": compared["excess"],
    }
    for search, gap in gaps.items():
        n_same = (gap.abs() <= SAME_SCORE).sum()
        print(f'search="{search}" has the score of mgcv in {n_same} of {len(compared)}.')
    bad = table["outcome"].isin(["we refuse", "we do not converge", "our score is higher"])
    if bad.any():
        print(table[bad].round(3).to_string(index=False))


if __name__ == "__main__":
    main()
