import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_nbgam as bn


def test_a_smooth_equals_its_term_in_a_prediction(gam, gam_draws):
    for result in (gam, gam_draws):
        table = result.smooth_estimates("s(x2)", n=7, unconditional=True)
        new = table[["x2"]].assign(x0=0.5, x1=0.5, x3=0.5)
        terms = result.predict(new, "terms", unconditional=True)
        for column in ("estimate", "se", "lower", "upper"):
            assert_allclose(table[column], terms[column, "s(x2)"], atol=1e-9)


def test_a_simultaneous_band_holds_whole_curves_at_its_level(gam, gam_draws):
    wide = gam.smooth_estimates("s(x2)", simultaneous=True, level=0.9)
    multiple = (wide["upper"] - wide["estimate"]) / wide["se"]
    assert 2.3 < multiple.iloc[0] < 2.9
    assert wide.attrs["interval"] == "90% simultaneous interval"

    band = gam_draws.smooth_estimates("s(x2)", simultaneous=True, level=0.9)
    (block, smooth), x = gam._spec.design.smooths[2], band["x2"].to_numpy()
    coef = gam_draws.idata["posterior"]["smooth_coef"].sel(smooth_coef_name=list(block.names))
    curves = coef.values[0] @ smooth.columns({"x2": x}).T
    inside = (curves >= band["lower"].to_numpy()) & (curves <= band["upper"].to_numpy())
    assert inside.all(axis=1).mean() == pytest.approx(0.9, abs=0.002)


@pytest.mark.parametrize("order", [1, 2])
def test_derivatives_are_the_slopes_of_the_curve(gam, order):
    curve = gam.smooth_estimates("s(x2)", n=2000)
    slope = curve["estimate"]
    for _ in range(order):
        slope = np.gradient(slope, curve["x2"])
    found = gam.derivatives("s(x2)", n=2000, order=order)["estimate"]
    assert_allclose(found[5:-5], slope[5:-5], atol=0.005 * np.abs(slope).max())


def test_a_difference_is_that_of_two_predictions(by_fit):
    table = by_fit.differences(n=5)
    new = table[["x"]].assign(nights=1, site=0)
    a, b = (by_fit.predict(new.assign(g=g), "link")["estimate"] for g in "ab")
    assert set(table["term"]) == {"s(x):g[b] - [a]"}
    assert_allclose(table["estimate"], b - a)
    shapes = by_fit.differences("s(x)", n=5, means=False)
    assert_allclose(table["estimate"] - shapes["estimate"], by_fit.coef["g[b]"])


def test_an_ordered_by_has_its_own_curve_as_the_difference(traps):
    data = traps.assign(g=pd.Categorical(traps["g"], ordered=True))
    fit = bn.Model("y ~ g + s(x) + s(x, by=g)", data).fit()
    assert_allclose(fit.differences(means=False)["se"], fit.smooth_estimates("s(x):g")["se"])


def test_effects_hold_other_columns_typical_and_random_effects_at_zero(by_fit, traps):
    table = by_fit.effects("x", n=4)
    assert table.attrs["at"] == {"g": "a", "nights": traps["nights"].median()}
    expected = by_fit.predict(table[["x"]].assign(**table.attrs["at"]), exclude="(1 | site)")
    assert_allclose(table[list(expected)], expected)


def test_at_sets_an_exposure_a_site_and_the_values_of_a_column(by_fit):
    one, two = (by_fit.effects(["x", "g"], at={"nights": n, "x": [0.2, 0.4]}) for n in (1, 2))
    assert one["x"].tolist() == [0.2, 0.4] * 2
    assert_allclose(two["estimate"], 2 * one["estimate"])
    site = by_fit.effects(["x", "g"], at={"nights": 1, "x": [0.2, 0.4], "site": 3})
    effect = by_fit.random_effects().set_index("level").loc["3", "estimate"]
    assert_allclose(site["estimate"], one["estimate"] * np.exp(effect))


def test_dates_stay_dates_and_a_number_used_as_a_factor_keeps_its_values(traps):
    fit = bn.Model("y ~ s(day) + factor(nights)", traps).fit()
    for table in (fit.smooth_estimates(), fit.effects("day"), fit.derivatives()):
        assert table["day"].iloc[[0, -1]].tolist() == [traps["day"].min(), traps["day"].max()]
    assert fit.effects("nights")["nights"].tolist() == [1, 2, 3, 4, 5]


def test_a_covariate_named_like_an_output_column_is_kept(traps):
    fit = bn.Model("y ~ s(se)", traps.rename(columns={"x": "se"})).fit()
    assert list(fit.smooth_estimates()) == ["term", "se_", "estimate", "se", "lower", "upper"]


def test_a_smooth_inside_a_product_is_marked_as_not_identified():
    data = bn.load_dataset("mortality").astype({"age": int})
    fit = bn.Model("deaths ~ Mult(s(age, k=5), year) + offset(log(exposure))", data).fit()
    table = fit.smooth_estimates()
    assert table.attrs["not_identified"] == [table["term"].iloc[0]]


def test_dref_weights_match_gnm():
    cells = pd.DataFrame([(a, b) for a in "pqrs" for b in "pqrs"], columns=["origin", "now"])
    cells["y"] = [2, 5, 17, 23, 1, 11, 18, 27, 7, 9, 15, 46, 3, 14, 30, 70]
    table = bn.Model("y ~ -1 + Dref(origin, now)", cells, family="poisson").fit().dref_weights()
    assert table["factor"].tolist() == ["origin", "now"]
    assert_allclose(table["estimate"], [0.2838913, 1 - 0.2838913], rtol=1e-5)
    assert_allclose(table["se"], 0.03964934, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.smooth_estimates("s(x9)"), "no smooth 's\\(x9\\)'. Did you mean"),
        (lambda fit: fit.derivatives(order=3), "order must be 1 or 2"),
        (lambda fit: fit.differences(), "no smooth with a factor `by`"),
        (lambda fit: fit.random_effects("s(x1)"), "is not a random effect"),
        (lambda fit: fit.dref_weights(), "no Dref term"),
        (lambda fit: fit.effects("y"), "No term uses a column 'y'"),
        (lambda fit: fit.effects(["x0", "x1", "x2"]), "one column or two"),
        (lambda fit: fit.effects("x0", at={"x1": [0, 1]}), "several values of 'x1'"),
        (lambda fit: fit.effects("x0", kind="terms"), "kind cannot be 'terms'"),
    ],
)
def test_a_request_that_does_not_suit_the_model_is_refused(gam, call, message):
    with pytest.raises(bn.ModelError, match=message):
        call(gam)
