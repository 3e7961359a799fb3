"""Text files of separated fields."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

import pandas as pd

from envepi.data._files._cells import clean, is_value
from envepi.data._files._encodings import find_encoding, open_bytes
from envepi.data._files._request import Grid, Request
from envepi.data._limits import check_size

# In order of preference: a file of semicolons often has commas in its numbers.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SAMPLE = 200


def read_delimited(path: Path, request: Request) -> Grid:
    """Every line's fields, as text."""
    encoding, length = find_encoding(path, request)
    with io.TextIOWrapper(open_bytes(path), encoding, newline=None) as file:
        skipped = (request.header or 1) - 1
        sample = [line.lstrip("\ufeff") for line in islice(file, skipped, skipped + _SAMPLE)]
        separator = request.separator
        if sample and (declared := re.fullmatch(r'"?sep=(.)"?\s*', sample[0], re.IGNORECASE)):
            separator = separator or declared[1]
            sample[0] = "\n"
        separator = separator or _find_separator(sample)
        request.note(
            f"{path.name} is read as {encoding.upper()} text, with fields separated by "
            f"{_SEPARATORS.get(separator, repr(separator))}."
        )
        if _has_row_names(sample, separator):
            sample[0] = f'""{separator}{sample[0]}'
        widest = max(map(len, _loosely(sample, separator)), default=0)
        check_size(length - skipped - 1, widest, "It has")

        parts = []
        records = _records(chain(sample, file), separator, skipped, widest)
        while len(part := _as_frame(islice(records, 1_000_000 // (widest + 1)), widest + 1)):
            parts.append(part)
    if not parts:
        raise ValueError("It is empty." if not skipped else f"It ends before line {skipped + 1}.")
    cells = pd.concat(parts)
    widths = cells.pop("width")
    return Grid(cells.iloc[:, : widths.max()], widths, separator)


def _as_frame(records: Iterable[tuple[int, int, list[str]]], width: int) -> pd.DataFrame:
    """The cells go into one list: a list for each row would keep the garbage collector busy."""
    lines = []
    widths = []
    cells = []
    blanks = [""] * width
    for line, count, row in records:
        lines.append(line)
        widths.append(count)
        cells += row
        cells += blanks[count:]
    columns = {k: pd.array(cells[k::width], "str") for k in range(width)}
    return pd.DataFrame(columns | {"width": widths}, pd.Index(lines, name="line"))


def _records(
    lines: Iterable[str], separator: str, skipped: int, widest: int
) -> Iterator[tuple[int, int, list[str]]]:
    """The number, the count of fields and the fields of each line that is not blank."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    advice = (
        "Close it, or double a quotation mark that is part of the text. If the line is a title, "
        "give the header's line with header=."
    )
    line = skipped + 1
    try:
        for row in reader:
            after = skipped + reader.line_num + 1
            # Two stray quotation marks make one field of all the rows between them.
            if after > line + 1 and any(
                "\n" in cell and cell.count(separator) >= len(row) - 1 > 0 for cell in row
            ):
                raise csv.Error(f"it runs on to line {after - 1:,}")
            if "".join(row).strip(" \t\0\x1a\xa0"):
                yield line, len(row), row[: widest + 1]
            line = after
    except csv.Error as error:
        raise ValueError(
            f"A quotation mark on line {line:,} does not enclose a field ({error}). {advice}"
        ) from error


def _loosely(sample: list[str], separator: str) -> list[list[str]]:
    try:
        rows = list(csv.reader(sample, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        rows = [line.split(separator) for line in sample]
    return [row for row in rows if "".join(row).strip()]


def _find_separator(sample: list[str]) -> str:
    """The one that cuts most lines alike, into the most numbers and dates."""
    scores: dict[str, tuple[int, int]] = {}
    for separator in _SEPARATORS:
        rows = _loosely(sample, separator)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        # Words and times have spaces too, so those separate fields only as a last resort.
        even = len({*map(len, rows)}) == 1 or _has_row_names(sample, separator)
        if not widths or (separator == " " and (scores or not even)):
            continue
        width, count = widths.most_common(1)[0]
        values = sum(is_value(clean(x)) for row in rows if len(row) == width for x in row[:50])
        if count >= min(2, len(rows)) and (values or count > len(rows) / 2):
            scores[separator] = (values, count)
    return max(scores, key=scores.__getitem__, default=",")


def _has_row_names(sample: list[str], separator: str) -> bool:
    """R's write.table numbers the rows, in quotes, in a column that the header leaves out."""
    rows = _loosely(sample, separator)
    numbered = all(re.match(rf'"\d+"{re.escape(separator)}', line) for line in sample[1:])
    return numbered and len(rows) > 1 and all(len(row) == len(rows[0]) + 1 for row in rows[1:])
