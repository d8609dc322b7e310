"""Measure how often check(time=) alarms: for true models, and where an ar1 term is missing.

python -m benchmarks.serial_alarms [--replicates 200] [--cases nb binary] [--engine fit|sample]
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import bayes_nbgam as bn
from benchmarks.simulation import autoregressive, counts


class Case(NamedTuple):
    """Series with effects of their own of sd `between`, and an AR(1) effect of sd `serial`."""

    terms: str
    family: str
    n_series: int
    n_steps: int
    between: float = 0.0
    serial: float = 0.0
    level: float = 1.0


CASES = {
    "one series": Case("x", "nb", 1, 100),
    "short series": Case("x", "poisson", 1, 25),
    "rare counts": Case("x", "poisson", 10, 30, level=-2),
    "smooth trend": Case("x + s(t)", "nb", 1, 100),
    "panel": Case("x + (1 | g)", "nb", 60, 4, 0.7),
    "gaussian panel": Case("x + (1 | g)", "gaussian", 60, 4, 0.7),
    "fixed panel": Case("x + factor(g)", "gaussian", 40, 5, 0.7),
    "binary panel": Case("x + (1 | g)", "binomial", 60, 6, 0.7, level=0),
    "with ar1": Case("x + ar1(t + 0 | g)", "poisson", 10, 30, serial=0.5),
    "one series, lacking ar1": Case("x", "nb", 1, 100, serial=0.5),
    "panel, lacking ar1": Case("x + (1 | g)", "nb", 20, 15, 0.7, 0.5),
}


def simulate(name: str, seed: int) -> bn.Model:
    """Draw a case's data, and set its model up on them."""
    rng, case = np.random.default_rng([seed, *name.encode()]), CASES[name]
    g, t = np.indices((case.n_series, case.n_steps)).reshape(2, -1)
    x = rng.normal(size=len(g))
    eta = case.level + 0.3 * x + rng.normal(0, case.between, case.n_series)[g]
    eta += case.serial * autoregressive(rng, case.n_series, case.n_steps, 0.8).ravel()
    eta += np.sin(t / 12) * ("s(t)" in case.terms)
    draw = {
        "nb": lambda: counts(rng, np.exp(eta), 4.0),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "gaussian": lambda: rng.normal(eta, 0.5),
        "binomial": lambda: rng.binomial(1, special.expit(eta)),
    }
    data = {"y": draw[case.family](), "x": x, "g": g, "t": t}
    return bn.Model(f"y ~ {case.terms}", data, family=case.family)


def alarms(name: str, seed: int, engine: str = "fit") -> bool:
    """Tell whether the check finds autocorrelation."""
    with warnings.catch_warnings(action="ignore", category=bn.ModelWarning):
        model = simulate(name, seed)
        if engine == "fit":
            result = model.fit()
        else:
            result = model.sample(draws=400, tune=200, chains=1, seed=seed, progress=False)
        return "successive times" in " ".join(result.check(time="t", group="g").readings)


def main() -> None:
    """Print the percentage of data sets in which the check alarms."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--engine", choices=["fit", "sample"], default="fit")
    options = parser.parse_args()
    seeds = range(options.replicates)
    found = {x: [alarms(x, seed, options.engine) for seed in seeds] for x in options.cases}
    print((100 * pd.DataFrame(found).mean()).round(1).to_string())


if __name__ == "__main__":
    main()
