"""Finding the table among titles, units, totals and footnotes."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from envepi.common.messages import first_few
from envepi.data._files._cells import Distinct, clean, is_value, is_word
from envepi.data._files._names import suits
from envepi.data._files._request import Grid, Request, where

TOTAL = r"(?:grand |sub)?(?:total[es]?|totaal|sum|summe|gesamt|insgesamt|suma)\b.{0,12}"
_FOOTNOTE = r"[*#†‡©(\[`]|(?:sources?|notes?|quelle|fuente|fonte)\b"
_RULE = r"[-=_*~–—]{3,}"
_SAMPLE = 200
_LONGEST_FOOTER = 20_000

Row = list[str]


def _rows(cells: pd.DataFrame) -> list[Row]:
    return [[*map(clean, row)] for row in cells.to_numpy(object)]


def _filled(row: Row) -> Row:
    return [cell for cell in row if cell]


def _is_rule(row: Row) -> bool:
    return any(row) and all(re.fullmatch(_RULE, cell) for cell in _filled(row))


def _quote(rows: list[Row]) -> str:
    texts = (" ".join(" ".join(_filled(row)).split()) for row in rows)
    return first_few((repr(text[:60] + "…" * (len(text) > 60)) for text in texts), 3)


@dataclass(frozen=True)
class _Pattern:
    """What the rows of data look like: how many cells they fill, and which hold values."""

    width: int
    value_columns: list[int]

    @classmethod
    def of(cls, rows: list[Row]) -> "_Pattern":
        valued = [k for k, row in enumerate(rows) if any(map(is_value, row))]
        # Notes below a rule may outnumber the data.
        rules = [
            k for k, row in enumerate(rows) if _is_rule(row) and sum(x < k for x in valued) > 2
        ]
        data = [rows[k] for k in valued if not rules or k < rules[0]]
        width = max(len(_filled(row)) for row in data or rows)
        columns = [
            k
            for k, cells in enumerate(zip(*data, strict=True))
            if sum(map(is_value, cells)) >= max(1, sum(map(is_word, cells)))
        ]
        return cls(width, columns)

    def values(self, row: Row) -> int:
        return sum(is_value(row[k]) for k in self.value_columns)

    def words(self, row: Row) -> int:
        return sum(is_word(row[k]) for k in self.value_columns)

    def is_data(self, row: Row) -> bool:
        wide = len(_filled(row)) >= min(3, self.width)
        return wide and self.values(row) > 3 * self.words(row)

    def is_heading(self, row: Row) -> bool:
        return len(_filled(row)) > self.width / 2 and self.words(row) >= self.values(row)


def _find_header(rows: list[Row], lines: pd.Index, pattern: _Pattern, request: Request) -> int:
    body = next((i for i, row in enumerate(rows) if pattern.is_data(row)), len(rows))
    headings = [i for i in range(body) if pattern.is_heading(rows[i])]
    named = [i for i, row in enumerate(rows[: body + 1]) if suits(row, request)]
    if request.names and named:
        return max(named, key=lambda i: (i in headings, len(_filled(rows[i])), -i))
    if not headings:
        first = _quote(rows[body:][:1] or rows[:1])
        wanted = f", such as {first_few(map(repr, request.keys))}," * bool(request.wide)
        raise ValueError(
            f"No row of column names{wanted} was found above the data, which begin {first}. Add "
            "one, or give its number with header=."
        )
    if body == len(rows):
        return max(headings, key=lambda i: len(_filled(rows[i])))
    # Of the headings just above the data, group names and units are fewer than column names.
    block = [i for k, i in enumerate(headings[::-1]) if lines[i] >= lines[headings[-1]] - k]
    return max(block[::-1], key=lambda i: len({*_filled(rows[i])}))


def _is_footnote(row: Row, pattern: _Pattern, apart: bool, ragged: bool) -> bool:
    first = _filled(row)[0] if any(row) else ""
    if not pattern.value_columns:
        return len(_filled(row)) == 1 < pattern.width and apart
    marked = bool(re.match(_FOOTNOTE, first, re.IGNORECASE))
    if not pattern.values(row):
        return marked or apart or (" " in first and (ragged or len(_filled(row)) == 1))
    # The commas of a sentence cut it into fields, and one of those may be a year.
    sentence = is_word(first) and (marked or (apart and first.count(" ") > 1))
    return sentence and (ragged or row.index(first) in pattern.value_columns)


def _is_total(row: Row, pattern: _Pattern, above: list[Row]) -> bool:
    """A row named as a total that has no value where the others all do, as for their date."""
    if not any(re.fullmatch(TOTAL, cell, re.IGNORECASE) for cell in row):
        return False
    full = [k for k in pattern.value_columns if all(is_value(other[k]) for other in above)]
    return not all(is_value(row[k]) for k in full)


def _footer(grid: Grid, start: int, pattern: _Pattern, above: list[Row]) -> list[Row]:
    """The rows at the end that are not data."""
    length = _SAMPLE
    while True:
        first = max(start + 1, len(grid.cells) - length)
        rows = _rows(grid.cells.iloc[first:])
        last_data = max((i for i, row in enumerate(rows) if pattern.is_data(row)), default=-1)
        if last_data >= 0 or first == start + 1 or length >= _LONGEST_FOOTER:
            break
        length *= 10

    lines = grid.cells.index[first - 1 :]
    widths = None if grid.widths is None else grid.widths.to_numpy()
    opening = next((i for i in range(last_data + 1, len(rows)) if _opens_notes(rows[i])), len(rows))
    end = len(rows)
    while end:
        row = rows[end - 1]
        since = min(last_data + 1, end - 1)
        apart = lines[end] - lines[since] > end - since or end > opening
        ragged = widths is not None and widths[first + end - 1] != widths[start]
        noted = end > opening and (ragged or pattern.words(row) > 0)
        if not (
            noted or _is_total(row, pattern, above) or _is_footnote(row, pattern, apart, ragged)
        ):
            break
        end -= 1
    return rows[end:]


def _opens_notes(row: Row) -> bool:
    lone = len(_filled(row)) == 1
    return _is_rule(row) or (lone and bool(re.match(_FOOTNOTE, _filled(row)[0], re.IGNORECASE)))


def _without_subtotals(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Query systems mark their sums in a first column that is otherwise blank."""
    cells = Distinct.of(table.iloc[:, 0])
    sums = cells.fits(TOTAL)
    if sums.all() or not sums.any() or not cells.fits(f"{TOTAL}|").all():
        return table
    request.note(f"Left out as totals: {where(table.index[sums[cells.codes]])}.")
    return table[~sums[cells.codes]]


