"""What is timed, against whom, and what counts as the same answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from benchmarks.simulation import (
    crossed,
    disease_map,
    four_smooths,
    grouped,
    mapped,
    mortality,
    regression,
    series,
    slopes,
)


@dataclass(frozen=True)
class Entrant:
    """A program in a case.

    We aim to be `target` times as fast, and its answers should be within `tolerance` of ours,
    relatively. A "cold" start has an empty compile cache, and a "cached" one is a new process with
    what the cold one left. Both count imports. With a `commit`, it is this library as it was then.
    `against` is the place of our own entrant that it is compared with.
    """

    label: str
    adapter: str
    target: float | None = None
    tolerance: float = 1e-3
    start: Literal["warm", "cached", "cold"] = "warm"
    commit: str | None = None
    against: int = 0


@dataclass(frozen=True)
class Case:
    """Work for several entrants, ours first. With `by_ess`, speed is ESS per second.

    `most_gb` is our target for peak memory. Figures are means over `data_sets`, unless the case
    `shows_slowest` of ours. `patience` multiplies the time that a program is allowed.
    """

    title: str
    simulate: Callable[[int, int], pd.DataFrame]
    rows: int
    entrants: tuple[Entrant, ...]
    by_ess: bool = False
    from_parquet: bool = False
    quick_rows: int = 1200
    most_gb: float | None = None
    data_sets: int = 1
    shows_slowest: bool = False
    warm_up_rows: int = 600
    patience: int = 1
    without_divergence: bool = False


def _starts(adapter: str) -> tuple[Entrant, ...]:
    return tuple(Entrant(f"ours, {s}", adapter, start=s) for s in ("cold", "cached", "warm"))


_GAM = Entrant("ours", "ours.gam")
# Discretised covariates, other bases, other priors and Monte Carlo error all move the answers.
_NEAR = 0.05
_RELEASE_1 = "ba13b41"


def _with_release_1(adapter: str, target: float | None, **options: Any) -> tuple[Entrant, ...]:
    earlier = Entrant("release 1", adapter, target, _NEAR, commit=_RELEASE_1, **options)
    return Entrant("ours", adapter, **options), earlier


def _with_glmmtmb(name: str, target: float) -> tuple[Entrant, ...]:
    return Entrant("ours", f"ours.{name}"), Entrant("glmmTMB", f"glmmtmb_{name}.R", target)


def _nuts(rows: int, target: float, data_sets: int) -> Case:
    entrants = _with_release_1("ours.posterior", target)
    return Case(
        "NUTS on the GAM", four_smooths, rows, entrants, True, quick_rows=200, data_sets=data_sets
    )


CASES = {
    "gam_400": Case(
        "GAM, our slowest of 10 data sets",
        four_smooths,
        400,
        (
            _GAM,
            Entrant("gam", "gam.R", 3, 5e-3),
            Entrant("mgcv-rust", "rust.gam", 1, _NEAR),
            Entrant("ours, on its `cr` basis", "ours.cubic_gam"),
        ),
        quick_rows=400,
        data_sets=10,
        shows_slowest=True,
    ),
    "gam_1e5": Case(
        "GAM",
        four_smooths,
        10**5,
        (
            _GAM,
            Entrant("gam", "gam.R", 100, 5e-3),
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
            Entrant("discrete bam", "bam.R", 25, _NEAR),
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
            Entrant("statsmodels", "statsmodels_nb.regression", 7),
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
    "crossed": Case(
        "NB, crossed effects of 3,000 and 1,000 levels",
        crossed,
        20_000,
        _with_glmmtmb("crossed", 5),
        patience=3,
    ),
    "slopes": Case(
        "NB, a correlated intercept and slope for every 20 rows",
        slopes,
        10**5,
        _with_glmmtmb("slopes", 10),
        most_gb=1,
        patience=3,
    ),
    "ar1": Case(
        "NB, `ar1` in series of 200 steps",
        series,
        200 * 200,
        _with_glmmtmb("ar1", 5),
        warm_up_rows=2000,
        patience=3,
    ),
    # `gam` needs hours for the next case, so its answers are compared in this one.
    "mrf_small": Case(
        "NB, `mrf` with an area for every 4 rows",
        mapped,
        2600,
        (Entrant("ours", "ours.mrf"), Entrant("gam", "gam_mrf.R", 30, 5e-3)),
        quick_rows=400,
        patience=3,
    ),
    "mrf": Case(
        "NB, `mrf` with an area for every 4 rows",
        mapped,
        10_000,
        (Entrant("ours", "ours.mrf"), Entrant("gam", "gam_mrf.R", 30, 5e-3, "cached")),
        quick_rows=800,
    ),
    "mrf_large": Case(
        "NB, `mrf` with an area for every 4 rows",
        mapped,
        10**5,
        (Entrant("ours", "ours.mrf"),),
        quick_rows=8000,
        warm_up_rows=2800,
    ),
    "nuts_400": _nuts(400, 0.75, 3),
    "nuts_3000": _nuts(3000, 1, 3),
    "nuts_40000": _nuts(40_000, 3, 1),
    "nuts_levels": Case(
        "NUTS on a smooth and a random level for every 20 rows",
        grouped,
        10**5,
        _with_release_1("ours.posterior_with_levels", 3),
        by_ess=True,
        quick_rows=2000,
        most_gb=2,
        warm_up_rows=2000,
        patience=6,
    ),
    "nuts_bym2": Case(
        "NUTS on `bym2`, Poisson, with an area for each row",
        disease_map,
        2000,
        (Entrant("ours", "ours.bym2"), Entrant("pm.ICAR", "pymc_icar.bym2", 10, _NEAR)),
        by_ess=True,
        quick_rows=200,
        warm_up_rows=200,
        patience=6,
        without_divergence=True,
    ),
    "pm_sample": Case(
        "`pm.sample` on the GAM's graph",
        four_smooths,
        3000,
        _with_release_1("ours.by_pm_sample", None, start="cold"),
        by_ess=True,
        quick_rows=200,
        patience=2,
    ),
    "first_fit": Case("First fit of the GAM", four_smooths, 400, _starts("ours.gam")),
    "first_posterior": Case(
        "First posterior of the GAM",
        four_smooths,
        400,
        (
            *_starts("ours.posterior")[:2],
            Entrant("release 1, cold", "ours.posterior", 1 / 1.5, _NEAR, "cold", _RELEASE_1),
            Entrant(
                "release 1, cached", "ours.posterior", 1 / 1.25, _NEAR, "cached", _RELEASE_1, 1
            ),
            Entrant("brms, cold", "brms.R", 4, _NEAR, "cold"),
        ),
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
