"""PyMC's own tools work on the graph, and `sample(graph=)` knows what was done to it."""

import pickle
import warnings

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayes_nbgam as bn

pytestmark = pytest.mark.filterwarnings("ignore::bayes_nbgam.ConvergenceWarning")

FORMULA = "y ~ g + s(x, k=5) + offset(log(w))"
# So short a job is not compiled.
TINY = {"draws": 100, "tune": 40, "chains": 1, "seed": 1}
QUICK = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}


@pytest.fixture(scope="module")
def model(rows):
    return bn.Model(FORMULA, rows)


@pytest.fixture(scope="module")
def plain(model):
    return model.sample(**TINY)


def under_reported(model):
    with model.to_pymc() as graph:
        reported = pm.Beta("reported", 14, 6)
    with pytest.warns(UserWarning, match="do_mean_offset"):
        return pm.do(graph, {"mean_offset": graph["mean_offset"] + pm.math.log(reported)})


def test_sample_runs_the_graph_that_to_pymc_gives(model, plain, rows):
    # An equal model's graph will do, as will one that has been copied or pickled.
    graph = pickle.loads(cloudpickle.dumps(bn.Model(FORMULA, rows).to_pymc().copy()))
    given = model.sample(graph=graph, **TINY)
    assert given.idata["posterior"].equals(plain.idata["posterior"])
    assert given.summary() == plain.summary()


def test_the_graph_is_made_of_data_and_named_distributions(model):
    graph = model.to_pymc()
    assert [item.name for item in graph.free_RVs] == ["theta", "smooth_sd", "smooth_coef", "coef"]
    assert not graph.potentials
    assert all(graph.named_vars_to_dims[item.name][0] == "row" for item in graph.data_vars)
    assert graph.named_vars_to_dims["mean_coef_columns"] == ("row", "coef_name")
    drawing = pm.model_to_graphviz(graph).source
    assert all(word in drawing for word in ("NegativeBinomial", "HalfStudentT", "y -> y_values"))


def test_pymc_samples_the_graph_near_our_posterior(model, plain):
    idata = pm.sample(
        150, tune=100, chains=1, model=model.to_pymc(), random_seed=1, nuts_sampler="nutpie",
        progressbar=False, compute_convergence_checks=False,
    )  # fmt: skip
    table = model.fit().coef_table()
    assert not idata["sample_stats"]["diverging"].any()
    gaps = idata["posterior"]["coef"].mean(("chain", "draw")).values - table["estimate"]
    assert (abs(gaps) < 0.5 * table["se"]).all()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"weights": "w", "censored": "flag"}),
        (["inflated ~ (1 | site)", "theta ~ z", "zero ~ g"], {"family": "zinb"}),
        ("cbind(successes, trials - successes) ~ x", {"family": "binomial", "eliminate": "block"}),
        ("v ~ g + s(x, by=g, k=4, id=1)", {"family": bn.gamma("log"), "weights": "w"}),
        ("I(positive * 10^9) ~ x", {}),
        ("y ~ g + h + Mult(g, h)", {}),
    ],
)
@pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")
def test_pymcs_log_likelihood_of_our_draws_is_ours(formula, options, rows):
    model = bn.Model(formula, rows, **options)
    posterior = model.fit().draw(50, seed=1)
    theirs = pm.compute_log_likelihood(
        posterior.idata, model=model.to_pymc(), extend_inferencedata=False, **QUICK
    )
    ours = posterior.add_groups("log_likelihood")["log_likelihood"]
    np.testing.assert_allclose(theirs["y"], ours["y"], rtol=1e-5)


def predicted(posterior, graph, name):
    with warnings.catch_warnings(action="error"):
        idata = pm.sample_posterior_predictive(
            posterior.idata, graph, var_names=[name], predictions=True, random_seed=1, **QUICK
        )
    return idata["predictions"][name].mean(("chain", "draw")).to_pandas()


