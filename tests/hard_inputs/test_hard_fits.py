"""Data on which other tools fail, or give a wrong answer in silence."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference_cases import table

import bayes_nbgam as bn

pytestmark = pytest.mark.filterwarnings("error")


def counts(n=200, seed=0, theta=3.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(n), "z": rng.random(n), "g": rng.choice([*"abc"], n)})
    return data.assign(y=rng.negative_binomial(theta, theta / (theta + np.exp(1 + data["x"]))))


def short_sample(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bn.ConvergenceWarning)  # So few draws have a low ESS.
        return model.sample(draws=150, tune=150, chains=2, seed=1)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ s(x) + z", "y ~ x + (1 | g)"])
@pytest.mark.parametrize("law", ["binomial", "poisson"])
def test_no_overdispersion_gives_the_poisson_fit_and_one_warning(law, formula):
    rng = np.random.default_rng(1)
    data = counts().assign(
        y=rng.binomial(8, 0.5, 200) if law == "binomial" else rng.poisson(4, 200)
    )
    with pytest.warns(bn.BoundaryWarning, match="no overdispersion") as caught:
        fit = bn.Model(formula, data).fit()
    want = bn.Model(formula, data, family="poisson").fit()
    assert (len(caught), fit.converged) == (1, True)
    assert_allclose(fit.coef, want.coef, atol=1e-4)
    assert_allclose(fit.se, want.se, rtol=1e-3)
    assert "nan" not in str(fit.summary()).lower()
    assert np.isfinite(fit.predict(data[:3], "observation")).all(axis=None)


def test_no_overdispersion_samples_near_the_poisson_fit():
    model = bn.Model("y ~ x", counts().assign(y=np.random.default_rng(1).binomial(8, 0.5, 200)))
    got, want = short_sample(model).predict(), model.update(family="poisson").fit().predict()
    assert_allclose(got["estimate"], want["estimate"], rtol=0.02)
    assert_allclose(got["se"], want["se"], rtol=0.25)


@pytest.mark.parametrize("terms", ["x + z", "x * z", "s(x) + s(z)", "x + I(x^2) + z", "te(x, z)"])
def test_huge_counts_and_badly_scaled_columns_give_the_scaled_fit(terms):
    data = counts()
    mu = 5000 * np.exp(data["x"] - data["z"])
    data["y"] = np.random.default_rng(0).negative_binomial(5, 5 / (5 + mu))
    awkward = data.assign(x=1e5 + 100 * data["x"], z=1e-3 + 1e-4 * data["z"])
    fit, want = (bn.Model(f"y ~ {terms}", rows).fit() for rows in (awkward, data))
    assert_allclose(fit.predict(), want.predict(), rtol=1e-4)
    assert fit.theta == pytest.approx(want.theta, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("terms", ["factor(g)", "(1 | g)"])
def test_forty_levels_with_wild_means_converge_unaided(terms, seed):
    warnings.filterwarnings("ignore", "No finite estimate")  # The lowest level may be all zero.
    g = np.repeat(np.arange(40), 25)
    y = np.random.default_rng(seed).negative_binomial(
        0.15, 0.15 / (0.15 + np.logspace(-1, 5, 40)[g])
    )
    fit = bn.Model(f"y ~ {terms}", {"y": y, "g": g}).fit()
    assert fit.converged
    assert fit.theta == pytest.approx(0.15, rel=0.2)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ s(x)", "nb"),
        ("y ~ x", "zinb"),
        ("y ~ Mult(g, Exp(x))", "poisson"),
    ],
)
def test_too_few_iterations_warn_of_what_failed_and_what_to_try(formula, family):
    data = counts(theta=0.3)
    model = bn.Model(formula, data, family=family)
    with pytest.warns(bn.ModelWarning) as caught:
        fit = model.fit(max_iter=2)
    assert not fit.converged
    assert fit.convergence.failed[0] in str(caught[0].message)
    assert "Raise max_iter" in str(caught[0].message)
    assert len(caught) == 1


@pytest.mark.parametrize("family", ["nb", "poisson", "quasipoisson", "binomial", "hurdle_nb"])
@pytest.mark.parametrize("level", ["a", "c"])
def test_a_group_of_zeros_is_named_and_a_prior_cures_it(level, family):
    data = counts()
    data["y"] = (data["y"] > 3 if family == "binomial" else data["y"]) * (data["g"] != level) * 1
    formula, label = (["y ~ x", "zero ~ g"], "zero~g") if "hurdle" in family else ("y ~ g + x", "g")
    model = bn.Model(formula, data, family=family)
    with pytest.warns(bn.BoundaryWarning, match=f"No finite estimate.*'g = {level}'"):
        model.fit()
    cured = model.update(priors={label: bn.Prior("Normal", mu=0, sigma=2)}).fit()
    assert cured.se.max() < 2


def test_a_group_of_zeros_has_a_finite_posterior():
    data = counts().assign(y=lambda d: d["y"] * (d["g"] != "a"))
    got = short_sample(bn.Model("y ~ g", data)).predict({"g": ["a", "b"]})
    assert got["upper"][0] < 0.2 < 3 < got["lower"][1]


def test_separation_by_a_number_is_reported():
    data = counts().assign(y=lambda d: d["x"] > 0.5)
    with pytest.warns(bn.BoundaryWarning, match="No finite estimate.*'x'"):
        bn.Model("y ~ x", data, family="binomial").fit()


@pytest.mark.parametrize("family", ["nb", "poisson", "quasipoisson"])
@pytest.mark.parametrize("rows", [[3, 90, 170, 280], [140, 141, 143, 150], [296, 297, 298, 299]])
def test_four_events_cannot_support_a_curve(rows, family):
    y = np.zeros(300)
    y[rows] = 1, 7, 2, 30
    model = bn.Model("y ~ s(x)", {"y": y, "x": np.linspace(0, 1, 300)}, family=family)
    with pytest.warns(bn.ModelWarning) as caught:
        model.fit(max_iter=15)  # There is no optimum to reach.
    assert any("cannot support the curve 's(x)'" in str(item.message) for item in caught)


def test_identical_columns_leave_one_aliased_and_the_rest_unchanged():
    data = counts().assign(twin=lambda d: d["x"], h=lambda d: d["g"], one=1.0)
    want = bn.Model("y ~ x + g + s(z)", data).fit()
    fit = bn.Model("y ~ x + twin + one + g + h + s(z)", data).fit()
    assert list(fit.coef.index[fit.coef.isna()]) == ["twin", "one", "h[b]", "h[c]"]
    assert_allclose(fit.coef_table().dropna(), want.coef_table(), rtol=1e-4)
    assert "aliased" in str(fit.summary())
    with pytest.warns(bn.DataWarning, match="aliased"):
        fit.predict(data.assign(twin=0.0))
    with pytest.raises(bn.ModelError, match="aliased"):
        fit.contrasts("h")


def test_a_linear_term_beside_its_own_smooth_changes_no_prediction():
    fit, want = (bn.Model(f"y ~ {terms}", counts()).fit() for terms in ("x + s(x)", "s(x)"))
    assert_allclose(fit.predict(), want.predict(), rtol=1e-4)


@pytest.mark.parametrize("family", ["poisson", "gaussian", "nb", "quasipoisson"])
def test_a_saturated_model_fits_and_summarises(family):
    model = bn.Model("y ~ g", {"y": [3, 8, 5], "g": [*"abc"]}, family=family)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bn.BoundaryWarning)
        fit = model.fit()
    assert_allclose(fit.fitted, [3, 8, 5], rtol=1e-6)
    assert (fit.df_resid, fit.converged) == (0, True)
    assert "g[b]" in str(fit.summary())


def test_a_smooth_of_noise_is_rejected_at_the_nominal_rate():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 200)
    p_values = [
        bn.Model("y ~ s(x, bs='cr')", {"x": x, "y": rng.negative_binomial(2, 0.3, 200)})
        .fit()
        .smooth_table()["p_value"]
        .item()
        for _ in range(200)
    ]
    assert 0.02 <= np.mean(np.less(p_values, 0.05)) <= 0.09


@pytest.mark.parametrize("n_constraints", [0, 1, 2])
def test_steps_that_leave_the_valid_range_backtrack_to_one_deviance(n_constraints):
    data, family = table("occupational_status"), bn.poisson("identity")
    model = bn.Model("Freq ~ -1 + Mult(origin, destination)", data, family=family)
    want = model.update("Freq ~ origin + destination", family="poisson")
    # Fixing one score costs nothing. A second is set to the value that it then takes anyway.
    values = [1.0, np.exp(want.fit().coef["origin[2]"])][:n_constraints]
    names = model.coef_names[:n_constraints]
    model = model.update(constrain=names, constrain_to=values)
    deviances = [model.fit(seed=seed).deviance for seed in range(15)]
    assert_allclose(deviances, want.fit().deviance, rtol=1e-7)
