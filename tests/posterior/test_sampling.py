import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from chains import assert_agrees, assert_healthy
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import bayes_nbgam as bn
from bayes_nbgam.graph.defaults import prior_model
from bayes_nbgam.graph.uncompiled import Uncompiled

SHORT = {"draws": 300, "tune": 200, "chains": 2, "seed": 1}
short_chains = pytest.mark.filterwarnings("ignore::bayes_nbgam.ConvergenceWarning")


def test_nuts_agrees_with_quadrature_on_a_small_skewed_problem():
    y = np.array([0, 0, 1, 0, 7, 2, 0, 19])
    priors = {
        "Intercept": bn.Prior("Normal", mu=0, sigma=3),
        "theta": bn.Prior("Gamma", alpha=2, beta=1),
    }
    posterior = (
        bn.Model("y ~ 1", {"y": y}, priors=priors).sample(draws=4000, seed=2).idata["posterior"]
    )
    level, log_theta = np.linspace(-4, 9, 600), np.linspace(-6, 4, 500)
    mu, theta = np.exp(level)[:, None], np.exp(log_theta)
    log_density = stats.nbinom.logpmf(y[:, None, None], theta, theta / (theta + mu)).sum(axis=0)
    log_density += (
        stats.norm.logpdf(level, 0, 3)[:, None] + stats.gamma.logpdf(theta, 2) + log_theta
    )
    weights = np.exp(log_density) / np.exp(log_density).sum()
    assert_agrees(posterior["coef"].values[..., 0], level, weights.sum(axis=1))
    assert_agrees(np.log(posterior["theta"].values), log_theta, weights.sum(axis=0))


def test_nuts_agrees_with_quadrature_in_a_funnel():
    groups = np.repeat(np.arange(5), 2)
    y = np.random.default_rng(3).normal(size=5)[groups] * 0.5 + np.random.default_rng(4).normal(
        size=10
    )
    priors = {
        "(1 | g)": bn.Prior("HalfNormal", sigma=2),
        "scale": bn.Prior("LogNormal", mu=0, sigma=1),
    }
    model = bn.Model("y ~ 0 + (1 | g)", {"y": y, "g": groups}, family="gaussian", priors=priors)
    posterior = model.sample(draws=4000, seed=2).idata["posterior"]
    log_sd, log_scale = np.linspace(-12, 3, 700), np.linspace(-4, 4, 300)
    sd, scale, pairs = np.exp(log_sd)[:, None], np.exp(log_scale), y.reshape(5, 2, 1, 1)
    log_density = stats.norm.logpdf(pairs.sum(axis=1), 0, np.sqrt(4 * sd**2 + 2 * scale)).sum(
        axis=0
    )
    log_density += stats.norm.logpdf(pairs[:, 0] - pairs[:, 1], 0, np.sqrt(2 * scale)).sum(axis=0)
    log_density += stats.halfnorm.logpdf(sd, scale=2) + np.log(sd) + stats.norm.logpdf(log_scale)
    weights = np.exp(log_density) / np.exp(log_density).sum()
    assert_agrees(np.log(posterior["smooth_sd"].values[..., 0]), log_sd, weights.sum(axis=1))
    assert_agrees(np.log(posterior["scale"].values), log_scale, weights.sum(axis=0))


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("gamsim", "y ~ s(x0) + s(x1) + s(x2) + s(x3)"),
        ("seatbelts", "DriversKilled ~ law + s(year) + s(month, bs='cc') + offset(log(kms))"),
        ("nmes", "visits ~ health + gender + insurance + s(age) + s(school) + s(chronic, k=5)"),
    ],
)
def test_default_sampling_needs_no_nursing(name, formula):
    assert_healthy(bn.Model(formula, bn.load_dataset(name)).sample(seed=1), share=0.4)