@pytest.mark.parametrize(
    "formula", [FORMULA, "y ~ poly(x, 2) + (1 | site) + (0 + z | g)", "y ~ g + h + Mult(g, h)"]
)
@pytest.mark.filterwarnings("ignore::bayes_nbgam.ConvergenceWarning")
def test_set_data_gives_the_predictors_of_new_rows(formula, rows):
    model = bn.Model(formula, rows)
    posterior, graph = model.fit().draw(50, seed=1), model.to_pymc(linear_predictor=True)
    new = rows.drop(columns="y").iloc[[30, 7, 11]].set_axis(["p", "q", "r"])
    for part in (new, new.iloc[:1], rows):
        model.set_data(graph, part)
        expected = posterior.predict(part, kind="link")["estimate"]
        found = predicted(posterior, graph, "linear_predictor")
        assert list(found.index) == list(expected.index)
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_new_responses_have_the_models_mean(model, plain, rows):
    graph, new = model.to_pymc(), rows.iloc[[0] * 300].drop(columns="y")
    model.set_data(graph, new)
    expected = plain.predict(new)["estimate"].mean()
    assert predicted(plain, graph, "y").mean() == pytest.approx(expected, rel=0.02)


def test_set_data_loads_a_response_that_is_there(model, plain, rows):
    graph = model.to_pymc()
    model.set_data(graph, rows.iloc[5:9])
    found = pm.compute_log_likelihood(plain.idata, model=graph, extend_inferencedata=False, **QUICK)
    expected = plain.add_groups("log_likelihood")["log_likelihood"]["y"][..., 5:9]
    np.testing.assert_allclose(found["y"], expected)


def test_set_data_says_what_it_leaves_out(rows):
    model = bn.Model("y ~ g + (1 | block)", rows)
    with model.to_pymc() as graph:
        pm.Data("mine", np.zeros(len(rows)), dims="row")
    with pytest.raises(bn.DataError, match="not seen"):
        model.set_data(graph, {"g": ["new"], "block": ["b01"]})
    assert len(graph.coords["row"]) == len(rows)
    with pytest.warns(bn.DataWarning) as caught:
        model.set_data(graph, {"g": ["a", None, "b"], "block": ["b01", "b02", "new"]})
    text = " ".join(str(item.message) for item in caught)
    assert all(word in text for word in ("lack a value", "'mine'"))
    assert graph.coords["row"] == (0, 2)


def test_a_graph_with_new_rows_is_not_sampled(model, rows):
    graph = model.to_pymc()
    for new in (rows.head(9), rows.assign(x=rows["x"].to_numpy()[::-1]), rows.drop(columns="y")):
        model.set_data(graph, new)
        with pytest.raises(bn.ModelError, match="new rows"):
            model.sample(graph=graph)
    assert graph.point_logps()["y"] == -np.inf
    model.set_data(graph, rows)
    assert "graph" not in model.sample(graph=graph, draws=5, tune=5, chains=1).summary()


def test_set_data_checks_the_response_and_keeps_what_is_known_of_it(model, rows):
    graph = model.to_pymc()
    with pytest.raises(bn.DataError, match="row 1 is 2.6"):
        model.set_data(graph, rows.head(3).assign(y=[1, 2.6, -3]))
    with pytest.warns(bn.DataWarning, match="lack a value"):
        model.set_data(graph, rows.head(4).assign(y=[9, 1, np.nan, 3], x=[np.nan, 0.5, 0.5, 0.5]))
    assert list(graph["y_values"].get_value()) == [1, -1, 3]


def test_set_data_leaves_what_the_user_replaced_and_says_so(model, rows):
    graph = pm.do(model.to_pymc(), {"mean_offset": np.full(len(rows), 2.0)})
    graph = pm.observe(graph, {"y": rows["y"].to_numpy()})
    with pytest.warns(bn.DataWarning, match="'mean_offset', 'y'"):
        model.set_data(graph, rows)
    assert (graph["mean_offset"].get_value() == 2).all()


def test_a_potential_of_parameters_is_taken_as_a_prior_aloud(model):
    with model.to_pymc() as graph:
        pm.Potential("ridge", -(graph["coef"] ** 2).sum())
    posterior = model.sample(graph=graph, **TINY)
    for call in (posterior.loo, posterior.ppc, lambda: posterior.predict(kind="observation")):
        with pytest.warns(bn.ModelWarning, match="'ridge' as part of the prior"):
            call()


