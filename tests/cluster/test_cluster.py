"""A Dask frame on a cluster of two worker processes gives what the same rows give in memory."""

from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal, assert_series_equal

import bayes_nbgam as bn
from bayes_nbgam import load
from bayes_nbgam.effects.prediction import KINDS


def simulated(n=1500):
    """Rows sorted by a factor and a covariate, so that no partition sees all of either."""
    rng = np.random.default_rng(7)
    x, z, site = np.sort(rng.uniform(size=n)), rng.uniform(size=n), rng.integers(12, size=n)
    data = pd.DataFrame({"x": x, "z": z, "g": np.repeat(list("cab"), n // 3)})
    data["site"] = [f"site {i}" for i in site]
    data["hours"], data["w"] = rng.uniform(1, 3, n), rng.integers(1, 4, n)
    mean = data["hours"] * np.exp(np.sin(5 * x) + (1 + (data["g"] == "a")) * z + np.cos(site) / 2)
    data["y"] = rng.negative_binomial(4, 4 / (4 + mean))
    data["sparse"] = data["y"] * (rng.uniform(size=n) > 0.3)
    data.loc[[5, 900], "z"] = np.nan
    return data


DATA = simulated()
GAM = "y ~ g + z + s(x, k=6) + s(site, bs='re') + offset(log(hours))"


def partitioned(data):
    edges = [0, 0, 400, 400, 1100, len(data)]
    parts = [dask.delayed(data.iloc[a:b]) for a, b in pairwise(edges)]
    return dd.from_delayed(parts, meta=data.iloc[:0])


@pytest.fixture(scope="module", autouse=True)
def client(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        dask.config.set({"temporary-directory": str(tmp_path_factory.mktemp("dask"))}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def fits(client):
    return [bn.Model(GAM, data, weights="w").fit() for data in (partitioned(DATA), DATA)]


@pytest.fixture(scope="module")
def inflated(client):
    formula = ["sparse ~ g + z + offset(log(hours))", "zero ~ x"]
    return [bn.Model(formula, data, family="zinb").fit() for data in (partitioned(DATA), DATA)]


def assert_agree(spread, local):
    assert spread.converged
    assert (spread.n_rows, spread.n_dropped) == (local.n_rows, local.n_dropped)
    for name in ("score", "theta", "deviance", "aic", "edf_total", "null_deviance"):
        assert getattr(spread, name) == pytest.approx(getattr(local, name), rel=1e-5, nan_ok=True)
    assert_frame_equal(spread.predict(DATA), local.predict(), rtol=1e-4)


def test_smooths_random_effects_weights_and_offsets_fit_as_in_memory(fits):
    assert_agree(*fits)
    assert_series_equal(fits[0].coef, fits[1].coef, rtol=1e-5)
    assert_frame_equal(fits[0].smooth_table(), fits[1].smooth_table(), rtol=1e-4)
    assert "Rows: 1,498 (2 dropped" in fits[0].summary()


def test_zero_inflation_fits_as_in_memory(inflated):
    assert_agree(*inflated)


def test_a_multiplicative_term_fits_as_in_memory():
    model = bn.Model("y ~ g + Mult(g, z + x)", DATA, family="poisson")
    assert_agree(model.update(data=partitioned(DATA)).fit(starts=1), model.fit(starts=1))


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("phi", "scale")])
def test_predictions_stay_lazy_and_match(inflated, kind):
    options = {"counts": [0, 1, 2]} if kind == "probability" else {}
    lazy = inflated[0].predict(kind=kind, **options)
    assert isinstance(lazy, dd.DataFrame)
    expected = inflated[1].predict(DATA, kind, **options)
    assert_frame_equal(lazy.compute(), expected, rtol=1e-4, atol=1e-6, check_index_type=False)


@pytest.mark.parametrize("kind", ["response", "terms", "observation"])
@pytest.mark.parametrize("drawn", [False, True])
def test_a_fit_or_posterior_from_memory_predicts_a_dask_frame(fits, kind, drawn):
    result = fits[1].draw(50, seed=1) if drawn else fits[1]
    lazy = result.predict(partitioned(DATA), kind)
    assert_frame_equal(lazy.compute(), result.predict(DATA, kind), check_index_type=False)


def test_predict_reads_no_partition_until_asked(fits):
    def fail():
        raise LookupError("a partition was read")

    lazy = fits[0].predict(dd.from_delayed([dask.delayed(fail)()], meta=DATA.iloc[:0]))
    with pytest.raises(LookupError, match="was read"):
        lazy.compute()


def test_draws_match_those_from_memory_and_can_be_saved(fits, tmp_path):
    spread, local = (fit.draw(400, seed=1) for fit in fits)
    first, second = spread.coef_table(dispersion=True), local.coef_table(dispersion=True)
    assert (abs(first["estimate"] - second["estimate"]) < 0.25 * second["se"]).all()
    np.testing.assert_allclose(first["se"], second["se"], rtol=0.2)
    for needs_rows in (spread.loo, spread.ppc, spread.add_groups):
        with pytest.raises(bn.UnsupportedError, match="Dask"):
            needs_rows()
    spread.save(tmp_path / "draws.nc")
    again = load(tmp_path / "draws.nc")
    assert again.summary() == spread.summary()
    assert_frame_equal(again.predict(DATA), spread.predict(DATA))


def test_a_saved_fit_summarises_and_predicts_without_its_rows(fits, tmp_path):
    fits[0].save(tmp_path / "fit.nc")
    again = load(tmp_path / "fit.nc")
    assert again.summary() == fits[0].summary()
    assert_frame_equal(again.predict(DATA), fits[0].predict(DATA))
    assert len(again.plot().axes) == 2
    for needs_rows in (again.predict, again.draw, again.residuals):
        with pytest.raises(bn.UnsupportedError, match="Dask"):
            needs_rows()


@pytest.mark.parametrize(
    "use",
    [
        lambda fit: fit.fitted,
        lambda fit: fit.leverage,
        lambda fit: fit.residuals(),
        lambda fit: fit.residuals("quantile"),
        lambda fit: fit.sandwich("site"),
        lambda fit: fit.check(),
        lambda fit: fit.plot("residuals"),
    ],
)
def test_a_value_for_each_row_is_refused(fits, use):
    with pytest.raises(bn.UnsupportedError, match="Dask"):
        use(fits[0])


def test_nuts_the_graph_and_arrays_of_rows_are_refused():
    model = bn.Model("y ~ x", partitioned(DATA))
    for use in (
        model.sample,
        model.to_pymc,
        model.prior_predictive,
        model.local_design,
        lambda: model.frame,
        lambda: model.fit(start_mean=np.ones(len(DATA))),
        lambda: model.update(weights=np.ones(len(DATA))),
    ):
        with pytest.raises(bn.UnsupportedError, match="Dask"):
            use()


def test_a_bad_row_on_a_worker_raises_the_usual_error():
    with pytest.raises(bn.DataError, match="'y' must hold counts"):
        bn.Model("y ~ x", partitioned(DATA.assign(y=DATA["y"].mask(DATA.index == 700, -1))))


def test_a_fit_survives_the_restart_of_a_worker_that_holds_its_rows(client, monkeypatch):
    model, restarted = bn.Model("y ~ g + s(x, k=5)", partitioned(DATA)), []

    def restart_once(*_):
        if not restarted:
            held = client.has_what()
            restarted.append(max(held, key=lambda worker: len(held[worker])))
            client.restart_workers(restarted)

    monkeypatch.setattr("bayes_nbgam.progress.FitProgress.__call__", restart_once)
    spread = model.fit()
    assert restarted[0] not in client.nthreads()
    assert_agree(spread, model.update(data=DATA).fit())
