"""Measure how often anova() rejects a true model in favour of one with more random effects.

python -m benchmarks.boundary_tests [--replicates 200]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import bayes_nbgam as bn

GROUPS, EACH, LEVEL = 20, 8, 0.05
# The standard deviation of the true intercepts, and the terms of the true model and of the larger.
CASES = (
    (0.0, "1", "(1 | g)"),
    (0.0, "1", "(x || g)"),
    (0.0, "1", "(x | g)"),
    (0.0, "1", "ar1(t + 0 | g)"),
    (0.5, "(1 | g)", "(x | g)"),
    (0.5, "(1 | g)", "ar1(t + 0 | g)"),
)


def last_test(sd: float, small: str, large: str, seed: int) -> pd.Series:
    """Draw Poisson counts with no more than random intercepts, and test the larger model."""
    rng, (g, t) = np.random.default_rng(seed), np.indices((GROUPS, EACH)).reshape(2, -1)
    x = rng.normal(size=len(g))
    y = rng.poisson(np.exp(1.5 + 0.3 * x + rng.normal(0, sd, GROUPS)[g]))
    data = pd.DataFrame({"g": g, "t": t, "x": x, "y": y})
    models = (bn.Model(f"y ~ x + {terms}", data, family="poisson") for terms in (small, large))
    return bn.anova(*(model.fit(method="Laplace") for model in models)).iloc[-1]


def main() -> None:
    """Print the rates of rejection, with and without the allowance for the boundary."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    seeds = range(parser.parse_args().replicates)
    warnings.simplefilter("ignore", bn.BoundaryWarning)
    for sd, small, large in CASES:
        tests = pd.DataFrame([last_test(sd, small, large, seed) for seed in seeds])
        plain = stats.chi2.sf(tests["statistic"], tests["df"])
        rates = (tests["p_value"] < LEVEL).mean(), (plain < LEVEL).mean()
        print(
            f"{small:8} {large:15} {rates[0]:6.1%}, plain chi-squared {rates[1]:6.1%}", flush=True
        )


if __name__ == "__main__":
    main()
