"""A posterior's new groups and times, against normal distributions conditioned draw by draw."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayes_nbgam as bn

pytestmark = pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")

DATA = Path(__file__).parents[1] / "glmmtmb" / "data"
MODELS = {
    "ar1": ("series", "ar1(t + 0 | g)"),
    "ou": ("visits", "ou(t + 0 | g)"),
    "slopes": ("slopes", "(x | g)"),
}
# Before the start, inside a gap, repeated, past the end, and in two new groups.
NEW = pd.DataFrame(
    {
        "g": ["g01"] * 12 + ["g02", "new", "new", "new", "other"],
        "t": [-3, -1, 0, 8, 6, 7, 31, 31, 32, 33, 35, 36, 31, 1, 2, 5, 1],
        "x": np.linspace(-2, 2, 17) * np.resize([1, -1], 17),
    }
)


@cache
def drawn(name):
    rows = pd.read_csv(DATA / f"{MODELS[name][0]}.csv")
    rows = rows[~rows["t"].between(5, 9) & (rows["g"] <= "g10")] if "t" in rows else rows
    model = bn.Model(f"v ~ x + {MODELS[name][1]}", rows, family="gaussian")
    return model, model.fit().draw(200 if name == "ou" else 3000, seed=1)


def moments(name):
    """Give the mean and covariance of the predictor in the new rows, and the mean scale."""
    posterior = drawn(name)[1]
    draws = {k: x.values[0] for k, x in posterior.idata["posterior"].data_vars.items()}
    effects, design = posterior.random_effects(), np.column_stack([np.ones(len(NEW)), NEW["x"]])
    means, spread = draws["coef"] @ design.T, np.zeros((len(NEW), len(NEW)))
    (term,) = posterior._spec.penalties.dependent
    for group, at in NEW.groupby("g").indices.items():
        own = np.flatnonzero(effects["level"] == group)
        b, sd, cor = (
            draws["smooth_coef"][:, own],
            draws["smooth_sd"],
            draws["dependence"][..., None],
        )
        if name == "slopes":
            z = design[at] * sd[:, None]
            left = z @ (np.eye(2) + cor * (1 - np.eye(2))) @ z.mT * (not len(own))
            means[:, at] += b @ design[at].T if len(own) else 0
        else:
            times = np.append(NEW["t"].iloc[at], effects["time"].iloc[own])
            lags = np.abs(np.subtract.outer(times, times)) / getattr(term.dependence, "typical", 1)
            prior, k = sd[..., None] ** 2 * cor**lags, len(at)
            weights = np.linalg.solve(prior[:, k:, k:], prior[:, k:, :k])
            left = prior[:, :k, :k] - prior[:, :k, k:] @ weights
            means[:, at] += np.einsum("di,dij->dj", b, weights)
        spread[np.ix_(at, at)] = left.mean(axis=0)
    return means.mean(axis=0), spread + np.cov(means.T), draws["scale"].mean()


@pytest.mark.parametrize("name", MODELS)
def test_a_forecast_averages_over_the_correlation(name):
    found, mean = drawn(name)[1].predict(NEW), moments(name)[0]
    assert_allclose(found["estimate"], mean, atol=0.01)


@pytest.mark.parametrize("name", ["ar1", "slopes"])
def test_intervals_have_the_variance_of_new_effects(name):
    (mean, spread, scale), posterior = moments(name), drawn(name)[1]
    found = posterior.predict(NEW, "observation")
    assert_allclose(found["estimate"], mean, atol=0.08)
    assert_allclose(found["se"], np.sqrt(spread.diagonal() + scale), rtol=0.06)
    known = posterior.predict(NEW[:13], "link")
    assert_allclose(known["se"], np.sqrt(spread.diagonal()[:13]), rtol=0.04)
    assert_allclose(posterior.predict(NEW[:13], "terms")["estimate"].sum(axis=1), known["estimate"])


@pytest.mark.parametrize("name", ["ar1", "slopes"])
def test_a_graph_draws_new_rows_jointly(name):
    (model, posterior), (mean, spread, scale) = drawn(name), moments(name)
    graph = model.to_pymc()
    model.set_data(graph, NEW[::-1])
    model.set_data(graph, NEW)
    found = pm.sample_posterior_predictive(
        posterior.idata,
        graph,
        random_seed=1,
        progressbar=False,
        compile_kwargs={"mode": "FAST_COMPILE"},
    )
    y = found["posterior_predictive"]["y"].values[0]
    expected = spread + scale * np.eye(len(NEW))
    sd = np.sqrt(expected.diagonal())
    assert_allclose(y.mean(axis=0) / sd, mean / sd, atol=4 / np.sqrt(len(y)))
    assert_allclose(np.cov(y.T) / np.outer(sd, sd), expected / np.outer(sd, sd), atol=0.1)


def test_a_saved_posterior_forecasts_and_checks_alike(tmp_path):
    posterior = drawn("ou")[1]
    posterior.save(tmp_path / "posterior.nc")
    loaded = bn.load(tmp_path / "posterior.nc")
    assert_frame_equal(loaded.predict(NEW, "observation"), posterior.predict(NEW, "observation"))
    assert_frame_equal(loaded.ppc(seed=1).table, posterior.ppc(seed=1).table)
    assert loaded.loo().elpd == posterior.loo().elpd
