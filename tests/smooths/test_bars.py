"""The columns and correlations of (x | g), ar1() and ou(), before any fit."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_nbgam as bn
from bayes_nbgam.design.selection import matching_terms
from bayes_nbgam.formula import parse_formula, update_formula
from bayes_nbgam.frame import RowOptions, prepare_rows
from bayes_nbgam.smooths import build_smooths


def trained(term, data):
    formula = parse_formula(f"y ~ {term}", list(data.columns), nonlinear=())
    rows = prepare_rows(formula, data, RowOptions())
    return build_smooths(formula.predictors["mean"].smooths, rows, knots={}, select=False), rows


def row_correlations(term, data, psi):
    """Give Z R^-1 Z', which is free of the order and names of the coefficients."""
    (smooth,), rows = trained(term, data)
    columns = smooth.columns(rows.values).toarray()
    precision = smooth.dependence.matrix(np.array(psi, dtype=float), smooth.width).toarray()
    return columns @ np.linalg.solve(precision, columns.T)


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(1), 90
    table = {"y": rng.poisson(3, n), "x": rng.normal(size=n), "t": rng.integers(0, 14, n)}
    table |= {"g": rng.choice(list("pqrst"), n), "f": rng.choice(list("abc"), n)}
    return pd.DataFrame(table)


def same(column):
    return np.equal.outer(column.to_numpy(object), column.to_numpy(object))


def test_a_slope_and_intercept_have_one_correlation_in_every_group(data):
    z, rho = np.column_stack([np.ones(len(data)), data.x]), np.tanh(0.4)
    expected = z @ [[1, rho], [rho, 1]] @ z.T * same(data.g)
    assert_allclose(row_correlations("(x | g)", data, [0.8]), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("term", "effects"),
    [
        ("(f | g)", ("Intercept", "f[b]", "f[c]")),
        ("(0 + f | g)", ("f[a]", "f[b]", "f[c]")),
        ("(0 + f:x | g)", ("f[a]:x", "f[b]:x", "f[c]:x")),
        ("(x * t | g)", ("Intercept", "x", "t", "x:t")),
        ("(0 + poly(x, 2) | g)", ("poly(x, 2)[1]", "poly(x, 2)[2]")),
    ],
)
def test_effects_are_coded_as_fixed_effects_are(data, term, effects):
    (smooth,), rows = trained(term, data)
    assert smooth.dependence.effects == effects
    fixed = bn.Model(f"y ~ {term[1:].split('|')[0]}", data)._spec
    parts = [fixed.design.columns_of(x, fixed.rows.values, 90) for x in fixed.design.placements]
    own = smooth.columns(rows.values).toarray().reshape(90, 5, -1)
    assert_allclose(own[np.arange(90), rows.values["g"]], np.hstack(parts))
    assert_allclose(own.sum(axis=1), np.hstack(parts))


@pytest.mark.parametrize("term", ["(0 + x | g)", "(0 + f || g)", "us(1 | g)", "(x || g)"])
def test_independent_effects_have_no_dependence(data, term):
    assert all(x.dependence is None and x.label.startswith("s(g") for x in trained(term, data)[0])


def test_effects_that_cannot_be_told_apart_are_named(data):
    with pytest.raises(bn.DataError, match="'t' is zero in every row"):
        trained("(x + t | g)", data.assign(t=0))
    with pytest.raises(bn.DataError, match="'x', 't' are collinear"):
        trained("(x + t | g)", data.assign(t=2 * data.x))
    with pytest.warns(bn.DataWarning, match="'Intercept', 'x' are so nearly collinear.*center"):
        trained("(x | g)", data.assign(x=data.x + 2000))


def test_nested_groups_have_coefficients_only_where_they_occur(data):
    data = data[(data.g != "p") | (data.f != "a")]
    outer, inner = trained("(x | g/f)", data)[0]
    assert (outer.width, inner.width) == (10, 28)
    assert inner.column_names[:2] == ("p:b, Intercept", "p:b, x")


@pytest.mark.parametrize("psi", [-1.2, 0.7])
def test_ar1_decays_over_the_steps_that_no_row_has(data, psi):
    data = data[data.t != 5]
    lags = np.abs(np.subtract.outer(data.t.to_numpy(), data.t.to_numpy()))
    expected = np.tanh(psi / 2) ** lags
    assert_allclose(row_correlations("ar1(t)", data, [psi]), expected, atol=1e-12)
    found = row_correlations("ar1(factor(t) + 0 | g)", data, [psi])
    assert_allclose(found, expected * same(data.g), atol=1e-12)


def test_ou_decays_with_distance(data):
    (smooth,), _ = trained("ou(numFactor(x) + 0 | g)", data)
    length = smooth.dependence.reported(np.array([0.5]))["range"][0]
    distances = np.abs(np.subtract.outer(data.x.to_numpy(), data.x.to_numpy()))
    expected = np.exp(-distances / length) * same(data.g)
    assert_allclose(row_correlations("ou(x + 0 | g)", data, [0.5]), expected, atol=1e-9)


