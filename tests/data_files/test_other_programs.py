"""The files of R, Stata, SPSS, SAS and old or open spreadsheets. samples/make.* write them."""

import gzip
import json
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import bayes_nbgam as bn
from bayes_nbgam.cli import main
from bayes_nbgam.errors import DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error")

SAMPLES = Path(__file__).with_name("samples")
TIMES = ["2024-01-31 10:30:15", "1970-01-01 00:00:00", None, "2000-02-29 23:59:59"]
TRAPS = pd.DataFrame(
    {
        "count": [3, 0, 12, 7],
        "area": [1.5, np.nan, 2.25, 0.125],
        "site": pd.Categorical(["West", "East", None, "West"], ["West", "Unused", "East"]),
        "who": ["Zoë", "Ann Lee", np.nan, "Ann Lee"],
        "day": pd.to_datetime(["2024-01-31", None, "1959-12-31", "2000-02-29"]).as_unit("us"),
        "time": pd.to_datetime(TIMES).as_unit("us"),
    }
)
SHEET = "site,count,area,day,wet\nNorth,12,1.234,2024-01-02,true\nSouth,7,2.125,2024-03-04,false\n"
SURVEYS = ["survey.dta", "survey.sav", "survey.rds"]
SETTLED = {"missing": ["Don't know"], "factors": ["kids"]}
WITH_FACTORS = (".rds", "-tibble-v2.rds", "-ascii.rds", ".RData", ".dta", ".sav", ".zsav")


def sample(name):
    return (SAMPLES / name).read_bytes()


def cells(column):
    return [None if pd.isna(value) else value for value in column]


@pytest.mark.parametrize("ending", WITH_FACTORS)
def test_levels_dates_and_missing_values_are_kept_whatever_the_file_is_called(read, ending):
    assert_frame_equal(read(sample(f"traps{ending}")), TRAPS)


@pytest.mark.parametrize("name", ["traps.sas7bdat", "traps.xpt"])
def test_sas_files_keep_their_dates_and_missing_values(read, name):
    assert_frame_equal(read(sample(name)), TRAPS.assign(site=["West", "East", np.nan, "West"]))


def test_old_stata_and_portable_spss_files_are_read(read):
    assert_frame_equal(read(sample("traps-old.dta")), TRAPS[["count", "area", "site"]])
    assert read(sample("traps.por")).to_dict("list") == {"N": [3, 0], "SITE": ["West", "East"]}


def test_old_excel_and_opendocument_sheets_read_as_their_csv_does(read):
    assert_frame_equal(read(sample("traps.xls")), read(SHEET))
    assert_frame_equal(read(sample("traps.xls"), header_row=3, sheet="hidden"), read(SHEET))
    assert_frame_equal(read(sample("traps.ods"), sheet="traps"), read(SHEET))
    with pytest.raises(DataError, match="'traps', 'first'.*sheet="):
        read(sample("traps.ods"))


@pytest.mark.parametrize("name", SURVEYS)
def test_a_partly_labelled_count_stays_a_count_and_loses_its_missing_code(read, name):
    with pytest.warns(DataWarning) as caught:
        survey = read(sample(name))
    blanked, kept = (str(warning.message) for warning in caught)
    assert "read as missing: 99 ('Don't know') in 'visits'" in blanked
    assert "kept as numbers: 5 ('5 or more') in 'kids'" in kept
    assert cells(survey["visits"]) == [0, 4, None, 2]
    assert cells(survey["kids"]) == [0, 5, 1, 2]
    assert cells(survey["age"]) == [30, 41, 99, 62]


@pytest.mark.parametrize("name", SURVEYS)
def test_value_labels_become_levels_unless_they_are_declared_missing(read, name):
    survey = read(sample(name), **SETTLED)
    assert cells(survey["vote"]) == ["No", "Yes", None, None]
    assert list(survey["vote"].cat.categories) == ["Yes", "No", "Maybe"]
    assert cells(survey["twice"]) == ["Other (1)", "Other (2)", "Own", "Other (1)"]
    assert list(survey["kids"].cat.categories) == ["0", "1", "2", "5 or more"]
    assert cells(survey["age"]) == [30, 41, 99, 62]


@pytest.mark.parametrize("gap", ["No", "2"])
def test_a_level_can_be_declared_missing_by_its_label_or_its_code(read, gap):
    vote = read(sample("survey.sav"), missing=["Don't know", gap], factors=["kids"])["vote"]
    assert (cells(vote), list(vote.cat.categories)) == ([None, "Yes", None, None], ["Yes", "Maybe"])


@pytest.mark.parametrize("name", SURVEYS[1:])
def test_labels_of_text_and_durations_over_a_day_are_kept(read, name):
    survey = read(sample(name), **SETTLED)
    assert cells(survey["sex"]) == ["Male", "Female", "Female", "Male"]
    assert cells(survey["wait"].dt.total_seconds() / 3600) == [36, 1, None, 0]


def test_each_kind_of_r_column_keeps_its_meaning(read):
    with pytest.warns(DataWarning, match="left out: 'nested'"):
        kinds = read(sample("several.rda"), sheet="kinds")
    assert list(kinds.index) == ["a", "b", "c"]
    assert kinds["dose"].dtype == pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    assert {name: cells(kinds[name]) for name in kinds.columns.drop(["dose", "wait"])} == {
        "id": [1, 2, 3],
        "year": ["2020", "1e+05", "2020"],
        "code": ["7", None, "10"],
        "wet": [True, None, False],
        "n": [1, None, 3],
        "sorted": [0.5, 1.5, 2.5],
        "place": ["Köln", "NA", ""],
        "z": [-1, 0, 1],
    }


