"""Measure how often each check of check() and ppc() alarms: for true models, and for wrong ones.

python -m benchmarks.false_alarms [--replicates 100] [--rows 50 300] [--cases nb zinb]
                                  [--engine draw|sample|none]
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import bayes_nbgam as bn
from bayes_nbgam.arrays import Vector

AGREES = "as the model predicts"
# The words by which each reading of check() is known.
READINGS = {"basis size": "Double its k", "concurvity": "can mimic", "Pearson": "Pearson's"}
_DRAWS = 200

type Response = Callable[[np.random.Generator, Vector], Vector]


class Case(NamedTuple):
    """A way to draw a response from the true predictor, and the model that is fitted to it."""

    response: Response
    family: object
    formula: str = "y ~ s(x) + s(z)"
    cap: float | None = None


def _poisson(shift: float, steepness: float = 1.0) -> Response:
    return lambda rng, eta: rng.poisson(np.exp(steepness * eta + shift))


def _nb(theta: float, zeros: float = 0.0) -> Response:
    def draw(rng: np.random.Generator, eta: Vector) -> Vector:
        counts = rng.negative_binomial(theta, theta / (theta + np.exp(eta + 1.5)))
        return counts * (rng.random(len(eta)) >= zeros)

    return draw


def _hurdle(rng: np.random.Generator, eta: Vector) -> Vector:
    law = stats.nbinom(3, 3 / (3 + np.exp(eta + 1.5)))
    return law.isf(law.sf(0) * rng.random(len(eta))) * (rng.random(len(eta)) >= 0.3)


def _binomial(trials: int, steepness: float = 1.0) -> Response:
    return lambda rng, eta: rng.binomial(trials, special.expit(steepness * eta))


def _gamma(rng: np.random.Generator, eta: Vector) -> Vector:
    return rng.gamma(3, np.exp(eta) / 3)


def _outlier(rng: np.random.Generator, eta: Vector) -> Vector:
    counts = _nb(3)(rng, eta)
    return np.append(4 * counts.max(), counts[1:])


TRUE = {
    "poisson": Case(_poisson(1.5), "poisson"),
    "rare poisson": Case(_poisson(-2, 3), "poisson"),
    "nb": Case(_nb(3), "nb"),
    "long-tailed nb": Case(_nb(0.5), "nb"),
    "nested nb": Case(_nb(3), "nb", "y ~ s(x) + s(z) + (1 | site/plot)"),
    "censored poisson": Case(_poisson(1.5), "poisson", cap=6),
    "zinb": Case(_nb(3, 0.3), "zinb"),
    "hurdle_nb": Case(_hurdle, "hurdle_nb"),
    "binomial": Case(_binomial(8), "binomial", "cbind(y, 8 - y) ~ s(x) + s(z)"),
    "binary": Case(_binomial(1, 3), "binomial"),
    "gaussian": Case(lambda rng, eta: rng.normal(eta, 0.5), "gaussian"),
    "gamma": Case(_gamma, bn.gamma("log")),
}
WRONG = {
    "poisson for nb": Case(_nb(5), "poisson"),
    "nb for zinb": Case(_nb(5, 0.25), "nb"),
    "nb with an outlier": Case(_outlier, "nb"),
    "gaussian for gamma": Case(_gamma, "gaussian"),
    "k too small": Case(_poisson(1.5), "poisson", "y ~ s(x, k=3) + s(z)"),
    "a near copy": Case(_nb(3), "nb", "y ~ s(x) + s(z) + s(copy)"),
}


def simulate(name: str, rows: int, seed: int) -> bn.Model:
    """Draw data with a curve in x and a line in z, and set the case's model up on them."""
    rng = np.random.default_rng([seed, rows, *name.encode()])
    case = (TRUE | WRONG)[name]
    x, z = rng.random((2, rows))
    site, plot = np.arange(rows) % 8, np.arange(rows) // 8 % 3
    eta = 0.8 * np.sin(2 * np.pi * x) + 0.6 * (z - 0.5)
    if "site" in case.formula:
        eta += rng.normal(0, 0.4, 8)[site] + rng.normal(0, 0.2, (8, 3))[site, plot]
    columns = {"x": x, "z": z, "site": site, "plot": plot, "copy": x + rng.normal(0, 0.02, rows)}
    y = case.response(rng, eta)
    y, censored = (np.minimum(y, case.cap), y >= case.cap) if case.cap else (y, None)
    return bn.Model(case.formula, columns | {"y": y}, family=case.family, censored=censored)


def alarms(model: bn.Model, seed: int, engine: str = "draw") -> dict[str, bool]:
    """Tell of each check whether it found fault. The engine "none" leaves ppc() out."""
    with warnings.catch_warnings(action="ignore", category=bn.ModelWarning):
        fit = model.fit()
        readings = " ".join(fit.check(seed=seed).readings)
        found = {name: words in readings for name, words in READINGS.items()}
        if engine == "none":
            return found
        if engine == "draw":
            posterior = fit.draw(_DRAWS, seed=seed)
        else:
            posterior = model.sample(draws=_DRAWS, chains=1, seed=seed, progress=False)
        verdicts = posterior.ppc(seed=seed).table["reading"] != AGREES
    return found | {str(k): v for k, v in verdicts.items()} | {"any of ppc": bool(verdicts.any())}


def main() -> None:
    """Print the percentage of data sets in which each check alarms."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--rows", type=int, nargs="+", default=[50, 300])
    parser.add_argument("--cases", nargs="+", choices=[*TRUE, *WRONG], default=[*TRUE, *WRONG])
    parser.add_argument("--engine", choices=["draw", "sample", "none"], default="draw")
    options = parser.parse_args()
    found = {
        (name, rows, seed): alarms(simulate(name, rows, seed), seed, options.engine)
        for name in options.cases
        for rows in options.rows
        for seed in range(options.replicates)
    }
    table = 100 * pd.DataFrame.from_dict(found, "index", float).rename_axis(
        ["case", "rows", "seed"]
    )
    each = table.groupby(["case", "rows"], sort=False).mean()
    true = table[table.index.isin(TRUE, "case")].groupby("rows").mean()
    print(pd.concat([each, pd.concat({"all true models": true})]).round(1).to_string(na_rep=""))


if __name__ == "__main__":
    main()
