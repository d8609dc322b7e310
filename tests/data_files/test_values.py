import numpy as np
import pandas as pd
import pytest

from bayes_nbgam.data.cells import stray_words
from bayes_nbgam.errors import DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def column(read):
    """Read cells as the column x of a tab-separated file."""

    def read_column(*cells, **options):
        rows = "".join(f"{number}\t{cell}\n" for number, cell in enumerate(cells))
        return read("id\tx\n" + rows, **options)["x"]

    return read_column


def test_floats_are_read_to_the_last_bit(column):
    values = np.random.default_rng(1).normal(size=300) * 10.0 ** np.arange(-150, 150)
    assert list(column(*values.tolist())) == list(values)


def test_signs_exponents_and_groups_are_numbers(column):
    cells = ("−2", "+3", ".5", "5.", "1E3", "-Inf", "1'000.5", "12,34,567")
    assert list(column(*cells)) == [-2, 3, 0.5, 5, 1000, -np.inf, 1000.5, 1234567]


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", "NaN", "NULL", "#N/A", ".", "-", "?"])
def test_usual_spellings_of_missing_leave_a_column_numeric(column, spelling):
    np.testing.assert_array_equal(column(1, spelling, 3), [1, np.nan, 3])


def test_labels_that_resemble_missing_values_are_kept(column):
    assert list(column("None", "Na", "-", "NA").fillna("gone")) == ["None", "Na", "-", "gone"]


def test_namibia_is_not_lost_silently(column):
    with pytest.warns(DataWarning, match="two-letter codes"):
        column("ZA", "NA", "BW")
    assert list(column("ZA", "NA", "BW", factors=["x"])) == ["ZA", "NA", "BW"]


@pytest.mark.parametrize("numbers", [("1.5", "2", "3"), ("1,5", "2,5", "3,5")])
def test_a_stray_word_is_reported_and_stays_detectable(column, numbers):
    with pytest.warns(DataWarning, match=r"'lost' \(first in row 5\).*missing=\['lost'\]"):
        assert stray_words(column(*numbers, "lost")) == ["lost"]
    assert column(*numbers, "lost", missing="lost")[0] == 1.5


@pytest.mark.parametrize("form", ["({})", "{}-"])
def test_many_negative_numbers_in_an_accountants_form_are_reported(column, form):
    with pytest.warns(DataWarning, match="read as text.*first in row 5"):
        column(1.5, 2.5, 3.5, *(form.format(number) for number in range(8)))


def test_factors_keep_their_labels_in_numerical_order(column):
    assert list(column("10", "02", "9", "11+", factors="x").cat.categories) == [
        "02",
        "9",
        "10",
        "11+",
    ]


def test_a_spreadsheet_error_is_missing_with_a_warning(column):
    with pytest.warns(DataWarning, match="#DIV/0!.*row 3"):
        assert column(1, "#DIV/0!", 3).isna().sum() == 1


def test_a_mark_that_could_be_either_needs_the_decimal_option(column, read):
    with pytest.raises(DataError, match="'1,234' in row 2.*decimal="):
        column("1,234", "5")
    assert column("1,234", "5", decimal=",")[0] == 1.234
    assert column("1,234", "5", decimal=".")[0] == 1234
    with pytest.raises(DataError, match="decimal="):
        read("x;y\n1.234;1\n5;2\n")
    with pytest.warns(DataWarning, match="group thousands"):
        assert read('x,y\n"1,234",1\n5,2\n')["x"][0] == 1234


def test_a_point_starts_decimals_unless_the_column_looks_like_counts(column):
    assert column("1.234", "5")[0] == 1.234
    assert column("1.200", "5.000")[0] == 1.2
    with pytest.raises(DataError, match="decimal="):
        column("1.200", "5")


def test_two_decimal_marks_in_one_column_are_reported(column):
    with pytest.warns(DataWarning, match="'3,5'"):
        column("1.5", "2.5", "3,5")


def test_percent_and_currency_signs_are_dropped_with_a_warning(column):
    with pytest.warns(DataWarning, match="'12.5%' is 12.5"):
        assert list(column("12.5%", "3 %")) == [12.5, 3]
    with pytest.warns(DataWarning, match="signs"):
        assert list(column("$1,200.50", "-$3")) == [1200.5, -3]


def test_long_identifiers_are_not_rounded_together(column):
    with pytest.warns(DataWarning, match="too long"):
        assert column(10**19 + 1, 10**19 + 2).nunique() == 2


def test_truth_values_are_read_in_any_case(column):
    assert column("TRUE", "false").dtype == bool
    assert list(column("True", "", "FALSE").fillna(True)) == [True, True, False]


@pytest.mark.parametrize(
    "cells",
    [
        ("2024-01-31", "2024-02-03"),
        ("2024/1/31", "2024/2/3"),
        ("31/01/2024", "03/02/2024"),
        ("1/31/24", "2/3/24"),
        ("31.01.2024", "3.2.2024"),
        ("31 Jan 2024", "3 February 2024"),
        ("31-Jan-24", "03FEB2024"),
        ("Jan 31, 2024", "Feb 3, 2024"),
        ("1/31/2024 12:00 AM", "2/3/2024 0:00"),
        ("2024-01-31T01:00:00+01:00", "2024-02-03T00:00:00Z"),
    ],
)
def test_dates_are_read_however_they_are_spelt(column, cells):
    assert list(column(*cells, "NA")) == list(pd.to_datetime(["2024-01-31", "2024-02-03", None]))


def test_dates_that_could_be_either_need_the_day_first_option(column):
    with pytest.raises(DataError, match="'01/02/2024'.*day_first"):
        column("01/02/2024", "03/04/2024")
    assert column("01/02/2024", day_first=True)[0].month == 2
    assert column("01/02/2024", day_first=False)[0].month == 1


@pytest.mark.parametrize("bad", ["2024-02-30", "2024-13-01", "soon"])
def test_an_impossible_date_is_reported_and_not_blanked(column, bad):
    with pytest.warns(DataWarning, match=bad):
        assert column("2024-01-01", "2024-01-02", bad)[2] == bad
