"""Effects by lag, against mgcv, dlnm and differences of predictions."""

import json

import numpy as np
import pytest
from chains import assert_healthy
from lags.lag_cases import ANSWERS, DLNM, city, fit_of, fitted, rows_of
from numpy.testing import assert_allclose

import bayes_nbgam as bn
from bayes_nbgam.cli import main

BY_HALF = "death ~ half + te(temp, lag, by=half, k=3)"


def histories(data, name, value, ref):
    """The reference throughout, and then the value up to each lag."""
    changed = np.tri(9, 8, -1, dtype=bool)
    return rows_of(data, np.zeros(9, dtype=int)) | {name: np.where(changed, value, ref)}


def with_halves():
    return city() | {"half": np.where(city()["day"] % 2, "odd", "even")}


@pytest.mark.parametrize("kind", ["each", "cumulative"])
@pytest.mark.parametrize("name", [name for name, case in ANSWERS.items() if "exposure" in case])
def test_effects_are_the_contrasts_of_mgcvs_fit(name, kind):
    case = ANSWERS[name]
    found = fitted(name).lag_effects(case["exposure"], at=28, ref=15, cumulative=kind != "each")
    assert_allclose((found["estimate"] - case[kind]["estimate"]) / found["se"], 0, atol=0.02)
    assert_allclose(found["se"], case[kind]["se"], rtol=0.01)


def test_an_unpenalised_surface_is_the_cross_basis_of_dlnm():
    days = bn.add_lags(bn.load_dataset("chicago")[:707], "temp", 7, time="date")
    knots = {"temp_lag": [-25, 5, 20, 35], "lag": [0, 2, 7]}
    fit = fit_of("death ~ te(temp_lag, lag, k=c(4, 3), fx=TRUE)", days, knots=knots)
    for kind in ("each", "cumulative", "total"):
        options = {"cumulative": kind == "cumulative", "total": kind == "total"}
        found = fit.lag_effects("temp", at=[-10, 28], ref=15, **options)
        assert_allclose(found["estimate"], DLNM[kind]["estimate"], atol=1e-7)
        assert_allclose(found["se"], DLNM[kind]["se"], rtol=1e-5)
    ratios = fit.lag_effects(at=[-10, 28], ref=15, total=True, exponentiate=True)
    assert_allclose(ratios["lower"], DLNM["lower"], rtol=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        "s(log(lag + 1), by=sqrt(temp + 30), k=4)",
        "te(temp, o3, lag, k=3)",
        "s(rowMeans(temp), k=4)",
        "half + te(temp, lag, by=half, k=3)",
        "s(lag, by=temp, k=4) + s(lag, half, bs='fs', by=temp, k=4)",
    ],
)
def test_a_cumulated_effect_is_a_difference_of_predictions(term):
    data = with_halves()
    fit = fit_of(f"death ~ {term}", data)
    at = {"temp": 25} | {name: data[name][0] for name in ("o3", "half") if name in term}
    link = fit.predict(histories(data, "temp", 25, 5), kind="link")["estimate"]
    found = fit.lag_effects("temp", at=at, ref=5, cumulative=True)
    assert_allclose(found["estimate"], link[1:] - link[0], atol=1e-10)


def test_a_linear_effect_is_by_default_that_of_one_unit():
    fit = fitted("matrix_term")
    assert_allclose(fit.lag_effects()[["estimate", "se"]], fit.coef_table().iloc[1:9, :2])


def test_chosen_lags_are_all_that_is_added_up():
    fit = fitted("surface")
    each = fit.lag_effects(at=28).set_index("lag")["estimate"]
    total = fit.lag_effects(at=28, lags=[2, 3, 5], total=True)
    assert total["estimate"].item() == pytest.approx(each[[2, 3, 5]].sum())


