"""Correlations and variances at their edges: intervals, warnings and tests."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayes_nbgam as bn

CUTOFF = stats.chi2.ppf(0.95, 1)


def grouped(seed, sds, groups=10, each=6):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), each)
    x, z, noise = rng.normal(size=(3, len(g)))
    b = (rng.normal(size=(groups, 3)) * sds)[g]
    y = b[:, 0] + b[:, 1] * x + b[:, 2] * z + noise
    return pd.DataFrame({"g": g, "t": np.arange(len(g)) % each, "x": x, "z": z, "y": y})


def normal(formula, data, method="Laplace"):
    return bn.Model(formula, data, family="gaussian").fit(method=method)


def deviance(data, covariance):
    """Give -2 log likelihood at the best intercept and scale, for the covariance over the scale."""
    matrix, n = np.eye(len(data)) + covariance, len(data)
    inverse, y = np.linalg.inv(matrix), data["y"].to_numpy()
    residual = y - (inverse @ y).sum() / inverse.sum()
    return np.linalg.slogdet(matrix)[1] + n * (
        1 + np.log(2 * np.pi * residual @ inverse @ residual / n)
    )


def of_effects(data, root):
    columns = np.column_stack([np.ones(len(data)), data[["x", "z"]]])[:, : len(root)] @ root
    return columns @ columns.T * np.equal.outer(*[data["g"].to_numpy()] * 2)


@pytest.mark.filterwarnings("ignore::bayes_nbgam.BoundaryWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_nearly_singular_fit_reaches_the_maximum_in_few_steps(seed):
    data = grouped(seed, [0.5, 0, 0])
    fit, lower = normal("y ~ (x + z | g)", data), np.tril_indices(3)

    def loss(entries):
        root = np.zeros((3, 3))
        root[lower] = entries
        return deviance(data, of_effects(data, root))

    assert fit.converged
    assert fit.convergence.iterations < 30
    assert -2 * fit.marginal_loglik < optimize.minimize(loss, np.full(6, 0.3)).fun + 1e-3


@pytest.mark.filterwarnings("ignore::bayes_nbgam.BoundaryWarning")
def test_a_correlation_that_is_no_parameter_has_its_own_profile():
    data = grouped(0, [1, 1, 0.3], 12, 8)
    data["y"] += data["z"] * data.groupby("g").apply(lambda d: d["y"].cov(d["x"]))[data["g"]].values
    last = normal("y ~ (x + z | g)", data).variance_components()
    first = normal("y ~ (0 + x + z + one | g)", data.assign(one=1.0)).variance_components()
    row = last.loc["(x + z | g): cor[x, z]"]
    assert np.isnan(row["se"])
    assert 0 < row["lower"] < row["estimate"]
    assert_allclose(row, first.loc["(0 + x + z + one | g): cor[x, z]"], atol=5e-3)


def test_the_interval_of_a_correlation_at_one_ends_where_the_profile_has_risen_enough():
    data = grouped(0, [0, 0, 0])
    # With no trend of the noise in any group, the groups' own lines are exactly proportional.
    for _, rows in data.groupby("g"):
        data.loc[rows.index, "y"] -= np.polyval(np.polyfit(rows["x"], rows["y"], 1), rows["x"])
    data["y"] += np.linspace(-2, 2, 10)[data["g"]] * (1 + data["x"])
    with pytest.warns(bn.BoundaryWarning, match=r"cor\[Intercept, x\] is \+1"):
        fit = normal("y ~ (x | g)", data)
    _, se, r, upper = fit.variance_components().iloc[-1]

    def loss(sds):
        return deviance(data, of_effects(data, sds[:, None] * [[1, 0], [r, np.sqrt(1 - r * r)]]))

    assert np.isnan(se)
    assert upper == 1
    least = optimize.minimize(loss, [1.0, 1.0]).fun
    assert least + 2 * fit.marginal_loglik == pytest.approx(CUTOFF, abs=0.03)


def test_a_correlations_wald_interval_is_symmetric_in_fishers_z(model):
    rows = model("two_slopes_gaussian").fit().variance_components().tail(3)
    reach = stats.norm.ppf(0.975) * rows["se"] / (1 - rows["estimate"] ** 2)
    assert_allclose(np.arctanh(rows["upper"]), np.arctanh(rows["estimate"]) + reach, atol=1e-6)
    assert_allclose(np.arctanh(rows["lower"]), np.arctanh(rows["estimate"]) - reach, atol=1e-6)


@pytest.mark.filterwarnings("ignore::bayes_nbgam.ConvergenceWarning")
def test_a_posterior_has_the_rows_of_a_fit():
    fit = normal("y ~ (x + z | g)", grouped(0, [1, 1, 1], 25), "REML")
    posterior = fit.draw(400, seed=0)
    ours, drawn = fit.variance_components(), posterior.variance_components()
    assert list(drawn.index) == list(ours.index)
    assert (abs(drawn["estimate"] - ours["estimate"]) < ours["se"]).all()
    assert ours.index[-1] in posterior.beside(fit).index
    assert ours.index[-1] in str(posterior.summary())


def balanced(level, wave, seed=0):
    """Give series whose noise sums to zero over the groups' levels and over the groups."""
    rng = np.random.default_rng(seed)
    t, g = np.tile(np.arange(6), 10), np.repeat(np.arange(10), 6)
    y = level * rng.normal(size=10)[g] + wave * (-1) ** t * rng.normal(size=10)[g]
    return pd.DataFrame(
        {"g": g, "t": t, "x": t - 2.5, "y": y + np.array([1, -1, -1, 1, 1, -1])[t] / 2}
    )


