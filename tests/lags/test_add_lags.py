"""The matrix of earlier values, against looking each one up."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import bayes_nbgam as bn

NAN = np.nan


def lagged(*arguments, **options):
    return np.stack(list(bn.add_lags(*arguments, **options)["x_lag"]))


@pytest.mark.parametrize("seed", range(20))
def test_each_cell_is_the_value_of_its_own_group_that_long_before(seed):
    rng = np.random.default_rng(seed)
    levels = [["a", "b"], [1, 2], range(15)]
    table = pd.MultiIndex.from_product(levels, names=["g", "h", "t"]).to_frame(index=False)
    table["x"] = np.where(rng.random(60) < 0.1, NAN, rng.normal(size=60))
    table = table.sample(45, random_state=seed).set_axis(rng.integers(5, size=45))
    lags = rng.choice(np.arange(-2, 9), 4, replace=False).tolist()
    known = table.set_index(["g", "h", "t"])["x"].to_dict()
    expected = [[known.get((g, h, t - lag), NAN) for lag in lags] for g, h, t in known]
    week = pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * table["t"], "D")
    table["t"] = [table["t"], 2000 + table["t"] / 12, week, week.astype(str)][seed % 4]
    before = table.copy()
    found = bn.add_lags(table, "x", lags, time="t", group=["g", "h"])
    assert_array_equal(np.stack(found["x_lag"]), expected)
    assert_array_equal(np.stack(found["lag"]), [lags] * 45)
    pd.testing.assert_frame_equal(found[list(table)], before)
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-01-01", periods=5, freq="MS"),
        pd.date_range("2020-01-31", periods=5, freq="ME"),
        pd.date_range("2019-01-01", periods=5, freq="YS"),
        pd.period_range("2020Q1", periods=5, freq="Q"),
        pd.date_range("2021-03-12", periods=5, freq="D", tz="America/Chicago"),
        pd.date_range("2021-11-07", periods=5, freq="h", tz="America/Chicago"),
    ],
    ids=["months", "month ends", "years", "quarters", "days of 23 hours", "a repeated hour"],
)
def test_the_step_follows_the_calendar_in_a_column_or_an_index(times):
    table = pd.DataFrame({"t": times, "x": range(5)}).drop(3)
    expected = [[0, NAN], [1, 0], [2, 1], [4, NAN]]
    assert_array_equal(lagged(table, "x", 1, time="t"), expected)
    assert_array_equal(lagged(table.set_index("t"), "x", 1), expected)


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame])
def test_without_a_time_a_groups_rows_are_consecutive(kind):
    data = kind({"g": ["a", "b", "a", None, "b"], "x": [1.0, 2, 3, 4, 5]})
    assert type(bn.add_lags(data, "x", 1)) is kind
    expected = [[1, NAN], [2, NAN], [3, 1], [NAN, NAN], [5, 2]]
    assert_array_equal(lagged(data, "x", 1, group="g"), expected)


def test_a_given_step_may_be_shorter_than_every_gap():
    data = {"t": [0, 2, NAN, 4], "x": [1, 2, 9, 3]}
    expected = [[1, NAN, NAN], [2, NAN, 1], [NAN] * 3, [3, NAN, 2]]
    assert_array_equal(lagged(data, "x", 2, time="t", step=1), expected)


def test_other_lags_need_another_name():
    short = bn.add_lags({"x": np.arange(5), "z": np.ones(5)}, "x", 1)
    assert bn.add_lags(short, "z", 2, name="long")["z_long"].shape == (5, 3)
    with pytest.raises(bn.DataError, match="'lag' of other lags.* another `name`"):
        bn.add_lags(short, "z", 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": "tied"}, "same time in rows 0 and 1.* `group`"),
        ({"time": "uneven"}, "no whole number of steps.* `step`"),
        ({"time": "word"}, "'word' is the time, but holds words"),
        ({"columns": "word"}, "'word' must hold one number"),
        ({"columns": "y"}, "no column 'y'"),
        ({"lags": 0}, "longest lag"),
        ({"lags": [0, 0.5]}, "distinct whole numbers"),
        ({"step": 1}, "needs `time`"),
        ({"data": dd.from_dict({"x": [1, 2]}, 1)}, "partitions of a Dask frame"),
    ],
)
def test_bad_input_is_named_with_its_fix(arguments, message):
    data = {"x": [1, 2, 3], "tied": [1, 1, 2], "uneven": [0, 2, 5], "word": ["a", "b", "c"]}
    with pytest.raises(bn.ModelError, match=message):
        bn.add_lags(**{"data": data, "columns": "x", "lags": 1} | arguments)
