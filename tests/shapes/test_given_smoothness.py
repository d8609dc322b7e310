"""`Model(sp=)` and `pc=`."""

import numpy as np
import pandas as pd
import pytest

import bayes_nbgam as bn


@pytest.mark.parametrize("case", range(8))
def test_the_fit_is_mgcvs(gamsim, answers, case):
    wanted = answers["mgcv"][case]
    fit = bn.Model(wanted["formula"], gamsim, **dict(wanted["options"])).fit()
    found = fit.predict(gamsim.head(15), "link")
    np.testing.assert_allclose(found["estimate"], wanted["link"], atol=1e-4)
    np.testing.assert_allclose(found["se"], wanted["se"], rtol=1e-4)
    assert fit.score == pytest.approx(wanted["score"], abs=1e-4)
    assert fit.coef["Intercept"] == pytest.approx(wanted["intercept"], abs=1e-4)


def test_a_curve_and_its_band_are_zero_at_the_point(gamsim):
    fit = bn.Model("y ~ s(x2, pc=0.3)", gamsim).fit()
    at = fit.predict(pd.DataFrame({"x2": [0.3]}), "link").iloc[0]
    assert (at["estimate"], at["se"]) == pytest.approx((fit.coef.iloc[0], fit.se.iloc[0]))


def test_sp_by_position_by_label_and_in_the_term_agree(gamsim):
    wanted = bn.Model("y ~ s(x0, sp=0.5) + s(x2)", gamsim).fit()
    for sp in ([0.5, -1], {"s(x0)": 0.5}, pd.Series({"s(x2)": -1, "s(x0)": 0.5})):
        fit = bn.Model("y ~ s(x0) + s(x2)", gamsim, sp=sp).fit()
        np.testing.assert_allclose(fit.sp, wanted.sp, rtol=1e-8)


def test_a_fits_own_sp_gives_that_fit_again(gamsim):
    model = bn.Model("y ~ te(x0, x2) + g + s(x1, by=g, id=1)", gamsim, family="poisson")
    fit = model.fit()
    np.testing.assert_allclose(model.update(sp=fit.sp).fit().fitted, fit.fitted, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "sp", "message"),
    [
        ("y ~ s(x0) + s(x2)", [1, 2, 3], r"s\(x0\)"),
        ("y ~ s(x0)", {"s(x9)": 1}, r"Did you mean 's\(x0\)'"),
        ("y ~ s(x0)", [np.nan], "finite"),
        ("y ~ s(x0, sp=2)", [1], r"s\(x0\)"),
        ("y ~ x0", [1], "`sp`"),
    ],
)
def test_bad_smoothing_parameters_are_refused(gamsim, formula, sp, message):
    with pytest.raises(bn.ModelError, match=message):
        bn.Model(formula, gamsim, sp=sp)


def test_sp_stays_with_its_term_when_the_formula_changes(gamsim):
    model = bn.Model("y ~ s(x0) + s(x2)", gamsim, sp=[1, 1000]).update("~ . - s(x0) + s(x1)")
    wanted = bn.Model("y ~ s(x2, sp=1000) + s(x1)", gamsim)
    pd.testing.assert_series_equal(model.fit().sp, wanted.fit().sp)
