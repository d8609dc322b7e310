import dataclasses
import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_nbgam as bn
from bayes_nbgam.errors import DataError, DataWarning
from bayes_nbgam.formula import parse_formula
from bayes_nbgam.frame import MemoryRows, RowOptions, column_names, prepare_rows
from bayes_nbgam.frame.blocks import describe_rows


def prepare(text, data, subset=None, missing="drop", **extras):
    formula = parse_formula(text, column_names(data), nonlinear=["MultHomog"])
    return prepare_rows(formula, data, RowOptions(subset=subset, missing=missing, **extras))


@pytest.fixture
def data():
    return pd.DataFrame(
        {
            "y": [1, 0, 4, 2, 7, 3],
            "x": [0.5, np.nan, 2, 3, 4, 8],
            "g": ["b", "c", "a", None, "a", "b"],
            "n": [10, 2, 2, 10, 1, 2],
            "unused": [np.nan] * 6,
        },
        index=[7, 3, 3, 9, 1, 0],
    )


def assert_savable(value):
    if dataclasses.is_dataclass(value):
        assert value.__dataclass_params__.frozen
        value = vars(value)
    if isinstance(value, dict):
        value = (*value, *value.values())
    if isinstance(value, tuple):
        for item in value:
            assert_savable(item)
    elif isinstance(value, np.ndarray):
        assert value.dtype.kind in "iufbU"
    else:
        assert type(value) in (str, int, float, bool, type(None))


def test_one_mask_covers_the_used_columns_only(data):
    rows = prepare("y ~ x + g", data)
    assert (rows.n_rows, rows.n_dropped, rows.levels("g")) == (4, 2, ("a", "b"))
    assert list(rows.index) == [7, 3, 1, 0]
    expected = pd.Series([1, np.nan, 4, np.nan, 7, 3], data.index, name="y")
    pd.testing.assert_series_equal(rows.layout.align(rows.values["y"], "y"), expected)
    assert describe_rows(rows.index, rows.values["y"] > 3) == "2 rows (row 3, row 1)"


def test_missing_values_can_be_refused(data):
    with pytest.raises(DataError, match=r"'x', 'g' are missing in 2 rows \(row 3, row 9\)"):
        prepare("y ~ x + g", data, missing="raise")


@pytest.mark.parametrize("subset", ["keep", [True, True, True, False, False, False], [0, 1, 2]])
def test_rows_outside_the_subset_are_left_out(data, subset):
    rows = prepare("y ~ x", data.assign(keep=np.arange(6) < 3), subset=subset)
    assert rows.n_dropped == 1
    assert_array_equal(rows.layout.align_frame({"y": rows.values["y"]})["y"], [1, np.nan, 4])


@pytest.mark.parametrize("subset", [[True], [6], [-1], [0.5], [0, 1, 1, 0, 1, 1], "n", "g", 3, []])
def test_a_bad_subset_is_refused(data, subset):
    with pytest.raises(DataError, match="subset"):
        prepare("y ~ x", data, subset=subset)


def test_having_no_rows_is_explained(data):
    with pytest.raises(DataError, match="have no rows"):
        prepare("y ~ x + g", data[:0])
    with pytest.raises(DataError, match="'unused' in 6"):
        prepare("y ~ unused", data)


@pytest.mark.parametrize("dtype", [object, "str", "string", "category", "Int64", float, "int8"])
def test_groups_are_the_same_however_they_are_stored(data, dtype):
    rows = prepare("y ~ (1 | n)", data.astype({"n": dtype}))
    assert rows.levels("n") == ("1", "2", "10")
    assert_array_equal(rows.values["n"], [2, 1, 1, 2, 0, 1])
    assert_array_equal(rows.frame.evaluate({"n": [2.0, 10]}, ["n"]).values["n"], [1, 2])


@pytest.mark.parametrize("dtype", [object, "boolean", "category"])
def test_a_logical_is_a_factor(dtype):
    rows = prepare("y ~ f", {"y": [1, 2, 3], "f": pd.Series([True, None, False], dtype=dtype)})
    assert (rows.levels("f"), list(rows.values["f"])) == (("False", "True"), [1, 0])


def test_long_identifiers_stay_distinct():
    assert len(prepare("y ~ (1 | g)", {"y": [1, 2], "g": [2**60, 2**60 + 1]}).levels("g")) == 2


def test_declared_order_is_kept_and_the_reference_can_be_set(data):
    data["g"] = pd.Categorical(data["g"], ["z", "c", "b", "a"])
    rows = prepare("y ~ g + C(g, ref='a')", data)
    assert rows.levels("g") == ("c", "b", "a")
    assert rows.levels('C(g, ref = "a")') == ("a", "c", "b")


def test_a_number_can_be_both_a_trend_and_a_group(data):
    rows = prepare("y ~ n + (1 | n)", data)
    assert (rows.levels("n"), rows.levels("factor(n)")) == (None, ("1", "2", "10"))
    assert (rows.frame.typical["n"], rows.frame.extent["n"]) == (2, (1, 10))