def test_unidiff_contrasts_have_a_posterior_near_the_fit():
    formula = (
        "Freq ~ election:vote + election:class:religion + Mult(Exp(election), religion:vote)"
        " + Mult(Exp(election), class:vote)"
    )
    model = bn.Model(formula, bn.load_dataset("cautres"), family="poisson")
    posterior, pattern = model.sample(seed=1), "class:vote[)][.]election"
    assert_healthy(posterior)
    drawn, fitted = (
        posterior.contrasts(pattern, ref="last"),
        model.fit().contrasts(pattern, ref="last"),
    )
    assert list(drawn.columns) == list(fitted.columns)
    assert (abs(drawn["estimate"] - fitted["estimate"]) <= 0.5 * fitted["se"]).all()
    np.testing.assert_allclose(drawn["se"], fitted["se"], rtol=0.25)


def test_row_column_scores_have_a_posterior_once_scaled():
    formula = "Freq ~ origin + destination + Diag(origin, destination) + Mult(origin, destination)"
    model = bn.Model(formula, bn.load_dataset("occupational_status"), family="poisson")
    posterior, pattern = model.sample(seed=1), r"Mult\(\., destination\)"
    assert_healthy(posterior)
    with pytest.raises(bn.ModelError, match="not estimable"):
        posterior.contrasts(pattern)
    drawn, fitted = (
        result.contrasts(pattern, "mean", scale="unit") for result in (posterior, model.fit())
    )
    assert (abs(drawn["estimate"] - fitted["estimate"]) < 0.5 * fitted["se"]).all()


def test_smooth_lee_carter_recovers_simulated_truth():
    rng = np.random.default_rng(5)
    table = pd.MultiIndex.from_product([range(30), range(15)], names=["age", "year"]).to_frame(
        index=False
    )
    index = -(np.arange(15) - 7) / 10 + rng.normal(0, 0.08, 15)
    truth = -7 + 0.1 * table["age"] + 0.4 * np.sin(table["age"] / 5)
    truth += (1 + 0.6 * np.cos(table["age"] / 6)) * index[table["year"]]
    table["exposure"] = 50_000
    table["deaths"] = rng.negative_binomial(60, 60 / (60 + 50_000 * np.exp(truth)))
    formula = "deaths ~ s(age) + Mult(s(age), factor(year)) + offset(log(exposure))"
    posterior = bn.Model(formula, table).sample(seed=1)
    assert_healthy(posterior)
    link = posterior.predict(table.assign(exposure=1), kind="link")
    assert truth.between(link["lower"], link["upper"]).mean() > 0.9
    assert np.sqrt(np.mean((link["estimate"] - truth) ** 2)) < 0.06
    theta = posterior.coef_table(level=0.99, dispersion=True).loc["theta"]
    assert theta["lower"] < 60 < theta["upper"]


@short_chains
def test_zero_inflated_smooths_in_every_predictor_recover_simulated_truth():
    rng, n = np.random.default_rng(6), 1500
    data = pd.DataFrame(rng.random((n, 3)), columns=["a", "b", "c"])
    truth = {
        "count": np.exp(2.5 + 0.7 * np.sin(6 * data["a"])),
        "theta": np.exp(1.2 + np.cos(5 * data["b"])),
        "zero": 1 / (1 + np.exp(1 - 1.2 * np.sin(5 * data["c"]))),
    }
    counts = rng.negative_binomial(
        truth["theta"], truth["theta"] / (truth["theta"] + truth["count"])
    )
    data["y"] = counts * (rng.random(n) > truth["zero"])
    formulas = ["y ~ s(a, k=7)", "theta ~ s(b, k=6)", "zero ~ s(c, k=6)"]
    posterior = bn.Model(formulas, data, family="zinb").sample(**SHORT)
    for kind, values in truth.items():
        band = posterior.predict(kind=kind, level=0.99)
        assert values.between(band["lower"], band["upper"]).mean() > 0.9
        assert np.corrcoef(values, band["estimate"])[0, 1] > 0.95


