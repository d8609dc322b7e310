"""The size of an OpenDocument workbook, in which a few bytes can repeat a cell without end."""

import io
import zipfile
from xml.parsers import expat

_CELLS = ("table:table-cell", "table:covered-table-cell")


class _Extent:
    """Follows the rows and cells of each sheet, and keeps the furthest that has a value."""

    def __init__(self) -> None:
        self.earlier = self.row = self.column = self.height = self.width = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table:table":
            self.earlier += self.height * self.width
            self.row = self.height = self.width = 0
        elif tag == "table:table-row":
            self.row += abs(int(attributes.get("table:number-rows-repeated", 1)))
            self.column = 0
        elif tag in _CELLS:
            self.column += abs(int(attributes.get("table:number-columns-repeated", 1)))
            if any(name.startswith(("office:", "table:formula")) for name in attributes):
                self.height, self.width = self.row, max(self.width, self.column)


def spanned_cells(raw: bytes) -> int:
    """Count the cells from each sheet's corner to its last value, as its reader will hold them."""
    extent, parser = _Extent(), expat.ParserCreate()
    parser.StartElementHandler = extent.start
    with zipfile.ZipFile(io.BytesIO(raw)) as archive, archive.open("content.xml") as stream:
        parser.ParseFile(stream)
    return extent.earlier + extent.height * extent.width
