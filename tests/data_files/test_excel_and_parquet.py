import datetime
import decimal
import io
import sys

import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bayes_nbgam.data.reading import read_table
from bayes_nbgam.errors import DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error")

ROWS = [
    ["site", "count", "area", "day", "wet"],
    ["North", 12, 1.234, datetime.date(2024, 1, 2), True],
    [" South ", "7", 2.125, datetime.date(2024, 3, 4), False],
]
CSV = "site,count,area,day,wet\nNorth,12,1.234,2024-01-02,true\nSouth,7,2.125,2024-03-04,false\n"


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


@pytest.mark.parametrize("mark", [None, ".", ","])
def test_a_worksheet_reads_as_its_csv_does(read, mark):
    assert_frame_equal(read(workbook(traps=ROWS), decimal=mark), read(CSV))


def test_a_table_is_found_below_a_title_and_away_from_the_corner(read):
    rows = [["Survey"], [], *([None, *row] for row in ROWS)]
    with pytest.warns(DataWarning, match="header_row=3"):
        assert_frame_equal(read(workbook(traps=rows)), read(CSV))


def test_several_sheets_need_a_choice(read):
    book = workbook(nets=ROWS, traps=ROWS)
    with pytest.raises(DataError, match="'nets', 'traps'.*sheet="):
        read(book)
    with pytest.raises(DataError, match="Did you mean 'traps'"):
        read(book, sheet="trap")
    assert len(read(book, sheet="traps")) == 2


def test_a_sheet_of_notes_is_passed_over_with_a_warning(read):
    with pytest.warns(DataWarning, match="sheet='traps'"):
        assert len(read(workbook(notes=[["Read me"]], traps=ROWS))) == 2


def test_a_number_typed_as_text_may_have_grouped_thousands(read):
    with pytest.raises(DataError, match="'1.234'.*decimal="):
        read(workbook(traps=[["n"], ["1.234"], [5]]))


def test_a_formula_without_a_result_is_reported(read):
    with pytest.warns(DataWarning, match="no stored result.*row 3"):
        read(workbook(traps=[["x", "y"], [1, 2], [3, "=A3+1"]]))


def test_parquet_keeps_its_types_and_level_order(read):
    frame = read(CSV).assign(site=pd.Categorical(["North", "South"], ["South", "North"]))
    assert_frame_equal(read(frame.to_parquet()), frame)


def test_parquet_dates_and_decimals_are_not_left_as_objects(read):
    frame = pd.DataFrame({"day": [datetime.date(2024, 1, 2)], "cost": [decimal.Decimal("1.5")]})
    assert [dtype.kind for dtype in read(frame.to_parquet()).dtypes] == ["M", "f"]


def test_missing_and_factors_apply_to_parquet(read):
    content = pd.DataFrame({"x": [1, -999], "g": [10, 2]}).to_parquet()
    frame = read(content, missing=["-999"], factors=["g"])
    assert list(frame["x"].isna()) == [False, True]
    assert list(frame["g"].cat.categories) == [2, 10]


def test_a_folder_of_parquet_files_is_one_table(tmp_path):
    for part in range(2):
        pd.DataFrame({"x": [part]}).to_parquet(tmp_path / f"{part}.parquet")
    assert list(read_table(tmp_path)["x"]) == [0, 1]


def test_cut_files_are_called_damaged(read):
    for content in (workbook(traps=ROWS), read(CSV).to_parquet()):
        with pytest.raises(DataError, match="damaged"):
            read(content[: len(content) // 2])


@pytest.mark.parametrize(
    ("module", "start", "extra"),
    [("openpyxl", b"PK\x03\x04", "excel"), ("pyarrow", b"PAR1\x15", "parquet")],
)
def test_a_missing_extra_names_its_install_command(read, monkeypatch, module, start, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf"pip install 'bayes-nbgam\[{extra}\]'"):
        read(start)