NEIGHBOURS = {f"b{i:02d}": [f"b{j:02d}" for j in (i - 1, i + 1) if 0 <= j < 24] for i in range(24)}
TERMS = [
    *(f"s(x, bs='{basis}', k=6)" for basis in ("tp", "ts", "cr", "cs", "cc", "ps", "cp", "bs")),
    *("s(x, z, k=12)", "te(x, z, k=3)", "s(x, k=5) + ti(x, z, k=3)", "s(x, k=5) + te(x, z, k=3)"),
    *("g + s(x, by=g, k=5)", "g + s(x, by=g, k=5, id=1)", "s(x, by=z, k=5)", "s(x, k=4, fx=TRUE)"),
    *("s(x, k=5, sp=0.1)", "s(x, g, bs='fs', k=4)", "(1 | site)", "(1 | g) + (0 + x | g)"),
    *("s(block, bs='mrf', xt=list(nb=near))", "g + h + MultHomog(g, h)", "x + I(2 * x)"),
]
FAMILIES = [
    ("y ~ s(x, k=5)", bn.nb(link="sqrt")),
    ("y ~ s(x, k=5)", bn.negbin(3)),
    ("y ~ s(x, k=5)", bn.negbin((0.5, 10))),
    ("positive ~ s(x, k=5)", "truncated_nb"),
    ("inflated ~ s(x, k=5)", "hurdle_nb"),
    ("cbind(successes, trials - successes) ~ s(x, k=5)", bn.binomial("cloglog")),
    ("u ~ s(x, k=5)", "gaussian"),
    ("v ~ s(x, k=5)", "gamma"),
    ("v ~ s(x, k=5)", bn.inverse_gaussian("log")),
]


@pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")
@pytest.mark.parametrize(
    ("formula", "family"), [*((f"y ~ {term}", "nb") for term in TERMS), *FAMILIES]
)
def test_every_term_and_family_samples_near_its_fit(formula, family, rows):
    model = bn.Model(formula, rows, family=family, functions={"near": NEIGHBOURS})
    drawn, fitted = model.sample(**SHORT).predict(kind="link"), model.fit().predict(kind="link")
    assert np.sqrt(np.mean(((drawn["estimate"] - fitted["estimate"]) / drawn["se"]) ** 2)) < 0.7
    assert 0.8 < np.median(drawn["se"] / fitted["se"]) < 2.5
    assert np.isfinite(model.prior_predictive(draws=20, seed=0)["prior"]["coef"]).all()


@short_chains
def test_a_seed_fixes_the_draws(rows):
    model = bn.Model("y ~ s(x, k=5)", rows)
    first, again, other = (
        model.sample(draws=20, tune=30, seed=seed).idata["posterior"] for seed in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)


def test_poor_chains_are_reported(rows):
    with pytest.warns(bn.ConvergenceWarning) as caught:
        bn.Model("y ~ s(x) + (1 | g)", rows).sample(draws=30, tune=60, seed=0, target_accept=0.01)
    text = " ".join(str(warning.message) for warning in caught)
    assert all(word in text for word in ("diverged", "R-hat", "effective sample size"))


@short_chains
def test_progress_shows_the_default_priors(rows, capfd):
    bn.Model("y ~ x", rows).sample(draws=10, tune=10, chains=1, progress=True)
    assert "theta ~ InverseGamma" in capfd.readouterr().err


@pytest.mark.parametrize("family", ["quasipoisson", "quasibinomial", "wedderburn"])
def test_quasi_families_have_no_posterior(family, rows):
    model = bn.Model("flag ~ x", rows, family=family)
    for call in (model.sample, model.to_pymc, model.prior_predictive, model.fit().draw):
        with pytest.raises(bn.UnsupportedError, match="no posterior"):
            call()


@pytest.mark.filterwarnings("ignore::bayes_nbgam.BoundaryWarning")
def test_poisson_data_sample_into_the_poisson_limit():
    y = np.random.default_rng(0).binomial(8, 0.5, 200)
    posterior = bn.Model("y ~ 1", {"y": y}).sample(seed=1)
    assert_healthy(posterior, share=0.3)
    assert posterior.coef_table()["se"].iloc[0] == pytest.approx(y.sum() ** -0.5, rel=0.06)


