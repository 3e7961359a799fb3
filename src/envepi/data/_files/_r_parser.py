"""Parsing R's files that hold more than data: fitted models, functions, environments.

rdata stops at the first kind of object that it does not know, and nothing after it can then be
found. Here each such object is passed off as a known one with the same layout (R Internals,
"Serialization Formats"), since its content is of no interest.
"""

import re
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObjectInfo, RObjectType
from rdata.parser._ascii import ParserASCII
from rdata.parser._parser import Parser
from rdata.parser._xdr import ParserXDR

from envepi.data._files._encodings import open_bytes

_WEAK_REFERENCE = 23
_RAW = 24
# The codes of a persistent object, a package, the base namespace and an unbound value.
_STAND_INS = {
    247: RObjectType.NAMESPACE,
    248: RObjectType.NAMESPACE,
    250: RObjectType.BASEENV,
    252: RObjectType.MISSINGARG,
    _WEAK_REFERENCE: RObjectType.S4,
    _RAW: RObjectType.S4,
}
# In byte code these kinds of object have no flags of their own.
_WITHOUT_FLAGS = {2, 6, 21, 239, 240, 243, 244}
# Each item of a pairlist, such as each object of a workspace, is parsed one call deeper.
_DEPTH = 100_000


class _Lenient(Parser):
    """``_flags`` are those of the next object, once they have been looked at."""

    _flags: int | None = None

    def parse_int(self) -> int:
        flags = self._flags
        self._flags = None
        return super().parse_int() if flags is None else flags

    def skip_bytes(self, count: int) -> None:
        self.parse_string(count)

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> Any:
        if info_int in _WITHOUT_FLAGS:
            return super().parse_R_object(reference_list, bytecode_rep_list, info_int)

        references = [] if reference_list is None else reference_list
        flags = self.parse_int()
        kind = flags & 0xFF
        if kind == _RAW:
            self.skip_bytes(self.parse_int())
        elif kind == _WEAK_REFERENCE:
            references.append(None)
        self._flags = flags - kind + _STAND_INS[kind].value if kind in _STAND_INS else flags
        return super().parse_R_object(references)


class _Binary(_Lenient, ParserXDR):
    pass


class _Text(_Lenient, ParserASCII):
    def skip_bytes(self, count: int) -> None:
        for _ in range(count):
            self.parse_string(2)


def _unknown_vector(state: Any) -> tuple[RObjectInfo, None]:
    """A vector that some package keeps in a compact form of its own."""
    return RObjectInfo(RObjectType.S4, False, False, False, 0, 0), None


def parse(path: Path) -> RData:
    """All of a file, which may be compressed."""
    with open_bytes(path) as file:
        content = file.read()
    start = re.match(rb"(?:RD[XA][23]\r?\n)?([XA])\r?\n", content)
    assert start is not None
    parser = (_Binary if start[1] == b"X" else _Text)(
        memoryview(content)[start.end() :],
        expand_altrep=True,
        altrep_constructor_dict=defaultdict(lambda: _unknown_vector, DEFAULT_ALTREP_MAP),
    )

    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _DEPTH))
    try:
        return parser.parse_all()
    finally:
        sys.setrecursionlimit(limit)
