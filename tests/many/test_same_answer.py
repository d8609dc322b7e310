"""Each response's results against those of a model of its own."""

import numpy as np
import pytest
from many.many_cases import CURVE, simulated
from numpy.testing import assert_allclose
from scipy import stats

import bayes_nbgam as bn
from bayes_nbgam.laplace.batch_search import solve_batch
from bayes_nbgam.laplace.batch_sums import Batch
from bayes_nbgam.many import blocks

pytestmark = pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")

DATA, COUNTS = simulated()
BATCHED = {
    "curve": (CURVE, {}, {}),
    "linear": ("~ arm * t + site + offset(depth)", {}, {}),
    "by": ("~ arm + s(t, by=arm, k=5)", {"offset": "depth", "weights": "w"}, {}),
    "effects": ("~ s(t, bs='cc', k=5) + (1 | site)", {"subset": DATA["u"] > 0.1}, {}),
    "poisson": ("~ te(t, u, k=3)", {"family": "poisson"}, {}),
    "known theta": ("~ s(t, k=5)", {"family": bn.nb(3), "select": True}, {}),
    "given": ("~ s(t) + u + site", {"sp": [0.5], "constrain": "u", "constrain_to": 0.2}, {}),
    "aliased": ("~ t + I(2 * t) + arm", {}, {"method": "REML"}),
    "observed": (CURVE, {}, {"information": "observed"}),
    "eliminated": ("~ t", {"eliminate": "site"}, {"information": "expected"}),
}
ALONE = {
    "ML": (CURVE, {}, {"method": "ML"}),
    "inflated": ("~ t + offset(depth) | arm", {"family": "zipoisson"}, {}),
    "scaled": ("~ s(t, k=5) + arm", {"family": "quasipoisson"}, {"gamma": 1.4}),
}


@pytest.mark.parametrize("name", BATCHED | ALONE)
def test_each_response_has_the_answer_of_a_single_fit(name, monkeypatch):
    formula, of_model, of_fit = (BATCHED | ALONE)[name]
    if name in BATCHED:
        monkeypatch.setattr(blocks, "_record_alone", None)
    counts = COUNTS.iloc[:, :6] if name in BATCHED else COUNTS.loc[:, COUNTS.min() == 0].iloc[:, :2]
    new = DATA[:7].assign(u=[0.5] * 6 + [None])
    fits = bn.fit_many(formula, DATA, counts, **of_model, **of_fit)
    table, predicted = fits.table(), fits.predict(new)
    for gene, y in counts.items():
        fit = bn.Model("y" + formula, DATA.assign(y=y), **of_model).fit(**of_fit)
        close = {"rtol": 2e-3, "atol": 2e-4}
        assert_allclose(
            table.loc[gene, ["edf", "deviance"]].astype(float),
            [fit.edf_total, fit.deviance],
            **close,
        )
        assert_allclose(table.loc[gene, "loglik"], fit.loglik, atol=1e-3)
        assert_allclose(
            fits.coef_table().loc[gene].drop(columns="q_value"), fit.coef_table(), **close
        )
        # The p-value of a term that has vanished rests on the ratio of two infinite penalties.
        tests = bn.anova(fit).query("statistic > 1e-5 or statistic != statistic").iloc[:, :3]
        assert_allclose(fits.term_table().loc[gene].loc[tests.index, tests.columns], tests, **close)
        assert_allclose(predicted.loc[gene], fit.predict(new), **close)
        if len(fit.edf):
            assert_allclose(
                fits.smooth_table().loc[gene].iloc[:, :3], fit.smooth_table().iloc[:, :3], **close
            )
        if "theta" in table:
            assert 1 / table.loc[gene, "theta"] == pytest.approx(fit.alpha, rel=1e-4, abs=1e-6)


def test_the_batchs_criterion_is_the_engines_with_an_exact_gradient():
    fits = bn.fit_many("~ s(t, k=5) + s(u, k=4)", DATA, COUNTS.iloc[:, :2])
    shared, y = fits._shared, COUNTS.to_numpy(float).T[:2]
    solved = solve_batch(Batch(shared.columns, y, None), shared.settings)
    assert_allclose(solved.points.value, [fits[name].score for name in fits], atol=1e-5)
    x, tight = np.array([[0.3, -1.0, 0.5], [2.0, 1.0, 1.0]]), np.full(2, 1e-7)
    steps = [
        [solved.criterion(x + h * e, solved.points, tight).value for h in (1e-4, -1e-4)]
        for e in np.eye(3)
    ]
    wanted = -np.diff(steps, axis=1)[:, 0].T / 2e-4
    assert_allclose(solved.criterion(x, solved.points, tight).gradient, wanted, atol=1e-5)


