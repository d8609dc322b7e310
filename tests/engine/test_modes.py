"""Likelihoods with several modes. The figures are those of pscl 1.5.5 and glmmTMB 1.1.5."""

import numpy as np
import pandas as pd
import pytest

import bayes_nbgam as bn
from benchmarks.against_pscl import SAME_LIKELIHOOD, count_model

ALL = "fem + mar + kid5 + phd + ment"
TEXTBOOK = [f"art ~ {ALL}", f"zero ~ {ALL}"]
HIGHEST = -1549.991


@pytest.fixture(scope="module")
def students():
    return bn.load_dataset("biochemists")


@pytest.mark.filterwarnings("error")
def test_the_textbook_zero_inflated_model_has_finite_estimates(students):
    fit = bn.Model(TEXTBOOK, students, family="zinb").fit()
    assert fit.converged
    assert fit.loglik == pytest.approx(HIGHEST, abs=1e-3)
    assert fit.coef["zero~ment"] == pytest.approx(-0.882, abs=1e-3)
    assert fit.se.max() < 2


def test_a_long_table_finds_the_same_mode_from_a_share_of_its_rows(students):
    fit = bn.Model(TEXTBOOK, pd.concat([students] * 12), family="zinb").fit()
    assert fit.loglik / 12 == pytest.approx(HIGHEST, abs=1e-3)


@pytest.mark.parametrize("term", ["s(phd, k=5)", "phd + (1 | batch)"])
def test_a_penalised_term_does_not_hide_the_higher_mode(term, students):
    formulas = [TEXTBOOK[0].replace("phd", term), TEXTBOOK[1]]
    data = students.assign(batch=np.arange(len(students)) % 8)
    fit = bn.Model(formulas, data, family="zinb").fit()
    assert fit.converged
    assert fit.se.max() < 2
    assert fit.loglik > HIGHEST - 0.5


@pytest.mark.filterwarnings("ignore::bayes_nbgam.BoundaryWarning")
@pytest.mark.parametrize(
    ("seed", "loglik"),
    [
        pytest.param(43, -547.9378, id="a factor separates some zeros"),
        pytest.param(97, -2782.196, id="two finite modes"),
        pytest.param(425, -2746.3339, id="theta has a formula"),
    ],
)
def test_a_zero_inflated_fit_is_as_high_as_that_of_r(seed, loglik):
    fit = count_model(seed).model().fit()
    assert fit.converged
    assert fit.loglik > loglik - SAME_LIKELIHOOD


def test_excess_zeros_that_are_not_there_still_have_no_finite_estimate():
    y = np.random.default_rng(0).binomial(6, 0.4, 300) * (np.arange(300) % 2 * 3 + 1)
    with pytest.warns(bn.BoundaryWarning, match="No finite estimate exists for 'zero~Intercept'"):
        fit = bn.Model("y ~ 1", {"y": y}, family="zinb").fit()
    assert fit.loglik == pytest.approx(bn.Model("y ~ 1", {"y": y}).fit().loglik, abs=1e-4)


def test_a_smooth_with_negative_degrees_of_freedom_has_no_test(monkeypatch):
    fit = bn.Model("y ~ s(x2)", bn.load_dataset("gamsim")).fit()
    target = "bayes_nbgam.inference.shrinkage.Shrinkage.reference_df"
    monkeypatch.setattr(target, property(lambda self: -70.3 * self.free))
    assert fit.smooth_table()["p_value"].isna().all()
