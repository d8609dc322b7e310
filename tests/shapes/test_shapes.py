"""Increasing, decreasing, convex and concave smooths."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_nbgam as bn
from bayes_nbgam.cli import main
from benchmarks.against_scam import simulate

# The signs of the first and second differences, with zero for one that is free.
SIGNS = {
    "mpi": (1, 0),
    "mpd": (-1, 0),
    "cx": (0, 1),
    "cv": (0, -1),
    "micx": (1, 1),
    "micv": (1, -1),
    "mdcx": (-1, 1),
    "mdcv": (-1, -1),
}


def assert_shaped(curves, basis):
    for order, sign in enumerate(SIGNS[basis], 1):
        assert (sign * np.diff(curves, order) > -1e-9).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", range(7))
def test_at_given_smoothness_the_curve_is_scams(gamsim, answers, case):
    wanted = answers["scam"][case]
    model = bn.Model(wanted["formula"], gamsim, family=wanted["family"], sp=wanted["sp"])
    fit = model.fit(information="observed")
    found = fit.predict(gamsim.head(15), "link")
    np.testing.assert_allclose(found["estimate"], wanted["link"], atol=1e-5)
    assert fit.deviance == pytest.approx(wanted["deviance"], rel=1e-7)
    if wanted["family"] == "poisson":
        np.testing.assert_allclose(found["se"], wanted["se"], rtol=1e-3)


@pytest.mark.filterwarnings("ignore::bayes_nbgam.BoundaryWarning")
@settings(max_examples=24, deadline=None, derandomize=True)
@given(st.sampled_from(list(SIGNS)), st.integers(5, 15), st.integers(0, 2), st.integers(0, 999))
def test_the_estimate_has_its_shape_whatever_the_truth(basis, k, m, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=150)
    truth = 1 + np.sin(rng.uniform(1, 9) * x + rng.uniform(0, 6))
    data = pd.DataFrame({"x": 1e3 * x - 50, "y": rng.poisson(np.exp(truth))})
    fit = bn.Model(f"y ~ s(x, bs='{basis}', k={k}, m={m})", data, family="poisson").fit()
    assert fit.converged
    assert_shaped(fit.smooth_estimates()["estimate"], basis)


@pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(
    ("basis", "engine"), [("mpd", "nuts"), ("cx", "nuts"), ("micv", "laplace")]
)
def test_every_draw_has_the_shape_though_the_data_do_not(gamsim, basis, engine):
    model = bn.Model(f"y ~ s(x2, bs='{basis}', k=6)", gamsim.head(80))
    if engine == "nuts":
        posterior = model.sample(draws=40, tune=40, chains=1, seed=1, progress=False)
    else:
        posterior = model.fit().draw(200, seed=1)
    graph = model.to_pymc(linear_predictor=True)
    model.set_data(graph, {"x2": np.linspace(*gamsim["x2"].head(80).agg(["min", "max"]), 60)})
    drawn = pm.compute_deterministics(
        posterior.idata["posterior"].to_dataset(),
        model=graph,
        progressbar=False,
        compile_kwargs={"mode": "FAST_COMPILE"},
    )
    curves = drawn["linear_predictor"].to_numpy()[0]
    assert_shaped(curves, basis)
    assert np.ptp(curves, axis=1).min() > 0
    np.testing.assert_allclose(
        curves.mean(axis=0)[[0, -1]],
        posterior.predict(kind="link")["estimate"].iloc[
            gamsim["x2"].head(80).agg(["idxmin", "idxmax"])
        ],
    )


@pytest.mark.filterwarnings("ignore::bayes_nbgam.BoundaryWarning")
@pytest.mark.parametrize("seed", [0, 125, 162, 370])
def test_a_curve_of_pure_noise_converges_to_little(seed):
    data = simulate(np.zeros_like, "poisson", 300, seed)
    fit = bn.Model("y ~ s(x, bs='mpi') + sin(6 * z)", data, family="poisson").fit()
    assert fit.converged
    assert fit.edf["s(x)"] < 1.5


@pytest.mark.parametrize(("basis", "mirrored"), [("mpi", "mpd"), ("cv", "cv"), ("micx", "mdcx")])
def test_turning_the_covariate_round_mirrors_the_shape(gamsim, basis, mirrored):
    data = gamsim.assign(x=gamsim["x0" if basis == "cv" else "x1"])
    fit = bn.Model(f"y ~ s(x, bs='{basis}') + s(x2)", data).fit()
    other = bn.Model(f"y ~ s(I(-x), bs='{mirrored}') + s(x2)", data).fit()
    np.testing.assert_allclose(other.fitted, fit.fitted, rtol=1e-4)


def test_a_heavy_penalty_leaves_the_straight_line_with_its_errors_and_its_test(gamsim):
    line = bn.Model("y ~ x1", gamsim).fit(information="observed")
    fit = bn.Model("y ~ s(x1, bs='mpi', sp=1e9)", gamsim).fit(method="ML", information="observed")
    pd.testing.assert_frame_equal(fit.predict(), line.predict(), rtol=1e-4)
    np.testing.assert_allclose(fit.leverage, line.leverage, rtol=1e-4)
    wanted = line.coef_table().loc["x1", "statistic"] ** 2
    assert fit.smooth_table().loc["s(x1)", "statistic"] == pytest.approx(wanted, rel=1e-3)


def test_a_curve_against_the_data_is_flat_and_says_so(gamsim):
    with pytest.warns(bn.BoundaryWarning, match=r"s\(x1\) is flat"):
        fit = bn.Model("y ~ s(x1, bs='mpd')", gamsim, family="gaussian").fit()
    level = bn.Model("y ~ 1", gamsim, family="gaussian").fit()
    assert fit.edf["s(x1)"] == pytest.approx(0, abs=1e-4)
    assert (fit.scale, fit.aic) == pytest.approx((level.scale, level.aic))


def test_the_warning_tells_of_a_link_that_falls(gamsim):
    with pytest.warns(bn.BoundaryWarning, match="falls as the mean rises"):
        bn.Model("I(y + 1) ~ s(x1, bs='mpi')", gamsim, family="gamma").fit()


def test_each_level_gets_a_curve_of_the_shape(gamsim):
    fit = bn.Model("y ~ g + s(x1, bs='mpi', by=g) + s(x2)", gamsim).fit()
    curves = fit.smooth_estimates().groupby("term")["estimate"]
    for level in (0, 1):
        curve = curves.get_group(f"s(x1):g[{level}]")
        assert_shaped(curve, "mpi")
        assert np.ptp(curve) > 0.5


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 + s(x1, bs='mpi')", "Remove the other terms in 'x1'"),
        ("y ~ s(x1) + s(x1, bs='mpi')", "Keep one of the two"),
        ("y ~ s(x1, bs='mpi') + s(x1)", "Keep one of the two"),
        ("y ~ s(x1, bs='mpi') + te(x1, x2)", "use ti"),
        ("y ~ s(x0, x1, bs='tesmi1')", "surface with a shape constraint"),
        ("y ~ s(x1, bs='miso')", "scam's further shapes"),
        ("y ~ s(x0, x1, bs='so', xt=list(bnd=shore))", "soap film"),
        ("y ~ Mult(g, s(x1, bs='mpi'))", "does not work inside Mult"),
        ("y ~ s(x1, bs='cx', fx=TRUE)", "needs its penalty"),
        ("y ~ s(x0, x1, bs='mpi')", "takes one"),
        ("y ~ te(x0, x1, bs='mpi')", "shape"),
        ("y ~ s(x1, bs='mpi', m=0.5)", "whole number"),
    ],
)
def test_what_would_lose_the_shape_is_refused(gamsim, formula, message):
    with pytest.raises(bn.ModelError, match=message):
        bn.Model(formula, gamsim)


def test_options_that_a_shape_cannot_honour_say_so(gamsim):
    with pytest.raises(bn.UnsupportedError, match="needs its penalty"):
        bn.Model("y ~ s(x1, bs='mpi')", gamsim, sp=[0])
    with pytest.warns(bn.ModelWarning, match=r"cannot shrink s\(x1\) away"):
        bn.Model("y ~ s(x1, bs='mpi') + ti(x1, x2)", gamsim, select=True)


def test_the_command_line_saves_a_fit_that_keeps_its_shape(gamsim, tmp_path):
    formula, table, saved = "y ~ s(x1, bs='mpi') + s(x2)", tmp_path / "in.csv", tmp_path / "fit.nc"
    gamsim.to_csv(table, index=False)
    assert main(["fit", str(table), formula, "--sp", "0.5,-1", "--save", str(saved)]) == 0
    wanted = bn.Model(formula, gamsim, sp=[0.5, -1]).fit().predict(gamsim)
    pd.testing.assert_frame_equal(bn.load(saved).predict(gamsim), wanted)
