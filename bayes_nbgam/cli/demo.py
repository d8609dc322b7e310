"""The `demo` command: did the seat-belt law of 1983 save drivers' lives?"""

from argparse import Namespace

import pandas as pd

from bayes_nbgam.cli import terminal
from bayes_nbgam.cli.files import check_files, write_files
from bayes_nbgam.data.datasets import load_dataset
from bayes_nbgam.graph.variables import DIMS
from bayes_nbgam.model import Model
from bayes_nbgam.reports.text import render
from bayes_nbgam.results.fit import Fit
from bayes_nbgam.results.posterior import Posterior

_FORMULA = "DriversKilled ~ law + s(year, k=12) + s(month, bs='cc', k=8) + offset(log(kms))"
_INTRODUCTION = f"""\
Car drivers killed each month in Great Britain, 1969 to 1984 (Harvey and Durbin 1986).
Seat belts became compulsory on 31 January 1983. The negative binomial model has the law,
a smooth trend, a cyclic season, and the distance driven as exposure:

  {_FORMULA}
"""


def demo(arguments: Namespace, warned: list[str]) -> int:
    """Fit one model by both engines, and compare them."""
    check_files(arguments, [])
    terminal.show(_INTRODUCTION)
    model = Model(_FORMULA, load_dataset("seatbelts"), knots={"month": [0.5, 12.5]})
    fit = model.fit()
    posterior = model.sample(seed=1, progress=terminal.shows_sampling(arguments.quiet))
    comparison = _comparison(fit, posterior)
    terminal.show(comparison)
    summary = f"{_INTRODUCTION}\n{comparison}\n\n{posterior.summary()}"
    write_files(posterior, summary, arguments, warned, 0.95)
    return 0


def _comparison(fit: Fit, posterior: Posterior) -> str:
    both = posterior.beside(fit)
    columns = {
        "REML": both["fit", "estimate"],
        "se": both["fit", "se"],
        "posterior mean": both["posterior", "estimate"],
        "sd": both["posterior", "se"],
    }
    results: dict[str, Fit | Posterior] = {"REML": fit, "posterior": posterior}
    ratios = {name: x.coef_table(True).T["law"] for name, x in results.items()}
    lines = [
        f"  {name:<9}  {law['estimate']:.3f}  ({law['lower']:.3f} to {law['upper']:.3f})"
        for name, law in ratios.items()
    ]
    fall = 1 - ratios["posterior"]["estimate"]
    chance = (posterior.idata["posterior"]["coef"].sel({DIMS["coef"]: "law"}) < 0).mean().item()
    return "\n".join(
        [
            render(pd.DataFrame(columns)),
            "\nRate ratio of the law, with 95% intervals:",
            *lines,
            f"\nUnder the law, deaths per kilometre were about {fall:.0%} below the trend.",
            f"The posterior probability of a fall is {chance:.3f}.",
        ]
    )
