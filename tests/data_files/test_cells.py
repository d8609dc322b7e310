import pandas as pd
import pytest

from bayes_nbgam.data.cells import case_twins, stray_words


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (["1", "2.5", "unknown", "7", None], ["unknown"]),
        ([1, 2.5, "<5", 7], ["<5"]),
        (["1,5", "2,5", "3,5", "4,5", "about 3"], ["about 3"]),
        ([*map(str, range(12)), *["none"] * 100], ["none"]),
        (["1", "2", "3"], []),
        (["low", "high", "3"], []),
        ([1.0, 2.0], []),
        ([], []),
    ],
)
def test_stray_words_are_the_few_among_numbers(cells, words):
    assert stray_words(pd.Series(cells)) == words


def test_declared_levels_are_not_stray_words():
    assert stray_words(pd.Series(["1", "2", "3+"], dtype="category")) == []


def test_case_twins_are_grouped_in_order_of_appearance():
    levels = ["Male", "female", "MALE", 1, "Female ", "other", "Male"]
    assert case_twins(levels) == [("Male", "MALE"), ("female", "Female ")]


@pytest.mark.parametrize("twin", ["West\xa0End", "West  End", "West End.", "Ｗest End"])
def test_spacing_wide_letters_and_a_final_stop_make_twins(twin):
    assert case_twins(["West End", "West", "", ".", twin]) == [("West End", twin)]
