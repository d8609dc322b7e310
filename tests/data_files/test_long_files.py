"""A long file, whose rows pandas splits, gives what reading it row by row gives."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from bayes_nbgam.data import bulk, column, reading, records
from bayes_nbgam.errors import DataError

N = bulk.TOP_ROWS + 30
RNG = np.random.default_rng(0)
MOMENTS = pd.to_datetime(RNG.integers(1.5e9, 1.7e9, N), unit="s")
COLUMNS = {
    "count": [str(x) for x in RNG.poisson(3, N)],
    "id": [str(x) for x in range(1, N + 1)],
    "gaps": [str(x or "NA") for x in RNG.poisson(2, N)],
    "float": [repr(x) for x in (RNG.normal(size=N) * 10.0 ** RNG.integers(-20, 20, N)).tolist()],
    "rounded": [f"{x:.1f}" for x in RNG.normal(size=N)],
    "three": [f"{x:.3f}" for x in RNG.uniform(1, 99, N)],
    "site": RNG.choice(["West End", "Zoë", "a,b;c", 'say "x"', "NA"], N).tolist(),
    "land": RNG.choice(["ZA", "NA", "BW"], N).tolist(),
    "label": [f"id{x}" for x in range(N)],
    "day": MOMENTS.strftime("%d/%m/%Y").tolist(),
    "time": MOMENTS.strftime("%Y-%m-%d %H:%M:%S").tolist(),
    "wet": RNG.choice(["TRUE", "FALSE"], N).tolist(),
    "empty": [""] * N,
}
ODD_CELLS = (
    *("", " ", "NA", "nAn", "-", "lost", "#DIV/0!", "True", "Total", "-999", "-999.0", "3", "+3"),
    *("1.200", "1,200", "1,5", "2.5", "1e3", "1e", "iNf", "1 000", "7 ", "7\xa0", "\ufeff7", "−2"),
    *("12%", "9007199254740993", "1" * 25, "a\nb", "West\xa0End ", "2024-02-30", "2024-01-31"),
)
ODD_LINES = ("", " ", "{blank}", "{line}{sep}", "{line}{sep}1", "1", '"', 'a"b', '"a"b', "{line}")
OPTIONS = (
    *({}, {}, {}, {"decimal": "."}, {"decimal": ","}, {"missing": ["-999", "lost"]}),
    *({"header_row": 1}, {"header_row": 0}, {"skip_rows": [2, N - 3]}, {"factors": ["count"]}),
)
ROWS = st.sampled_from([1, 2, 500, N - 10, N - 4, N])


@st.composite
def files(draw):
    names = draw(st.lists(st.sampled_from(list(COLUMNS)), min_size=1, max_size=4, unique=True))
    sep, mark = draw(st.sampled_from([",.", ",.", ";,", ";.", "\t.", "\t,", " ."]))
    rows = [names, *([COLUMNS[n][i].replace(".", mark) for n in names] for i in range(N))]
    if (corner := draw(st.sampled_from([None, None, None, [""], []]))) is not None:
        rows = [[*corner, *names], *([str(i), *row] for i, row in enumerate(rows[1:], 1))]
    for row, cell in draw(st.lists(st.tuples(ROWS, st.sampled_from(ODD_CELLS)), max_size=3)):
        rows[row][draw(st.integers(0, len(rows[row]) - 1))] = cell
    quote_all = draw(st.booleans())

    def written(cell):
        is_quoted = quote_all or any(special in cell for special in (sep, '"', "\n"))
        return '"' + cell.replace('"', '""') + '"' if is_quoted else cell

    lines = [sep.join(map(written, row)) for row in rows]
    if draw(st.integers(0, 3)) == 0:
        row, line = draw(ROWS), draw(st.sampled_from(ODD_LINES))
        lines.insert(row, line.format(blank=sep * (len(names) - 1), line=lines[row], sep=sep))
    title = draw(st.sampled_from(["", "", "", "Survey\n\n"]))
    end = draw(st.sampled_from(["\n", "\r\n"]))
    return title + end.join(lines) + end * draw(st.integers(0, 2))


def outcome(path, options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            table, said = reading.read_table(path, **options), []
        except DataError as error:
            table, said = pd.DataFrame(), [str(error)]
    return table, said + [str(warning.message) for warning in caught]


def assert_both_ways_agree(path, options):
    # Small blocks put quotes and line ends on the seams between them.
    with mock.patch.object(records, "_BLOCK", 997):
        table, said = outcome(path, options)
    with (
        mock.patch.object(reading, "read_in_bulk", return_value=None),
        mock.patch.object(column, "_SAMPLE_ROWS", 10**9),
    ):
        expected, expected_said = outcome(path, options)
    assert said == expected_said
    assert_frame_equal(table, expected, check_exact=True)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(files(), st.sampled_from(OPTIONS))
def test_values_warnings_and_errors_are_those_of_reading_row_by_row(
    tmp_path_factory, text, options
):
    path = tmp_path_factory.getbasetemp() / "long.csv"
    path.write_bytes(text.encode())
    assert_both_ways_agree(path, options)


@pytest.mark.parametrize(
    "options",
    [{}, {"index": False, "sep": ";", "decimal": ","}, {"quoting": 1, "lineterminator": "\r\n"}],
)
def test_a_clean_file_is_not_read_row_by_row(read, monkeypatch, options):
    frame = pd.DataFrame({"x": np.array(COLUMNS["float"], float), "time": MOMENTS.as_unit("us")})
    frame = frame.assign(n=range(N), site=COLUMNS["site"], label=COLUMNS["label"])
    frame = frame.mask(frame == "NA")
    monkeypatch.delattr(reading, "split_rows")
    assert_frame_equal(read(frame.to_csv(**options)), frame, check_exact=True)


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("1,2.5", f"Row {N + 2} has 2 cells"),
        ("1,2.5,a,b", f"Row {N + 2} has 4 cells"),
        ('1,2.5,"a"b', f"Row {N + 2} has a quotation mark"),
        ("lost,2.5,a", f"'lost' (first in row {N + 2})"),
        ("1,#DIV/0!,a", f"'#DIV/0!', first in row {N + 2}"),
        (f"{N},7,Total", f"Row {N + 2} holds totals"),
        (f"{2**53 + 1},7,a", "too long"),
    ],
)
def test_a_fault_far_down_a_file_is_reported_with_its_row(tmp_path, last, message):
    (path := tmp_path / "long.csv").write_text("n,x,g\n" + "1,2.5,a\n" * N + last)
    assert message in outcome(path, {})[1][0]


@pytest.mark.parametrize("first", ["label", "site"])
def test_labels_stay_as_written_through_a_long_stretch_that_looks_like_numbers(read, first):
    frame = pd.DataFrame({"g": [*COLUMNS[first], *["007"] * 600_000], "n": 1})
    assert read(frame.to_csv(index=False), factors=["g"])["g"].iloc[-1] == "007"
