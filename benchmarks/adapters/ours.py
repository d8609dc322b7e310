"""This library."""

import os
from pathlib import Path

import pandas as pd

import bayes_nbgam as bn
from benchmarks.measure import lowest_ess, peak_bytes
from benchmarks.simulation import FOUR_SMOOTHS


def gam(data: pd.DataFrame) -> dict[str, float]:
    fit = bn.Model(FOUR_SMOOTHS, data).fit()
    return {"theta": fit.theta, "edf": fit.edf_total, "converged": fit.converged}


def regression(data: pd.DataFrame) -> dict[str, float]:
    fit = bn.Model("y ~ x0 + x1 + x2 + x3", data).fit()
    return {"theta": fit.theta, "slope": fit.coef["x0"], "converged": fit.converged}


def lee_carter(data: pd.DataFrame) -> dict[str, float]:
    formula = "y ~ Mult(age, year) + offset(log(exposure))"
    data = data.astype({"age": "category", "year": "category"})
    fit = bn.Model(formula, data, family="poisson", eliminate="age").fit()
    return {"deviance": fit.deviance, "converged": fit.converged}


def random_effect(data: pd.DataFrame) -> dict[str, float]:
    fit = bn.Model("y ~ s(x) + (1 | g)", data.astype({"g": "category"})).fit()
    return {"theta": fit.theta, "converged": fit.converged}


def posterior(data: pd.DataFrame) -> dict[str, float]:
    draws = bn.Model(FOUR_SMOOTHS, data).sample(chains=2, draws=1000, seed=1, progress=False)
    theta = float(draws.idata.posterior["theta"].mean())
    return {"theta": theta, "ess": lowest_ess(draws.idata)}


def gam_on_cluster(folder: Path) -> dict[str, float]:
    import dask.dataframe
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=max(1, int(os.environ.get("OMP_NUM_THREADS", 2)) // 2),
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        answers = gam(dask.dataframe.read_parquet(folder))
        return {**answers, "worker_bytes": max(map(peak_bytes, client.run(os.getpid).values()))}