def test_variables_with_dims_or_drawn_starts_sample(model):
    import pymc.dims as pmd

    with model.to_pymc() as graph:
        effects = pmd.ZeroSumNormal("effects", core_dims="coef_name")
        pmd.Deterministic("doubled", 2 * effects)
        pm.Exponential("rate", 1, initval="prior")
    first, again = (
        model.sample(graph=graph, draws=5, tune=5, chains=1, seed=1).idata["posterior"]
        for _ in range(2)
    )
    assert first.equals(again)
    assert first["effects"].dims[-1] == "coef_name"
    np.testing.assert_allclose(first["doubled"], 2 * first["effects"])
    np.testing.assert_allclose(first["effects"].sum("coef_name"), 0, atol=1e-12)


def test_do_on_the_coefficients_moves_the_response(model, rows):
    graph = model.to_pymc()
    values = {"coef": [2.0, 0, 0], "smooth_coef": np.zeros(4), "theta": 50.0}
    y = pm.draw(pm.do(graph, values)["y"], 100, 1, mode="FAST_COMPILE")
    assert (y / rows["w"].to_numpy()).mean() == pytest.approx(np.exp(2), rel=0.01)


@pytest.mark.parametrize("fix", [pm.do, pm.observe])
def test_a_fixed_variable_stays_in_the_posterior(fix, model):
    posterior = model.sample(graph=fix(model.to_pymc(), {"theta": 2.0}), **TINY)
    assert (posterior.idata["posterior"]["theta"] == 2).all()
    assert "theta" not in posterior.diagnostics().index
    assert "replaces 'theta'" in posterior.summary()
    assert np.isfinite(posterior.loo().elpd)
    with pytest.raises(bn.UnsupportedError, match="compute_log_prior"):
        posterior.add_groups("log_prior")


def test_added_variables_are_recorded_labelled_and_saved(model, tmp_path):
    with model.to_pymc(linear_predictor=True) as graph:
        graph.add_coord("study", ["north", "south"])
        gap = pm.HalfNormal("gap", 0.1, dims="study")
        pm.Normal("others", graph["coef"][1] + gap, 0.1, observed=[0.2, 0.3], dims="study")
        pm.Deterministic("table", gap[:, None] * pm.math.exp(graph["coef"]))
    posterior = model.sample(graph=graph, **TINY)
    drawn = posterior.idata["posterior"]
    np.testing.assert_allclose(drawn["table"], drawn["gap"] * np.exp(drawn["coef"]))
    link = posterior.predict(kind="link")["estimate"]
    np.testing.assert_allclose(drawn["linear_predictor"].mean(("chain", "draw")), link)
    assert posterior.idata["observed_data"]["others"].sel(study="south") == 0.3
    assert list(posterior.diagnostics().index[-2:]) == ["gap[north]", "gap[south]"]
    assert "gap[south]" in posterior.summary()
    assert len(posterior.plot().axes) == 1
    posterior.save(tmp_path / "extended.nc")
    again = bn.load(tmp_path / "extended.nc")
    assert again.summary() == posterior.summary()
    with pytest.warns(bn.ModelWarning, match="'others' is never left out"):
        assert np.isfinite(again.loo().elpd)


def with_row_potential(model):
    with model.to_pymc(linear_predictor=True) as graph:
        pm.Potential("weight_gradient", -0.01 * graph["linear_predictor"] ** 2)
    return graph


def with_own_response(model):
    graph = model.to_pymc(linear_predictor=True)
    y = graph["y_values"].get_value()
    with pm.do(graph, {"y": y}) as graph:
        pm.Poisson("counts", pm.math.exp(graph["linear_predictor"]), observed=y)
    return graph


def with_other_counts(model):
    graph = model.to_pymc()
    return pm.observe(graph, {"y": graph["y_values"].get_value() + 1})


