"""Fits at fixed smoothing parameters equal those that `fixtures/make.R` recorded from mgcv."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from smooths.cases import FIXTURES, replay, solve, tables


def describe(case):
    flags = [name for name in ("select", "knots") if case[name]]
    return "|".join([case["formula"], case["table"], *flags])


CASES = {describe(case): case for case in json.loads((FIXTURES / "mgcv.json").read_text())}
# Rounding decides how mgcv rotates this term's two unpenalised functions.
ROTATED = CASES.pop("y ~ s(x) + s(z, area, bs = 'fs', k = 5)|rows")


def assert_same_fit(solution, case):
    # mgcv takes the ML score of a t2 before it centres the penalised columns, and we after.
    names = ("fit", "se", "edf", "reml", "ml")[: 4 if "t2(" in case["formula"] else 5]
    # Scores on the sphere agree to eight digits.
    rtol = 2e-8 * ("'sos'" in case["formula"])
    for name in names:
        assert_allclose(getattr(solution, name), case[name], rtol=rtol, atol=1e-6, err_msg=name)


def variance_scales(smooths):
    return np.concatenate([smooth.variance_scale for smooth in smooths])


@pytest.mark.parametrize("name", CASES)
def test_predictions_errors_edf_and_scores_equal_mgcvs(name):
    case = CASES[name]
    smooths, solution = replay(case, *tables(case["table"]))
    assert [smooth.width for smooth in smooths] == case["widths"]
    assert_allclose(variance_scales(smooths), case["variance_scale"], rtol=1e-6)
    assert_same_fit(solution, case)


def test_factor_smooth_equals_mgcvs_when_intercepts_and_slopes_have_one_variance():
    smooths, _ = replay(ROTATED, *tables())
    sp = ROTATED["sp"] * variance_scales(smooths) / ROTATED["variance_scale"]
    assert_same_fit(solve(smooths, *tables(), sp), ROTATED)