def test_homogeneous_terms_make_factors_of_numbers(data):
    assert prepare("x ~ MultHomog(n, y)", data).levels("n") == ("1", "2", "10")


@pytest.mark.parametrize(
    "days",
    [
        pd.to_datetime(["1970-01-02", None, "1970-01-11"]),
        pd.to_datetime(["1970-01-02", None, "1970-01-11"], utc=True).tz_convert("Asia/Tokyo"),
        [datetime.date(1970, 1, 2), None, datetime.date(1970, 1, 11)],
        pd.to_timedelta([24, None, 240], unit="h"),
    ],
)
def test_dates_and_durations_count_days(days):
    rows = prepare("y ~ t + I(t > '1970-01-05')", {"y": [1, 2, 3], "t": days})
    assert_array_equal(rows.values["t"], [1, 10])
    assert_array_equal(rows.values['I(t > "1970-01-05")'], [0, 1])
    assert_array_equal(rows.frame.evaluate(rows.used, ["t"]).values["t"], [1, 10])
    assert rows.frame.evaluate({"t": rows.frame.typical["t"]}, ["t"]).values["t"] == 5.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ offset(log(y))", r"'log\(y\)' is not finite in 1 row \(row 3 is -inf\)"),
        ("x ~ poly(1/y + 1/(y - 4), 2)", r"not finite in 1 row \(row 3"),
        ("y ~ poly(n, 3)", "largest degree is 2"),
        ("y ~ log(g)", "needs numbers"),
        ("y ~ cut(n, c(1, 5, 10))", r"no level in 1 row \(row 1\)"),
        ("y ~ factor(g, levels=c('a', 'b'))", "does not list 'c'"),
        ("y ~ relevel(g, 'z')", "'a', 'b', 'c'"),
        ("x ~ Symm(y, n)", "same levels"),
        ("y ~ Topo(g, n, spec=matrix(1:4, 2))", r"\(3, 3\)"),
        ("y ~ mean(x)", "constant"),
    ],
)
def test_a_variable_that_cannot_be_computed_is_named(data, text, message):
    with pytest.raises(DataError, match=message):
        prepare(text, data)


def test_a_stray_word_does_not_make_a_factor():
    data = {"y": range(6), "dose": ["1.5", "2", "3", "4", "n.d.", "6"]}
    with pytest.raises(DataError, match=r"'dose' holds numbers, but also 'n.d.'"):
        prepare("y ~ dose", data)
    assert len(prepare("y ~ factor(dose)", data).levels("factor(dose)")) == 6


def test_levels_that_differ_in_case_warn():
    with pytest.warns(DataWarning, match="'Male', 'male'"):
        prepare("y ~ g", {"y": [1, 2, 3], "g": ["male", "Male", "female"]})


def test_later_changes_to_the_data_do_not_reach_the_rows():
    x, weights = np.arange(3.0), np.ones(3)
    data = pd.DataFrame({"y": x + 1, "x": x, "g": pd.Categorical(list("aba"))}, copy=False)
    rows = prepare("y ~ x + g", data, weights=weights)
    x[:], weights[:], data.loc[0, "g"] = 9, 9, "b"
    assert [rows.values[label][0] for label in ("x", "g", "(weights)")] == [0, 0, 1]
    assert rows.used["x"][0] == 0


def test_later_changes_to_the_data_do_not_reach_an_updated_model():
    data = pd.DataFrame({"y": [1, 2, 4], "x": [0.0, 1.0, 2.0]})
    model = bn.Model("y ~ 1", data)
    data.loc[0, "x"] = 9.0
    assert model.update("~ x").frame["x"][0] == 0


def test_extras_are_names_expressions_or_arrays(data):
    rows = prepare("y ~ 1", data, weights="x", offset="log(n)", censored=data.y > 3, eliminate="n")
    assert_allclose(rows.values["(offset)"], np.log([10, 2, 10, 1, 2]))
    assert rows.values["(censored)"].tolist() == [0.0, 1.0, 0.0, 1.0, 0.0]
    assert rows.levels("(eliminate)") == ("1", "2", "10")
    assert list(rows.used) == ["y", "x", "n", "(censored)"]


@pytest.mark.parametrize("weights", ["nn", "g", [1, 2], np.ones((6, 2)), 2, pd.Series(np.ones(6))])
def test_bad_extras_are_refused(data, weights):
    with pytest.raises(DataError, match="weights"):
        prepare("y ~ x", data, weights=weights)


def test_new_rows_bring_their_own_offset(data):
    named, given = (prepare("y ~ x", data, offset=offset).frame for offset in ("n", data.n))
    assert named.evaluate({"n": [5]}, ["(offset)"]).values["(offset)"] == 5
    for frame in (named, given):
        assert frame.evaluate({"(offset)": [4]}, ["(offset)"]).values["(offset)"] == 4
    with pytest.raises(DataError, match=r"as a column '\(offset\)'"):
        given.evaluate(data, ["(offset)"])


