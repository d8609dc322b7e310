"""This library."""

import os
from pathlib import Path
from time import perf_counter
from typing import Any

import pandas as pd

import bayes_nbgam as bn
from benchmarks.measure import SAMPLED, lowest_ess, of_disease_map, peak_bytes
from benchmarks.simulation import FOUR_SMOOTHS, grid_neighbours


def gam(data: pd.DataFrame, formula: str = FOUR_SMOOTHS) -> dict[str, float]:
    fit = bn.Model(formula, data).fit()
    return {"theta": fit.theta, "edf": fit.edf_total, "converged": fit.converged}


def cubic_gam(data: pd.DataFrame) -> dict[str, float]:
    return gam(data, FOUR_SMOOTHS.replace(")", ", bs='cr')"))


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


def _mixed(terms: str, data: pd.DataFrame) -> dict[str, float]:
    """Fit as glmmTMB does. The answers have the first sd, and any correlation."""
    fit = bn.Model(f"y ~ x + {terms}", data).fit(method="Laplace")
    found = {"theta": fit.theta, "slope": fit.coef["x"], "loglik": fit.marginal_loglik}
    components = fit.variance_components()["estimate"]
    found |= {"sd": components.iloc[0], "converged": fit.converged}
    return found | dict(zip(["cor"], components.filter(like=": cor"), strict=False))


def crossed(data: pd.DataFrame) -> dict[str, float]:
    return _mixed("(1 | a) + (1 | b)", data)


def slopes(data: pd.DataFrame) -> dict[str, float]:
    return _mixed("(x | g)", data)


def ar1(data: pd.DataFrame) -> dict[str, float]:
    return _mixed("ar1(factor(t) + 0 | g)", data)


def _on_grid(terms: str, data: pd.DataFrame, **options: Any) -> bn.Model:
    near = grid_neighbours(int(data["area"].max()) + 1)
    data = data.astype({"area": "category"})
    return bn.Model(f"y ~ x + {terms}", data, functions={"near": near}, **options)


def mrf(data: pd.DataFrame) -> dict[str, float]:
    fit = _on_grid("s(area, bs='mrf', xt=list(nb=near))", data).fit()
    found = {"theta": fit.theta, "edf": fit.edf_total, "slope": fit.coef["x"]}
    return found | {"converged": fit.converged}


def bym2(data: pd.DataFrame) -> dict[str, float]:
    """Sample under the priors of the rival. Both give the lowest ESS of the same quantities."""
    normal = bn.Prior("Normal", mu=0, sigma=1)
    priors = {"Intercept": normal, "x": normal, "s(area)": bn.Prior("HalfNormal", sigma=1)}
    terms = "s(area, bs='bym2', xt=list(nb=near)) + offset(log(expected))"
    model = _on_grid(terms, data, family="poisson", priors=priors)
    idata = model.sample(chains=2, draws=1000, seed=1, progress=False).idata
    coef, sd, share, both = (
        idata["posterior"][name].values
        for name in ("coef", "smooth_sd", "dependence", "smooth_coef")
    )
    return of_disease_map(idata, coef, sd[..., 0], share[..., 0], both[..., : len(data)])


def _of_draws(idata: Any) -> dict[str, float]:
    """Summarise draws. The worker does not count the time that this takes."""
    start = perf_counter()
    found = {
        "theta": float(idata["posterior"]["theta"].mean()),
        "ess": lowest_ess(idata),
        "divergences": int(idata["sample_stats"]["diverging"].sum()),
    }
    return found | {"untimed": perf_counter() - start}


def posterior(data: pd.DataFrame) -> dict[str, float]:
    draws = bn.Model(FOUR_SMOOTHS, data).sample(chains=2, draws=1000, seed=1, progress=False)
    return _of_draws(draws.idata)


def posterior_with_levels(data: pd.DataFrame) -> dict[str, float]:
    model = bn.Model("y ~ s(x) + (1 | g)", data.astype({"g": "category"}))
    return _of_draws(model.sample(chains=2, draws=300, tune=200, seed=1, progress=False).idata)


def by_pm_sample(data: pd.DataFrame) -> dict[str, float]:
    import pymc as pm
    from arviz_stats import rhat

    graph = bn.Model(FOUR_SMOOTHS, data).to_pymc()
    idata = pm.sample(model=graph, chains=2, random_seed=1, progressbar=False)
    r_hat = max(float(x.max()) for x in rhat(idata, var_names=SAMPLED).data_vars.values())
    return _of_draws(idata) | {"r_hat": r_hat}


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