def test_a_response_is_an_ordinary_fit_whose_model_can_be_used_again():
    fits, gene = bn.fit_many(CURVE, DATA, COUNTS, subset=DATA["u"] > 0.1), COUNTS.columns[1]
    model = bn.Model("y" + CURVE, DATA.assign(y=COUNTS[gene]), subset=DATA["u"] > 0.1)
    assert_allclose(fits[gene].fitted, model.fit().fitted, rtol=1e-9)
    assert fits[gene].model.update("~ . + arm").fit().aic == pytest.approx(
        model.update("~ . + arm").fit().aic
    )
    ours, theirs = (
        x.sample(draws=30, tune=30, chains=1, seed=1) for x in (fits[gene].model, model)
    )
    assert ours.idata["observed_data"].equals(theirs.idata["observed_data"])


def test_a_missing_value_leaves_its_row_out_of_that_response_alone():
    holed = COUNTS.astype(float).iloc[:, :3]
    holed.iloc[:20, 0] = np.nan
    holed.loc[DATA["arm"] == "b", holed.columns[2]] = np.nan
    fits = bn.fit_many("~ arm + t", DATA, holed)
    for gene in holed.columns[:2]:
        fit = bn.Model("y ~ arm + t", DATA.assign(y=holed[gene])).fit()
        assert_allclose(fits.coef_table().loc[gene, "se"], fit.se, rtol=1e-5)
        assert_allclose(fits[gene].residuals(), fit.residuals(), atol=1e-6)
    assert "make 'arm[b]' aliased" in fits.table()["reason"].iloc[2]
    with pytest.raises(bn.DataError, match="'g12' has missing values"):
        bn.fit_many("~ t", DATA, holed, missing="raise")


@pytest.mark.parametrize(
    ("full", "reduced", "plain"),
    [
        ("~ arm + site", "~ . - site", ("y ~ arm", "y ~ arm + site")),
        (
            "~ arm + s(t, by=arm, k=4)",
            "~ arm + s(t, k=4)",
            ("y ~ arm + s(t, k=4, fx=TRUE)", "y ~ arm + s(t, by=arm, k=4, fx=TRUE)"),
        ),
        ("~ arm + (1 | site)", "~ (1 | site)", ("y ~ (1 | site)", "y ~ arm + (1 | site)")),
    ],
)
def test_the_reduced_test_is_the_likelihood_ratio_of_unpenalised_curves(full, reduced, plain):
    table = bn.fit_many(full, DATA, COUNTS.iloc[:, :2], reduced=reduced).table()
    for gene, row in table.iterrows():
        models = (bn.Model(x, DATA.assign(y=COUNTS[gene])) for x in plain)
        wanted = bn.anova(*(x.fit(method="Laplace") for x in models)).iloc[1]
        # The models with curves have 5 and 8 coefficients.
        ratio = wanted["statistic"] / (1 + ("s(t" in full) * (5 + 8 + 2) / (2 * row["nonzero"]))
        found = row[["df", "statistic", "p_value"]].astype(float)
        assert_allclose(found, [wanted["df"], ratio, stats.chi2.sf(ratio, wanted["df"])], atol=1e-4)


@pytest.mark.parametrize(
    "reduced", ["~ u + offset(depth)", "~ t", CURVE, "~ s(t, k=4) + offset(depth)"]
)
def test_a_reduced_formula_that_is_not_nested_is_refused(reduced):
    with pytest.raises(bn.ModelError, match="smaller special case"):
        bn.fit_many(CURVE, DATA, COUNTS, reduced=reduced)


def test_q_values_are_by_term_and_null_p_values_are_uniform():
    data, counts = simulated(300, 400)
    fits = bn.fit_many(
        "~ arm + s(t, by=arm, k=4) + offset(depth)",
        data,
        counts,
        reduced="~ . - arm - s(t, by=arm, k=4) + s(t, k=4)",
    )
    for _, rows in fits.term_table().groupby("term"):
        assert_allclose(rows["q_value"], stats.false_discovery_control(rows["p_value"]))
    assert stats.kstest(fits.table()["p_value"][::2], "uniform").pvalue > 0.01
