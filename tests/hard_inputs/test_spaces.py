"""A space that nobody can see changes no fit."""

from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import bayes_nbgam as bn
from bayes_nbgam.data.spacing import tidy
from bayes_nbgam.frame import columns

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "site": ["West End", "East", "Zoë"] * 20,
        "x": RNG.integers(0, 9, 60),
        "y": RNG.negative_binomial(2, 0.3, 60),
    }
)
SPELLINGS = (
    *("West End ", " West End", "West End\xa0", "West\xa0End", "West  End", "West\u202fEnd"),
    *("\u2003West End", "We\u200bst End", "West End\u200d", "\ufeffWest End\u200e", "West End\t"),
)


def with_cell(name, cell, frame=CLEAN):
    dirty = frame.astype({name: object})
    dirty.loc[0, name] = cell
    return dirty


def coefficients(data, formula="y ~ site + x"):
    return bn.Model(formula, data).fit().coef


@pytest.fixture(scope="module")
def clean():
    return bn.Model("y ~ site + x", CLEAN).fit()


@pytest.mark.parametrize("spelling", SPELLINGS, ids=ascii)
def test_one_cell_with_odd_spacing_is_the_same_level(clean, tmp_path, spelling):
    dirty = with_cell("site", spelling)
    dirty.to_csv(path := tmp_path / "dirty.csv", index=False)
    assert_frame_equal(bn.read_table(path), CLEAN)
    for data in (dirty, dirty.astype({"site": "category"})):
        assert_series_equal(coefficients(data), clean.coef)
    assert_frame_equal(clean.predict(dirty), clean.predict(CLEAN))


def test_partitions_agree_on_a_level_that_one_spells_oddly(clean):
    dirty = dd.from_pandas(with_cell("site", " West\xa0End"), npartitions=2)
    assert_series_equal(coefficients(dirty), clean.coef, rtol=1e-5)


@pytest.mark.parametrize("name", ["x", "y"])
@pytest.mark.parametrize(
    ("space", "others"), [("\xa0", str), ("\u200b", str), ("\xa0", int), (" ", int)]
)
def test_numbers_that_a_stray_space_left_as_text_are_numbers(clean, name, space, others):
    dirty = with_cell(name, f"{CLEAN[name][0]}{space}", CLEAN.astype({name: others}))
    assert_series_equal(coefficients(dirty), clean.coef)
    assert_frame_equal(clean.predict(dirty), clean.predict(CLEAN))


def test_digits_that_were_meant_as_text_stay_a_factor():
    codes = CLEAN.astype({"x": str})
    assert_series_equal(coefficients(with_cell("x", f"{codes.x[0]} ", codes)), coefficients(codes))


def test_a_cell_of_spaces_alone_is_missing():
    assert_series_equal(coefficients(with_cell("site", "\xa0")), coefficients(CLEAN[1:]))


@pytest.mark.parametrize(
    "term",
    [
        "I(site == 'Zoë{0}')",
        "I(site %in% c('Zoë{0}'))",
        "relevel(site, 'Zoë{0}')",
        "factor(site, levels=c('Zoë{0}', 'East{0}', 'West End{0}'))",
    ],
)
def test_a_formula_may_spell_a_level_as_the_data_do(term):
    padded = coefficients(CLEAN.assign(site=CLEAN.site + " "), "y ~ " + term.format(" "))
    np.testing.assert_allclose(padded, coefficients(CLEAN, "y ~ " + term.format("")))


def test_a_fit_with_untidy_levels_as_release_1_saved_them_predicts_as_it_did():
    storage = columns.Storage("text", ("a", "a ", "b\xa0c"))
    new = pd.Series(["a ", "a", "b c", "b\xa0c", " a"])
    assert list(columns.read_like("g", new, storage).codes) == [1, 0, 2, 2, 0]
    assert columns.read_like("g", new, replace(storage, levels=("a",))).levels == ("a", "b c")


def test_a_model_of_a_column_with_an_untidy_name_predicts_from_a_tidy_one(clean):
    fit = bn.Model("y ~ site + `x `", CLEAN.rename(columns={"x": "x "})).fit()
    assert_frame_equal(fit.predict(CLEAN), clean.predict(CLEAN))


def test_joiners_that_are_part_of_a_spelling_are_kept():
    assert tidy("می\u200cروم\u200c") == "می\u200cروم"
