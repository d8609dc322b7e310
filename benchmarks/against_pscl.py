"""Fit seeded random models of public counts here, in pscl and in glmmTMB, and compare likelihoods.

python -m benchmarks.against_pscl [--models 500] [--first 0] [--keep FOLDER]
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_nbgam as bn

SAME_LIKELIHOOD = 0.01
SCRIPT = Path(__file__).with_suffix(".R")
FAMILIES = [*["zinb"] * 15, *["hurdle_nb"] * 2, *["truncated_nb"] * 2, "nb"]
MOST_ROWS = 1000
PEOPLE = "health chronic age gender school income insurance"
# The table, its response, its predictors and its exposure. The first five are bundled.
SOURCES = [
    ("biochemists", "art", "fem mar kid5 phd ment", ""),
    ("nmes", "visits", f"hospital {PEOPLE}", ""),
    ("nmes", "hospital", f"visits {PEOPLE}", ""),
    ("owls", "SiblingNegotiation", "FoodTreatment SexParent ArrivalTime", "BroodSize"),
    ("quine", "Days", "Eth Sex Age Lrn", ""),
    ("salamanders", "count", "mined cover DOP Wtemp DOY spp", ""),
    ("epil", "y", "trt lbase lage period", ""),
    ("prussian", "y", "year corp", ""),
    ("ships", "incidents", "type year period", "service"),
]
N_BUNDLED = 5


@dataclass(frozen=True)
class CountModel:
    """The mean's formula, the terms of the zero part and of theta, and the data."""

    seed: int
    table: str
    family: str
    mean: str
    zero: str
    theta: str
    data: pd.DataFrame

    def model(self) -> bn.Model:
        """Build our model."""
        others = {"zero": self.zero, "theta": self.theta}
        formulas = [f"{name} ~ {terms}" for name, terms in others.items() if terms != "1"]
        return bn.Model([self.mean, *formulas], self.data, family=self.family)


def count_model(seed: int, folder: Path | None = None) -> CountModel:
    """Draw a model, of a whole table or some of its rows. `folder` holds the tables from R."""
    rng = np.random.default_rng(seed)
    table, response, predictors, exposure = SOURCES[source := rng.integers(len(SOURCES))]
    data = bn.load_dataset(table) if source < N_BUNDLED else pd.read_csv(f"{folder}/{table}.csv")
    share = 1.0 if rng.random() < 0.5 or len(data) < 200 else rng.uniform(0.3, 0.9)
    data = data.iloc[np.sort(rng.permutation(len(data))[: int(share * min(len(data), MOST_ROWS))])]

    def terms(chance: float) -> str:
        return " + ".join(name for name in predictors.split() if rng.random() < chance) or "1"

    family = str(rng.choice(FAMILIES))
    mean = f"{response} ~ {terms(0.7)}" + f" + offset(log({exposure}))" * bool(exposure)
    zero = terms(rng.choice([0.3, 0.6, 1.0])) if family in ("zinb", "hurdle_nb") else "1"
    theta = terms(0.4) if family == "nb" or rng.random() < 0.2 else "1"
    data = data[data[response] > 0] if family == "truncated_nb" else data
    return CountModel(seed, table, family, mean, zero, theta, data)


def r_results(models: list[CountModel], folder: Path) -> list[np.ndarray]:
    """Give the log likelihoods at pscl's and glmmTMB's estimates, or NaN where there is none."""
    for model in models:
        model.data.to_csv(folder / f"{model.seed}.csv", index=False)
    table = pd.DataFrame([vars(model) for model in models]).drop(columns="data")
    table.to_csv(folder / "models.csv", index=False)
    subprocess.run(["Rscript", SCRIPT, folder, "fit"], check=True)
    return [np.loadtxt(folder / f"{model.seed}.result") for model in models]


def compare(model: CountModel, theirs: np.ndarray) -> dict[str, Any]:
    """Fit one model, and give how far above each package it ends."""
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=bn.ModelWarning):
        fit = model.model().fit()
    row = {name: value for name, value in vars(model).items() if name != "data"}
    row |= dict(zip(("pscl", "glmmTMB"), fit.loglik - theirs, strict=True))
    return row | {"converged": fit.converged, "seconds": time.process_time() - began}


def main() -> None:
    """Print how often we end below, level with and above each package."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--keep", type=Path, help="a folder in which to reuse R's results")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        subprocess.run(["Rscript", SCRIPT, folder], check=True)
        models = [count_model(options.first + i, folder) for i in range(options.models)]
        table = pd.DataFrame(map(compare, models, r_results(models, folder)))
    gaps = table[["pscl", "glmmTMB"]]
    summary = {
        "models": gaps.count(),
        "below": (gaps < -SAME_LIKELIHOOD).sum(),
        "level": (gaps.abs() <= SAME_LIKELIHOOD).sum(),
        "above": (gaps > SAME_LIKELIHOOD).sum(),
        "least_gap": gaps.min(),
        "most_gap": gaps.max(),
    }
    print(pd.DataFrame(summary).round(4).to_string())
    print(table.groupby("family")["seconds"].agg(["size", "median", "max"]).round(2).to_string())
    bad = (gaps < -SAME_LIKELIHOOD).any(axis=1) | ~table["converged"]
    if bad.any():
        print(table[bad].round(3).to_string(index=False))


if __name__ == "__main__":
    main()
