"""From the bytes of a text file to its cells: the encoding, the separator and the quotes.

A table has too few accents for a statistical detector of encodings, which misreads it silently.
And csv.Sniffer can take decimal commas for separators. Hence the few rules here.
"""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator

from bayes_nbgam.data.grid import Row
from bayes_nbgam.errors import DataError, DataWarning, warn

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    "encoding='cp1252' (Western), 'cp1250' (Central European), 'cp1251' (Cyrillic), "
    "'gbk' (Chinese), 'cp932' (Japanese) or 'cp949' (Korean)"
)
# The comma comes last and so loses ties: it is the one that also occurs inside numbers.
_SEPARATORS = ("\t", ";", "|", ",")
_SAMPLE = 1 << 18
_NOT_A_TABLE = "Save the table as CSV, Excel (.xlsx) or Parquet."


def read_text(raw: bytes, encoding: str | None, separator: str | None) -> tuple[str, str]:
    """Give a file's text and its separator, working out whichever of the options is None."""
    text = _decode(raw, encoding).lstrip("\ufeff")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if re.match(r'\s*(\{\s*"|\[\s*[\[{]|<[?!]|<html|<table)', text, re.IGNORECASE):
        raise DataError(f"It holds JSON, HTML or XML. {_NOT_A_TABLE}")
    # Lines are emptied, not removed, so that the row numbers stay those of the file.
    if text.startswith("```"):
        text = re.sub(r"(?m)^```\w*$", "", text)
    if declared := re.match(r'"?sep=(.)"?(?=\n)', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() :]
    return text, separator or _find_separator(text[:_SAMPLE])


def _decode(raw: bytes, encoding: str | None) -> str:
    known = encoding or _marked_encoding(raw)
    if known is None and _is_binary(raw[:4096]):
        raise DataError(f"It is not text. {_NOT_A_TABLE}")
    try:
        return raw.decode(known or "utf-8")
    except LookupError:
        raise DataError(f"There is no encoding '{known}'. Try {_CODE_PAGES}.") from None
    except UnicodeDecodeError as error:
        row = raw.count(b"\n", 0, error.start) + 1
        if known:
            raise DataError(
                f"Row {row} is not valid {known}, so the file is cut short or in another "
                f"encoding. Try {_CODE_PAGES}."
            ) from None
        return _decode_western(raw, row)


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit and separator.
    start = raw[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_binary(start: bytes) -> bool:
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x19\x1c-\x1e]", start))
    return controls > len(start) / 100 or start.count(0) > len(start) / 2


def _decode_western(raw: bytes, row: int) -> str:
    """Read bytes that are not UTF-8 as Windows-1252, if their accents are as sparse as its are."""
    unsure = DataError(
        f"Row {row} is not UTF-8, and the file does not say what it is. Save it as UTF-8, or "
        f"pass {_CODE_PAGES}."
    )
    has_some_utf8 = re.search(rb"[\xc2\xc3][\x80-\xbf]", raw)
    if has_some_utf8 or re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", raw):
        raise unsure
    text = raw.decode("cp1252")
    first = next(re.finditer(r"[^\x00-\x7f]", text)).start()
    example = text[max(first - 10, text.rfind("\n", 0, first) + 1) : first + 10].splitlines()[0]
    warn(
        f"The file is not UTF-8, so it was read as Western European: row {row} has {example!r}. "
        f"To confirm or correct that, pass {_CODE_PAGES}.",
        DataWarning,
    )
    return text


def _find_separator(sample: str) -> str:
    """Choose the character that occurs equally often on the most lines."""
    if re.match(r'"[^"\n]*"( "[^"\n]*")+\n', sample):
        return " "
    unquoted = re.sub(r'"[^"]*"', "q", sample)
    lines = [line for line in unquoted.split("\n") if line.strip()][:200]

    def agreeing(separator: str) -> int:
        counts = Counter(line.count(separator) for line in lines if separator in line)
        return max(counts.values(), default=0)

    best = max(_SEPARATORS, key=agreeing)
    if 2 * sum(best in line for line in lines) >= len(lines) or len(lines) < 2:
        return best if agreeing(best) else ","
    # R's write.table separates by spaces, but so do the words in a single column of text.
    header, *body = (line.split() for line in lines)
    is_regular = all(len(words) - len(header) in (0, 1) and len(words) > 1 for words in body)
    if is_regular and len(header) > 1 and all(re.search(r"\d|NA", line) for line in lines[1:]):
        return " "
    return best if agreeing(best) > 1 else ","


def split_rows(text: str, separator: str, skip_rows: Collection[int]) -> Iterator[Row]:
    """Give each row's number and cells."""
    # Strict parsing catches a quote that swallows rows, but would refuse padding after a quote.
    if separator != " " and '" ' in text:
        text = re.sub(rf'(?<!")" +(?={re.escape(separator)}|\n|\Z)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    number = 1
    while True:
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            if number not in skip_rows or reader.line_num > number:
                raise DataError(
                    f"Row {number} has a quotation mark that is not closed at the end of its "
                    f"cell ({error}). The file may be cut short. A quotation mark inside a quoted "
                    "cell must be doubled."
                ) from None
        else:
            if number not in skip_rows:
                yield number, cells
        number = reader.line_num + 1
