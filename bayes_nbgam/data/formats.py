"""What kind of file some bytes are, and the library that reads that kind."""

import importlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from bayes_nbgam.errors import DataError

SUFFIXES = (
    *(".csv", ".tsv", ".parquet", ".xlsx", ".xlsm", ".xls", ".ods", ".dta", ".sav", ".zsav"),
    *(".por", ".sas7bdat", ".xpt", ".rds", ".rdata", ".rda", ".zip", ".gz", ".bz2", ".xz"),
    *(".tar", ".tgz"),
)
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](?:1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ",
    "zip": rb"PK(?:\x03\x04|\x05\x06)",
    "tar": rb".{257}ustar(?:\x0000|  \0)",
    "Parquet": rb"PAR1\x15",
    "xls": rb"\xd0\xcf\x11\xe0",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "por": rb".{40}ASCII SPSS PORT FILE|.{456,480}SPSSPORT",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "R": rb"(?:RD[ABX][23]\r?\n)?(?:X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n)",
}
_FOREIGN = {
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"\x89HDF": "an HDF5 or netCDF file, such as a saved model",
    rb"%PDF": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"SQLite format": "an SQLite database",
    rb"ARROW1": "an Arrow file",
    rb"\0{12}\xc2\xea\x81\x63": "a SAS catalog, which holds the labels of a .sas7bdat file",
    rb"\*\*COMPRESSED\*\*": "a file from SAS's PROC CPORT",
}


def kind_of(raw: bytes) -> str:
    """Tell the format from the first bytes, whatever the file is called."""
    for signature, what in _FOREIGN.items():
        if re.match(signature, raw):
            raise DataError(f"It is {what}. Save the table as CSV, .xlsx or Parquet.")
    kinds = (kind for kind, start in _SIGNATURES.items() if re.match(start, raw, re.DOTALL))
    return next(kinds, "text")


def library(module: str, files: str, extra: str) -> ModuleType:
    """Import a reader, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(f"{files} need an extra: pip install 'bayes-nbgam[{extra}]'") from None


@contextmanager
def if_damaged(verdict: str, advice: str = "") -> Iterator[None]:
    """Report a reader's failure, which may be an error of any type, as a fault of the file."""
    try:
        yield
    except DataError:
        raise
    except Exception as error:
        reason = str(error).strip().rstrip(".")[:200] or type(error).__name__
        raise DataError(f"{verdict} ({reason}). {advice}".strip()) from error
