"""Kinds of model on which a plain Newton search goes wrong. Scores are those of mgcv 1.8-41."""

import numpy as np
import pytest

import bayes_nbgam as bn
from benchmarks.against_mgcv import SAME_SCORE, excess
from benchmarks.random_models import random_model
from benchmarks.simulation import FOUR_SMOOTHS, four_smooths

pytestmark = pytest.mark.filterwarnings("ignore::bayes_nbgam.BoundaryWarning")


@pytest.mark.parametrize(
    ("seed", "score"),
    [
        pytest.param(92, 1041.2884094, id="select shrinks the wrong part of a term"),
        pytest.param(131, 1733.04424895, id="a tensor margin is better straight"),
        pytest.param(152, 161.330472415, id="a tensor margin is better curved"),
        pytest.param(153, 0.137862746355, id="two margins must change places"),
        pytest.param(157, 0.331386467874, id="UBRE has a rougher minimum"),
        pytest.param(137, -0.021742603834, id="UBRE has a smoother minimum"),
    ],
)
def test_a_local_minimum_is_left_for_a_lower_one(seed, score):
    model = random_model(seed)
    fit = model.fit()
    assert fit.converged
    assert excess(model, fit.score, score) < SAME_SCORE


@pytest.mark.parametrize(
    ("seed", "score"),
    [
        pytest.param(4, 0.0912105369702, id="negbin"),
        pytest.param(86, 0.896034845167, id="gamma"),
        pytest.param(91, 0.362659216735, id="cloglog"),
    ],
)
def test_prediction_error_under_a_non_canonical_link_is_that_of_mgcv(seed, score):
    model = random_model(seed)
    assert abs(excess(model, model.fit().score, score)) < 1e-3


def test_a_mean_that_runs_to_zero_under_the_sqrt_link_stops_early_and_says_so():
    with pytest.warns(bn.ConvergenceWarning, match="edge of the valid parameters"):
        fit = random_model(195).fit()
    assert not fit.converged
    assert fit.convergence.iterations < 100


def test_performance_iteration_settles_where_the_pearson_scale_is_one():
    fit = bn.Model(FOUR_SMOOTHS, four_smooths(400), family=bn.negbin((1, 10))).fit(method="perf")
    assert fit.converged
    assert fit.pearson == pytest.approx(400 - fit.edf_total, rel=1e-6)


def test_performance_iteration_that_is_cut_short_has_not_converged():
    model = bn.Model(FOUR_SMOOTHS, four_smooths(400), family=bn.negbin((1, 10)))
    with pytest.warns(bn.ConvergenceWarning, match="iteration limit"):
        assert not model.fit(method="perf", max_iter=4).converged


def test_the_aic_search_beats_its_neighbours():
    data, formula = four_smooths(400), "y ~ s(x1) + s(x2)"
    best = bn.Model(formula, data, family=bn.negbin((1, 10))).fit(method="GCV.Cp")
    for theta in best.theta * np.array([0.98, 1.02]):
        other = bn.Model(formula, data, family=bn.negbin(theta)).fit(method="GCV.Cp")
        assert best.edf_total - best.loglik < other.edf_total - other.loglik
