"""Held-out scores against folds that are fitted and scored by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import bayes_nbgam as bn
from bayes_nbgam.checks.scoring import ranked_probability_scores

pytestmark = pytest.mark.filterwarnings("error", "ignore::bayes_nbgam.ExtrapolationWarning")


@pytest.fixture(scope="module")
def model(data):
    return bn.Model("y ~ g + s(x, k=5) + scale(z) + offset(log(hours))", data)


@pytest.fixture(scope="module")
def scores(model):
    return model.cross_validate(4)


def test_a_normal_folds_scores_have_their_closed_forms(data):
    model = bn.Model("height ~ ns(x, 3) + s(z, k=5)", data, family="gaussian", weights="w")
    found = model.cross_validate("h", level=0.8).rows.query("fold == 'v'")
    fit, held = model.update(data=data.query("h == 'u'")).fit(), data.query("h == 'v'")
    link = fit.predict(held, "link")
    sd = np.sqrt(link["se"] ** 2 + fit.scale / held["w"])
    u = (held["height"] - link["estimate"]) / sd
    assert_allclose(found["log_score"], stats.norm.logpdf(u) - np.log(sd), atol=1e-3)
    crps = sd * (u * (2 * stats.norm.cdf(u) - 1) + 2 * stats.norm.pdf(u) - np.pi**-0.5)
    assert found["crps"].mean() == pytest.approx(crps.mean(), rel=0.01)
    assert_allclose(found["pit"], stats.norm.cdf(u), atol=0.05)
    assert found["covered"].mean() == pytest.approx((abs(u) < 1.2816).mean(), abs=0.03)


def test_the_crps_of_draws_is_the_mean_over_their_pairs():
    draws = np.array([[0.0, 0, 1, 4, 9, np.nan]])
    x = draws[0, :5]
    wanted = abs(x - 1).mean() - abs(x[:, None] - x).sum() / (2 * 5 * 4)
    assert ranked_probability_scores(draws, np.array([1.0])) == pytest.approx(wanted)


def test_the_totals_are_those_of_the_rows(scores, data):
    assert scores.pointwise.index.equals(data.index)
    assert scores.elpd == pytest.approx(scores.pointwise.sum())
    assert scores.elpd_se == pytest.approx(scores.pointwise.std() * len(data) ** 0.5)
    assert scores.folds["elpd"].sum() == pytest.approx(scores.elpd)
    assert list(scores.folds["n_held_out"]) == [60] * 4
    assert 0.92 < scores.coverage < 0.995


def test_a_held_out_group_is_scored_as_a_new_one(data):
    model = bn.Model("y ~ x + (1 | site)", data)
    rows = model.cross_validate(3, groups="site").rows
    assert (rows["fold"].groupby(data["site"]).nunique() == 1).all()
    held = data[rows["fold"] == 0]
    chances = (
        model.update(data=data.drop(held.index))
        .fit()
        .predict(held, "probability", counts=range(held["y"].max() + 1))
    )
    assert_allclose(
        rows["log_score"][held.index],
        np.log(chances.to_numpy()[range(len(held)), held["y"]]),
        atol=0.01,
    )


def test_forward_folds_never_see_their_future(data):
    dated = data.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(data.index % 40, "D"))
    model = bn.Model("y ~ x", dated)
    first = model.cross_validate(3, time="day")
    later = dated["y"] + 20 * (dated["day"] >= "2020-01-21")
    second = model.update(data=dated.assign(y=later)).cross_validate(3, time="day")
    assert list(first.folds["n_training"]) == [60, 120, 180]
    assert first.pointwise.isna().equals(dated["day"] < "2020-01-11")
    assert second.folds.loc[0, "elpd"] == pytest.approx(first.folds.loc[0, "elpd"])


def test_a_series_is_forecast():
    roads = bn.load_dataset("seatbelts")[:96].assign(t=range(96))
    found = (
        bn.Model("DriversKilled ~ ar1(t)", roads, family="poisson").cross_validate(1, time="t").rows
    )
    assert np.ptp(found[["lower", "upper"]].iloc[48]) < np.ptp(found[["lower", "upper"]].iloc[90])
    assert found["covered"].mean() > 0.85


def test_weights_censoring_and_missing_values_are_kept(data):
    holed = data.assign(
        x=data["x"].mask(data.index == 3), more=data["y"] >= 9, y=data["y"].clip(upper=9)
    )
    found = bn.Model(
        "y ~ x", holed, weights="w", censored="more", subset=holed.index < 200
    ).cross_validate("h")
    held = holed[:200].dropna().query("h == 'v'")
    fit = bn.Model("y ~ x", holed[:200].query("h == 'u'"), weights="w", censored="more").fit()
    chances = fit.predict(held, "probability", counts=range(9)).assign(
        more=lambda x: 1 - x.sum(axis=1)
    )
    wanted = held["w"] * np.log(chances.to_numpy()[range(len(held)), held["y"]])
    assert found.pointwise[held.index].sum() == pytest.approx(wanted.sum(), rel=0.01)


def test_censoring_leaves_the_calibration_flat_and_no_score_that_it_would_bias():
    counts = np.random.default_rng(1).poisson(20, 1500)
    rows = pd.DataFrame({"y": counts.clip(max=18), "more": counts >= 18})
    found = bn.Model("y ~ 1", rows, family="poisson", censored="more").cross_validate(3)
    assert stats.kstest(found.rows["pit"], "uniform").pvalue > 0.01
    assert np.isnan([found.crps, found.coverage]).all()
    assert "have no CRPS" in repr(found)
    assert len(found.plot(found).axes) == 1


def test_categories_are_times_only_if_they_have_an_order(model, data):
    days = pd.Categorical.from_codes(np.arange(len(data)) % 3, ["Mon", "Tue", "Fri"])
    with pytest.raises(bn.DataError, match="ordered categories"):
        model.cross_validate(1, time=days)
    held = model.cross_validate(1, time=days.as_ordered()).pointwise.notna()
    assert held[days == "Fri"].all()
    assert not held[days == "Mon"].any()


def test_the_cores_do_not_change_the_scores_and_the_seed_does(model, scores, capsys):
    assert_frame_equal(model.cross_validate(4, cores=3, progress=True).rows, scores.rows)
    assert "Folds: 4 of 4" in capsys.readouterr().err
    with pytest.raises(bn.DataError, match="different folds"):
        bn.compare(scores, model.cross_validate(4, seed=1))


def test_compare_pairs_the_rows(model, scores):
    plain = model.update(family="poisson").cross_validate(4)
    table, gaps = bn.compare(plain, scores), scores.pointwise - plain.pointwise
    assert list(table.index) == ["nb", "poisson"]
    assert_allclose(
        table.loc["poisson", ["delta", "delta_se"]], [gaps.sum(), gaps.std() * len(gaps) ** 0.5]
    )
    assert table.loc["poisson", "crps_delta"] == pytest.approx(plain.crps - scores.crps)
    with pytest.raises(bn.UnsupportedError, match="cannot mix"):
        bn.compare(scores, model.fit())


def test_a_fold_that_fails_is_reported_and_the_rest_are_kept(data):
    rare = data.assign(part=data.index % 3, k=data["g"].mask(data.index == 0, "rare"))
    rare = rare.assign(dose=(data.index // 3 % 4).where(rare["part"] == 1, data.index // 3 % 2))
    with pytest.warns(bn.ModelWarning, match="2 of 3 folds.*159 of the 240"):
        found = bn.Model("y ~ k + s(dose, k=4)", rare).cross_validate("part")
    assert list(found.folds["status"]) == ["partly scored", "failed", "ok"]
    assert "2 distinct values" in found.folds.loc[1, "note"]
    with pytest.warns(bn.ModelWarning, match="81 rows were not scored under every model"):
        table = bn.compare({"a": found, "b": bn.Model("y ~ 1", rare).cross_validate("part")})
    assert table.loc["a", "elpd"] == pytest.approx(found.elpd)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "2 or more"),
        ({"folds": 13, "groups": "site"}, "too few groups"),
        ({"groups": "g"}, "No fold could be scored.*levels of 'g'"),
        ({"groups": "site", "time": "x"}, "only one"),
        ({"time": "site"}, "not text"),
        ({"groups": "sites"}, "Did you mean 'site'"),
        ({"metod": "ML"}, "Did you mean 'method'"),
        ({"method": "MLE"}, "method cannot be"),
    ],
)
def test_bad_options_are_refused(model, options, message):
    with pytest.raises(bn.ModelError, match=message):
        model.cross_validate(**options)
