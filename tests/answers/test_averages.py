"""Averages against sums of predictions, finite differences and equivalent formulations."""

from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayes_nbgam as bn
from bayes_nbgam.inference.estimands import Summariser
from bayes_nbgam.inference.laplace_fit import LaplaceFit

pytestmark = pytest.mark.filterwarnings("error", "ignore::bayes_nbgam.ExtrapolationWarning")

RATES = "y ~ g * law + s(x, k=5) + z + offset(log(hours))"
MODELS = {
    "smooth": (RATES, "nb"),
    "interactions": (
        "y ~ te(x, z, k=3) + g:log(x) + s(z, by=h, k=4) + h + offset(sqrt(x))",
        bn.nb(link="log"),
    ),
    "inflated": ("inflated ~ poly(x, 2) + z | x + h", "zinb"),
    "hurdle": (["inflated ~ ns(x, 3)", "zero ~ s(x, k=4)", "theta ~ z"], "hurdle_nb"),
    "truncated": ("I(y + 1) ~ x + (1 | site)", "truncated_nb"),
    "nonlinear": ("y ~ Mult(h, 1 + x) + z", "poisson"),
    "shaped": ("I(law + hits > 1) ~ s(x, bs='mpd', k=5) + z", "binomial"),
}


@pytest.fixture(scope="module")
def fit(data):
    return bn.Model(RATES, data).fit()


@pytest.fixture(scope="module", params=MODELS)
def any_fit(request, data):
    formula, family = MODELS[request.param]
    return bn.Model(formula, data, family=family).fit()


def numbers(table):
    return table[["estimate", "se", "lower", "upper"]]


def test_the_average_of_one_row_is_its_prediction(any_fit, data):
    table = any_fit.avg_predictions("row", new=data[:5].assign(row=range(5)))
    assert_allclose(numbers(table), any_fit.predict(data[:5]), rtol=1e-9)


def test_a_slope_is_the_limit_of_differences_of_predictions(any_fit, data):
    up, down = (any_fit.predict(data.assign(x=data["x"] + h))["estimate"] for h in (1e-5, -1e-5))
    slopes = (up - down) / 2e-5
    wanted = {"dydx": slopes, "eyex": slopes * data["x"] / any_fit.fitted}
    for slope, each in wanted.items():
        assert_allclose(
            any_fit.avg_slopes("x", by="h", slope=slope)["estimate"],
            each.groupby(data["h"]).mean(),
            rtol=1e-6,
        )


def test_the_standard_error_is_that_of_numerical_derivatives(any_fit, monkeypatch):
    normal, found = any_fit._fitted.distribution(), any_fit.avg_slopes("x")
    roots = [(column, 0.0) for column in normal.covariance.root.T]
    roots.append((normal.slope * normal.t_sd, normal.t_sd))

    # Away from the estimate, the directions that a product leaves open are no longer the fit's.
    monkeypatch.setattr(Summariser, "inestimable", lambda *_: None)

    def moved(by_beta, by_t, h):
        point = replace(normal, beta=normal.beta + h * by_beta, t=normal.t + h * by_t)
        monkeypatch.setattr(LaplaceFit, "distribution", lambda *_: point)
        return any_fit.avg_slopes("x").loc[0, "estimate"]

    slopes = [(moved(*root, 1e-3) - moved(*root, -1e-3)) / 2e-3 for root in roots]
    assert found.loc[0, "se"] == pytest.approx(np.linalg.norm(slopes), rel=1e-4)


def test_a_posterior_averages_each_draw(data):
    posterior = bn.Model("y ~ law + z + offset(log(hours))", data).fit().draw(500, seed=1)
    intercept, law, z = posterior.idata["posterior"]["coef"].to_numpy()[0].T[:, :, None]
    treated = data[data["law"] == 1]
    without = np.exp(intercept + z * treated["z"].to_numpy()) * treated["hours"].to_numpy()
    saved = (without * np.expm1(law)).sum(axis=1)
    wanted = [saved.mean(), saved.std(), *np.quantile(saved, [0.025, 0.975]), (saved < 0).mean()]
    for table in (
        posterior.avg_comparisons("law", new=treated, total=True),
        posterior.avg_comparisons("law", by="law", total=True)[1:],
        posterior.avg_comparisons("law", pairs="observed", total=True),
    ):
        assert_allclose(table[["estimate", "se", "lower", "upper", "p_negative"]].iloc[0], wanted)


def test_a_posterior_with_a_product_has_the_slope_of_the_fit(data):
    fit = bn.Model("y ~ Mult(h, 0 + x) + z", data).fit()
    drawn, found = (x.avg_slopes("x", by="h") for x in (fit.draw(1000, seed=1), fit))
    assert_allclose((drawn["estimate"] - found["estimate"]) / found["se"], 0, atol=0.3)


