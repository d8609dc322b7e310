"""Every way of giving a matrix gives one model."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from lags.lag_cases import HERE, city, fit_of, fitted, rows_of
from numpy.testing import assert_allclose, assert_array_equal

import bayes_nbgam as bn

FORMULA = "death ~ te(temp, lag, k=4)"
COLUMNS = {name: city()[name][:200] for name in ("death", "temp", "lag")}
CELLS = pd.DataFrame({name: list(x) for name, x in COLUMNS.items()})
LEVELS = pd.concat({name: pd.DataFrame(x) for name, x in COLUMNS.items()}, axis=1)
LISTS = {name: x.tolist() for name, x in COLUMNS.items()}
ROUTES = {
    "array cells": CELLS,
    "list cells": pd.DataFrame(LISTS),
    "nested lists": LISTS,
    "MultiIndex": LEVELS,
    "interleaved MultiIndex": LEVELS.sort_index(axis=1, level=1),
    "dict of frames": {name: LEVELS[name] for name in COLUMNS},
    "Polars arrays": pl.DataFrame(COLUMNS),
    "Polars lists": pl.DataFrame(LISTS),
    "xarray": {name: xr.DataArray(x) for name, x in COLUMNS.items()},
}


@pytest.fixture(scope="module")
def fit():
    return fit_of(FORMULA, COLUMNS)


@pytest.mark.parametrize("route", ROUTES)
def test_each_route_fits_and_predicts_as_a_dict_of_arrays_does(route, fit):
    assert_allclose(fit_of(FORMULA, ROUTES[route]).fitted, fit.fitted, rtol=1e-9)
    assert_allclose(fit.predict(ROUTES[route])["estimate"], fit.fitted, rtol=1e-9)


def test_parquet_keeps_matrices_for_memory_and_for_dask(fit, tmp_path):
    for i in range(2):
        CELLS[100 * i : 100 * i + 100].to_parquet(tmp_path / f"{i}.parquet", index=False)
    with dask.config.set(scheduler="sync"):
        for data in (bn.read_table(tmp_path), dd.read_parquet(tmp_path)):
            found = fit_of(FORMULA, data).lag_effects(at=25, ref=10)
            assert_allclose(found, fit.lag_effects(at=25, ref=10), atol=1e-6)


@pytest.mark.parametrize("name", ["frame", "as_list"])
def test_r_files_keep_their_matrices(name):
    table = bn.read_table(HERE / "matrices.RData", sheet=name)
    assert_array_equal(np.stack(table["x"]), [[1.5, 4], [2, 5], [np.nan, 6]])
    assert_array_equal(np.stack(table["counts"]), [[1, 4], [2, 5], [3, 6]])


def test_one_column_of_a_multiindex_can_be_named_by_its_tuple():
    fit = fit_of("`('death', 0)` ~ `('temp', 1)`", LEVELS)
    plain = fit_of("death ~ temp", COLUMNS | {"temp": COLUMNS["temp"][:, 1]})
    assert_allclose(fit.predict(LEVELS)["estimate"], plain.fitted)


def test_a_missing_cell_drops_its_row():
    data = COLUMNS | {"temp": COLUMNS["temp"].copy()}
    data["temp"][3, 6] = np.nan
    fit, kept = fit_of(FORMULA, data), np.arange(200) != 3
    predicted = fit.predict(data)["estimate"]
    assert fit.n_dropped == 1
    assert np.isnan(predicted[3])
    assert_allclose(predicted[kept], fit_of(FORMULA, rows_of(data, kept)).fitted)


def test_a_matrix_is_held_at_the_median_of_each_column():
    held = fit_of("death ~ day + s(lag, by=o3, k=4)").effects("day").attrs["at"]
    assert_allclose(held["o3"], np.median(city()["o3"], axis=0))


def test_a_saved_fit_predicts_and_tabulates_as_before(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bn.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(CELLS[:1]), fit.predict(CELLS[:1]))
    pd.testing.assert_frame_equal(loaded.lag_effects(), fit.lag_effects())
    assert_allclose(loaded.residuals(), fit.residuals())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"temp": COLUMNS["temp"].T}, "'temp' has 8.* transpose it"),
        ({"lag": np.arange(8)}, r"'lag' has 8.* np\.tile"),
        ({"temp": [[1.0, 2.0]] * 199 + [[1.0]]}, "row 0 has 2 and row 199 has 1. Pad"),
        ({"temp": COLUMNS["temp"].astype(str)}, "'temp' .* flat row of numbers"),
        ({"temp": ["[1 2]", "[3 4]"] * 100}, "'temp' holds arrays that were turned into text"),
    ],
)
def test_a_faulty_matrix_is_named_with_its_fix(change, message):
    with pytest.raises(bn.DataError, match=message):
        bn.Model(FORMULA, COLUMNS | change)


def test_dask_frames_that_cannot_hold_a_matrix_are_refused():
    with dask.config.set(scheduler="sync"), pytest.raises(bn.DataError, match="convert-string"):
        bn.Model(FORMULA, dd.from_pandas(CELLS, 2))
    with pytest.raises(bn.DataError, match="several levels of columns"):
        bn.Model(FORMULA, dd.from_pandas(LEVELS, 2))


def test_new_rows_need_as_many_columns(fit):
    with pytest.raises(bn.DataError, match="'temp' has 7 values in each row, but had 8"):
        fit.predict(COLUMNS | {"temp": COLUMNS["temp"][:, :7]})


def test_a_matrix_of_two_columns_is_successes_and_failures(tmp_path):
    data = city() | {"others": 400 - city()["death"]}
    bound = fit_of("cbind(death, others) ~ s(day, k=8) + s(lag, by=o3, k=5)", data, "binomial")
    fitted("matrix_response").save(tmp_path / "fit.nc")
    fit, new = bn.load(tmp_path / "fit.nc"), rows_of(data, slice(3))
    assert fit.aic == pytest.approx(bound.aic)
    assert_allclose(fit.residuals(), bound.residuals())
    assert_allclose(*(x.predict(new, kind="observation") for x in (fit, bound)))


@pytest.mark.parametrize(("response", "family"), [("deaths", "poisson"), ("temp", "binomial")])
def test_no_other_response_may_be_a_matrix(response, family):
    with pytest.raises(bn.DataError, match=f"'{response}' must be one column.* Only a binomial"):
        bn.Model(f"{response} ~ day", city(), family=family)