def _check_widths(widths: pd.Series, header: Row, stated: int) -> None:
    """A field too few or too many shifts the rest, so no line is padded or cut."""
    usual = int(widths.mode().min())
    named = max(k for k, name in enumerate(header) if name) + 1
    # Separators may trail on the header alone, or on all the other lines.
    expected = usual if named <= usual <= stated + 1 and not (widths == stated).any() else stated
    if len(odd := widths[widths != expected]):
        raise ValueError(
            f"The table has {expected} fields a line, but {where(odd.index)} "
            f"{'have' if len(odd) > 1 else 'has'} {first_few(odd.unique())}. Look there for a "
            "lost field, a cut-off file, or a separator (such as a decimal comma) outside quotes."
        )


def find_table(grid: Grid, request: Request) -> pd.DataFrame:
    """The rows of data, under the names in the header, indexed by their numbers in the file."""
    lines = grid.cells.index
    rows = _rows(grid.cells.iloc[:_SAMPLE])
    pattern = _Pattern.of(rows)
    at = 0 if request.header else _find_header(rows, lines, pattern, request)
    header = rows[at]
    start = at + 1
    if request.header and lines[0] != request.header:
        raise ValueError(f"header={request.header} names a blank {lines.name}.")
    if at:
        request.note(f"The header is {where(lines[[at]])}. Left out above it: {_quote(rows[:at])}.")
    if start == len(rows):
        raise ValueError(f"It has a header, {_quote([header])}, but no rows of data.")

    pattern = _Pattern.of(rows[start:])
    units = rows[start]
    numbered = any(is_value(cell) or cell[:2].isdecimal() for cell in units)
    if pattern.words(units) and not numbered and start + 1 < len(rows):
        if any(is_word(units[k]) and not header[k] for k in pattern.value_columns):
            raise ValueError(
                f"The column names are spread over {where(lines[[at, start]])}. Put them in one."
            )
        request.note(f"Left out below the header, as units or a second heading: {_quote([units])}.")
        start += 1
    footer = _footer(grid, start, pattern, [x for x in rows[start:-1][:20] if pattern.is_data(x)])
    if footer:
        request.note(f"Left out below the table, as totals or notes: {_quote(footer)}.")
    table = grid.cells.iloc[start : len(lines) - len(footer)]

    again = np.ones(len(table), bool)
    for k in np.flatnonzero(header):
        cells = Distinct.of(table.iloc[again, k])
        again[again] = (cells.text == header[k]).to_numpy(bool)[cells.codes]
        if not again.any():
            break
    if again.any():
        request.note(f"The header is repeated, and left out, at {where(table.index[again])}.")
        table = table[~again]
    if not len(table):
        raise ValueError(f"It has a header, {_quote([header])}, but no rows of data.")
    table = _without_subtotals(table, request)
    if grid.widths is not None:
        _check_widths(grid.widths[table.index], header, grid.widths.iloc[at])
    return _with_names(
        table, header, None if grid.widths is None else grid.widths.iloc[at], request
    )


def _with_names(
    table: pd.DataFrame, header: Row, fields: int | None, request: Request
) -> pd.DataFrame:
    names = dict(zip(table.columns, header, strict=True))
    for k in [k for k, name in names.items() if not name]:
        if not len(used := table.index[table[k].map(clean) != ""]):
            del names[k]
        elif fields is not None and k >= fields:
            raise ValueError(
                f"The header has {fields} fields, but there are more at {where(used)}. Name "
                "every column, and look for a separator (such as a decimal comma) outside quotes."
            )
        else:
            names[k] = f"column {k + 1}"
            request.note(f"A column without a header is named {names[k]!r}.")
    return table[list(names)].set_axis(list(names.values()), axis=1)
