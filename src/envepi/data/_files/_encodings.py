"""Opening a file that may be compressed, and finding the encoding of its text."""

import bz2
import codecs
import gzip
import lzma
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from envepi.data._files._request import Request, as_damage
from envepi.data._limits import check_size

_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# UTF-32 comes first, since its mark begins as that of UTF-16 does.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ADVICE = (
    "name its encoding with encoding=, such as 'cp1250' (Central European), 'cp1251' (Cyrillic) "
    "or 'cp932' (Japanese)"
)


def open_bytes(path: Path) -> IO[bytes]:
    """The file's content, uncompressed."""
    with path.open("rb") as file:
        start = file.read(6)
    opener = next((call for mark, call in _COMPRESSED.items() if start.startswith(mark)), open)
    return opener(path, "rb")


def first_bytes(path: Path) -> bytes:
    """The start of the file's content."""
    with open_bytes(path) as file, as_damage("a compressed file"):
        return file.read(4096)


def _blocks(path: Path) -> Iterator[bytes]:
    with open_bytes(path) as file, as_damage("a compressed file"):
        while block := file.read(1 << 20):
            yield block


def _scan(path: Path, encoding: str) -> tuple[int, str, bool]:
    """Decode the file as far as it goes, keeping none of it.

    Returns the lines passed, some words that are not ASCII, and whether the end was reached.
    """
    decoder = codecs.getincrementaldecoder(encoding)()
    lines = 0
    sample = ""
    try:
        for block in _blocks(path):
            text = decoder.decode(block)
            lines += max(text.count("\n"), text.count("\r"))
            check_size(lines - 1, 1, "It has at least")
            if len(sample) < 1000 and not text.isascii():
                words = re.split(r'[ \t\r\n,;|"]+', text)
                sample += " ".join(dict.fromkeys(x for x in words if not x.isascii()))[:1000] + " "
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        before = getattr(error, "object", b"")[: getattr(error, "start", 0)]
        return lines + max(before.count(b"\n"), before.count(b"\r")), sample, False
    return lines, sample, True


def _is_western(sample: str) -> bool:
    """Other alphabets come out of cp1252 as runs of accents, or as signs inside words."""
    has_utf8 = not sample.encode("cp1252").decode("utf-8", "ignore").isascii()
    return not has_utf8 and not re.search(r"[^\0-\x7f]{4}|[A-Za-z][³¹¿£¥][a-z]", sample)


def find_encoding(path: Path, request: Request, advice: str = _ADVICE) -> tuple[str, int]:
    """The encoding in which the whole file can be read, and the number of its lines."""
    start = first_bytes(path)
    stated = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    stated = stated or request.encoding
    if stated is None and start.count(0) > len(start) / 3:
        stated = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        "a".encode(stated or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={stated!r} is not known: {advice}.") from None
    if re.search(r"[\x01-\x08\x0e-\x19]", start.decode(stated or "utf-8", "ignore")):
        raise ValueError(
            "It is neither text nor a known format. Tables may be CSV, Excel, Parquet, Stata or "
            "R files."
        )

    lines, _, whole = _scan(path, stated or "utf-8")
    if whole:
        return stated or "utf-8", lines
    problem = f"Line {lines + 1:,} is not {stated or 'UTF-8'} text"
    if stated is None:
        lines, sample, whole = _scan(path, "cp1252")
        if whole and _is_western(sample):
            request.doubt(
                "The text is not UTF-8, and is read as Western European (cp1252), which gives "
                f"{', '.join(map(repr, sample.split()[:3]))}. If that is wrong, {advice}."
            )
            return "cp1252", lines
        problem += ", and the file is not all Western European (cp1252) either"
    raise ValueError(f"{problem}. Retype that line if it alone differs, or else {advice}.")
