"""What is timed, against whom, and what counts as the same answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from benchmarks.simulation import four_smooths, grouped, mortality, regression


@dataclass(frozen=True)
class Entrant:
    """A program in a case.

    We aim to be `target` times as fast, and its answers should be within `tolerance` of ours,
    relatively. A "cold" start has an empty compile cache, and a "cached" one is a new process with
    what the cold one left. Both count imports.
    """

    label: str
    adapter: str
    target: float | None = None
    tolerance: float = 1e-3
    start: Literal["warm", "cached", "cold"] = "warm"


@dataclass(frozen=True)
class Case:
    """Work for several entrants, ours first. With `by_ess`, speed is ESS per second.

    `most_gb` is our target for peak memory.
    """

    title: str
    simulate: Callable[[int, int], pd.DataFrame]
    rows: int
    entrants: tuple[Entrant, ...]
    by_ess: bool = False
    from_parquet: bool = False
    quick_rows: int = 1200
    most_gb: float | None = None


def _starts(adapter: str) -> tuple[Entrant, ...]:
    return tuple(Entrant(f"ours, {s}", adapter, start=s) for s in ("cold", "cached", "warm"))


_GAM = Entrant("ours", "ours.gam")
# Discretised covariates, other bases, other priors and Monte Carlo error all move the answers.
_NEAR = 0.05

CASES = {
    "gam_400": Case(
        "GAM", four_smooths, 400, (_GAM, Entrant("gam", "gam.R", 1, 5e-3)), quick_rows=400
    ),
    "gam_1e5": Case(
        "GAM",
        four_smooths,
        10**5,
        (
            _GAM,
            Entrant("gam", "gam.R", 15, 5e-3),
            Entrant("mgcv-rust", "rust.gam", 3, _NEAR),
            Entrant("discrete bam", "bam.R", None, _NEAR),
        ),
    ),
    "gam_1e6": Case(
        "GAM",
        four_smooths,
        10**6,
        (
            _GAM,
            Entrant("discrete bam", "bam.R", 3, _NEAR),
            Entrant("discrete mgcv-rust", "rust.discrete_gam", None, _NEAR),
        ),
        quick_rows=12_000,
        most_gb=1.5,
    ),
    "regression": Case(
        "NB2, 4 covariates",
        regression,
        10**6,
        (
            Entrant("ours", "ours.regression"),
            Entrant("glm.nb", "glm_nb.R", 15),
            Entrant("statsmodels", "statsmodels_nb.regression", 3),
        ),
    ),
    "lee_carter": Case(
        "Lee-Carter, Poisson",
        mortality,
        90 * 60,
        (Entrant("ours", "ours.lee_carter"), Entrant("gnm", "gnm.R", 2, 1e-6)),
    ),
    "random_effect": Case(
        "A smooth, and a random level for every 20 rows",
        grouped,
        10**5,
        (Entrant("ours", "ours.random_effect"), Entrant("glmmTMB", "glmmtmb.R", 1, _NEAR)),
        most_gb=2,
    ),
    "nuts": Case(
        "NUTS on the GAM",
        four_smooths,
        3000,
        (
            Entrant("ours, cached", "ours.posterior", start="cached"),
            Entrant("plain PyMC, cached", "plain_pymc.posterior", 50, _NEAR, "cached"),
        ),
        by_ess=True,
        quick_rows=200,
    ),
    "first_fit": Case("First fit of the GAM", four_smooths, 400, _starts("ours.gam")),
    "first_posterior": Case(
        "First posterior of the GAM",
        four_smooths,
        400,
        (*_starts("ours.posterior"), Entrant("brms, cold", "brms.R", 4, _NEAR, "cold")),
        quick_rows=200,
    ),
    "dask": Case(
        "GAM from Parquet, on two workers",
        four_smooths,
        10**7,
        (Entrant("ours, with the cluster's start", "ours.gam_on_cluster", start="cached"),),
        from_parquet=True,
        quick_rows=40_000,
        most_gb=1,
    ),
}