@pytest.mark.parametrize(
    ("formula", "data", "advice"),
    [
        ("y ~ (x | g)", balanced(2, 0), "the variance of 'x' is nearly zero"),
        ("y ~ (x | g)", balanced(0, 0), "it has no variance"),
        ("y ~ ar1(t + 0 | g)", balanced(2, 0), "Try (1 | g)"),
        ("y ~ ar1(t + 0 | g)", balanced(0, 2), "only alternates"),
    ],
)
def test_a_singular_fit_is_named(formula, data, advice):
    with pytest.warns(bn.BoundaryWarning, match=re.escape(advice)):
        assert normal(formula, data, "REML").converged


@pytest.mark.parametrize("method", ["REML", "Laplace"])
def test_serial_errors_alone_give_generalised_least_squares(method):
    data = grouped(0, [0, 0, 0], 4, 20)
    data["y"] = data.groupby("g")["y"].transform(lambda y: y.rolling(3, min_periods=1).sum())
    with pytest.warns(bn.BoundaryWarning, match="scale is in effect zero"):
        fit = normal("y ~ ar1(t + 0 | g)", data, method)
    sd, cor = fit.variance_components()["estimate"]
    one = sd**2 * cor ** abs(np.subtract.outer(np.arange(20), np.arange(20)))
    row = fit.coef_table().iloc[0]
    assert row["se"] == pytest.approx((4 * np.linalg.inv(one).sum()) ** -0.5, rel=0.01)
    assert row["upper"] - row["estimate"] < 2 * row["se"]


@pytest.mark.parametrize(
    ("small", "large", "weights"),
    [
        ("Days + (Days || Subject)", "Days + (Days | Subject)", {1: 1}),
        ("Days + (1 | Subject)", "Days + (Days | Subject)", {1: 0.5, 2: 0.5}),
        ("Days", "Days + (Days || Subject)", {1: 0.5, 2: 0.25}),
        ("(Days | Subject)", "Days + (Days | Subject)", {1: 1}),
        ("Days + (1 | Subject)", "Days + ar1(Days + 0 | Subject)", {1: 0.5}),
    ],
)
@pytest.mark.filterwarnings("ignore::bayes_nbgam.BoundaryWarning")
def test_anova_allows_for_variances_on_their_boundary(small, large, weights, table):
    fits = [normal(f"Reaction ~ {terms}", table("sleepstudy")) for terms in (small, large)]
    row = bn.anova(*fits[::-1]).iloc[1]
    ratio = 2 * (fits[1].marginal_loglik - fits[0].marginal_loglik)
    expected = sum(weight * stats.chi2.sf(ratio, df) for df, weight in weights.items())
    assert row["statistic"] == pytest.approx(ratio)
    assert row["p_value"] == pytest.approx(expected, rel=1e-9, abs=0)
    assert ("mixture" in row["test"]) == (weights != {1: 1})


def test_anova_refits_reml_fits_that_have_a_correlation(answers, model):
    names = "sleep_intercepts", "sleep_slopes"
    table = bn.anova(*(model(name).fit() for name in names))
    assert_allclose(table["loglik"], [answers[name]["ML"]["loglik"] for name in names], atol=1e-4)
    assert table["test"].iloc[1] == "marginal likelihood ratio, 1:1 mixture of chi2(1, 2)"


def test_anova_does_not_take_other_random_effects_for_nested_ones():
    data = grouped(1, [1, 1, 1])
    with pytest.raises(bn.ModelError, match="not nested"):
        bn.anova(normal("y ~ (1 | g)", data), normal("y ~ factor(g)", data))
    with pytest.warns(bn.ModelWarning, match="nothing like"):
        bn.anova(normal("y ~ x + (0 + x | g)", data), normal("y ~ x + (z | g)", data))


def test_compare_is_marginal_once_any_fit_is_by_laplace(answers, model):
    names = "sleep_independent", "sleep_slopes", "sleep_intercepts"
    fits = {name: model(name).fit() for name in names}
    assert bn.compare(fits).attrs["likelihood"] == "conditional"
    table = bn.compare(fits | {names[0]: model(names[0]).fit(method="Laplace")})
    assert table.attrs["likelihood"] == "marginal"
    assert_allclose(table["aic"], [answers[name]["ML"]["aic"] for name in names], atol=1e-4)


def test_a_spatial_share_at_its_edge_is_named_and_tested_as_one():
    rng, area = np.random.default_rng(0), np.repeat(np.arange(30), 3)
    near = {i: [j for j in (i - 1, i + 1) if 0 <= j < 30] for i in range(30)}
    data = pd.DataFrame(
        {"a": pd.Categorical(area), "y": rng.poisson(20 * np.exp(np.sin(area / 5)))}
    )
    field, mixture = (
        bn.Model(
            f"y ~ s(a, bs='{bs}', xt=list(nb=near))",
            data,
            family="poisson",
            functions={"near": near},
        )
        for bs in ("mrf", "bym2")
    )
    with pytest.warns(bn.BoundaryWarning, match="Try bs='mrf'"):
        row = bn.anova(field.fit(), mixture.fit()).iloc[1]
    assert row["test"].endswith("1:1 mixture of chi2(0, 1)")
    assert row["p_value"] == 1


def test_anova_tests_a_random_effect_by_the_marginal_likelihood_whatever_the_method(table):
    models = [
        bn.Model(f"Reaction ~ Days{x}", table("sleepstudy"), family="gaussian")
        for x in ("", " + (1 | Subject)")
    ]
    usual, laplace = (bn.anova(*(x.fit(method=m) for x in models)) for m in (None, "Laplace"))
    assert "1:1 mixture" in usual["test"].iloc[1]
    assert usual["p_value"].iloc[1] == pytest.approx(laplace["p_value"].iloc[1], rel=1e-3, abs=0)
