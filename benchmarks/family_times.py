"""Time the families besides NB2 against pscl, glmmTMB and mgcv, in CPU seconds.

python -m benchmarks.family_times [--only PATTERN] [--repeats 3]

A time is the least of the repeats, from the table to the fit with its standard errors.
"""

import argparse
import re
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayes_nbgam as bn

SCRIPT = Path(__file__).with_suffix(".R")
ARTICLES = "fem + mar + kid5 + phd + ment"
PEOPLE = "hospital + health + chronic + gender + school + insurance"
CALLS = "SiblingNegotiation ~ FoodTreatment * SexParent + offset(log(BroodSize)) + (1 | Nest)"
CURVES, SITES = "s(x) + s(z)", "x + z + (1 | site)"


class Case(NamedTuple):
    """Our model, with any second formula, and R's call for table `d` and formula `f`."""

    family: str
    table: str
    formula: str
    second: str
    call: str


def _two_part(family: str, function: str) -> list[Case]:
    tables = (("biochemists", "art", ARTICLES), ("nmes", "visits", PEOPLE))
    return [
        Case(family, table, f"{y} ~ {terms}", f"zero ~ {terms}", f"{function}({y} ~ {terms}, d)")
        for table, y, terms in tables
    ]


def _glmmtmb(family: str, theirs: str, zero: str = "") -> list[Case]:
    call = f"glmmTMB(f, d, {theirs}, ~{zero or 0})"
    formulas = {"biochemists": f"art ~ {ARTICLES}", "nmes": f"visits ~ {PEOPLE}", "owls": CALLS}
    second = zero and f"zero ~ {zero}"
    return [Case(family, table, formula, second, call) for table, formula in formulas.items()]


CASES = [
    *_two_part("zipoisson", "zeroinfl"),
    _glmmtmb("zipoisson", "poisson", "1")[-1],
    *_two_part("hurdle_poisson", "hurdle"),
    _glmmtmb("hurdle_poisson", "truncated_poisson", "1")[-1],
    Case(
        "hurdle_poisson", "gamsim", "y ~ s(x0) + s(x1) + s(x2)", "", "gam(list(f, ~1), ziplss, d)"
    ),
    *_glmmtmb("truncated_poisson", "truncated_poisson"),
    *_glmmtmb("nb1", "nbinom1"),
    *_glmmtmb("zinb1", "nbinom1", "1"),
    *_glmmtmb("genpois", "genpois"),
    *(
        Case(family, f"measured_{n}", f"{y} ~ {terms}", second, call)
        for n in (300, 5000)
        for family, y, terms, second, call in (
            ("tw", "catch", CURVES, "", "gam(f, tw, d, method='REML')"),
            ("tw", "catch", SITES, "", "glmmTMB(f, d, tweedie)"),
            ("betar", "cover", CURVES, "", "gam(f, betar, d, method='REML')"),
            ("betar", "cover", SITES, "theta ~ z", "glmmTMB(f, d, beta_family, ~0, ~z)"),
            ("gaussian", "height", CURVES, "scale ~ s(z)", "gam(list(f, ~s(z)), gaulss(b=0), d)"),
        )
    ),
]


def table_of(name: str) -> pd.DataFrame:
    """Load a bundled table, or simulate one with as many rows as its name ends with."""
    if not name.startswith("measured"):
        return bn.load_dataset(name)
    rng, n = np.random.default_rng(0), int(name.rpartition("_")[2])
    (x, z), site = rng.uniform(size=(2, n)), rng.integers(15, size=n)
    mu = np.exp(np.sin(5 * x) + z**2 + rng.normal(0, 0.4, 15)[site])
    responses = {
        "catch": rng.gamma(rng.poisson(np.sqrt(mu)), np.sqrt(mu)),
        "cover": rng.beta(8 * mu / (1 + mu), 8 / (1 + mu)),
        "height": rng.normal(np.log(mu), np.exp(np.sin(4 * z))),
    }
    return pd.DataFrame({"x": x, "z": z, "site": site} | responses)


def ours(case: Case, repeats: int) -> tuple[float, float]:
    """Give our log likelihood, as R's package defines it, and the least CPU time."""
    data, seconds = table_of(case.table), []
    if case.family.startswith("truncated"):
        data = data[data[case.formula.split()[0]] > 0]
    formulas = [case.formula, case.second] if case.second else [case.formula]
    is_gam = case.call.startswith("gam")
    for _ in range(repeats):
        began = time.process_time()
        fit = bn.Model(formulas, data, family=case.family).fit(
            method="REML" if is_gam else "Laplace"
        )
        fit.coef_table()
        seconds.append(time.process_time() - began)
    return fit.loglik if is_gam else fit.marginal_loglik, min(seconds)


def theirs(cases: list[Case], repeats: int) -> pd.DataFrame:
    """Give R's log likelihoods and least CPU times."""
    with tempfile.TemporaryDirectory() as folder:
        for table in {case.table for case in cases}:
            table_of(table).to_csv(f"{folder}/{table}.csv", index=False)
        pd.DataFrame(cases).to_csv(f"{folder}/models.csv", index=False)
        subprocess.run(["Rscript", SCRIPT, folder, str(repeats)], check=True)
        return pd.read_csv(f"{folder}/r.csv")


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a pattern for the family, table or R's call")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bn.ModelWarning)
    cases = [x for x in CASES if re.search(options.only, f"{x.family} {x.table} {x.call}")]
    print(
        "| Family | Table | R's function | Ours, s | Our speed-up | Our log likelihood minus R's |"
    )
    print("|---|---|---|---:|---:|---:|")
    for case, r in zip(cases, theirs(cases, options.repeats).itertuples(), strict=True):
        loglik, seconds = ours(case, options.repeats)
        cells = f"`{case.family}` | `{case.table}` | `{case.call.partition('(')[0]}`"
        print(
            f"| {cells} | {seconds:.3f} | {r.seconds / seconds:.1f}x | {loglik - r.loglik:.4f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