STEPS = np.array([0, 1, 2, 4, 5, 9, 10, 11, 13])
NAMES = list("zyxwvutsrqponml")


@pytest.mark.parametrize(
    "times",
    [
        1990 + 5 * STEPS,
        np.round(1969 + STEPS / 12, 3),
        0.1 * STEPS,
        pd.date_range("2020-01-06", periods=14, freq="7D")[STEPS],
        pd.date_range("2020-01-01", periods=14, freq="MS")[STEPS],
        pd.date_range("2020-01-31", periods=14, freq="QE")[STEPS],
        pd.date_range("2001-07-01", periods=14, freq="12MS")[STEPS],
        pd.date_range("2021-03-24", periods=14, freq="D", tz="Europe/Paris")[STEPS],
        pd.date_range("2021-03-24", periods=14, freq="15min")[STEPS],
        pd.period_range("2020-01", periods=14, freq="M")[STEPS],
        pd.date_range("2020-01-01", periods=14, freq="MS")[STEPS].strftime("%Y-%m"),
        pd.to_timedelta(STEPS, unit="h"),
        pd.Categorical(STEPS),
        [f"week{i}" for i in STEPS],
        pd.Categorical([f"week{i}" for i in STEPS]),
        pd.Categorical.from_codes(STEPS, NAMES),
        pd.Categorical.from_codes(STEPS, [*range(7, 15), *range(1, 7)]),
    ],
)
def test_times_of_any_type_give_the_same_gaps(times):
    table = pd.DataFrame({"y": 1, "t": times}).sample(frac=1, random_state=0)
    (smooth,), _ = trained("ar1(t)", table)
    assert_array_equal(smooth.dependence.gaps, [0, *np.diff(STEPS)])
    assert len(set(smooth.column_names)) == len(STEPS)


def test_series_may_keep_the_same_step_on_different_days():
    table = pd.DataFrame({"y": 1, "g": list("aaabbb"), "t": [0, 7, 21, 3, 10, 17]})
    assert_array_equal(trained("ar1(t | g)", table)[0][0].dependence.gaps, [0, 1, 2, 0, 1, 1])


def test_irregular_times_point_to_ou_and_to_the_other_ways_out():
    table = pd.DataFrame({"y": 1, "t": [1, 3, 6, 11]})
    with pytest.raises(bn.DataError, match=r"from 3 to 6 is no whole .* use ou\(t\)"):
        trained("ar1(t)", table)
    assert_array_equal(trained("ar1(t, step=1)", table)[0][0].dependence.gaps, [0, 2, 3, 5])
    assert_array_equal(trained("ar1(ordered(t))", table)[0][0].dependence.gaps, [0, 1, 1, 1])


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("ar1(factor(f) + 0 | g)", "words with no order"),
        ("ou(ordered(t) + 0 | g)", "only an order"),
        ("ar1(t + 0 | x)", "has two times"),
    ],
)
def test_times_that_make_no_series_are_refused(data, term, words):
    with pytest.raises(bn.DataError, match=words):
        trained(term, data)


@pytest.mark.parametrize("term", ["(f + x | g:t)", "ar1(t + 0 | g:f)", "ou(x)"])
def test_partitions_train_the_same_term(data, term):
    (whole,), rows = trained(term, data)
    (parts,), _ = trained(term, dd.from_pandas(data, npartitions=7))
    assert parts.column_names == whole.column_names
    assert (parts.columns(rows.values) != whole.columns(rows.values)).nnz == 0


def test_every_row_of_a_large_table_has_its_own_coefficient():
    table = pd.DataFrame({"y": 1, "g": np.arange(60_000) // 200, "t": np.arange(60_000) % 200})
    (smooth,), rows = trained("ar1(t + 0 | g)", table)
    assert_array_equal(smooth.columns(rows.values).indices, np.arange(60_000))


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("(1 + x|a/b)", ["(x | a)", "(x | a:b)"]),
        ("us(x | a)", ["(x | a)"]),
        ("zero ~ ar1(factor(t) + 0 | g)", ["zero~ar1(t | g)"]),
        ("(x || g)", ["s(g)", "s(g,x)"]),
        ("(x | g)", []),
        ("ar1(t + 0 | g)", []),
    ],
)
def test_a_term_is_found_by_any_of_its_spellings(text, found):
    labels = ["(x | a)", "(x | a:b)", "zero~ar1(t | g)", "s(g)", "s(g,x)"]
    assert matching_terms(labels, text, "[") == found


def test_update_removes_a_term_by_its_label():
    old = ["y ~ x + (1 + x | g) + ar1(factor(t) + 0 | g)"]
    assert update_formula(old, "~ . - ar1(t | g)") == ["y ~ x + (1 + x | g)"]
    assert update_formula(old, "~ . - (x | g) - ar1(t | g) + (x || g)") == ["y ~ x + (x || g)"]
