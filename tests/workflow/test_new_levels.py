"""New responses at levels of a random effect that the model has not seen."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from release1 import saved
from scipy import special, stats

import bayes_nbgam as bn

pytestmark = pytest.mark.filterwarnings("ignore::bayes_nbgam.ConvergenceWarning")

NODES, WEIGHTS = special.roots_hermitenorm(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
NEW = pd.DataFrame({"x": [0.2, 0.9], "g": "new", "h": ["p", "q"]})
COUNTS = np.arange(30)


def grouped(n_groups=12, size=20, seed=0):
    rng, n = np.random.default_rng(seed), n_groups * size
    g, h, x = np.repeat(np.arange(n_groups), size), np.arange(n) % 2, rng.uniform(size=n)
    level, slope, bend, zeros = rng.normal(0, 0.6, (4, n_groups))[:, g]
    cell = rng.normal(0, 0.4, (n_groups, 2))[g, h]
    eta = 1.5 + 0.5 * x + level + slope * x + bend * np.sin(5 * x) + cell
    y = rng.negative_binomial(4, 4 / (4 + np.exp(eta)))
    data = pd.DataFrame({"x": x, "g": [f"g{i}" for i in g], "h": np.array(["p", "q"])[h], "y": y})
    kept = rng.uniform(size=n) > special.expit(2 * zeros - 1)
    return data.assign(z=eta + rng.normal(0, 0.3, n), sparse=y * kept)


@pytest.fixture(scope="module")
def data():
    return grouped()


@pytest.fixture(scope="module")
def fit(data):
    return bn.Model("y ~ x + (1 | g)", data).fit()


@pytest.fixture(scope="module")
def posterior(fit):
    return fit.draw(2000, seed=1)


def nb(mu, theta):
    return stats.nbinom(theta, theta / (theta + mu))


def spread(fit, kind, transform, sd):
    """Give Gauss-Hermite values of a predictor in the first new row, with a new effect in it."""
    row = fit.predict(NEW, kind, level=special.ndtr(1) - special.ndtr(-1)).iloc[0]
    se = (transform(row["upper"]) - transform(row["lower"])) / 2
    return transform(row["estimate"]) + np.hypot(se, sd) * NODES


@pytest.mark.parametrize(("link", "sp"), [("log", 3), ("sqrt", 9)])
def test_a_known_variance_gives_the_answers_of_quadrature(data, link, sp):
    fit = bn.Model(f"y ~ x + s(g, bs='re', sp={sp})", data, family=bn.negbin(3, link)).fit()
    eta = spread(fit, "link", float, fit.variance_components()["estimate"].item())
    law = nb((np.exp if link == "log" else np.square)(eta)[:, None], 3)
    found = fit.predict(NEW, "probability", counts=COUNTS).iloc[0]
    assert_allclose(found, WEIGHTS @ law.pmf(COUNTS), rtol=2e-3, atol=1e-6)
    cdf, mean = WEIGHTS @ law.cdf(np.arange(300)), WEIGHTS @ law.mean()[:, 0]
    sd = np.sqrt(WEIGHTS @ (law.var() + law.mean() ** 2)[:, 0] - mean**2)
    expected = [mean, sd, *np.searchsorted(cdf, [0.05, 0.95])]
    assert_allclose(fit.predict(NEW, "observation", 0.9).iloc[0], expected, rtol=2e-3)


@pytest.mark.parametrize("family", [bn.zinb(3), bn.hurdle_nb(3)], ids=repr)
def test_effects_on_the_mean_and_on_the_zeros_are_both_integrated(data, family):
    formulas = ["sparse ~ x + s(g, bs='re', sp=3)", "zero ~ s(g, bs='re', sp=0.5)"]
    fit = bn.Model(formulas, data, family=family).fit()
    sds = fit.variance_components()["estimate"].to_numpy()
    pmf = nb(np.exp(spread(fit, "count", np.log, sds[0]))[:, None], 3).pmf(COUNTS)
    if family.name == "hurdle_nb":
        pmf = pmf * (COUNTS > 0) / (1 - pmf[:, :1])
    zero = WEIGHTS @ special.expit(spread(fit, "zero", special.logit, sds[1]))
    expected = (1 - zero) * (WEIGHTS @ pmf) + zero * (COUNTS == 0)
    assert_allclose(fit.predict(NEW, "probability", counts=COUNTS).iloc[0], expected, rtol=0.02)


def test_an_effect_on_theta_is_integrated(data):
    fit = bn.Model(["y ~ x", "theta ~ s(g, bs='re', sp=1)"], data).fit()
    theta = np.exp(spread(fit, "theta", np.log, fit.variance_components()["estimate"].item()))
    pmf = nb(np.exp(spread(fit, "link", float, 0))[:, None, None], theta[:, None]).pmf(COUNTS)
    found = fit.predict(NEW, "probability", counts=COUNTS).iloc[0]
    assert_allclose(found, WEIGHTS @ (WEIGHTS @ pmf), rtol=0.01)


def test_an_effect_inside_a_nonlinear_term_passes_through_it(data):
    fit = bn.Model("exp(z) ~ -1 + Exp(1 + x + (1 | g))", data, family="gaussian").fit()
    sd, at_zero = fit.variance_components()["estimate"].item(), fit.predict(NEW)
    found, mean = fit.predict(NEW, "observation"), at_zero["estimate"] * np.exp(sd**2 / 2)
    assert_allclose(found["estimate"], mean, rtol=0.01)
    variance = mean**2 * np.expm1(sd**2) + at_zero["se"] ** 2 + fit.scale
    assert_allclose(found["se"], np.sqrt(variance), rtol=0.02)


TERMS = [
    "(1 | g)",
    "(1 | g/h)",
    "(1 | h/g)",
    "(1 | g) + (1 | h)",
    "(1 + x || g)",
    "s(x, g, bs='re')",
    "s(x, g, bs='fs', k=5)",
    "s(g, bs='re', by=x)",
    "h + s(g, bs='re', by=h)",
    "h + s(x, g, bs='fs', k=4, by=h, id=1)",
    "te(x, g, bs=c('cr', 're'), k=c(4, 4))",
    "(1 | g) + ti(x, g, bs=c('cr', 're'), k=c(4, 4))",
]


def with_ghost(data):
    """Add a level whose rows say nothing, so that its effects keep their prior."""
    ghost = data.head(2).assign(g="ghost", w=1e-9)
    return pd.concat([data.assign(w=1.0), ghost], ignore_index=True)


@pytest.mark.parametrize("terms", TERMS)
def test_a_new_level_is_as_uncertain_as_one_whose_rows_say_nothing(data, terms):
    fit = bn.Model(f"z ~ x + {terms}", with_ghost(data), family="gaussian", weights="w").fit()
    found, expected = (fit.predict(NEW.assign(g=g), "observation") for g in ("new", "ghost"))
    assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=5e-3)
    assert (fit.predict(NEW)["se"] < fit.predict(NEW.assign(g="ghost"))["se"]).all()


def test_a_new_combination_of_known_levels_is_a_new_level(data):
    fit = bn.Model("y ~ (1 | g/h)", data[(data["g"] != "g0") | (data["h"] != "q")]).fit()
    rows = pd.DataFrame({"g": "g0", "h": ["q", "new", "p"]})
    for kind in ("observation", "probability"):
        empty, unseen, known = fit.predict(rows, kind).to_numpy()
        assert_allclose(empty, unseen)
        assert not np.allclose(empty, known)


@pytest.mark.parametrize("method", ["REML", "GCV.Cp"])
def test_few_precise_groups_give_students_interval(method):
    rng, g = np.random.default_rng(1), np.repeat(np.arange(6), 50)
    data = pd.DataFrame({"g": g, "z": rng.normal(0, 2, 6)[g] + rng.normal(0, 0.05, len(g))})
    fit = bn.Model("z ~ (1 | g)", data, family="gaussian").fit(method=method)
    found = fit.predict({"g": [99]}, "observation").iloc[0]
    half = stats.t.ppf(0.975, 5) * data.groupby("g")["z"].mean().std() * np.sqrt(7 / 6)
    assert (found["upper"] - found["lower"]) / 2 == pytest.approx(half, rel=0.05)


def test_a_variance_estimated_at_zero_may_still_be_positive():
    noise = np.random.default_rng(0).normal(size=(4, 3))
    data = {"g": np.repeat(list("abcd"), 3), "z": (noise.T - noise.mean(axis=1)).T.ravel()}
    fit = bn.Model("z ~ (1 | g)", data, family="gaussian").fit()
    assert fit.variance_components()["estimate"].item() < 0.01
    ratios = np.maximum(3 / stats.chi2.ppf((np.arange(2000) + 0.5) / 2000, 3) - 1, 0)
    sds = np.sqrt(fit.scale * (1 + 1 / 12 + ratios / 3 * 5 / 4))
    upper = fit.predict({"g": ["new"]}, "observation")["upper"].item()
    assert stats.norm.sf(upper, 0, sds).mean() == pytest.approx(0.025, abs=0.002)


def test_a_tight_prior_on_the_variance_removes_its_uncertainty(data):
    few, priors = data.head(60), {"s(g)": bn.Prior("LogNormal", mu=0, sigma=0.01)}
    fit = bn.Model("z ~ (1 | g)", few, family="gaussian", priors=priors).fit()
    found = fit.predict(NEW, "observation").iloc[0]
    assert found["upper"] == pytest.approx(found["estimate"] + 1.96 * found["se"], rel=0.01)


def test_intervals_for_new_groups_cover_with_five_groups():
    rng, g, covered = np.random.default_rng(0), np.repeat(np.arange(5), 12), []
    truth = nb(np.exp(3 + 0.8 * NODES), 10)
    for _ in range(120):
        y = nb(np.exp(3 + rng.normal(0, 0.8, 5)[g]), 10).rvs(random_state=rng)
        fit = bn.Model("y ~ (1 | g)", {"y": y, "g": g}, family=bn.negbin(10)).fit()
        ends = fit.predict({"g": [9]}, "observation", 0.9).iloc[0]
        covered.append(WEIGHTS @ (truth.cdf(ends["upper"]) - truth.cdf(ends["lower"] - 1)))
    # The mean has a standard error of 0.012. A known variance would give P(|t4| < 1.64) = 0.82.
    assert 0.87 < np.mean(covered) < 0.94


def test_a_posterior_mixes_over_its_draws_of_the_variance(posterior):
    drawn = posterior.idata["posterior"]
    coef, sd, theta = (drawn[name].values[0] for name in ("coef", "smooth_sd", "theta"))
    eta = (coef @ [1, 0.2])[:, None] + sd * NODES[10:-10]
    expected = WEIGHTS[10:-10] @ nb(np.exp(eta[..., None]), theta[:, None, None]).pmf(COUNTS)
    found = posterior.predict(NEW, "probability", counts=COUNTS).iloc[0]
    assert_allclose(found, expected.mean(axis=0), atol=0.002)


@pytest.mark.parametrize("engine", ["fit", "posterior"])
@pytest.mark.parametrize("kind", ["observation", "probability"])
def test_a_row_does_not_depend_on_the_others(request, engine, kind):
    result = request.getfixturevalue(engine)
    rows = pd.DataFrame({"x": [0.1, 0.5, np.nan, 0.7, 0.1], "g": ["b", "g3", "b", "a", "c"]})
    together = result.predict(rows, kind)
    alone = pd.concat([result.predict(rows.loc[[i]], kind) for i in rows.index])
    assert_allclose(together, alone)
    assert_allclose(together, result.predict(rows[::-1], kind)[::-1])
    assert_allclose(together.loc[0], together.loc[4])


@pytest.mark.parametrize("engine", ["fit", "posterior"])
def test_means_stay_at_the_population_level_and_tables_say_so(request, engine):
    result = request.getfixturevalue(engine)
    mean = result.predict(NEW)
    assert_allclose(mean, result.predict(NEW, exclude="(1 | g)"))
    assert "'g' are zero, which is the population level" in mean.attrs["new_levels"]
    assert "integrated over" in result.predict(NEW, "probability").attrs["new_levels"]
    assert (
        "integrated"
        in result.effects("x", at={"g": "a"}, kind="observation", n=2).attrs["new_levels"]
    )
    assert "new_levels" not in result.predict(NEW.assign(g="g1"), "observation").attrs


def test_an_excluded_term_stays_excluded(data):
    fit = bn.Model("y ~ (1 | g) + (1 | h)", data).fit()
    new, known = (fit.predict(x, "observation", exclude="s(g)") for x in (NEW, NEW.assign(g="g1")))
    assert_allclose(new, known)


def test_means_outside_the_links_range_are_left_out(data):
    fit = bn.Model("y ~ (1 | g)", data, family=bn.nb(link="identity")).fit()
    found = fit.predict(NEW, "probability", counts=range(400)).iloc[0]
    assert found.sum() == pytest.approx(1, abs=1e-3)
    ends = fit.predict(NEW, "observation", 0.8).iloc[0]
    assert_allclose(ends[["lower", "upper"]], np.searchsorted(found.cumsum(), [0.1, 0.9]), atol=1)


def test_two_groups_give_a_wide_but_finite_interval(data):
    fit = bn.Model("I(y + 1) ~ (1 | g)", data.head(40), family="truncated_nb").fit()
    found = fit.predict(NEW, "observation", 0.999)
    assert np.isfinite(found).all(axis=None)
    assert (found["lower"] == 1).all()


@pytest.mark.parametrize(("terms", "n_rows"), [("x", 20), ("I(g == 'g0')", 40)])
def test_a_variance_that_nothing_informs_needs_a_prior(data, terms, n_rows):
    model = bn.Model(f"y ~ {terms} + (1 | g)", data.head(n_rows))
    fit = model.fit()
    with pytest.warns(bn.DataWarning, match=r"say nothing of the variance of 's\(g\)'"):
        found = fit.predict(NEW, "observation")
    assert found.attrs["new_levels"].endswith("except those of 's(g)'.")
    assert_allclose(found, fit.predict(NEW, "observation", exclude="s(g)"), rtol=0.05, atol=1)

    fit = model.update(priors={"s(g)": bn.Prior("LogNormal", mu=0, sigma=0.5)}).fit()
    with warnings.catch_warnings(action="error"):
        assert (fit.predict(NEW, "observation")["upper"] > 2 * found["upper"]).all()


def test_a_variance_that_nothing_informs_does_not_touch_the_others(data):
    one = data.assign(site="a")
    nested, alone = (bn.Model(f"y ~ x + (1 | {x})", one).fit() for x in ("site/g", "g"))
    with warnings.catch_warnings(action="error"):
        found = nested.predict(NEW.assign(site="a"), "observation")
    assert_allclose(found, alone.predict(NEW, "observation"), rtol=0.02)


@pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")
def test_an_effect_on_an_infinite_theta_leaves_a_new_count_poisson():
    # Two groups vary more than Poisson counts do, and the others much less.
    g = np.repeat(np.arange(10), 20)
    y = 10 + np.where(g < 2, 4, 2) * (-1) ** np.arange(200)
    fit = bn.Model(["y ~ 1", "theta ~ (1 | g)"], {"y": y, "g": g}).fit()
    found = fit.predict({"g": [99]}, "probability", counts=COUNTS).iloc[0]
    assert_allclose(found, stats.poisson(y.mean()).pmf(COUNTS), atol=1e-3)


def test_a_term_without_a_variance_or_with_unlike_levels_is_refused(data):
    fit = bn.Model("y ~ -1 + s(g, bs='re', fx=TRUE)", data).fit()
    with pytest.raises(bn.UnsupportedError, match="no variance"):
        fit.predict(NEW, "observation")
    fit = bn.Model("y ~ s(x, bs='cr', k=4) + te(x, g, bs=c('cr', 're'), k=c(4, 4))", data).fit()
    with pytest.raises(bn.DataError, match="not seen"):
        fit.predict(NEW)


@pytest.mark.parametrize("engine", ["fit", "posterior"])
@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_files_of_release_1_integrate_too(name, engine):
    result = pickle.loads(pickle.dumps(bn.load(saved.FOLDER / f"{name}_{engine}.nc")))
    rows, term = (
        saved.rows().head(3).assign(g="new", h="new"),
        result.variance_components().index[-1],
    )
    without = result.predict(rows, "observation", exclude=term.split("[")[0])
    found = result.predict(rows, "observation")
    assert "integrated" in found.attrs["new_levels"]
    assert (found["se"] > without["se"]).all()


def drawn(posterior, graph, name):
    options = {
        "predictions": True,
        "progressbar": False,
        "compile_kwargs": {"mode": "FAST_COMPILE"},
    }
    found = pm.sample_posterior_predictive(
        posterior.idata, graph, var_names=[name], random_seed=1, **options
    )
    return found["predictions"][name].values[0]


def test_in_a_graph_rows_that_share_a_new_level_share_its_draw(data):
    model = bn.Model("y ~ (1 | g/h)", data)
    posterior, graph = model.fit().draw(1500, seed=1), model.to_pymc(linear_predictor=True)
    rows = pd.DataFrame({"g": ["a", "b", "a", "a", "a"], "h": ["p", "p", "p", "q", "new"]})
    model.set_data(graph, rows[::-1][:1])
    model.set_data(graph, rows)
    values = posterior.idata["posterior"]
    effects = drawn(posterior, graph, "linear_predictor") - values["coef"].values[0]
    of_g, of_cell = np.square(values["smooth_sd"].values[0]).mean(axis=0)
    same_g, same_h = (x[:, None] == x for x in rows.to_numpy().T)
    assert_allclose(effects[:, 0], effects[:, 2])
    assert_allclose(np.cov(effects.T), same_g * (of_g + same_h * of_cell), atol=0.15 * of_g)

    model.set_data(graph, data.head(3))
    expected = posterior.predict(data.head(3), "link")["estimate"]
    assert_allclose(drawn(posterior, graph, "linear_predictor").mean(axis=0), expected)


@pytest.mark.parametrize(
    ("formulas", "family"),
    [
        (["sparse ~ s(x, g, bs='fs', k=4)", "zero ~ (1 | g)"], "hurdle_nb"),
        ("z ~ te(x, g, bs=c('cr', 're'), k=c(3, 3))", "gaussian"),
        ("z ~ -1 + Exp(1 + x + s(g, bs='re', sp=1))", "gaussian"),
    ],
)
def test_a_graphs_draws_fall_in_the_intervals(data, formulas, family):
    model = bn.Model(formulas, data, family=family)
    posterior, graph = model.fit().draw(400, seed=1), model.to_pymc()
    model.set_data(graph, pd.concat([NEW.assign(g=f"new{i}") for i in range(20)]))
    y = drawn(posterior, pm.do(graph, {"mean_offset": np.zeros(40)}), "y").reshape(-1, 2)
    upper = posterior.predict(NEW, "observation", 0.8)["upper"].to_numpy()
    assert ((y < upper).mean(axis=0) < 0.915).all()
    assert ((y <= upper).mean(axis=0) > 0.885).all()


def test_a_graph_with_new_levels_gives_no_log_likelihood(data, posterior):
    model = bn.Model("y ~ x + (1 | g)", data)
    model.set_data(graph := model.to_pymc(), NEW.assign(y=3))
    with pytest.raises(ValueError, match="effects of new levels"):
        pm.compute_log_likelihood(posterior.idata, model=graph, progressbar=False)


def test_effects_that_reach_the_pole_of_a_link_leave_an_interval_but_no_moments():
    rng, g = np.random.default_rng(0), np.arange(300) % 15
    x = rng.random(300)
    y = rng.gamma(8, 1 / (0.3 + 2 * x + np.linspace(-0.2, 0.2, 15)[g]) / 8)
    fit = bn.Model("y ~ x + (1 | g)", {"x": x, "g": g, "y": y}, family="gamma").fit()
    found = fit.predict({"x": [0.0, 1.0], "g": [99, 99]}, "observation")
    assert list(found["estimate"].isna()) == list(found["se"].isna()) == [True, False]
    assert np.isfinite(found[["lower", "upper"]]).all(axis=None)
