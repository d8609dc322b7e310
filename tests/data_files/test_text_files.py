import gzip
import unicodedata

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bayes_nbgam.data.reading import read_table
from bayes_nbgam.errors import DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "site,count,area\nZoë,1200,1.5\nBern,3,2500.25\nOslo,14,\n"
TABLE = pd.DataFrame(
    {"site": ["Zoë", "Bern", "Oslo"], "count": [1200, 3, 14], "area": [1.5, 2500.25, np.nan]}
)
SAME = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "blank rows": "\n" + CLEAN.replace("\n", "\n \n,,\n"),
    "padded": CLEAN.replace(",", " , ").replace("Bern", '"Bern"'),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "bars": CLEAN.replace(",", "|"),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "decimal commas": "site;count;area\nZoë;1.200;1,5\nBern;3;2.500,25\nOslo;14;-\n",
    "spaced thousands": "site;count;area\nZoë;1\xa0200;1,5\nBern;3;2 500,25\nOslo;14;\n",
    "thousands commas": 'site,count,area\nZoë,"1,200",1.5\nBern,3,"2,500.25"\nOslo,14,n/a\n',
    "full-width digits": CLEAN.replace("14", "１４"),
    "write.csv": '"","site","count","area"\n"1","Zoë",1200,1.5\n"2","Bern",3,2500.25\n'
    '"3","Oslo",14,NA\n',
    "write.table": '"site" "count" "area"\n"1" "Zoë" 1200 1.5\n"2" "Bern" 3 2500.25\n'
    '"3" "Oslo" 14 NA\n',
    "pandas index": TABLE.to_csv(),
}
SAME_WITH_WARNING = {
    "title": ("Trap survey, 2024\n\n" + CLEAN, "Row 3 was taken as the header", {"header_row": 3}),
    "padded details": ("Rows:,3,\nBy:,Ann,\n" + CLEAN, "header_row=3", {"header_row": 3}),
    "group names": (",Catch,\n" + CLEAN, "header_row=2", {"header_row": 2}),
    "totals": (CLEAN + "Total,1217,2501.75\n", "Row 5 holds totals", {"skip_rows": [5]}),
    "windows-1252": (CLEAN.encode("cp1252"), "Zoë", {"encoding": "cp1252"}),
}
SETTLED_BY_OPTION = {
    "units": (CLEAN.replace("area\n", "area\n,n,ha\n"), r"skip_rows=\[2\]", {"skip_rows": [2]}),
    "footnote": (CLEAN + "Source: us\n", r"skip_rows=\[5\]", {"skip_rows": [5]}),
}


@pytest.mark.parametrize("form", SAME)
def test_a_file_reads_the_same_however_it_was_saved(read, form):
    assert_frame_equal(read(SAME[form]), TABLE)


@pytest.mark.parametrize("form", SAME_WITH_WARNING)
def test_a_guess_is_announced_until_its_option_confirms_it(read, form):
    content, message, options = SAME_WITH_WARNING[form]
    with pytest.warns(DataWarning, match=message):
        assert_frame_equal(read(content), TABLE)
    assert_frame_equal(read(content, **options), TABLE)


@pytest.mark.parametrize("form", SETTLED_BY_OPTION)
def test_the_option_that_an_error_names_settles_it(read, form):
    content, message, options = SETTLED_BY_OPTION[form]
    with pytest.raises(DataError, match=message):
        read(content)
    assert_frame_equal(read(content, **options), TABLE)


@pytest.mark.parametrize(
    ("city", "page"), [("Москва", "cp1251"), ("北京", "gbk"), ("서울", "cp949")]
)
def test_other_code_pages_are_not_guessed(read, city, page):
    content = f"city,n\n{city},1\n".encode(page)
    with pytest.raises(DataError, match=f"Row 2 is not UTF-8.*{page}"):
        read(content)
    assert read(content, encoding=page)["city"][0] == city


def test_a_title_above_two_columns_is_not_a_header_over_row_names(read):
    with pytest.warns(DataWarning, match="header_row=2"):
        assert list(read("Survey\nx,y\n1,2\n3,4\n")) == ["x", "y"]


def test_a_table_of_words_keeps_its_first_row_as_the_header(read):
    assert read("home town\nNew York\nSan Jose\n").shape == (2, 1)
    assert list(read("a,b\nx,y\nz,w\n")) == ["a", "b"]
    assert list(read(",b\nx,y\nz,w\n").index) == ["x", "z"]


