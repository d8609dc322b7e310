"""Fit models with matrix covariates here and in mgcv, and compare CPU time and estimates.

python -m benchmarks.lags [--repeats 3] [CASE...]
"""

import argparse
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_nbgam as bn

type Columns = dict[str, np.ndarray]


def chicago(longest: int, n_days: int | None = None) -> Columns:
    """Give the days that have all their lags."""
    days = bn.load_dataset("chicago")[:n_days]
    columns = {name: days[name].to_numpy() for name in ("death", "temp", "o3")}
    columns = bn.add_lags(columns | {"day": np.arange(len(days))}, ["temp", "o3"], longest)
    return {name: x[longest:] for name, x in columns.items()}


def spectra(n_rows: int, width: int) -> Columns:
    """Simulate spectra, and a response that weights them by a bump."""
    rng, wave = np.random.default_rng(0), np.linspace(0, 1, width)
    signal = rng.normal(size=(n_rows, width)).cumsum(axis=1) / np.sqrt(width)
    y = signal @ np.exp(-50 * (wave - 0.4) ** 2) / width + rng.normal(0, 0.05, n_rows)
    return {"y": y, "signal": signal, "wave": np.tile(wave, (n_rows, 1))}


def unrounded(n_rows: int, longest: int) -> Columns:
    """Simulate counts from an exposure whose values are all distinct."""
    rng = np.random.default_rng(0)
    columns = bn.add_lags({"x": rng.normal(size=n_rows + longest)}, "x", longest)
    x, lag = columns["x_lag"][longest:], columns["lag"][longest:]
    y = rng.poisson(np.exp(2 + (0.2 * np.sin(x) * np.exp(-lag / 3)).sum(axis=1)))
    return {"y": y, "x_lag": x, "lag": lag}


TREND = "death ~ s(day, bs='cr', k=40) + "
CASES: dict[str, tuple[Callable[[], Columns], str, str]] = {
    "signal": (partial(spectra, 60, 400), "y ~ s(wave, by=signal, k=30)", "gaussian"),
    "one year": (partial(chicago, 7, 372), "death ~ te(temp_lag, lag, k=c(5, 4))", "poisson"),
    "linear": (partial(chicago, 21), f"{TREND}s(lag, by=o3_lag)", "poisson"),
    "surface": (partial(chicago, 21), f"{TREND}te(temp_lag, lag, k=c(8, 6))", "nb"),
    "three-way": (
        partial(chicago, 5),
        f"{TREND}te(o3_lag, temp_lag, lag, k=c(5, 5, 4))",
        "poisson",
    ),
    "thin plate": (partial(unrounded, 2000, 10), "y ~ s(x_lag)", "poisson"),
    "long": (partial(unrounded, 20_000, 30), "y ~ te(x_lag, lag, k=c(6, 6))", "poisson"),
}


def in_mgcv(columns: Columns, formula: str, family: str, repeats: int) -> np.ndarray:
    """Give mgcv's least CPU time, its edf, and then its linear predictor."""
    with tempfile.TemporaryDirectory() as folder:
        for name, x in columns.items():
            np.savetxt(Path(folder, name), x)
        command = ["Rscript", Path(__file__).with_suffix(".R"), folder, formula, family]
        run = subprocess.run([*command, str(repeats)], check=True, stdout=subprocess.PIPE)
    return np.array(run.stdout.split(), dtype=float)


def compare(name: str, repeats: int) -> dict[str, Any]:
    """Time one case, from the columns to the fit."""
    make, formula, family = CASES[name]
    columns, seconds = make(), []
    for _ in range(repeats):
        start = time.process_time()
        fit = bn.Model(formula, columns, family=family).fit()
        seconds.append(time.process_time() - start)
    theirs, link = in_mgcv(columns, formula, family, repeats), fit.predict(kind="link")
    return {
        "case": name,
        "rows": len(link),
        "seconds": min(seconds),
        "mgcv_seconds": theirs[0],
        "edf": fit.edf_total,
        "mgcv_edf": theirs[1],
        "largest_gap_in_se": (np.abs(link["estimate"] - theirs[2:]) / link["se"]).max(),
    }


def main() -> None:
    """Print a row for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--repeats", type=int, default=3, help="the least time is reported")
    options = parser.parse_args()
    table = pd.DataFrame(compare(name, options.repeats) for name in options.cases)
    print(table.round(3).to_string(index=False))


if __name__ == "__main__":
    main()
