"""Simulation-based calibration (Talts et al. 2018) of the sampler.

Each replicate draws parameters from the priors and a response from them, samples the posterior, and
ranks the truth among thinned draws. Exact posteriors give uniform ranks. Run it with
`python -m benchmarks.calibration`, or with `--family NAME ...` for a regression in each family.
"""

import argparse
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bayes_nbgam as bn
from bayes_nbgam.families import as_family
from benchmarks.simulation import grid_neighbours

KEPT, THINNING, BINS, ROWS = 99, 5, 10, 150
AREAS = 37
OBJECTS = {
    "near": grid_neighbours(AREAS),
    "islands": grid_neighbours(AREAS - 1) | {AREAS - 1: []},
    # Families of three, whose members are related by a half.
    "kinship": (np.eye(AREAS) + np.equal.outer(*[np.arange(AREAS) // 3] * 2)) / 2,
}


@dataclass(frozen=True)
class Study:
    """A model whose priors are named wherever the defaults would depend on the response."""

    formula: list[str]
    family: str
    priors: dict[str, bn.Prior]


def normal(mu: float, sigma: float) -> bn.Prior:
    """Name a normal prior."""
    return bn.Prior("Normal", mu=mu, sigma=sigma)


COMMON = {"Intercept": normal(1.5, 0.5), "theta": bn.Prior("LogNormal", mu=1, sigma=1)}
SPREAD = bn.Prior("HalfNormal", sigma=0.6)
STUDIES = {
    "NB2 regression": Study(["y ~ x + g"], "nb", COMMON | {"x": normal(0, 1), "g": normal(0, 0.5)}),
    # Shrinkage bases have no unpenalised part, which would take a default prior.
    "NB GAM": Study(
        ["y ~ s(x, bs='cs', k=8) + s(z, bs='cc', k=8)"],
        "nb",
        COMMON | {"s(x)": SPREAD, "s(z)": SPREAD},
    ),
    "Zero-inflated": Study(
        ["y ~ x", "zero ~ z"],
        "zinb",
        COMMON | {"x": normal(0, 1), "zero~Intercept": normal(-0.7, 0.5), "zero~z": normal(0, 1)},
    ),
    "A formula for the scale": Study(
        ["y ~ x", "scale ~ z"],
        "gaussian",
        {name: normal(0, 0.7) for name in ("Intercept", "x", "scale~Intercept", "scale~z")},
    ),
    "`(x + z \\| site)`": Study(["y ~ (x + z | site)"], "nb", COMMON | {"(x + z | site)": SPREAD}),
    "`ar1`, 3 series with gaps": Study(["y ~ ar1(t | g)"], "nb", COMMON | {"ar1(t | g)": SPREAD}),
    "`ou`, 3 series": Study(["y ~ ou(x | g)"], "nb", COMMON | {"ou(x | g)": SPREAD}),
    "`bym2`, with an island": Study(
        ["y ~ s(area, bs='bym2', xt=list(nb=islands))"], "nb", COMMON | {"s(area)": SPREAD}
    ),
    "`mrf`": Study(["y ~ s(area, bs='mrf', xt=list(nb=near))"], "nb", COMMON | {"s(area)": SPREAD}),
    "A known covariance": Study(
        ["y ~ s(area, bs='re', xt=list(cov=kinship))"], "nb", COMMON | {"s(area)": SPREAD}
    ),
}


def family_study(name: str) -> Study:
    """Make a regression in any family, with a formula for `zero` if it has one.

    Other parameters keep their default priors, which do not depend on the response.
    """
    family, formula = as_family(name), ["y ~ x + g"]
    level = 0.0 if family.mean_range[1] == 1 else 1.5
    priors = {"Intercept": normal(level, 0.5), "x": normal(0, 0.5), "g": normal(0, 0.3)}
    if family.dispersion:
        centre = {"theta": 1.5, "scale": -0.5}.get(family.dispersion, 0.0)
        priors[family.dispersion] = bn.Prior("LogNormal", mu=centre, sigma=0.5)
    if "zero" in family.parameters:
        formula.append("zero ~ z")
        priors |= {"zero~Intercept": normal(-0.7, 0.5), "zero~z": normal(0, 1)}
    return Study(formula, name, priors)


def flatten(group: Any) -> pd.DataFrame:
    """Give a column for each parameter and a row for each draw."""
    columns = {}
    for name, variable in group.data_vars.items():
        labels = variable[variable.dims[-1]].values if variable.ndim > 2 else [""]
        for label, draws in zip(labels, np.atleast_3d(variable.values)[0].T, strict=True):
            columns[f"{name} {label}".strip()] = draws
    return pd.DataFrame(columns)


def ranks(study: Study, replicates: int) -> tuple[pd.DataFrame, int]:
    """Give the rank of each true parameter in each replicate, and the divergences."""
    rng = np.random.default_rng(0)
    data = {
        "x": rng.random(ROWS) - 0.5,
        "z": rng.random(ROWS) - 0.5,
        "g": rng.choice(list("abc"), ROWS),
    }
    rows, counts = np.arange(ROWS), rng.poisson(1, ROWS)
    # Any valid response will do for drawing from the priors.
    choices = (counts, counts + 1, (counts + 1) / (counts + 2))
    start = {"y": next(y for y in choices if as_family(study.family).is_valid(y).all())}
    data |= {"site": rows % 10, "t": rows // 4, "area": pd.Categorical(rows % AREAS)}
    model = bn.Model(
        study.formula, data | start, family=study.family, priors=study.priors, functions=OBJECTS
    )
    prior = model.prior_predictive(draws=replicates, seed=1)
    truth, found, divergences = flatten(prior["prior"]), [], 0
    for i, y in enumerate(prior["prior_predictive"]["y"].values[0]):
        posterior = model.update(data=data | {"y": y}).sample(
            draws=KEPT * THINNING, tune=300, chains=1, seed=i, progress=False
        )
        found.append((flatten(posterior.idata["posterior"])[::THINNING] < truth.iloc[i]).sum())
        divergences += int(posterior.idata["sample_stats"]["diverging"].sum())
    return pd.DataFrame(found), divergences


def main() -> None:
    """Print a Markdown table with a chi-square test of each model's worst parameter."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--only", default="", help="a pattern for the models' names")
    parser.add_argument("--family", nargs="+", default=[], help="study these families instead")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bn.ConvergenceWarning)
    print("| Model | Parameters | Lowest p | The same, Bonferroni | 90% coverage | Divergences |")
    print("|---|---|---|---|---|---|")
    studies = {f"`{name}`": family_study(name) for name in options.family} or STUDIES
    for name, study in studies.items():
        if not re.search(options.only, name):
            continue
        table, divergences = ranks(study, options.replicates)
        counts = table.apply(lambda rank: np.bincount(rank * BINS // (KEPT + 1), minlength=BINS))
        lowest = stats.chisquare(counts).pvalue.min()
        covered = ((table >= 5) & (table < 95)).to_numpy().mean()
        cells = [
            name,
            table.shape[1],
            f"{lowest:.3f}",
            f"{min(1, lowest * table.shape[1]):.2f}",
            f"{covered:.1%}",
            divergences,
        ]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
