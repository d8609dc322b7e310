"""rdata's parser, made to step over the parts of fitted models that it does not know.

Without that, one `glm` in a workspace would hide all of its data frames.
"""

import re
from typing import Any

_RAW, _BASE_NAMESPACE, _UNBOUND = 24, 250, 252
_HAS_ATTRIBUTES = 1 << 9


def parse(raw: bytes) -> Any:
    """Parse an .rds or .RData file that is no longer compressed."""
    from rdata.parser import RObject, RObjectInfo, RObjectType, parse_data
    from rdata.parser._xdr import ParserXDR

    class Parser(ParserXDR):
        def parse_R_object(self, *arguments: Any, **options: Any) -> RObject:
            start = self.file.tell()
            try:
                return super().parse_R_object(*arguments, **options)
            except (ValueError, NotImplementedError):
                kind = body[start + 3]
                if self.file.tell() != start + 4 or kind not in (_RAW, _BASE_NAMESPACE, _UNBOUND):
                    raise
            if kind == _RAW:
                self.parse_string(self.parse_int())
                if int.from_bytes(body[start : start + 4]) & _HAS_ATTRIBUTES:
                    self.parse_R_object(*arguments[:2])
            return RObject(RObjectInfo(RObjectType.NILVALUE, False, False, False, 0, 0), None, None)

    # What follows the first line of a workspace is laid out as an .rds file is.
    if first_line := re.match(rb"RD..\r?\n", raw):
        raw = raw[first_line.end() :]
    if not raw.startswith(b"X\n"):
        return parse_data(raw, expand_altrep=False, extension=".rds")
    body = memoryview(raw)[2:]
    return Parser(body, expand_altrep=False, altrep_constructor_dict={}).parse_all()