def test_an_unseen_level_is_refused_unless_lenient(data):
    frame = prepare("y ~ x + g + I(g == 'a') + interaction(g, n)", data).frame
    new = pd.DataFrame({"g": ["c", None, "a"], "n": 2}, index=list("pqr"))
    with pytest.raises(DataError, match=r"'c' in 1 row \(row p\).*Known levels: 'a', 'b'"):
        frame.evaluate(new, ["g"])
    with pytest.raises(DataError, match="no column 'x'"):
        frame.evaluate(new, ["x"])
    labels = ["g", "interaction(g, n)", 'I(g == "a")']
    rows = frame.evaluate(new, labels, lenient=labels[:2])
    assert [rows.values[label].tolist() for label in labels] == [[-1, 0], [-1, 1], [0, 1]]
    assert rows.layout.align(rows.values["g"]).isna().tolist() == [False, True, False]


def test_new_rows_need_no_columns_for_an_intercept(data):
    assert prepare("y ~ 1", data).frame.evaluate(data[[]], []).n_rows == 6


def test_text_in_a_numeric_column_of_new_rows_is_named(data):
    with pytest.raises(DataError, match="'x' must hold a number"):
        prepare("y ~ x", data).frame.evaluate({"x": ["high"]}, ["x"])


def test_typical_values_and_extents_are_in_the_columns_own_terms(data):
    frame = prepare("y ~ log(x) + factor(n)", data).frame
    assert (frame.typical["x"], frame.extent["x"], frame.is_discrete("x")) == (3, (0.5, 8), False)
    assert (frame.typical["n"], frame.extent["n"], frame.is_discrete("n")) == (2, (1, 2, 10), True)


def test_rows_are_restored_from_savable_parts(data):
    rows = prepare("y ~ x + poly(x, 2) + scale(x) + g + factor(n) + interaction(g, n)", data)
    assert_savable((rows.frame, rows.layout, rows.values))
    restored = MemoryRows(*pickle.loads(pickle.dumps((rows.frame, rows.values, rows.layout))))
    assert restored.n_dropped == 2
    pd.testing.assert_frame_equal(restored.used, pickle.loads(pickle.dumps(rows)).used)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["b", "a", "b"], name="site"),
        pd.Index([1, "a", 2.5]),
        pd.Index([3, None, 1], dtype="Int64"),
        pd.Index([datetime.date(2020, 1, day) for day in (3, 1, 2)]),
        pd.date_range("2020-01-01", periods=3, tz="Europe/Paris"),
        pd.date_range("2020-01-01", periods=3, tz="+02:00"),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.to_timedelta([1, 2, 3], unit="h"),
        pd.interval_range(0, 3),
        pd.CategoricalIndex(["b", "a", "b"], ["b", "a"]),
        pd.MultiIndex.from_arrays([["a", "a", "b"], [2, 1, 2]], names=["g", "t"]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_any_index_comes_back_as_it_was(index):
    layout = prepare("y ~ 1", pd.DataFrame({"y": [1, None, 3]}, index)).layout
    assert_savable(layout)
    assert layout.align(np.ones(2)).index.equals(index)
    assert layout.align(np.ones(2)).index.names == index.names


def test_polars_gives_the_same_values(data):
    pl = pytest.importorskip("polars")
    frame = pl.from_pandas(data).with_columns(e=pl.col("g").cast(pl.Enum(["c", "b", "a"])))
    expected = prepare("y ~ x + g", data).values
    for given in (frame, frame.lazy(), frame.cast({"g": pl.Categorical})):
        rows = prepare("y ~ x + g + e", given)
        assert rows.levels("e") == ("b", "a")
        assert all(np.array_equal(rows.values[label], x) for label, x in expected.items())


def test_a_table_of_counts_comes_back_in_its_shape():
    xr = pytest.importorskip("xarray")
    table = xr.DataArray([[1, 2, 3], [4, np.nan, 6]], {"row": ["z", "a"], "col": [3, 1, 2]})
    rows = prepare("Freq ~ row + col", table, subset=table != 1, weights=table.T)
    assert (rows.levels("row"), rows.levels("col")) == (("z", "a"), ("3", "1", "2"))
    assert (rows.n_rows, rows.n_dropped) == (4, 1)
    assert_savable(rows.layout)
    xr.testing.assert_equal(rows.layout.align(rows.values["(weights)"]), table.where(table != 1))


@pytest.mark.parametrize(
    "data",
    [
        "counts.csv",
        {"y": [1, 2], "x": [1]},
        {"y": [1], "x": [[[1, 2]]]},
        {"y": [1], "x": [1j]},
        pd.DataFrame([[1, 2, 3]], columns=["y", "x", "x"]),
    ],
)
def test_data_that_are_not_a_table_are_refused(data):
    with pytest.raises(DataError):
        prepare("y ~ x", data)
