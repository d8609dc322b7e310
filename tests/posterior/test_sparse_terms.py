"""The graph of correlated, serial and spatial terms, against dense algebra."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.gradient import verify_grad
from scipy import linalg, special, stats

import bayes_nbgam as bn
from bayes_nbgam.graph import approximation, ops, pymc_model
from bayes_nbgam.graph.sparse_reference import Budget
from bayes_nbgam.graph.uncompiled import Uncompiled
from bayes_nbgam.linalg import Elimination, factorise
from bayes_nbgam.sampling.density import LogDensity
from bayes_nbgam.sampling.space import Space

pytestmark = pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")

# A lattice of 5 by 4, a pair and an island. The pair has no rows.
PATHS = [np.eye(n, k=1) + np.eye(n, k=-1) for n in (5, 4, 2)]
LATTICE = np.kron(PATHS[0], np.eye(4)) + np.kron(np.eye(5), PATHS[1])
NEAR = linalg.block_diag(LATTICE, PATHS[2], 0)
TERMS = {
    "correlated": "(x | g)",
    "ar1": "ar1(t | g)",
    "ou": "ou(x)",
    "bym2": "s(area, bs='bym2', xt=list(nb=near))",
}


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 60
    area = np.append(np.arange(20), 22)[np.arange(n) % 21]
    frame = pd.DataFrame({"x": rng.random(n), "g": np.arange(n) % 4, "t": rng.integers(9, size=n)})
    y = np.sin(area / 3) + np.cos(frame["t"] + frame["g"]) + np.sin(6 * frame["x"])
    return frame.assign(area=pd.Categorical(area, range(23)), y=y + rng.normal(0, 0.5, n))


def model_of(term, data, **options):
    near = {i: np.flatnonzero(row).tolist() for i, row in enumerate(NEAR)}
    return bn.Model(f"y ~ {term}", data, family="gaussian", functions={"near": near}, **options)


def field_covariance():
    parts = [linalg.pinvh(np.diag(x.sum(axis=1)) - x) for x in (LATTICE, PATHS[2])]
    return linalg.block_diag(*(x / stats.gmean(x.diagonal()) for x in parts), 1.0)


def covariance(name, data, sd, value):
    """Give the prior covariance of the term over the rows, as the textbooks write it."""
    x, t, g, area = (
        data[column].to_numpy(int if column != "x" else float) for column in ["x", "t", "g", "area"]
    )
    if name == "correlated":
        z = np.column_stack([np.full(len(x), sd[0]), sd[1] * x])
        return z @ np.array([[1, value], [value, 1]]) @ z.T * (g[:, None] == g)
    if name == "ar1":
        return sd**2 * value ** np.abs(t[:, None] - t) * (g[:, None] == g)
    if name == "ou":
        return sd**2 * value ** (np.abs(x[:, None] - x) / np.median(np.diff(np.sort(x))))
    return sd**2 * ((1 - value) * np.eye(23) + value * field_covariance())[np.ix_(area, area)]


def log_ratios(name, data, n):
    """Give log p(y, u) - log N(u) - log p(y) for n draws of u, at one set of hyperparameters."""
    graph = model_of(f"0 + {TERMS[name]}", data).to_pymc()
    space, rng = Space(graph), np.random.default_rng(1)
    joint = Uncompiled(space.inputs, [graph.logp([graph["smooth_coef"], graph["y"]])])
    first = 0.7 * rng.standard_normal(len(space.centre) - space.shapes[-1][0])
    noises = rng.standard_normal((n, *space.shapes[-1]))
    hyperparameters = [graph[x] for x in ("smooth_sd", "dependence", "scale")]
    sd, (value,), scale = space.function(hyperparameters)(np.append(first, noises[0]))
    whole = covariance(name, data, sd, value) + scale * np.eye(len(data))
    found = [joint(*space.split(np.append(first, u)))[0] for u in noises]
    exact = stats.multivariate_normal(cov=whole).logpdf(data["y"])
    return found - stats.norm.logpdf(noises).sum(axis=1) - exact


@pytest.mark.parametrize("name", TERMS)
def test_a_normal_model_is_its_marginal_likelihood_times_a_standard_normal(name, data):
    np.testing.assert_allclose(log_ratios(name, data, 5), 0, atol=2e-4)


@pytest.fixture
def incomplete(monkeypatch):
    thin = partial(approximation.Approximation, budget=Budget(0, 0))
    monkeypatch.setattr(pymc_model, "Approximation", thin)


def test_an_incomplete_factor_keeps_the_posterior(incomplete, data):
    ratios = log_ratios("bym2", data, 1500)
    assert ratios.std() > 0.01
    error = np.exp(ratios).std() / np.sqrt(len(ratios))
    assert abs(special.logsumexp(ratios) - np.log(len(ratios))) < 3 * error < 0.03


@pytest.mark.parametrize("is_exact", [True, False])
def test_constrained_coordinates_have_their_gradient_and_their_inverse(is_exact, data, request):
    if not is_exact:
        request.getfixturevalue("incomplete")
    graph = model_of(f"x + s(t, k=4) + {TERMS['bym2']}", data).to_pymc()
    density, variable = LogDensity(Space(graph), None), graph["smooth_coef"]
    position, way = np.random.default_rng(2).standard_normal((2, len(density.space.centre)))
    slope = (density(position + 1e-5 * way)[0] - density(position - 1e-5 * way)[0]) / 2e-5
    assert slope == pytest.approx(density(position)[1] @ way, rel=1e-5)
    transform, inputs = graph.rvs_to_transforms[variable], variable.owner.inputs
    again = transform.backward(transform.forward(variable, *inputs), *inputs)
    value, found = density.space.function([variable, again])(position)
    np.testing.assert_allclose(found, value, atol=1e-7)
    # The areas with no rows come last.
    np.testing.assert_allclose([value[-23:-3].sum(), value[-2:].sum()], 0, atol=1e-7)


@pytest.mark.parametrize("budget", [0, 1e9])
def test_the_sparse_operations_have_their_gradients(budget):
    rng = np.random.default_rng(3)
    matrix = factorise(np.diag(1 + LATTICE.sum(axis=1)) - LATTICE).matrix
    plan = Elimination.within(matrix, budget)
    whole = (matrix @ np.eye(20))[np.ix_(plan.order, plan.order)]

    def function(entries, columns, z):
        factor, logs = ops.sparse_cholesky(entries, plan.starts, plan.ends, plan.updates)
        where = (factor, plan.starts, plan.rows)
        solved = ops.lower_solve(columns, *where).ravel(), ops.upper_solve(z, *where)
        return pt.concatenate([factor, *solved, logs[None]])

    given = [whole[plan.rows, plan.columns], rng.normal(size=(20, 8)), rng.normal(size=20)]
    verify_grad(function, given, rng=rng, mode="FAST_COMPILE", no_debug_ref=False)
    (found,) = Uncompiled([], [function(*map(pt.constant, given))])()
    lower = plan.lower(found[: len(plan.rows)]).toarray()
    np.testing.assert_allclose((lower @ lower.T)[plan.rows, plan.columns], given[0], atol=1e-12)
    assert np.allclose(lower @ lower.T, whole) == plan.is_exact == (budget > 0)
    solved = np.linalg.solve(lower, given[1]).ravel(), np.linalg.solve(lower.T, given[2])
    expected = np.concatenate([*solved, [-np.log(lower.diagonal()).sum()]])
    np.testing.assert_allclose(found[len(plan.rows) :], expected)


@pytest.mark.parametrize("name", ["ar1", "bym2"])
def test_prior_draws_have_the_terms_covariance(name, data):
    model = model_of(f"0 + {TERMS[name]}", data)
    fixed = {"smooth_sd": np.array([2.0]), "dependence": np.array([0.6])}
    drawn = pm.draw(pm.do(model.to_pymc(), fixed)["smooth_coef"], 2000, 0, mode="FAST_COMPILE")
    found = np.cov(model._spec.design.smooths[0][1].columns(model._spec.rows.values) @ drawn.T)
    expected = covariance(name, data, 2.0, 0.6)
    np.testing.assert_allclose(found, expected, atol=0.12 * expected.max())


@pytest.mark.parametrize(
    ("priors", "eta"), [({}, 2), ({"(1 + x + t | g)": bn.Prior("LKJCorr", eta=5)}, 5)]
)
def test_every_correlation_has_the_margin_of_an_lkj_prior(priors, eta, data):
    model = model_of("(x + t | g)", data, priors=priors)
    assert f"(x + t | g): cor ~ LKJCorr(eta={eta})" in str(model)
    partials = model.prior_predictive(draws=2000, seed=0)["prior"]["dependence"].values[0]
    dependence = model._spec.penalties.dependent[0].dependence
    for values, _ in dependence.reported(2 * np.arctanh(partials)).values():
        assert stats.kstest(values, stats.beta(eta + 0.5, eta + 0.5, -1, 2).cdf).pvalue > 0.001


def test_a_fit_is_the_mode_under_a_prior_on_dependence(data):
    def fitted(term, data, priors):
        return model_of(term, data, priors=priors).fit().variance_components()["estimate"]

    rng, g = np.random.default_rng(4), np.arange(300) % 30
    x, t, *effects = rng.normal(size=(5, 300))
    y = sum(u[g] * z for u, z in zip(effects, (1, x, t), strict=True)) + rng.normal(size=300)
    wide, flat = {"y": y, "x": x, "t": t, "g": g}, {"(x + t | g): cor": bn.Prior("LKJ", eta=1)}
    both = (fitted("(x + t | g)", wide, priors) for priors in (flat, {}))
    np.testing.assert_allclose(*both, atol=1e-4)
    tight = {"ar1(factor(t) + 0 | g): cor": bn.Prior("Beta", alpha=20_001, beta=60_001)}
    assert fitted("ar1(t | g)", data, tight)["ar1(t | g): cor"] == pytest.approx(-0.5, abs=1e-3)


@pytest.mark.parametrize(
    ("label", "prior", "message"),
    [
        ("ar1(t | g): cor", bn.Prior("Normal"), r"cannot be Normal.*\(1 \+ the correlation\) / 2"),
        ("ar1(t | g): cor", bn.Prior("Beta", alpha=-1, beta=1), "positive numbers"),
        ("ar1(t | g)", bn.Prior("LKJCorr", eta=2), "cannot be LKJCorr"),
        ("(x | g)", bn.Prior("LKJCorr", eta=2, n=3), "all of a term's correlations"),
        ("ar1(t | g): corr", bn.Prior("Beta", alpha=1, beta=1), r"ar1\(t \| g\): cor'"),
    ],
)
def test_a_prior_that_does_not_suit_dependence_is_refused(label, prior, message, data):
    with pytest.raises(bn.ModelError, match=message):
        model_of("(x | g) + ar1(t | g)", data, priors={label: prior})