def test_lags_are_cumulated_from_the_shortest_whatever_the_order_of_the_columns():
    turned = city() | {name: city()[name][:, ::-1] for name in ("o3", "lag")}
    fits = (fit_of("death ~ s(lag, by=o3, k=4, sp=1)", data) for data in (city(), turned))
    assert_allclose(*(fit.lag_effects(cumulative=True) for fit in fits), rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exposures 'temp'.* 'o3'. Name one"),
        ({"exposure": "tmp"}, "'tmp' is not an exposure.* 'temp'"),
        ({"exposure": "o3", "lags": [9]}, "no lag 9.* from 0 to 7"),
        ({"exposure": "o3", "at": {"day": 1}}, "'day', which cannot change the effect"),
        ({"exposure": "o3", "ref": np.nan}, "`ref` needs finite numbers"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(bn.ModelError, match=message):
        fitted("two_surfaces").lag_effects(**options)


def test_a_value_that_was_never_seen_is_warned_of():
    with pytest.warns(bn.ExtrapolationWarning, match="'temp' was seen from .* at 50"):
        fitted("surface").lag_effects(at=50)


def test_the_plot_draws_the_three_tables():
    fit, options = fitted("surface"), {"at": np.linspace(-10, 28, 3), "ref": 15}
    each, cumulated, _ = fit.plot("lags", **options).axes
    for ax, cumulative in ((each, False), (cumulated, True)):
        drawn = np.hstack([line.get_ydata() for line in ax.lines[:3]])
        assert_allclose(drawn, fit.lag_effects(cumulative=cumulative, **options)["estimate"])
    (total,) = fit.plot("lags", total=True).axes
    assert_allclose(total.lines[0].get_ydata(), fit.lag_effects(total=True)["estimate"])


def test_curves_too_many_for_one_legend_get_a_panel_for_each_value():
    figure = fit_of(BY_HALF, with_halves()).plot("lags", at=[-5, 0, 20, 25], cumulative=True)
    assert [len(ax.get_legend().get_texts()) for ax in figure.axes] == [2] * 4


def test_the_posterior_has_the_effects_of_the_fit(tmp_path):
    model = bn.Model("death ~ s(day, k=8) + s(lag, by=o3, k=5)", city())
    posterior = model.sample(draws=1000, chains=2, seed=1)
    assert_healthy(posterior)
    posterior.save(tmp_path / "posterior.nc")
    found = bn.load(tmp_path / "posterior.nc").lag_effects(at=28, ref=15, cumulative=True)
    link = posterior.predict(histories(city(), "o3", 28, 15), kind="link")["estimate"]
    assert_allclose(found["estimate"], link[1:] - link[0], atol=1e-10)
    # The posterior averages over smoothness, where REML finds a straight line.
    reml = ANSWERS["linear"]["cumulative"]
    assert_allclose((found["estimate"] - reml["estimate"]) / found["se"], 0, atol=1)
    assert len(posterior.plot("lags").axes) == 2


def test_the_command_line_makes_lags_reports_them_and_predicts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    days = bn.load_dataset("chicago")[:200].drop(50).sample(frac=1, random_state=0)
    days.to_csv("days.csv", index=False)
    formula, lags = "death ~ s(lag, by=o3_lag, k=4)", ["--lags", "o3=5", "--time", "date"]
    files = ["--save", "fit.nc", "--report", "fit.html"]
    assert main(["fit", "days.csv", formula, "--family", "poisson", *lags, *files]) == 0
    assert "Lags</h2>" in (tmp_path / "fit.html").read_text(encoding="utf-8")
    capsys.readouterr()
    assert main(["predict", "fit.nc", "days.csv", "--json", *lags]) == 0
    found = [row["estimate"] for row in json.loads(capsys.readouterr().out)["predictions"]]
    days = bn.add_lags(days, "o3", 5, time="date")
    assert_allclose(np.array(found, float), fit_of(formula, days).predict(days)["estimate"], 1e-6)
    assert main(["predict", "fit.nc", "days.csv"]) != 0
    assert "no matrix 'o3_lag'. Give --lags" in capsys.readouterr().err


@pytest.mark.parametrize("term", ["o3", "offset(rowMeans(o3_lag) / 100)"])
def test_another_path_of_the_exposure_is_warned_of(term):
    days = bn.add_lags(bn.load_dataset("chicago")[:200], "o3", [1, 2, 3], time="date")
    fit = bn.Model(f"death ~ s(lag, by=o3_lag, k=3) + {term}", days, family="poisson").fit()
    with pytest.warns(bn.DataWarning, match=f"They leave out '{term[:6]}"):
        fit.lag_effects()
