import csv
import io
import re
import sys

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bayes_nbgam.data.reading import read_table
from bayes_nbgam.data.writing import write_csv
from bayes_nbgam.errors import DataError


def written(frame, **options):
    stream = io.StringIO()
    write_csv(frame, stream, **options)
    return stream.getvalue()


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "text", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1+1", "\t=1+1", "a;=1+1", "a\n=1+1", "a\r=1+1"]
)
def test_no_text_anywhere_in_a_table_starts_a_formula(text, separator):
    index = pd.MultiIndex.from_tuples([(text, 1)], names=[text, None])
    frame = pd.DataFrame({text: [text], "level": pd.Categorical([text])}, index=index)
    rows = csv.reader(io.StringIO(written(frame), newline=""), delimiter=separator)
    assert not [cell for row in rows for cell in row if re.match(r"\s*[=+@-]", cell)]
    assert frame.iloc[0, 0] == text


def test_numbers_dates_and_missing_values_survive_a_round_trip(tmp_path):
    frame = pd.DataFrame(
        {
            "größe": [-1 / 3, None],
            "site": ["a-b, c", None],
            "day": pd.to_datetime(["2024-01-02", "2024-03-04"]).as_unit("us"),
        }
    )
    write_csv(frame, tmp_path / "out.csv")
    assert_frame_equal(read_table(tmp_path / "out.csv"), frame, check_exact=True)


def test_row_labels_are_written_unless_they_only_count():
    assert written(pd.DataFrame({"x": ["-1"]})) == "x\n-1\n"
    assert written(pd.DataFrame({"x": [1]}, index=["a"])) == ",x\na,1\n"
    assert written(pd.DataFrame({"x": [1]}, index=["a"]), index=False) == "x\n1\n"


def test_a_failed_write_leaves_the_older_file_whole(tmp_path, monkeypatch):
    def fill_the_disk(self, file, **options):
        file.write("half")
        raise OSError(28, "No space left on device")

    path = tmp_path / "out.csv"
    path.write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", fill_the_disk)
    with pytest.raises(DataError, match="out.csv'. No space"):
        write_csv(pd.DataFrame({"x": [1]}), path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="It needs POSIX links and permissions")
def test_replacing_a_file_keeps_its_permissions_and_links(tmp_path):
    path, link = tmp_path / "out.csv", tmp_path / "link.csv"
    path.touch(mode=0o600)
    link.symlink_to(path)
    write_csv(pd.DataFrame({"x": [1]}), link)
    assert path.read_text() == "x\n1\n"
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(DataError, match="Cannot write.*nowhere"):
        write_csv(pd.DataFrame({"x": [1]}), tmp_path / "nowhere" / "out.csv")
