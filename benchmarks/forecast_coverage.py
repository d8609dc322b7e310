"""Measure how often 90% intervals hold a forecast count, or a count in a new group.

python -m benchmarks.forecast_coverage [--replicates 300] [--engine fit|sample]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayes_nbgam as bn
from benchmarks.simulation import autoregressive

_AHEAD = np.array([1, 3, 12])
SERIES = {"1 series of 40": (1, 40), "1 series of 150": (1, 150), "20 series of 15": (20, 15)}
GROUPS = {"8 groups": 8, "30 groups": 30}


def _covered(formula: str, old: pd.DataFrame, new: pd.DataFrame, engine: str) -> pd.Series:
    with warnings.catch_warnings(action="ignore", category=bn.ModelWarning):
        model = bn.Model(formula, old, family="poisson")
        if engine == "fit":
            result = model.fit()
        else:
            result = model.sample(draws=400, tune=200, chains=1, seed=1, progress=False)
        found = result.predict(new, "observation", 0.9)
    return new["y"].between(found["lower"], found["upper"]).groupby(new["where"]).mean()


def forecast(name: str, seed: int, engine: str = "fit") -> pd.Series:
    """Forecast counts near 50, under an AR(1) effect of sd 0.5 and correlation 0.8."""
    rng, (n_series, n_steps) = np.random.default_rng([seed, *name.encode()]), SERIES[name]
    effect = 0.5 * autoregressive(rng, n_series, n_steps + _AHEAD[-1], 0.8)
    g, t = np.indices(effect.shape).reshape(2, -1)
    data = pd.DataFrame({"y": rng.poisson(50 * np.exp(effect.ravel())), "g": g, "t": t})
    new = data[np.isin(t - n_steps + 1, _AHEAD)]
    new = new.assign(where=[f"{x - n_steps + 1:2} ahead" for x in new["t"]])
    return _covered("y ~ ar1(t + 0 | g)", data[t < n_steps], new, engine)


def new_group(name: str, seed: int, engine: str = "fit") -> pd.Series:
    """Predict 20 new groups, whose intercepts and slopes have a correlation of 0.5."""
    rng, n = np.random.default_rng([seed, *name.encode()]), GROUPS[name]
    g, x = np.repeat(np.arange(n + 20), 9), np.tile([-2.0, 0.0, 2.0], 3 * (n + 20))
    b = rng.multivariate_normal([np.log(50), 0.2], [[0.25, 0.05], [0.05, 0.04]], n + 20)[g]
    data = pd.DataFrame({"y": rng.poisson(np.exp(b[:, 0] + b[:, 1] * x)), "g": g, "x": x})
    data["where"] = [f"x = {value:+.0f}" for value in x]
    return _covered("y ~ x + (x | g)", data[g < n], data[g >= n], engine)


def main() -> None:
    """Print the percentage that is covered, with its standard error."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--engine", choices=["fit", "sample"], default="fit")
    parser.add_argument("--cases", nargs="+", choices=[*SERIES, *GROUPS])
    options = parser.parse_args()
    for name in options.cases or [*SERIES, *GROUPS]:
        study = forecast if name in SERIES else new_group
        found = pd.DataFrame([study(name, i, options.engine) for i in range(options.replicates)])
        cells = (f"{k}: {100 * x.mean():.1f} ({100 * x.sem():.1f})" for k, x in found.items())
        print(f"{name:16}", "   ".join(cells), flush=True)


if __name__ == "__main__":
    main()
