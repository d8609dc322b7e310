"""Where a number differs from mgcv's, the cause in docs/from-r.md accounts for all of it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_cases import table
from scipy import stats

import bayes_nbgam as bn

# For each random effect: b' V^-1 b from mgcv's coef and Vp, and the statistic that it prints.
SEVERAL_EFFECTS = [
    ("p ~ s(x) + (1 | g) + (1 | id)", "poisson", [14.70062, 467.3589], [34.25707, 516.908]),
    ("p ~ x + (1 | id) + (1 | id:g)", "poisson", [131.7216, 47.92815], [2003.260, 93.54212]),
    (
        "p ~ x + (1 | id) + (0 + x | id) + (1 | g)",
        "poisson",
        [267.3899, 8.564328, 20.60557],
        [2347.068, 679.0617, 76.66553],
    ),
]


def statistic_weighted_by_covariance(fit, own, others):
    """Give b' V^-1 b, with rows weighted by their marginal covariance, not its inverse."""
    inference, size = fit.inference, len(own)
    information, rest = inference.information @ np.eye(size), ~others
    shared = information[np.ix_(rest, others)]
    precision = (information + np.diag(inference.penalty))[np.ix_(rest, rest)]
    precision += (shared / inference.penalty[others]) @ shared.T
    covariance, b = np.linalg.inv(precision)[np.ix_(own[rest], own[rest])], fit.estimate.beta[own]
    return b @ np.linalg.solve(covariance, b)


@pytest.mark.parametrize(("formula", "family", "wald", "printed"), SEVERAL_EFFECTS)
def test_beside_other_effects_mgcvs_statistic_differs_only_in_its_weights(
    formula, family, wald, printed
):
    fit = bn.Model(formula, table("mixed"), family=family).fit()
    design = fit._spec.design
    blocks = [block for block, smooth in design.smooths if smooth.random]
    assert_allclose(fit.smooth_table()["statistic"][[b.label for b in blocks]], wald, rtol=1e-3)
    masks = [np.isin(np.arange(design.width), block.positions) for block in blocks]
    others = [np.any(masks, axis=0) & ~own for own in masks]
    theirs = map(statistic_weighted_by_covariance, [fit._fitted] * len(masks), masks, others)
    assert_allclose(list(theirs), printed, rtol=1e-3)


def test_an_effect_within_another_is_found_where_the_likelihood_ratio_finds_it():
    # mgcv's p-value is 0.42.
    model = bn.Model("p ~ x + (1 | id)", table("mixed"), family="poisson")
    large = model.update("~ . + (1 | id:g)").fit()
    by_ratio = stats.chi2.sf(2 * (model.fit().score - large.score), 1) / 2
    assert 0.5 < large.smooth_table()["p_value"]["s(id,g)"] / by_ratio < 2


def test_an_effects_statistic_is_the_fall_in_penalised_deviance_that_it_brings():
    def penalised_deviance(fit):
        inference = fit._fitted.inference
        return fit.deviance + fit.scale * inference.penalty @ fit._fitted.estimate.beta**2

    formula = "u ~ x + s(id, bs='re', sp=2)"
    small, large = (
        bn.Model(formula + more, table("mixed"), family="gaussian").fit()
        for more in ("", " + s(g, bs='re', sp=5)")
    )
    row = large.smooth_table().loc["s(g)"]
    fall = (penalised_deviance(small) - penalised_deviance(large)) / large.scale
    assert row["statistic"] * row["ref_df"] == pytest.approx(fall, rel=1e-4)


@pytest.mark.parametrize(
    ("family", "formula", "df", "aic"),
    [
        ("nb", "~ s(x0) + s(x1) + s(x2) + s(x3)", 4.546827, 2100.846),
        ("nb", "~ s(x1) + s(x2) + s(x0) + s(x3)", 4.544227, 2100.841),
        ("gaussian", "~ s(x0) + s(x1) + s(x2) + s(x3)", 4.296781, 2567.700),
    ],
)
def test_anovas_degrees_of_freedom_are_mgcvs_once_that_has_converged(family, formula, df, aic):
    # With gam.control(newton = list(conv.tol = 1e-12)). Its default gives 4.571289 for the first.
    model = bn.Model("y ~ s(x1) + s(x2)", bn.load_dataset("gamsim"), family=family)
    large = model.update(formula).fit()
    assert bn.anova(model.fit(), large)["df"].iloc[-1] == pytest.approx(df, abs=3e-4)
    assert large.aic == pytest.approx(aic, abs=2e-3)