def test_a_ratio_with_no_interaction_is_the_exponentiated_coefficient(data):
    fit = bn.Model("y ~ law + s(x) + offset(log(hours))", data).fit()
    columns = ["estimate", "se", "statistic", "p_value", "lower", "upper"]
    table = fit.avg_comparisons("law", comparison="ratio")
    assert_allclose(table[columns].iloc[0], fit.coef_table(True).loc["law", columns])


def test_each_row_keeps_its_offset(fit, data):
    table = fit.avg_predictions("h", at={"law": [1, 0]}, total=True)
    wanted = [fit.predict(data.assign(law=x))["estimate"].groupby(data["h"]).sum() for x in (1, 0)]
    assert table[["law", "h"]].to_numpy().tolist() == [[1, "u"], [1, "v"], [0, "u"], [0, "v"]]
    assert_allclose(table["estimate"], np.ravel(wanted))
    with pytest.raises(bn.DataError, match="no column 'hours'"):
        fit.avg_predictions(new=data.drop(columns="hours"))


def test_an_offset_given_as_an_array_is_kept_too(fit, data):
    other = bn.Model(RATES.partition(" + offset")[0], data, offset=np.log(data["hours"])).fit()
    assert_frame_equal(other.avg_comparisons("g", rate=True), fit.avg_comparisons("g", rate=True))


@settings(max_examples=5, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999))
def test_aggregated_rows_give_the_same_rates_and_errors(data, seed):
    rows = data.sample(150, random_state=seed)
    cells = rows.groupby(["g", "h", "law"], as_index=False)[["y", "hours", "hits", "w"]].sum()
    for formula, family, options in (
        ("y ~ g + h * law + offset(log(hours))", "poisson", {"rate": True}),
        ("y ~ g + h * law + offset(log(hours))", "poisson", {"total": True}),
        ("cbind(hits, w - hits) ~ g + h * law", "binomial", {}),
    ):
        fits = [bn.Model(formula, x, family=family).fit(tolerance=1e-9) for x in (rows, cells)]
        assert_frame_equal(*(x.avg_predictions("g", **options) for x in fits))
        assert_frame_equal(*(x.avg_comparisons("law", **options) for x in fits))


def test_a_weight_is_that_many_rows(data):
    repeated = data.loc[data.index.repeat(data["w"])]
    fits = bn.Model("y ~ g + x", data, weights="w").fit(), bn.Model("y ~ g + x", repeated).fit()
    assert_frame_equal(*(x.avg_slopes(by="h") for x in fits))
    # As in emmeans, a balanced grid has the plain mean of a number.
    assert_frame_equal(
        fits[0].avg_predictions("g", new="balanced"),
        fits[1].avg_predictions("g", new="balanced", at={"x": data["x"].mean()}).drop(columns="x"),
    )
    assert_frame_equal(
        fits[0].avg_predictions(new=data, total=True), fits[1].avg_predictions(total=True)
    )


def test_a_total_says_when_rows_may_count_for_something_unexpected(data):
    fit = bn.Model("height ~ x", data, family="gaussian", weights="w").fit()
    with pytest.warns(bn.DataWarning, match="weights are precisions"):
        fit.avg_predictions(total=True)
    fit = bn.Model("cbind(y, 100 - y) ~ x", data.query("y < 100"), family="binomial").fit()
    with pytest.warns(bn.DataWarning, match="no trials, so each counts once.*add 'y'"):
        fit.avg_predictions(new=data[["x"]], total=True)


@pytest.mark.parametrize("sampled", [False, True])
def test_a_slope_is_right_where_knots_crowd_together(sampled):
    rng = np.random.default_rng(0)
    z = rng.normal(size=300)
    rows = pd.DataFrame({"v": np.exp(4 * z), "y": rng.poisson(np.exp(1.5 + 0.5 * z))})
    fit = bn.Model("y ~ s(v, bs='cr', fx=TRUE, k=6)", rows, family="poisson").fit()
    result, step = fit.draw(50, seed=1) if sampled else fit, 1e-6 * (1 + rows["v"])
    up, down = (result.predict(rows.assign(v=rows["v"] + x))["estimate"] for x in (step, -step))
    wanted = ((up - down) / (2 * step)).mean()
    assert result.avg_slopes("v")["estimate"][0] == pytest.approx(wanted, rel=1e-5)


def test_an_eliminated_factor_is_compared_only_on_request(data):
    fit = bn.Model("y ~ x", data, family="poisson", eliminate="g").fit()
    assert list(fit.avg_comparisons()["term"]) == ["x"]


