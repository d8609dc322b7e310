import bz2
import gzip
import io
import lzma
import struct
import tarfile
import zipfile
import zlib
from pathlib import Path

import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from bayes_nbgam.data import packing
from bayes_nbgam.data.reading import read_table
from bayes_nbgam.errors import DataError

pytestmark = pytest.mark.filterwarnings("error")

SAMPLES = Path(__file__).with_name("samples")
CSV = b"site;count\nNorth;3\nSouth;12\n"
LIMIT = 10**6


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("./data/table")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return stream.getvalue()


def parts(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def workbook(cells):
    book = openpyxl.Workbook()
    for row, column in cells:
        book.active.cell(row, column, "x")
    book.save(stream := io.BytesIO())
    return stream.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda content: zipped({"table": content}),
    "zip by bzip2": lambda content: zipped({"table": content}, zipfile.ZIP_BZIP2),
    "zip by lzma": lambda content: zipped({"table": content}, zipfile.ZIP_LZMA),
    "tar.gz": tarred,
    "gzip in zip": lambda content: zipped({"table.gz": gzip.compress(content)}),
    "gzip in parts": lambda content: gzip.compress(content[:9]) + gzip.compress(content[9:]),
}


@pytest.fixture
def low_limit(monkeypatch):
    monkeypatch.setattr(packing, "MOST_LIMIT", LIMIT)


@pytest.mark.parametrize("packer", PACKERS)
def test_a_packed_file_reads_as_its_content_does(read, packer):
    assert_frame_equal(read(PACKERS[packer](CSV)), read(CSV))


@pytest.mark.parametrize("name", ["traps.rds", "traps.dta", "traps.xls", "traps.sas7bdat", "pq"])
def test_any_format_may_be_packed(read, name):
    content = read(CSV).to_parquet() if name == "pq" else (SAMPLES / name).read_bytes()
    assert_frame_equal(read(zipped({name: content})), read(content))


def test_notes_and_system_files_in_an_archive_are_passed_over(read):
    others = {"README.txt": "a,b", "__MACOSX/._t.csv": "x", "d/.DS_Store": "x", "plan.pdf": "%PDF"}
    assert_frame_equal(read(zipped({**others, "d/t.csv": CSV})), read(CSV))


def test_one_of_several_tables_in_an_archive_is_chosen_by_name(read):
    book = (SAMPLES / "traps.ods").read_bytes()
    archive = zipped({"d/t.txt": CSV, "book.ods": book})
    with pytest.raises(DataError, match="'d/t.txt', 'book.ods'.*sheet='d/t.txt'"):
        read(archive)
    with pytest.raises(DataError, match="Did you mean 'd/t.txt'"):
        read(archive, sheet="t.txt")
    with pytest.raises(DataError, match="sheet='book.ods/traps'"):
        read(archive, sheet="book.ods")
    assert_frame_equal(read(archive, sheet="d/t.txt"), read(CSV))
    assert len(read(archive, sheet="book.ods/first")) == 1
    assert len(read(zipped({"book.ods": book}), sheet="first")) == 1


@pytest.mark.parametrize("packer", PACKERS)
def test_a_packed_file_that_is_cut_short_is_called_damaged(read, packer):
    with pytest.raises(DataError, match="damaged"):
        read(PACKERS[packer](CSV)[:-30])


def test_an_empty_archive_and_endless_layers_are_refused(read):
    with pytest.raises(DataError, match="no files"):
        read(zipped({}))
    content = CSV
    for _ in range(5):
        content = gzip.compress(content)
    with pytest.raises(DataError, match="4 times over"):
        read(content)


@pytest.mark.parametrize(("size", "limit"), [(10**3, 10**8), (10**6, 2 * 10**8), (10**8, 10**9)])
def test_the_limit_is_the_documented_one(size, limit):
    assert packing.limit_for(size) == limit


@pytest.mark.usefixtures("low_limit")
@pytest.mark.parametrize("packer", PACKERS)
def test_a_file_that_expands_past_the_limit_is_refused(read, packer):
    with pytest.raises(DataError, match="expands to more than 1 MB"):
        read(PACKERS[packer](CSV + b" " * LIMIT))


def test_a_large_file_is_refused_as_soon_as_its_start_expands_too_far(read, monkeypatch):
    monkeypatch.setattr(packing, "LEAST_LIMIT", LIMIT)
    with pytest.raises(DataError, match=r"more than \d\d? MB"):
        read(gzip.compress(b" " * LIMIT) * 3000)


@pytest.mark.usefixtures("low_limit")
@pytest.mark.parametrize("kind", ["zip", "xlsx", "ods"])
def test_the_size_that_an_archive_states_is_not_believed(read, kind):
    books = {"xlsx": workbook([(1, 1)]), "ods": (SAMPLES / "traps.ods").read_bytes()}
    files = parts(books[kind]) if kind in books else {}
    content = bytearray(zipped({**files, "last.csv": CSV + b" " * 2 * LIMIT}))
    entry = content.rindex(b"PK\x01\x02")
    struct.pack_into("<I", content, entry + 16, zlib.crc32(CSV))
    struct.pack_into("<I", content, entry + 24, len(CSV))
    with pytest.raises(DataError, match="expands"):
        read(bytes(content))


def test_a_compact_r_sequence_and_repeated_cells_count_as_expanded(read):
    with pytest.raises(DataError, match="expands to more than 100 MB"):
        read_table(SAMPLES / "endless.rds")
    files = parts((SAMPLES / "traps.ods").read_bytes())
    repeated = b'<table:table-row table:number-rows-repeated="99999999"'
    files["content.xml"] = files["content.xml"].replace(b"<table:table-row", repeated, 1)
    with pytest.raises(DataError, match="expands to more than 100 MB"):
        read(zipped(files))


@pytest.mark.usefixtures("low_limit")
def test_sparse_sheets_and_compressed_spss_rows_count_as_expanded(read, tmp_path):
    with pytest.raises(DataError, match="expands"):
        read(workbook((row, 16_000) for row in range(1, 10)))
    pyreadstat.write_sav(pd.DataFrame({"x": [0] * 130_000}), tmp_path / "z", compress=True)
    with pytest.raises(DataError, match="expands"):
        read_table(tmp_path / "z")
