"""Time averages beside the fit that they come from, and simulate the coverage of their intervals.

python -m benchmarks.averages times [--rows 1000000]
python -m benchmarks.averages coverage [--replicates 400]
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import bayes_nbgam as bn
from benchmarks import simulation
from benchmarks.simulation import counts

TIMED = {
    "NB2 regression": ("y ~ x0 + x1 + x2 + x3", simulation.regression, "x0"),
    "Four smooths": (simulation.FOUR_SMOOTHS, simulation.four_smooths, "x2"),
    "A smooth and a level for every 20 rows": ("y ~ s(x) + (1 | g)", simulation.grouped, "x"),
}


def seconds(call: Callable[[], object]) -> float:
    """Give the median time of three calls."""
    taken = []
    for _ in range(3):
        began = time.perf_counter()
        call()
        taken.append(time.perf_counter() - began)
    return float(np.median(taken))


def peak_mb(call: Callable[[], object]) -> float:
    """Give the most memory that a call allocates."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def fitted(formula: str, data: pd.DataFrame) -> bn.Fit:
    """Build the model and fit it."""
    return bn.Model(formula, data).fit()


def times(n: int) -> pd.DataFrame:
    """Give each average's time over the fit's, and the memory of one over 1,000 draws."""
    rows = {}
    for name, (formula, simulate, column) in TIMED.items():
        data = simulate(n).assign(part=np.arange(n) % 10)
        fit, unit = fitted(formula, data), seconds(partial(fitted, formula, data))
        calls = {
            "predictions": fit.avg_predictions,
            "by 10 groups": partial(fit.avg_predictions, "part"),
            "comparison": partial(fit.avg_comparisons, column),
            "slope": partial(fit.avg_slopes, column),
        }
        rows[name] = {"fit, s": unit} | {key: seconds(x) / unit for key, x in calls.items()}
        posterior = fitted(formula, simulate(5000)).draw(1000, seed=1)
        for size in (n // 10, n):
            new = data[:size].assign(g=np.arange(size) % 250)
            call = partial(posterior.avg_predictions, new=new)
            rows[name][f"MB, {size:,} rows"] = peak_mb(call)
        rows[name]["1,000 draws, s"] = seconds(call)
    return pd.DataFrame(rows).T


def _truths(rng: np.random.Generator, n: int) -> Iterator[tuple[str, pd.DataFrame, Any]]:
    """Give the name, the table and the true value of each quantity, for one simulated data set."""
    x, hours, site = rng.uniform(0.5, 3, n), rng.uniform(1, 5, n), np.arange(n) % 30
    law, effects = rng.binomial(1, 0.4, n), rng.normal(0, 0.6, 30)[site]
    data = pd.DataFrame({"x": x, "hours": hours, "site": site, "law": law, "g": site % 4})
    base = hours * np.exp(np.sin(2 * x))
    mu, tail = base * 0.75**law, "s(x) + offset(log(hours))"

    fit = bn.Model(f"y ~ law + {tail}", data.assign(y=counts(rng, mu, 3.0))).fit()
    yield "Total", fit.avg_predictions(total=True), mu.sum()
    yield "Rate", fit.avg_predictions(rate=True), mu.sum() / hours.sum()
    yield "Ratio", fit.avg_comparisons("law", comparison="ratio"), 0.75
    saved = fit.avg_comparisons("law", pairs="observed", total=True)
    yield "Attributable count", saved, (mu - base).sum()
    yield "Slope of a smooth", fit.avg_slopes("x"), np.mean(2 * np.cos(2 * x) * mu)
    wider = bn.Model(f"y ~ law + factor(g) + {tail}", data.assign(y=counts(rng, mu, 3.0))).fit()
    yield "All six pairs", wider.avg_comparisons("g", pairs="pairwise", adjust="single-step"), 0.0

    kept, mean = special.expit(2 - 0.8 * x), 3 * np.exp(0.5 * x)
    y = counts(rng, mean, 3.0) * rng.binomial(1, kept)
    fit = bn.Model("y ~ x | x", data.assign(y=y), family="zinb").fit()
    yield "Zero-inflated slope", fit.avg_slopes("x"), np.mean(mean * kept * (0.8 * kept - 0.3))

    y = counts(rng, mu * np.exp(effects), 3.0)
    fit = bn.Model(f"y ~ law + {tail} + (1 | site)", data.assign(y=y)).fit()
    each = {"fitted": np.exp(effects), "zero": 1.0, "integrated": np.exp(0.6**2 / 2)}
    for name, factor in each.items():
        yield f"Effects {name}", fit.avg_predictions(random_effects=name), np.mean(mu * factor)


def coverage(replicates: int) -> pd.DataFrame:
    """Give the percentage of data sets in which all of a table's intervals hold the truth."""
    rows = [
        (name, n, 100.0 * ((table["lower"] <= truth) & (truth <= table["upper"])).all())
        for n in (150, 1500)
        for seed in range(replicates)
        for name, table, truth in _truths(np.random.default_rng([n, seed]), n)
    ]
    return pd.DataFrame(rows, columns=["quantity", "rows", "covered"]).pivot_table(
        "covered", "quantity", "rows", sort=False
    )


def main() -> None:
    """Print one of the two tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["times", "coverage"])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--replicates", type=int, default=400)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bn.ModelWarning)
    table = times(options.rows) if options.what == "times" else coverage(options.replicates)
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
