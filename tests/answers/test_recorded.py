"""Averages against emmeans and marginaleffects, and dropped terms against R's drop1."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_nbgam as bn

pytestmark = pytest.mark.filterwarnings("error")

R, PYTHON = (
    json.loads(Path(__file__).with_name(f"{name}.json").read_text())
    for name in ("r", "marginaleffects")
)
ALL = ("estimate", "se", "lower", "upper")


def assert_recorded(table, name, columns=ALL, **tolerances):
    for column in columns:
        wanted = np.array(R[name][column], dtype=float)
        assert_allclose(table[column], wanted, err_msg=column, **(tolerances or {"rtol": 1e-5}))


@pytest.fixture(scope="module")
def counts(data):
    return bn.Model("y ~ g * h + x + law + offset(log(hours))", data).fit(information="expected")


@pytest.mark.parametrize("case", PYTHON, ids=lambda case: f"{case['method']} {case['options']}")
def test_an_average_is_that_of_marginaleffects(data, case):
    fit = bn.Model(case["formula"], data, family=case["family"]).fit()
    table = getattr(fit, case["method"])(**case["options"])
    # Its derivatives are forward differences.
    assert_allclose(table["estimate"], case["estimate"], rtol=1e-4)
    assert_allclose(table["se"], case["se"], rtol=1e-3)


def test_a_balanced_grid_gives_the_marginal_means_of_emmeans(counts, data):
    options = {"new": "balanced", "at": {"hours": 2}}
    assert_recorded(counts.avg_predictions("g", kind="link", **options), "link")
    plain = bn.Model("y ~ g * h + x + law", data).fit(information="expected")
    assert_recorded(plain.avg_predictions("g", new="balanced"), "response", ("estimate", "se"))
    cells = counts.avg_predictions(["g", "h"], new="balanced", at={"hours": 1}, kind="link")
    assert_recorded(
        np.exp(cells[["estimate", "lower", "upper"]]), "cells", ("estimate", "lower", "upper")
    )


@pytest.mark.parametrize("adjust", ["holm", "bonferroni", "fdr"])
def test_adjusted_pairs_are_those_of_emmeans(counts, adjust):
    table = counts.avg_comparisons(
        "g", pairs="pairwise", new="balanced", kind="link", adjust=adjust
    )
    assert list(table["contrast"]) == ["b - a", "c - a", "c - b"]
    assert_recorded(table, adjust, (*ALL[: 2 if adjust == "fdr" else 4], "p_value"), rtol=1e-4)


def test_the_single_step_adjustment_is_close_to_tukeys(counts, data):
    heights = bn.Model("height ~ g + h * z", data, family="gaussian").fit()
    for fit, name in ((counts, "tukey"), (heights, "normal")):
        options = {"pairs": "pairwise", "new": "balanced", "kind": "link", "adjust": "single-step"}
        # With groups of unequal size, Tukey's rule is itself slightly conservative.
        assert_recorded(fit.avg_comparisons("g", **options), name, (*ALL, "p_value"), atol=5e-3)


def test_slopes_are_the_trends_of_emmeans(data):
    fit = bn.Model("height ~ g + h * z", data, family="gaussian").fit()
    assert_recorded(fit.avg_slopes("z", by="h", new="balanced"), "trends", (*ALL, "p_value"))


def test_marginal_means_pass_through_smooths_and_zeros(data):
    curve = bn.Model("y ~ g + h + s(x)", data).fit()
    table = curve.avg_predictions(at={"x": [1, 2]}, new="balanced", kind="link")
    assert_recorded(table, "gam", ("estimate", "se"), rtol=1e-4)
    zeros = bn.Model("inflated ~ g + x | x + h", data, family="zinb").fit()
    assert_recorded(zeros.avg_predictions("g", new="balanced"), "inflated", ALL[:2], rtol=1e-3)
    assert_recorded(
        zeros.avg_predictions("h", new="balanced", kind="zero"), "zero", ALL[:2], rtol=1e-3
    )


@pytest.mark.parametrize("drawn", [False, True])
def test_a_mean_over_an_empty_cell_is_marked_as_in_emmeans(data, drawn):
    fit = bn.Model("y ~ g * h", data.query("g != 'c' or h != 'v'"), family="poisson").fit()
    result = fit.draw(seed=1) if drawn else fit
    with pytest.warns(bn.DataWarning, match="1 of 3 results are not estimable"):
        table = result.avg_predictions("g", new="balanced", kind="link")
    assert list(table["estimable"]) == [True, True, False]
    assert_recorded(table, "empty", atol=0.01 if drawn else 1e-6)
    assert result.avg_predictions("g")["estimable"].all()


@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [
        ("drop_poisson", "y ~ g * h + x + offset(log(hours))", "poisson"),
        ("drop_normal", "height ~ g + h * z", "gaussian"),
        ("drop_mixed", "y ~ g + x + (1 | site)", "poisson"),
    ],
)
def test_dropping_each_term_gives_rs_tests(data, name, formula, family):
    table = (
        bn.Model(formula, data, family=family)
        .fit()
        .drop1()
        .drop(["<none>", "(1 | site)"], errors="ignore")
    )
    assert list(table.index) == R[name]["terms"]
    assert_recorded(
        table, name, ("df", "statistic", "p_value"), rtol=0.01 if "mixed" in name else 1e-6
    )
