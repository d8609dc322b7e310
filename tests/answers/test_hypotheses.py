"""Functions of the coefficients, and the table that drops each term."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_nbgam as bn

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def fit(data):
    renamed = data.rename(columns={"z": "dose mg"})
    return bn.Model("y ~ g * h + x + log(x) + `dose mg` + I(w^2)", renamed).fit()


def test_a_function_has_the_error_of_the_delta_method(fit):
    row, (x, z) = fit.hypothesis("exp(x) - `dose mg`").iloc[0], fit.coef[["x", "dose mg"]]
    slopes, cov = np.array([np.exp(x), -1]), fit.cov.loc[["x", "dose mg"], ["x", "dose mg"]]
    assert (row["estimate"], row["se"]) == pytest.approx(
        (np.exp(x) - z, np.sqrt(slopes @ cov @ slopes))
    )


@pytest.mark.parametrize(
    ("text", "label"),
    [
        ("g[b]:h[v] = 0", "g[b]:h[v]"),
        ("`g[c]` == 0", "g[c]"),
        ("dose mg", "dose mg"),
        ("`log(x)` * 1", "log(x)"),
        ("log(x) = 0", "log(x)"),
        ("-exp(log((-x)))", "x"),
        ("0 = -g[b]:h[v]^1", "g[b]:h[v]"),
        ("I(w ^ 2) + 0", "I(w^2)"),
        ("log(exp((Intercept)))", "Intercept"),
    ],
)
def test_a_coefficient_alone_has_its_row_of_the_table(fit, text, label):
    assert_allclose(fit.hypothesis(text).iloc[0], fit.coef_table().loc[label])


@pytest.mark.parametrize("family", ["nb", "gaussian"])
def test_a_list_is_tested_jointly_on_its_rank(data, family):
    fit = bn.Model("y ~ g + x", data, family=family).fit()
    table = fit.hypothesis(["g[b] = 0", "g[c] = g[b]", "g[c] = 0"])
    found = table[["joint_df", "joint_statistic", "joint_p_value"]].iloc[0]
    assert_allclose(found, bn.anova(fit).loc["g", ["df", "statistic", "p_value"]].astype(float))
    with pytest.warns(bn.ModelWarning, match="no joint test"):
        assert fit.hypothesis(["x = 0", "x = 1"])["joint_p_value"].isna().all()


def test_an_inequality_has_a_one_sided_test(fit):
    both, above, below = fit.hypothesis(["g[b] = 0.1", "g[b] > 0.1", "g[b] < 0.1"])["p_value"]
    assert fit.coef["g[b]"] > 0.1
    assert (above, below) == pytest.approx((both / 2, 1 - both / 2))


def test_a_posterior_gives_the_probability_of_each_sign(fit):
    posterior = fit.draw(500, seed=1)
    b, c = posterior.idata["posterior"]["coef"].sel(coef_name=["g[b]", "g[c]"]).to_numpy()[0].T
    row, values = (
        posterior.hypothesis("plogis(g[b]) - 2^g[c] / 2").iloc[0],
        1 / (1 + np.exp(-b)) - 2**c / 2,
    )
    wanted = values.mean(), (values < 0).mean(), (values > 0).mean()
    assert_allclose(row[["estimate", "p_negative", "p_positive"]], wanted)


def test_what_a_product_leaves_open_is_marked(data):
    fit = bn.Model("y ~ Mult(h, 0 + x)", data, family="poisson").fit()
    u, v, _ = (f"`{name}`" for name in fit.coef.index[1:])
    with pytest.warns(bn.DataWarning, match="1 of 2 results are not estimable"):
        table = fit.hypothesis([f"{u} - {v}", f"{u} / {v}"])
    slopes = bn.Model("y ~ h:x", data, family="poisson").fit().hypothesis("h[u]:x / h[v]:x")
    assert list(table["estimable"]) == [False, True]
    assert_allclose(table[["estimate", "se"]][1:], slopes[["estimate", "se"]], rtol=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + g[d]", r"position 5.*no coefficient 'g\[d\]'"),
        ("open(x)", "The functions are 'exp'"),
        ("x & x", "'&' is not arithmetic"),
        ("1 + 2", "must name a coefficient"),
        ("x +", "Expected a term"),
        ([], "is text"),
    ],
)
def test_bad_text_is_refused_at_its_place(fit, text, message):
    with pytest.raises(bn.ModelError, match=message):
        fit.hypothesis(text)


def test_a_dropped_term_is_tested_as_anova_tests_it_on_the_same_rows(data):
    holed = data.assign(z=data["z"].mask(data.index < 9))
    options = {"knots": {"x": [0.5, 3]}, "constrain": "g[c]", "family": "hurdle_nb"}
    formulas = ["inflated ~ z + g + h + s(x, by=h, bs='cc', k=5)", "zero ~ x"]
    fit = bn.Model(formulas, holed, **options).fit()
    table = fit.drop1()
    assert list(table.index) == ["<none>", "z", "g", "s(x):h", "zero~x"]
    for term, change in (("z", "~ . - z"), ("zero~x", "zero ~ 1")):
        smaller = bn.Model(formulas, holed[9:], **options).update(change).fit()
        wanted = bn.anova(smaller, fit).iloc[1]
        assert_allclose(
            table.loc[term, ["df", "statistic", "aic"]].astype(float),
            [wanted["df"], wanted["statistic"], smaller.aic],
            rtol=1e-4,
        )
    assert table["p_value"][1:].notna().all()


def test_a_loaded_fit_cannot_drop_terms(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(bn.UnsupportedError, match="bn.anova"):
        bn.load(tmp_path / "fit.nc").drop1()