def test_one_of_several_r_tables_is_chosen_by_name(read):
    several = sample("several.rda")
    with pytest.raises(DataError, match=r"'kinds', 'waves\$first', 'waves\$second'.*sheet="):
        read(several)
    with pytest.raises(DataError, match="Did you mean 'votes'"):
        read(several, sheet="vote")
    assert read(several, sheet="waves$first")["count"].to_dict() == {2: 0, 4: 7}
    assert read(several, sheet="grid").to_dict("list") == {"x": [1, 2], "y": [0.5, 4]}
    votes = {"party": [*"abab"], "class": [*"xxyy"], "Freq": [1, 1, 1, 0]}
    assert read(several, sheet="votes").to_dict("list") == votes


def test_an_r_file_without_a_table_says_so(read):
    with pytest.raises(DataError, match="no data frame"):
        read(sample("vector.rds"))


def test_r_text_in_another_encoding_needs_its_name(read):
    marked, unmarked = b"\0\0\x80\x09\0\0\0\4Zo\xc3\xab", b"\0\0\0\x09\0\0\0\3Zo\xeb"
    content = gzip.decompress(sample("traps.rds")).replace(marked, unmarked)
    with pytest.raises(DataError, match="encoding='cp1252'"):
        read(content)
    assert_frame_equal(read(content, encoding="cp1252"), TRAPS)


def test_one_of_several_tables_in_a_transport_file_is_chosen_by_name(read):
    first = sample("traps.xpt")
    both = first + first[240:].replace(b"TRAPS", b"NETS ")
    with pytest.raises(DataError, match="'TRAPS', 'NETS'"):
        read(both)
    assert_frame_equal(read(both, sheet="NETS"), read(first))


def test_a_sas_catalog_beside_the_file_gives_its_labels(tmp_path, read, monkeypatch):
    # No free program writes a catalog, so its reader is replaced.
    catalog = types.SimpleNamespace(value_labels={"SEX": {1.0: "Male", 2.0: "Female"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda file: (None, catalog))
    path = tmp_path / "people.xpt"
    pyreadstat.write_xport(pd.DataFrame({"g": [2, 1]}), path, variable_format={"g": "SEX6."})
    assert cells(bn.read_table(path)["g"]) == [2, 1]
    (tmp_path / "formats.sas7bcat").touch()
    assert cells(bn.read_table(path)["g"]) == ["Female", "Male"]


def test_spaces_in_the_names_levels_and_numbers_of_a_typed_file_are_tidied(read):
    levels = pd.Categorical(["b", "a\xa0", "a"], ["a\xa0", "b", "a"], ordered=True)
    table = read(pd.DataFrame({"g\xa0": levels, "n ": ["1", "2\xa0", "3"]}).to_parquet())
    clean = {"g": pd.Categorical(["b", "a", "a"], ["b", "a"], ordered=True), "n": [1, 2, 3]}
    assert_frame_equal(table, pd.DataFrame(clean))


@pytest.mark.parametrize(
    "ending", [".rds", "-ascii.rds", ".dta", ".sav", ".zsav", ".sas7bdat", ".xpt", ".xls", ".ods"]
)
def test_a_file_that_is_cut_short_is_called_damaged(read, ending):
    content = sample(f"traps{ending}")
    with pytest.raises(DataError, match="damaged"):
        read(content[: len(content) * 3 // 5])


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("traps.rds", "rdata", "r"),
        ("traps.dta", "pyreadstat", "stata"),
        ("traps.sav", "pyreadstat", "spss"),
        ("traps.sas7bdat", "pyreadstat", "sas"),
        ("traps.xls", "python_calamine", "excel"),
        ("traps.ods", "python_calamine", "ods"),
    ],
)
def test_a_missing_library_names_its_extra(read, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf"pip install 'bayes-nbgam\[{extra}\]'"):
        read(sample(name))


def test_an_option_for_text_files_is_refused(read):
    with pytest.raises(DataError, match="header_row= does not apply to Stata files"):
        read(sample("traps.dta"), header_row=1)


def test_the_command_line_fits_one_format_and_predicts_another(tmp_path, capsys):
    saved = str(tmp_path / "fit.nc")
    model = ["count ~ site", "--family", "poisson", "--save", saved]
    assert main(["fit", str(SAMPLES / "traps.RData"), *model]) == 0
    capsys.readouterr()
    assert main(["predict", saved, str(SAMPLES / "traps.sav"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["predictions"][0]["estimate"] == pytest.approx(5)
    assert main(["fit", str(SAMPLES / "survey.dta"), "visits ~ 1"]) == 0
    assert """--missing "Don't know" to confirm""" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("label", "options", "is_kept"),
    [
        ("-9. Don't know / refused", {}, False),
        ("No missing days", {}, True),
        ("5 or more (exact number unknown)", {}, True),
        ("Declined", {}, True),
        ("Unknown", {"missing": ["Refused"]}, True),
    ],
)
def test_only_a_label_that_is_wholly_no_answer_is_guessed_missing(
    tmp_path, label, options, is_kept
):
    path = tmp_path / "days.sav"
    days = pd.DataFrame({"days": [5.0, 1, 2]})
    pyreadstat.write_sav(days, path, variable_value_labels={"days": {5: label}})
    with pytest.warns(DataWarning, match="kept as numbers" if is_kept else "read as missing"):
        assert bn.read_table(path, **options)["days"].count() == 2 + is_kept
