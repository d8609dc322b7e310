"""Posteriors far from normal: at zero variance, with two modes, on an edge, in products."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from chains import assert_agrees
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import bayes_nbgam as bn
from bayes_nbgam.graph.approximation import Approximation
from bayes_nbgam.graph.defaults import prior_model
from bayes_nbgam.graph.marginals import Trace, TwoModes
from bayes_nbgam.graph.ops import warp
from bayes_nbgam.sampling.diagnostics import warn_of_chains, warn_of_modes
from bayes_nbgam.sampling.space import Space


def clean(model, ess=400):
    posterior = model.sample(chains=2, seed=1)
    table = posterior.diagnostics()
    assert posterior.idata["sample_stats"]["diverging"].sum() == 0
    assert table["r_hat"].max() < 1.02
    assert table["ess_bulk"].min() > ess
    return posterior


@pytest.mark.parametrize(("levels", "wiggles"), [(0.8, 0.0), (0.0, 0.8)])
def test_curves_by_level_mix_when_a_variance_is_zero(levels, wiggles):
    rng = np.random.default_rng(0)
    x, plot = rng.random(500), np.arange(500) % 25
    a, b = rng.normal(size=(2, 25))[:, plot]
    data = {
        "x": x,
        "plot": plot.astype(str),
        "y": rng.normal(levels * a + wiggles * b * np.sin(6 * x), 0.3),
    }
    clean(bn.Model("y ~ s(x, plot, bs='fs', k=5)", data, family="gaussian"), ess=800)


def rising_counts():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 120)
    return pd.DataFrame({"x": x, "y": rng.poisson(0.2 * x**1.5)})


def test_a_mean_on_its_bound_agrees_with_quadrature():
    data, prior = rising_counts(), bn.Prior("Normal", mu=0, sigma=2)
    model = bn.Model(
        "y ~ 0 + one + x",
        data.assign(one=1),
        family=bn.poisson("identity"),
        priors={"one": prior, "x": prior},
    )
    level, slope = np.moveaxis(clean(model).idata["posterior"]["coef"].values, -1, 0)
    x, y = data["x"].to_numpy(), data["y"].to_numpy()
    lowest, rise = (np.arange(600) + 0.5) / 1000, np.linspace(0.2, 0.8, 200)
    means = lowest[:, None, None] + rise[:, None] * (x - x.min())
    log_density = (y * np.log(means) - means).sum(axis=-1)
    log_density -= ((lowest[:, None] - rise * x.min()) ** 2 + rise**2) / 8
    weights = special.softmax(log_density)
    assert weights.sum(axis=1).argmax() == 0
    assert_agrees(level + slope * x.min(), lowest, weights.sum(axis=1))
    assert_agrees(slope, rise, weights.sum(axis=0))


@pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")
@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ x + offset(x / 10)", bn.nb(link="identity"), {}),
        ("y ~ s(x, k=5) + (1 | g)", bn.poisson("sqrt"), {}),
        ("y ~ 0 + x + I(x^2)", bn.poisson("identity"), {}),
        ("y ~ x", bn.poisson("identity"), {"eliminate": "g"}),
        ("y ~ x + g", bn.poisson("identity"), {"constrain": "x", "constrain_to": 0.5}),
        ("y ~ x", bn.poisson("identity"), {"priors": {"x": bn.Prior("HalfNormal", sigma=1)}}),
        ("I(1 * (y == 0)) ~ x", bn.binomial("log"), {}),
    ],
)
def test_all_coordinates_give_valid_means_and_some_reach_the_edge(formula, family, options):
    data = rising_counts().assign(g=np.arange(120) % 2).astype({"g": str})
    graph = bn.Model(formula, data, family=family, **options).to_pymc(linear_predictor=True)
    space = Space(graph)
    predictor = space.function([graph["linear_predictor"]])
    positions = 2 * np.random.default_rng(0).standard_normal((300, len(space.centre)))
    slacks = np.array([predictor(x)[0] for x in positions]) * (-1 if family.link == "log" else 1)
    assert slacks.min() > -1e-12
    assert slacks.min() < 0.05 * np.median(slacks.min(axis=1))


@pytest.mark.filterwarnings("ignore::bayes_nbgam.ConvergenceWarning")
def test_an_extension_is_told_that_the_edge_stays():
    model = bn.Model("y ~ x", rising_counts(), family=bn.poisson("identity"))
    graph = pm.do(model.to_pymc(), {"mean_offset": np.ones(120)})
    with pytest.warns(bn.ModelWarning, match="keep the formula's own mean valid"):
        model.sample(graph=graph, draws=20, tune=20, chains=1, seed=1)


def test_new_rows_are_not_held_to_the_edge_of_the_old():
    model = bn.Model("y ~ x", rising_counts(), family=bn.poisson("identity"))
    graph = model.to_pymc()
    model.set_data(graph, {"x": [5.0, 8.0], "y": [2, 9]})
    space = Space(graph)
    coef = space.function([graph["coef"]])
    old_edge = np.array([1, rising_counts()["x"].min()])
    assert min(coef(x)[0] @ old_edge for x in 20 * np.r_[np.eye(2), -np.eye(2)]) < -0.1


@pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")
def test_quick_draws_stay_between_two_edges():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.uniform(0, 5, 90), "g": rng.choice([*"abc"], 90)})
    data["y"] = rng.binomial(1, np.clip(data["x"] / 4.5 - 0.05, 0, 1))
    fit = bn.Model("y ~ x + g", data, family=bn.binomial("identity")).fit()
    found = fit.draw(400, seed=1).predict(kind="link", level=0.999)
    assert 0 <= found["lower"].min() < found["upper"].max() <= 1


def ripple(size, waves):
    rng, n = np.random.default_rng(1), 800
    a, b = rng.random((2, n))
    y = rng.normal(2 * size * np.sin(waves * a) * np.sin(waves * b) / np.sqrt(n))
    return bn.Model("y ~ s(a, b, bs='ts', k=100)", {"a": a, "b": b, "y": y}, family="gaussian")


def modes_of(model):
    return Approximation(model._spec, prior_model(model._spec)).two_modes


def test_chains_move_between_a_flat_and_a_wiggly_smooth():
    model = ripple(13.5, 18)
    (modes,) = modes_of(model).values()
    posterior = model.sample(chains=2, seed=1)
    is_flat = np.log(posterior.idata["posterior"]["smooth_sd"].values[..., 0]) < modes.valley
    assert np.diff(is_flat).sum() > 30
    assert is_flat.mean() == pytest.approx(modes.share, abs=0.1)


def test_a_flat_mode_is_found_though_it_needs_a_larger_scale():
    modes = modes_of(ripple(17.5, 22))["s(a,b)"]
    assert modes.lower < -2 < 0 < modes.valley < 2 < modes.upper


def test_only_chains_that_seldom_cross_are_told_of_the_two_modes():
    modes = {"s(x)": TwoModes(-3.0, 0.0, 2.0, 0.4)}

    def check(is_flat):
        sd = np.where(is_flat, 0.05, 7.0)[..., None]
        warn_of_modes(xr.DataArray(sd, {"penalty": ["s(x)"]}, ("chain", "draw", "penalty")), modes)

    with warnings.catch_warnings(action="error"):
        check(np.random.default_rng(0).random((2, 500)) < 0.4)
    for stuck in ([True, False], [False, False]):
        with pytest.warns(bn.ConvergenceWarning, match=r"s\(x\) has two modes.*0.05.*7.4.*0 times"):
            check(np.repeat(np.array(stuck)[:, None], 500, axis=1))


@pytest.mark.parametrize(
    ("n_parameters", "r_hat", "ess", "is_reported"),
    [
        (200, 1.012, 1800, False),
        (200, 1.025, 1800, True),
        (200, 1.012, 500, True),
        (9, 1.012, 1800, True),
    ],
)
def test_one_slightly_high_r_hat_among_many_is_chance(n_parameters, r_hat, ess, is_reported):
    table = pd.DataFrame({"r_hat": 1.002, "ess_bulk": 2000.0}, map(str, range(n_parameters)))
    table.iloc[3] = r_hat, ess
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_of_chains(np.zeros((2, 1000), dtype=bool), table)
    assert len(caught) == is_reported


@settings(max_examples=25, deadline=None, derandomize=True)
@given(gap=st.floats(0, 4), narrow=st.floats(0.4, 1), share=st.floats(0.1, 0.9))
def test_the_warp_takes_a_normal_to_the_traced_density(gap, narrow, share):
    grid, z = np.linspace(-8, 11, 150), np.linspace(-3, 3, 61)
    parts = [(share, stats.norm()), (1 - share, stats.norm(gap, narrow))]
    table = Trace(grid, np.log(sum(w * part.pdf(grid) for w, part in parts))).table()
    y = warp.in_numpy(z, np.broadcast_to(table, (len(z), *table.shape)))[0]
    np.testing.assert_allclose(
        sum(w * part.cdf(y) for w, part in parts), special.ndtr(z), atol=0.02
    )


def test_a_trace_finds_two_modes_and_no_more():
    grid = np.linspace(-8, 12, 200)
    modes = Trace(grid, np.log(0.3 * stats.norm.pdf(grid) + 0.7 * stats.norm.pdf(grid, 6))).modes()
    np.testing.assert_allclose([modes.lower, modes.upper, modes.share], [0, 6, 0.3], atol=0.05)
    assert Trace(grid, grid - np.exp(grid)).modes() is None


def test_products_with_a_weak_component_mix_and_agree_with_the_fit(tmp_path):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(8, 2)), rng.normal(size=(20, 2))
    table = rng.normal((left * [1.0, 0.3]) @ right.T, 0.5)
    data = pd.MultiIndex.from_product([[*"abcdefgh"], range(20)], names=["r", "c"]).to_frame(
        index=False
    )
    data = data.astype("category").assign(y=table.ravel())
    model = bn.Model("y ~ r + c + instances(Mult(r, c), 2)", data, family="gaussian")
    posterior = clean(model)
    assert posterior.idata["sample_stats"]["n_steps"].mean() < 40
    drawn, fitted = posterior.predict(), model.fit().predict()
    assert np.sqrt(np.mean(((drawn["estimate"] - fitted["estimate"]) / drawn["se"]) ** 2)) < 0.5
    assert 0.8 < np.median(drawn["se"] / fitted["se"]) < 1.25
    posterior.save(tmp_path / "posterior.nc")
    pd.testing.assert_frame_equal(bn.load(tmp_path / "posterior.nc").predict(data), drawn)


def two_way_counts():
    row, column = np.indices((4, 6)).reshape(2, -1).repeat(2, axis=1)
    y = np.random.default_rng(3).poisson(np.exp(3 + (1 - 0.63 * row) * (0.42 * column - 1)))
    return pd.DataFrame({"r": row, "c": column}, dtype=str).assign(y=y)


@pytest.mark.filterwarnings("ignore::bayes_nbgam.ConvergenceWarning")
def test_no_score_of_a_product_escapes_its_prior():
    priors = dict.fromkeys(["Mult(., c).r", "Mult(r, .).c"], bn.Prior("Normal", mu=0, sigma=0.1))
    model = bn.Model("y ~ r + c + Mult(r, c)", two_way_counts(), family="poisson", priors=priors)
    fitted, drawn = model.fit(), model.sample(draws=150, tune=150, chains=1, seed=1)
    found = drawn.predict(kind="link")
    gaps = (found["estimate"] - fitted.predict(kind="link")["estimate"]) / found["se"]
    assert gaps.abs().max() < 1


def test_a_product_can_stand_beside_a_hierarchical_prior():
    pooled = bn.Prior("Normal", mu=0, sigma=bn.Prior("HalfNormal", sigma=1))
    formula = "y ~ r + c + Mult(r, c)"
    model = bn.Model(formula, two_way_counts(), family="poisson", priors={"c": pooled})
    assert "c_sigma" in model.to_pymc().named_vars


@pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")
def test_a_pin_leaves_the_sign_of_an_effect_free():
    rng = np.random.default_rng(2)
    data = {"g": np.repeat([*"abcd"], 60), "x": rng.normal(size=240), "y": rng.normal(1, 1, 240)}
    model = bn.Model("y ~ Mult(Exp(g), x)", data, family="gaussian")
    far = model.fit().draw(400, seed=1).predict({"g": ["a"], "x": [1e6]}).iloc[0]
    assert far["lower"] < -1e3 < 1e3 < far["upper"]


@pytest.mark.filterwarnings("error")
def test_quick_draws_that_are_all_but_exact_are_trusted():
    rng = np.random.default_rng(1)
    x = rng.normal(size=400)
    fit = bn.Model("y ~ x", {"x": x, "y": rng.normal(x)}, family="gaussian").fit()
    assert max(fit.draw(seed=seed).pareto_k for seed in range(3)) <= 0