@pytest.mark.parametrize(
    "extend", [under_reported, with_row_potential, with_own_response, with_other_counts]
)
def test_what_a_changed_likelihood_makes_wrong_says_so(extend, model, plain):
    posterior = model.sample(graph=extend(model), **TINY | {"draws": 10, "tune": 10})
    calls = [
        posterior.loo,
        posterior.ppc,
        posterior.add_groups,
        lambda: bn.compare(posterior, plain),
    ]
    calls += [lambda: posterior.plot(residuals=True)]
    if extend is not with_other_counts:
        calls += [lambda: posterior.predict(kind="observation")]
        with pytest.warns(bn.ModelWarning, match="of the formula alone"):
            assert np.isfinite(posterior.predict()).all(axis=None)
    for call in calls:
        with pytest.raises(bn.UnsupportedError, match="changes the likelihood"):
            call()


def test_under_reporting_samples_as_well_as_the_plain_model(model):
    posterior = model.sample(graph=under_reported(model), chains=2, seed=1)
    drawn, stats = posterior.idata["posterior"], posterior.idata["sample_stats"]
    assert list(drawn.data_vars) == ["coef", "smooth_coef", "smooth_sd", "theta", "reported"]
    assert not stats["diverging"].any()
    assert stats["n_steps"].mean() < 10
    assert posterior.diagnostics()["ess_bulk"].min() > 800
    # The counts say nothing of the share, and fix only the intercept plus its log.
    assert drawn["reported"].mean() == pytest.approx(0.7, abs=0.015)
    assert drawn["reported"].std() == pytest.approx(0.1, abs=0.01)
    level, fit = drawn["coef"][..., 0] + np.log(drawn["reported"]), model.fit()
    assert level.mean() == pytest.approx(fit.coef.iloc[0], abs=0.2 * fit.se.iloc[0])
    assert level.std() == pytest.approx(fit.se.iloc[0], rel=0.1)
    # The same graph predicts reported counts for new rows.
    graph, new = under_reported(model), model.frame.iloc[[0] * 400]
    model.set_data(graph, new)
    expected = model.sample(chains=2, seed=2).predict(new)["estimate"].mean()
    assert predicted(posterior, graph, "y").mean() == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    ("change", "what"),
    [
        ({"formula": "~ . + z"}, "formula"),
        ({"family": "poisson"}, "family"),
        ({"weights": "w"}, "data"),
        ({"subset": np.arange(240) > 0}, "data"),
        ({"select": True}, "terms"),
        ({"constrain": "g[b]"}, "constraints"),
        ({"priors": {"g": bn.Prior("Normal")}}, "priors"),
    ],
)
def test_a_graph_of_another_model_is_refused(change, what, model, rows):
    graph = model.update(**change).to_pymc()
    for call in (lambda: model.sample(graph=graph), lambda: model.set_data(graph, rows)):
        with pytest.raises(bn.ModelError, match=f"another model .* its {what}"):
            call()


def test_what_is_no_graph_of_ours_is_refused(model):
    with pm.Model() as foreign:
        pm.Normal("coef")
    with pytest.raises(bn.ModelError, match="did not come from to_pymc"):
        model.sample(graph=foreign)
    with pytest.raises(bn.ModelError, match="not a DataFrame"):
        model.sample(graph=pd.DataFrame())


def test_what_nuts_cannot_sample_is_refused(model):
    with model.to_pymc() as graph:
        pm.Bernoulli("switch", 0.5)
    with pytest.raises(bn.UnsupportedError, match="'switch'"):
        model.sample(graph=graph)
    with pytest.raises(bn.ModelError, match="observes 3 responses"):
        model.sample(graph=pm.observe(model.to_pymc(), {"y": np.arange(3)}))
    with model.to_pymc() as graph:
        pm.Normal("eliminated_coef")
    with pytest.raises(bn.ModelError, match="keeps the name"):
        model.sample(graph=graph)
    with model.to_pymc() as graph:
        pm.HalfNormal("impossible", observed=-1.0)
    with pytest.raises(bn.ModelError, match="not finite at the start"):
        model.sample(graph=graph, **TINY)
