"""Unpacking compressed files and archives, within a limit on what they expand to."""

import bz2
import copy
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePosixPath

from bayes_nbgam.data.formats import SUFFIXES, if_damaged, kind_of
from bayes_nbgam.errors import DataError, listing, suggestion

# Tables shrink 3 to 30 times. Only a small one, or one of repeated rows, shrinks much more.
LEAST_LIMIT, MOST_LIMIT, MOST_RATIO = 100 * 10**6, 10**9, 200
_MOST_LAYERS = 4
_STREAMS: dict[str, Callable[..., io.BufferedIOBase]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
}
_NOTES = re.compile(r"(?i)read_?me|licen[cs]e|citation|notice")

type Members = Mapping[str, Callable[[], bytes]]


@dataclass(frozen=True)
class Content:
    """The bytes of a file, or of what was packed in it."""

    raw: bytes
    name: str
    sheet: str | None
    """The name of the table that is wanted, as far as no archive has used it up."""
    limit: int
    """The most bytes that anything here may expand to."""
    beside: Members
    """The other files of its folder or archive."""
    kind: str = ""
    within: str = ""
    """What must come before the name of a table in here, to choose it: "traps.xlsx/"."""

    def check_size(self, size: int) -> None:
        """Refuse to expand to this many bytes, if that is too many."""
        if size > self.limit:
            raise DataError(
                f"It expands to more than {self.limit / 1e6:,.0f} MB, the limit for a file packed "
                "so tightly. If you trust it, unpack it or save the table as CSV or Parquet."
            )


def limit_for(size: int) -> int:
    """Give the most bytes that a file of this size may expand to."""
    return min(max(MOST_RATIO * size, LEAST_LIMIT), MOST_LIMIT)


def unpack(content: Content) -> Content:
    """Take off each layer of packing, and find out what kind of file is inside."""
    for _ in range(_MOST_LAYERS + 1):
        kind = kind_of(content.raw)
        if kind not in (*_STREAMS, "zip", "tar"):
            return replace(content, kind=kind)
        with if_damaged(f"It is a {kind} file that is damaged or cut short"):
            if kind in _STREAMS:
                with _STREAMS[kind](packed := io.BytesIO(content.raw)) as stream:
                    content = replace(content, raw=_joined(_pieces(stream), packed, content))
            elif kind == "tar":
                content = _member(content, _tar_members(content))
            elif workbook := _workbook_kind(content):
                return replace(content, kind=workbook)
            else:
                content = _member(content, _zip_members(content))
    raise DataError(f"It is packed more than {_MOST_LAYERS} times over. Unpack it first.")


def choose(tables: Collection[str], sheet: str | None, within: str) -> str:
    """Give the name of the table that was asked for, or of the only one."""
    if sheet is None and len(tables) > 1:
        first = next(iter(tables))
        raise DataError(f"It holds the tables {listing(tables)}. Choose: sheet='{within}{first}'.")
    if sheet is not None and sheet not in tables:
        raise DataError(f"It has no table '{sheet}'. {suggestion(sheet, tables)}")
    return next(iter(tables)) if sheet is None else sheet


def _pieces(stream: io.BufferedIOBase, size: int = 1 << 20) -> Iterator[bytes]:
    return iter(partial(stream.read, size), b"")


def _counted(pieces: Iterable[bytes], packed: io.BytesIO, content: Content) -> Iterator[bytes]:
    size = 0
    for piece in pieces:
        # The ratio is that of the bytes read so far, so a large file is refused as soon as a small.
        if (size := size + len(piece)) > (limit := min(content.limit, limit_for(packed.tell()))):
            replace(content, limit=limit).check_size(size)
        yield piece


def _joined(pieces: Iterable[bytes], packed: io.BytesIO, content: Content) -> bytes:
    return b"".join(_counted(pieces, packed, content))


def _zip_pieces(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    if member.flag_bits & 1:
        raise DataError("It has a password. Unpack it first.")
    # zipfile stops at the size that the archive states, and other readers may not.
    entry = copy.copy(member)
    entry.file_size = 1 << 62
    # It also expands bzip2 and LZMA without a bound, so it is given little or none of them.
    if is_bzip2 := member.compress_type == zipfile.ZIP_BZIP2:
        entry.compress_type = zipfile.ZIP_STORED
        del entry.CRC
    with archive.open(entry) as stream:
        assert isinstance(stream, io.BufferedIOBase)
        yield from _pieces(bz2.BZ2File(stream) if is_bzip2 else stream, 1 << 12)


def _workbook_kind(content: Content) -> str | None:
    """Tell a workbook from an archive, and measure it before its library unpacks it."""
    if not zipfile.is_zipfile(io.BytesIO(content.raw)):
        return None if content.name.lower().endswith(".zip") else "xlsx"
    archive = zipfile.ZipFile(packed := io.BytesIO(content.raw))
    names = set(archive.namelist())
    if not {"[Content_Types].xml", "META-INF/manifest.xml"} & names:
        return None
    pieces = (piece for member in archive.infolist() for piece in _zip_pieces(archive, member))
    for _ in _counted(pieces, packed, content):
        pass
    return "ods" if "META-INF/manifest.xml" in names else "xlsx"


def _zip_members(content: Content) -> Members:
    archive = zipfile.ZipFile(packed := io.BytesIO(content.raw))

    def read(member: zipfile.ZipInfo) -> bytes:
        return _joined(_zip_pieces(archive, member), packed, content)

    return {x.filename: partial(read, x) for x in archive.infolist() if not x.is_dir()}


def _tar_members(content: Content) -> Members:
    # It lies in memory, so there is nothing to close.
    archive = tarfile.TarFile(fileobj=(packed := io.BytesIO(content.raw)))

    def read(member: tarfile.TarInfo) -> bytes:
        stream = archive.extractfile(member)
        assert isinstance(stream, io.BufferedIOBase)
        return _joined(_pieces(stream), packed, content)

    return {x.name.removeprefix("./"): partial(read, x) for x in archive if x.isfile()}


def _member(content: Content, members: Members) -> Content:
    """Choose a file of an archive. A table inside it is named as in "traps.xlsx/2024"."""
    paths = {name: PurePosixPath(name) for name in members}
    files = [
        name for name, path in paths.items() if path.name[:1] != "." and "__MACOSX" not in name
    ]
    tables = [
        name
        for name in files
        if paths[name].suffix.lower() in SUFFIXES
        or (name.lower().endswith((".txt", ".dat", ".tab")) and not _NOTES.search(paths[name].name))
    ] or files
    if not tables:
        raise DataError("It is an archive with no files in it.")
    sheet = content.sheet
    if named := [name for name in files if f"{sheet}/".startswith(f"{name}/") and sheet]:
        name, sheet = named[0], str(sheet)[len(named[0]) + 1 :] or None
    else:
        name = choose(tables, sheet if len(tables) > 1 else None, content.within)
    folder = paths[name].parent
    beside = {path.name: members[other] for other, path in paths.items() if path.parent == folder}
    within = content.within + f"{name}/" * (len(tables) > 1)
    raw = members[name]()
    return replace(content, raw=raw, name=name, sheet=sheet, beside=beside, within=within)
