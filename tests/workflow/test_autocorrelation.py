"""check(time=, group=): its statistic, its advice, and the ways to name a time."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_nbgam as bn
from bayes_nbgam.cli import main
from benchmarks.serial_alarms import alarms
from benchmarks.simulation import autoregressive

pytestmark = pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    g, t = np.indices((12, 40)).reshape(2, -1)
    effect, x = 0.7 * autoregressive(rng, 12, 40, 0.8).ravel(), rng.normal(size=480)
    columns = {"y": rng.poisson(np.exp(2 + 0.3 * x + effect)), "x": x, "site": g, "week": t}
    table = pd.DataFrame(columns).assign(visit=t + rng.uniform(0, 0.9, 480), v=effect)
    table["month"] = pd.date_range("2001-01-01", periods=40, freq="MS")[t]
    return table.sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def fit(data):
    return bn.Model("y ~ x + (1 | site)", data).fit()


@pytest.mark.parametrize(
    ("time", "term"),
    [("week", "ar1(week + 0 | site)"), ("month", "ar1(month + 0"), ("visit", "ou(visit + 0")],
)
def test_the_advice_names_the_term_that_suits_the_times(fit, time, term):
    found = fit.check(time=time, group="site")
    assert f"Add {term}" in found.readings[-1]
    assert "Autocorrelation" in repr(found)
    assert found.autocorrelation["pairs"].tolist() == [12 * (40 - lag) for lag in range(1, 6)]


def test_with_few_parameters_it_is_the_usual_autocorrelation(data):
    found = bn.Model("v ~ 1", data, family="gaussian").fit().check(time="week", group="site")
    wide = data.pivot(index="site", columns="week", values="v").to_numpy()
    usual = [np.corrcoef(wide[:, k:].ravel(), wide[:, :-k].ravel())[0, 1] for k in range(1, 6)]
    assert_allclose(found.autocorrelation["estimate"], usual, atol=0.005)


def test_the_effects_of_short_series_do_not_pass_for_negative_autocorrelation():
    found = [alarms("gaussian panel", seed) for seed in range(25)]
    assert stats.binom.sf(sum(found) - 1, len(found), 0.05) > 0.001


def test_a_posterior_finds_what_its_fit_finds(fit):
    drawn = fit.draw(400, seed=1).check(time="week", group="site")
    own = fit.check(time="week", group="site")
    assert_allclose(drawn.autocorrelation["estimate"], own.autocorrelation["estimate"], atol=0.03)
    assert "Add ar1(week + 0 | site)" in repr(drawn)


def test_times_line_up_with_the_rows_that_were_used(data):
    gappy = data.assign(x=data["x"].mask(data["visit"] % 1 < 0.1), kept=data["site"] > 2)
    gappy.index = np.arange(480) // 2
    fit = bn.Model("y ~ x", gappy, subset="kept").fit()
    used = gappy[gappy["kept"]].dropna()
    expected = bn.Model("y ~ x", used).fit().check(time="week", group="site").autocorrelation
    for time in ("week", gappy["week"], gappy["week"].to_numpy(), used["week"].to_numpy()):
        assert_allclose(fit.check(time=time, group="site").autocorrelation, expected, rtol=1e-5)


def test_a_loaded_fit_takes_values_for_a_column_that_it_lacks(fit, data, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bn.load(tmp_path / "fit.nc")
    with pytest.raises(bn.UnsupportedError, match="Give `time` as 480 values"):
        loaded.check(time="week")
    found = loaded.check(time=data["week"], group="site").autocorrelation
    assert_allclose(found, fit.check(time="week", group="site").autocorrelation)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"group": "site"}, "needs `time` too"),
        ({"time": "weak"}, "Did you mean 'week'"),
        ({"time": "week", "group": "visit"}, "the series have 0"),
        ({"time": [1, 2, 3]}, "has 3 values"),
    ],
)
def test_a_time_that_cannot_be_used_is_refused(fit, options, words):
    with pytest.raises(bn.ModelError, match=words):
        fit.check(**options)


def test_the_command_line_reports_it(data, tmp_path, capsys):
    data.to_csv(path := tmp_path / "counts.csv", index=False)
    command = ["fit", str(path), "y ~ x", "--time", "month", "--group", "site"]
    assert main(command) == 0
    assert "Add ar1(month + 0 | site), and perhaps (1 | site)" in capsys.readouterr().out
    assert main([*command, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["autocorrelation"]["lags"][0]["pairs"] == 468
    assert main([*command[:4], "moth"]) == 1
    assert "Did you mean 'month'" in capsys.readouterr().err