def test_row_names_become_the_index(read):
    assert list(read('"","y"\n"Fiat",1\n"Ford",2\n').index) == ["Fiat", "Ford"]
    assert list(read("x\ty\n4\t1\t2\n9\t3\t4\n").index) == [4, 9]


def test_a_first_row_of_numbers_is_not_taken_for_names(read):
    with pytest.raises(DataError, match="header_row=0"):
        read("1,2\n3,4\n")
    assert read("1,2\n3,4\n", header_row=0).to_dict("list") == {"V1": [1, 3], "V2": [2, 4]}
    assert list(read("land,2019,2020\nA,3,4\nB,5,6\n", header_row=1)) == ["land", "2019", "2020"]


def test_a_column_without_a_name_is_kept(read):
    with pytest.warns(DataWarning, match="'V3'"):
        assert list(read("x,y,\n1,2,check\n3,4,\n")) == ["x", "y", "V3"]


@pytest.mark.parametrize("units", [",-,-", "name,–,", "(name),,"])
def test_a_row_of_units_without_words_over_its_numbers_is_not_passed_in_silence(read, units):
    content = CLEAN.replace("area\n", f"area\n{units}\n")
    with pytest.warns(DataWarning, match=r"Row 2 looks like units.*skip_rows=\[2\]"):
        assert len(read(content)) == 4
    assert_frame_equal(read(content, skip_rows=[2]), TABLE)


def test_a_first_row_of_missing_values_is_not_taken_for_units(read):
    assert len(read("g,x\na,-\nb,2\nc,-\n")) == len(read("g,x\na,NA\nb,2\nc,3\n")) == 3


def test_a_row_called_total_that_does_not_add_up_is_kept(read):
    with pytest.warns(DataWarning, match="was kept"):
        assert len(read("firm,n\nShell,3\nEni,4\nTotal,9\n")) == 3


def test_quoted_cells_keep_their_separators_and_line_breaks(read):
    assert list(read('note,n\n"a, ""b"" ,\nc",1\n"x;y",2\n')["note"]) == ['a, "b" ,\nc', "x;y"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "table.csv'. It is empty"),
        (" \n,,\n", "It is empty"),
        ("x,y\n", "no rows of data"),
        ("x,y,z\n1,2,3\n4,5", "Row 3 has 2 cells.*cut short"),
        ("x,y\n1,2\n3,4,5\n6,7\n", "Row 3 has 3 cells.*quotation marks"),
        ("x\n1,5\n2,5\n", "Row 2 has 2 cells.*separator="),
        ('x,y\n1,"a\n2,b\n', "Row 2 has a quotation mark"),
        ('x,y\n1,"a\n2,"b"\n', "Row 2 has a quotation mark"),
        ("x,x\n1,2\n", "More than one column is named 'x'"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
        (CLEAN.encode() + b"K\xf6ln,1,2\n", "Row 5 is not UTF-8"),
        ('[{"x": 1, "y": 2}]', "JSON"),
        ("<!DOCTYPE html><p>Sign in</p>", "HTML"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "gzip.*cut short"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "old Excel"),
        (bytes(range(256)), "not text"),
        ("x," * 30_000, "limit"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_damaged_or_foreign_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"separator": "::"}, "one character"),
        ({"decimal": "comma"}, "decimal= must be"),
        ({"encoding": "klingon"}, "no encoding"),
        ({"header_row": 99}, "past the end"),
        ({"skip_rows": 2}, "list of row numbers"),
        ({"sheet": "A"}, "does not apply to text"),
        ({"factors": ["sites"]}, "Did you mean 'site'"),
    ],
)
def test_a_bad_option_is_named(read, options, message):
    with pytest.raises(DataError, match=message):
        read(CLEAN, **options)


def test_a_misspelt_path_gets_the_nearest_file(tmp_path):
    (tmp_path / "traps.csv").write_text("x\n1\n")
    with pytest.raises(DataError, match="Did you mean 'traps.csv'"):
        read_table(tmp_path / "trap.csv")
    with pytest.raises(DataError, match="folder"):
        read_table(tmp_path)


def test_quoted_names_between_spaces_mean_rs_write_table(read):
    table = read('"site" "kind"\n"1" "West End" "a, b"\n"2" "East" "c, d"\n')
    assert table.to_dict("list") == {"site": ["West End", "East"], "kind": ["a, b", "c, d"]}