def test_comparisons_that_would_mean_nothing_are_refused(fit):
    with pytest.raises(bn.UnsupportedError, match="'hours' is in the exposure"):
        fit.avg_comparisons({"hours": [1, 3]}, rate=True)
    for variable, at in (({"x": [1, 1]}, None), ("law", {"law": 1})):
        with pytest.raises(bn.ModelError, match="needs two levels"):
            fit.avg_comparisons(variable, at=at)


def test_a_rate_is_the_total_over_the_exposure(fit, data):
    total, rate = (numbers(fit.avg_predictions(**{name: True})) for name in ("total", "rate"))
    assert_allclose(total / data["hours"].sum(), rate)


@pytest.mark.parametrize(
    ("options", "contrasts"),
    [
        ({"variable": "g", "ref": "b"}, ["a - b", "c - b"]),
        ({"variable": "g", "pairs": "sequential", "comparison": "ratio"}, ["b / a", "c / b"]),
        ({"variable": "x", "at": {"x": [1, 2.5]}}, ["2.5 - 1"]),
        ({"variable": {"x": 0.5, "g": ["c", "a"]}}, ["+0.5", "a - c"]),
        ({"variable": "x", "at": {"x": 1}}, ["+1 from 1"]),
        ({"variable": "x", "pairs": "observed", "ref": 1}, ["observed - 1"]),
        ({}, ["b - a", "c - a", "1 - 0", "+1", "+1"]),
    ],
)
def test_a_comparison_is_that_of_the_averages_that_its_label_names(fit, data, options, contrasts):
    table = fit.avg_comparisons(**options)
    assert list(table["contrast"]) == contrasts
    for term, contrast, estimate in table[["term", "contrast", "estimate"]].to_numpy():
        words = contrast.split()
        if contrast.startswith("+"):
            low = float(words[2]) if words[1:] else data[term]
            sides = low + float(words[0]), low
        else:
            sides = [data[term] if x == "observed" else x for x in words[::2]]
        high, low = (fit.predict(data.assign(**{term: x}))["estimate"].mean() for x in sides)
        assert estimate == pytest.approx(high / low if "/" in contrast else high - low)


def test_a_slope_holds_over_many_orders_of_magnitude():
    x = np.geomspace(1e-6, 1e6, 60)
    y = np.random.default_rng(0).poisson(20 * x**0.1)
    fit = bn.Model("y ~ log(x)", {"x": x, "y": y}, family="poisson").fit()
    table = fit.avg_slopes("x", slope="eyex")
    assert_allclose(
        table.loc[0, ["estimate", "se"]].astype(float),
        [fit.coef.iloc[1], fit.se.iloc[1]],
        rtol=1e-7,
    )


def test_dates_and_matrices_have_slopes_and_comparisons():
    days = bn.add_lags(bn.load_dataset("chicago")[:300], "o3", 3, time="date")
    fit = bn.Model("death ~ date + s(lag, by=o3_lag, k=4)", days, family="poisson").fit()
    slopes = fit.avg_slopes(kind="link").set_index("term")["estimate"]
    assert_allclose(
        slopes, [fit.coef["date"], fit.lag_effects(total=True).loc[0, "estimate"]], rtol=1e-6
    )
    table = fit.avg_comparisons({"date": ["1987-02-01", "1987-02-11"]}, kind="link")
    assert table.loc[0, "contrast"] == "1987-02-11 - 1987-02-01"
    assert table.loc[0, "estimate"] == pytest.approx(10 * fit.coef["date"])


def test_groups_may_come_from_any_column_and_follow_the_used_rows(data):
    holed = data.assign(
        x=data["x"].mask(data.index % 7 == 0), estimate=data["h"].mask(data["w"] == 1)
    )
    holed = holed.sample(frac=1, random_state=0)
    fit = bn.Model("y ~ x", holed, subset=holed["z"] > -1).fit()
    wanted = fit.fitted.groupby(holed["estimate"], dropna=False).mean()
    table = fit.avg_predictions("estimate")
    assert_allclose(table["estimate"], wanted)
    assert list(table["estimate_"][:2]) == ["u", "v"]
    with pytest.warns(bn.DataWarning, match="35 of the new rows have a missing value"):
        fit.avg_predictions(new=holed, total=True)


