"""method="Laplace", against a marginal likelihood that is written out here."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, special, stats

import bayes_nbgam as bn
from bayes_nbgam.cli import main

GROUPS, EACH = 12, 10


@pytest.fixture(scope="module")
def data():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(GROUPS), EACH)
    x, w = rng.uniform(-1, 1, len(g)), rng.integers(1, 4, len(g))
    mu = np.exp(0.5 + np.exp(0.8 * x) / 2 + rng.normal(0, 0.7, GROUPS)[g])
    counts = rng.negative_binomial(2, 2 / (2 + mu))
    return pd.DataFrame({"g": g, "x": x, "w": w, "y": counts, "v": rng.gamma(4, mu / 4)})


def marginal(density, log_sd):
    """Integrate each group's effect out by Laplace's method, with differences for derivatives."""

    def joint(u):
        rows = density(np.repeat(u, EACH)).reshape(GROUPS, EACH)
        return rows.sum(axis=1) + stats.norm.logpdf(u, 0, np.exp(log_sd))

    u, h = np.zeros(GROUPS), 2e-3
    for _ in range(10):
        below, at, above = joint(u - h), joint(u), joint(u + h)
        curvature = (2 * at - above - below) / h**2
        u = u + np.clip((above - below) / (2 * h) / curvature, -1, 1)
    return (at + np.log(2 * np.pi / curvature) / 2).sum()


def negative_binomial(y, eta, log_theta):
    return stats.nbinom.logpmf(y, np.exp(log_theta), special.expit(log_theta - eta))


CASES = {
    "weights and an offset": (
        {"formula": "y ~ x + offset(log(w)) + (1 | g)", "weights": "w"},
        lambda d, p, u: d.w * negative_binomial(d.y, p[0] + p[1] * d.x + np.log(d.w) + u, p[2]),
    ),
    "a formula for theta": (
        {"formula": ["y ~ x + (1 | g)", "theta ~ x"]},
        lambda d, p, u: negative_binomial(d.y, p[0] + p[1] * d.x + u, p[2] + p[3] * d.x),
    ),
    "a nonlinear term": (
        {"formula": "y ~ 0 + Exp(1 + x) + (1 | g)", "family": "poisson"},
        lambda d, p, u: stats.poisson.logpmf(d.y, np.exp(np.exp(p[0] + p[1] * d.x) + u)),
    ),
    "a scale": (
        {"formula": "v ~ x + (1 | g)", "family": bn.gamma("log")},
        lambda d, p, u: stats.gamma.logpdf(
            d.v, np.exp(p[2]), scale=np.exp(p[0] + p[1] * d.x + u - p[2])
        ),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_the_maximum_and_has_its_curvature(name, data):
    options, density = CASES[name]
    fit, rows = bn.Model(data=data, **options).fit(method="Laplace"), data.to_records()
    shared = [x for x in (fit.theta, 1 / fit.scale) if np.isfinite(x) and x != 1]
    best = np.array([*fit.coef, *np.log([*shared, fit.variance_components()["estimate"].item()])])

    def loglik(p):
        return marginal(lambda u: density(rows, p, u), p[-1])

    steps = 5e-3 * np.eye(len(best))
    gradient = [(loglik(best + a) - loglik(best - a)) / 1e-2 for a in steps]
    hessian = np.zeros_like(steps)
    for i, j in zip(*np.triu_indices(len(best)), strict=True):
        corners = (
            s * t * loglik(best + s * steps[i] + t * steps[j]) for s in (1, -1) for t in (1, -1)
        )
        hessian[i, j] = hessian[j, i] = -sum(corners) / 1e-4
    se = np.sqrt(np.linalg.inv(hessian).diagonal())
    assert fit.marginal_loglik == pytest.approx(loglik(best), abs=1e-4)
    assert_allclose(np.linalg.solve(hessian, gradient) / se, 0, atol=2e-3)
    assert_allclose(fit.se, se[: len(fit.se)], rtol=5e-3)


def test_a_profile_interval_ends_where_the_marginal_likelihood_has_fallen_enough(data):
    fit = bn.Model("y ~ x + (1 | g)", data, family="poisson").fit(method="Laplace")
    end, rows = fit.coef_table(interval="profile").loc["Intercept", "lower"], data.to_records()

    def loss(p):
        return -marginal(
            lambda u: stats.poisson.logpmf(rows.y, np.exp(end + p[0] * rows.x + u)), p[1]
        )

    least = optimize.minimize(loss, [0.4, -0.3], method="COBYQA", tol=1e-3).fun
    assert 2 * (fit.marginal_loglik + least) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)


def test_a_smooth_is_integrated_out_but_for_its_line(data):
    model = bn.Model("y ~ s(x) + (1 | g)", data)
    fit, joint = model.fit(method="Laplace"), model.fit(method="ML")
    assert fit.converged
    assert 0 < joint.score - fit.score < 0.1
    assert fit.marginal_aic == pytest.approx(2 * fit.score + 2 * 5)


def test_eliminated_coefficients_are_fixed_effects(data):
    apart = bn.Model("y ~ x + (1 | g)", data, eliminate="w").fit(method="Laplace")
    within = bn.Model("y ~ x + factor(w) + (1 | g)", data).fit(method="Laplace")
    assert apart.marginal_aic == pytest.approx(within.marginal_aic, abs=1e-5)
    assert apart.se["x"] == pytest.approx(within.se["x"], rel=1e-3)


def test_a_level_of_zeros_is_still_named(data):
    lost = data.assign(y=data["y"] * (data["w"] != 1))
    with pytest.warns(bn.BoundaryWarning, match="No finite estimate"):
        fit = bn.Model("y ~ x + factor(w) + (1 | g)", lost).fit(method="Laplace")
    rest = bn.Model("y ~ x + factor(w) + (1 | g)", lost[lost["w"] != 1]).fit(method="Laplace")
    assert fit.converged
    assert fit.marginal_loglik == pytest.approx(rest.marginal_loglik, abs=1e-4)
    assert fit.se["x"] == pytest.approx(rest.se["x"], rel=1e-3)


@pytest.mark.parametrize("method", ["ML", "REML", "Laplace"])
@pytest.mark.parametrize(("formula", "family"), [("y ~ x", "nb"), ("v ~ x", bn.gamma("log"))])
def test_with_no_penalty_there_is_one_likelihood(formula, family, method, data):
    fit = bn.Model(formula, data, family=family).fit(method=method)
    assert (fit.marginal_loglik, fit.marginal_aic) == (fit.loglik, fit.aic)
    assert "onditional" not in str(fit.summary())


@pytest.mark.parametrize("family", ["nb", "nb1", "hurdle_nb"])
def test_with_no_penalty_the_errors_are_those_of_maximum_likelihood(family, data):
    model = bn.Model("y ~ x", data, family=family)
    tables = (model.fit(method=name).coef_table(dispersion=True) for name in ("Laplace", "ML"))
    assert_frame_equal(*tables)


def test_a_normal_model_has_the_scale_and_the_tests_of_maximum_likelihood(data):
    fit = bn.Model("v ~ x", data, family="gaussian").fit(method="Laplace")
    assert fit.scale == pytest.approx(fit.deviance / len(data))
    table = fit.coef_table()
    assert_allclose(table["p_value"], 2 * stats.norm.sf(abs(table["statistic"])))


def test_a_prior_moves_the_estimate_but_is_no_part_of_the_likelihood(data):
    priors, rows = {"x": bn.Prior("Normal", mu=0, sigma=0.05)}, data.to_records()
    fit = bn.Model("y ~ x + (1 | g)", data, family="poisson", priors=priors).fit(method="Laplace")
    (a, b), sd = fit.coef, fit.variance_components()["estimate"].item()
    expected = marginal(
        lambda u: stats.poisson.logpmf(rows.y, np.exp(a + b * rows.x + u)), np.log(sd)
    )
    assert b < 0.3
    assert fit.marginal_loglik == pytest.approx(expected, abs=1e-4)


def test_the_summary_labels_both_likelihoods(model):
    text = str(model("cbpp").fit().summary())
    assert "Conditional log likelihood = -78." in text
    assert "Marginal log likelihood = -92.026   AIC = 194.053" in text


@pytest.mark.filterwarnings("ignore::bayes_nbgam.BoundaryWarning")
@pytest.mark.parametrize("method", ["REML", "Laplace"])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_saved_fit_has_the_numbers_of_one_in_memory(method, lazy, data, tmp_path):
    fit = bn.Model("y ~ x + (x | g)", data).fit(method=method)
    rows = dd.from_pandas(data, npartitions=1) if lazy else data
    bn.Model("y ~ x + (x | g)", rows).fit(method=method).save(tmp_path / "fit.nc")
    loaded = bn.load(tmp_path / "fit.nc")
    assert loaded.marginal_aic == pytest.approx(fit.marginal_aic, abs=1e-4)
    assert_frame_equal(loaded.predict(data), fit.predict(data), rtol=2e-3)
    assert_frame_equal(loaded.variance_components(), fit.variance_components(), atol=5e-3)


def test_the_command_line_gives_the_marginal_likelihood_and_correlations(
    answers, table, tmp_path, capsys
):
    case = answers["sleep_slopes"]
    table("sleepstudy").to_csv(rows := tmp_path / "rows.csv", index=False)
    flags = ["--family", "gaussian", "--method", "Laplace", "--json"]
    assert main(["fit", str(rows), *case["formula"], *flags]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["marginal_aic"] == pytest.approx(case["ML"]["aic"], abs=1e-4)
    last = record["variance_components"][-1]
    assert last["name"] == "(Days | Subject): cor[Intercept, Days]"
    assert last["estimate"] == pytest.approx(case["ML"]["components"][0]["cor"][0], abs=1e-3)


def test_what_laplace_cannot_do_is_refused_by_name(data):
    model = bn.Model("y ~ x + (1 | g)", data)
    with pytest.raises(bn.UnsupportedError, match="quasi family"):
        model.update(family="quasipoisson").fit(method="Laplace")
    with pytest.raises(bn.UnsupportedError, match="observed information"):
        model.fit(method="Laplace", information="expected")
    with pytest.raises(bn.ModelError, match="no gamma"):
        model.fit(method="Laplace", gamma=1.4)
    with pytest.raises(bn.UnsupportedError, match="sandwich"):
        model.fit(method="Laplace").sandwich()
    many = pd.concat([data] * 20, ignore_index=True).assign(w=np.arange(2400) % 1201)
    with pytest.raises(bn.UnsupportedError, match="1,202, counting any of `eliminate`"):
        model.update(data=many, eliminate="w").fit(method="Laplace")