def test_a_level_of_zeros_samples_under_the_default_priors():
    data = {
        "g": np.repeat(["a", "b", "c"], 20),
        "y": np.append(np.zeros(20), np.random.default_rng(0).negative_binomial(3, 0.4, 40)),
    }
    posterior = bn.Model("y ~ g", data).sample(seed=1)
    assert_healthy(posterior)
    assert 0 < posterior.predict({"g": ["a"]})["estimate"].iloc[0] < 0.15


def test_draw_is_close_to_nuts_and_says_so():
    model = bn.Model("y ~ s(x0) + s(x2)", bn.load_dataset("gamsim"))
    quick, exact = model.fit().draw(seed=1), model.sample(seed=1)
    assert quick.pareto_k < 0.7
    assert exact.pareto_k is None
    for table in (
        lambda p: p.predict(kind="link"),
        lambda p: p.variance_components(),
        lambda p: p.coef_table(dispersion=True),
    ):
        ours, theirs = table(quick), table(exact)
        assert (abs(ours["estimate"] - theirs["estimate"]) < 0.35 * theirs["se"]).all()
        np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.2)


@pytest.mark.filterwarnings("ignore::bayes_nbgam.BoundaryWarning")
def test_draw_warns_where_laplace_is_not_enough():
    rng = np.random.default_rng(0)
    data = {"g": np.arange(300), "y": rng.poisson(np.exp(rng.normal(-1, 2, 300)))}
    with pytest.warns(bn.ConvergenceWarning, match="Pareto k"):
        assert (
            bn.Model("y ~ (1 | g)", data, family="poisson").fit().draw(1000, seed=1).pareto_k > 0.7
        )


def test_default_priors_ignore_units_and_exposure(rows):
    """Seeded draws cannot show this: the signs of a basis's columns rest on rounding."""
    formula = "y ~ z + s(x, k=5) + (0 + z | g) + offset(log(w))"
    changed = rows.assign(z=rows["z"] * 1e4, x=rows["x"] / 500 + 3, w=rows["w"] * 1000)
    moments = []
    for data in (rows, changed):
        model = bn.Model(formula, data)
        graph, columns = model.to_pymc(), model.local_design()
        # Each standard deviation is held at the scale of its prior.
        sd = [
            dict(x.prior.parameters)["sigma"]
            for x in prior_model(model._spec).priors
            if x.target == "sd"
        ]
        plain = remove_value_transforms(pm.do(graph, {"smooth_sd": np.array(sd)}))
        names = ["coef", "smooth_coef"]
        inputs = [plain.rvs_to_values[plain[name]] for name in names]
        slopes = Uncompiled(inputs, pytensor.grad(plain.logp([plain[x] for x in names]), inputs))
        x = columns[[*graph.coords["coef_name"], *graph.coords["smooth_coef_name"]]].to_numpy()
        at = np.vstack([np.zeros(x.shape[1]), np.eye(x.shape[1])])
        score, *moved = (np.concatenate(slopes(*np.split(row, [2]))) for row in at)
        covariance = np.linalg.inv(score - np.array(moved))
        moments.append(
            np.vstack([x @ covariance @ score + np.log(data["w"]), x @ covariance @ x.T])
        )
    np.testing.assert_allclose(*moments, rtol=1e-5, atol=1e-5)


def test_theta_alone_samples_when_every_coefficient_is_fixed(rows):
    model = bn.Model("y ~ 1", rows, constrain="Intercept", constrain_to=1.8)
    fit, theta = model.fit(), model.sample(seed=1).idata["posterior"]["theta"]
    assert abs(theta.mean() - fit.theta) < 0.2 * fit.theta_se
    with pytest.raises(bn.ModelError, match="nothing to sample"):
        model.update(family="poisson").sample()