def test_chunks_threads_and_partitions_give_the_same_table(data, monkeypatch):
    model = bn.Model(
        "y ~ g * law + log(x) + (1 | site)",
        data.assign(z=data["z"].mask(data["z"] > 2)),
        weights="w",
        offset="z",
    )
    fit, lazy = model.fit(), dd.from_pandas(model._data.sort_values("h"), npartitions=3)
    wanted = fit.avg_comparisons(["law", "g"], by="h")
    assert_frame_equal(
        model.update(data=lazy).fit().avg_comparisons(["law", "g"], by="h"),
        wanted,
        check_dtype=False,
    )
    with pytest.warns(bn.DataWarning, match="missing value"):
        assert_frame_equal(
            fit.avg_comparisons(["law", "g"], by="h", new=lazy), wanted, check_dtype=False
        )
    monkeypatch.setattr("bayes_nbgam.effects.totals.CHUNK_ROWS", 50)
    assert_frame_equal(fit.avg_comparisons(["law", "g"], by="h"), wanted)


def test_a_loaded_fit_still_has_the_columns_behind_its_transforms(data, tmp_path):
    fit = bn.Model("y ~ log(x) + interaction(g, h) + offset(log(hours))", data).fit()
    fit.save(tmp_path / "fit.nc")
    loaded = bn.load(tmp_path / "fit.nc")
    assert_frame_equal(loaded.avg_comparisons(by="h"), fit.avg_comparisons(by="h"))
    with pytest.raises(bn.UnsupportedError, match="does not hold 'site'. Pass the data as `new`"):
        loaded.avg_predictions("site")


def test_adjusted_intervals_of_a_posterior_hold_the_draws_together(data):
    posterior = bn.Model("y ~ 0 + site", data).fit().draw(seed=1)
    draws = posterior.idata["posterior"]["coef"].to_numpy()[0]
    table = posterior.avg_comparisons("site", kind="link", adjust="single-step", level=0.8)
    gaps = draws[:, 1:] - draws[:, :1]
    inside = (gaps >= table["lower"].to_numpy()) & (gaps <= table["upper"].to_numpy())
    assert inside.all(axis=1).mean() == pytest.approx(0.8, abs=0.01)
    with pytest.raises(bn.UnsupportedError, match="a posterior has none"):
        posterior.avg_comparisons("site", adjust="holm")


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("avg_predictions", {"by": "sites"}, "Did you mean 'site'"),
        ("avg_predictions", {"at": {"g": "d"}}, "no level 'd'"),
        ("avg_predictions", {"at": {"w": 1}}, "No term uses a column 'w'"),
        ("avg_predictions", {"at": {"hours": 0}}, "not finite"),
        ("avg_predictions", {"at": {"x": None}}, "missing value"),
        ("avg_predictions", {"at": {"x": []}}, "no values"),
        ("avg_predictions", {"total": True, "rate": True}, "one of them"),
        ("avg_predictions", {"rate": 1000}, "True or False"),
        ("avg_predictions", {"rate": True, "kind": "link"}, "has no rate"),
        ("avg_predictions", {"kind": "zero"}, "no 'zero'"),
        ("avg_predictions", {"new": "grid"}, "'balanced'"),
        ("avg_predictions", {"new": "balanced", "by": "h"}, "no column 'h'"),
        ("avg_predictions", {"random_effects": "none"}, "Valid names: 'fitted'"),
        ("avg_comparisons", {"variable": "g", "at": {"g": "a"}}, "two levels"),
        ("avg_comparisons", {"variable": {"g": 1}}, "has levels"),
        ("avg_comparisons", {"variable": "x", "pairs": "pairwise"}, "list them"),
        ("avg_comparisons", {"variable": "g", "pairs": "pairwise", "ref": "a"}, "no `ref`"),
        ("avg_comparisons", {"variable": "g", "comparison": "lnor"}, "probabilities"),
        ("avg_comparisons", {"variable": "g", "adjust": "tukey"}, "'single-step'"),
        ("avg_slopes", {"variable": "g"}, r"Use avg_comparisons\('g'\)"),
        ("avg_slopes", {"variable": "hours", "rate": True}, "in the exposure"),
    ],
)
def test_a_bad_question_is_refused_with_its_fix(fit, method, options, message):
    with pytest.raises(bn.ModelError, match=message):
        getattr(fit, method)(**options)


@pytest.mark.parametrize(
    ("term", "message"), [("cut(w, 2)", "makes the levels"), ("floor(w / 2)", "jumps")]
)
def test_a_step_has_no_slope(data, term, message):
    with pytest.raises(bn.ModelError, match=message):
        bn.Model(f"y ~ {term}", data).fit().avg_slopes("w")


def test_no_rows_have_no_average(fit):
    with pytest.raises(bn.DataError, match="no rows to average"):
        fit.avg_predictions(new=pd.DataFrame(columns=["g", "law", "x", "z", "hours"]))
