"""Excel's workbooks, new and old."""

import datetime
import io
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from envepi.common.messages import first_few
from envepi.data._files._cells import clean
from envepi.data._files._names import suits
from envepi.data._files._request import Grid, Request, as_damage
from envepi.data._limits import check_size

# A sheet's rows: each one's number, and its cells by column. Blanks are left out, so that a
# stray cell in a far corner costs no more than any other.
Rows = Iterator[tuple[int, dict[int, Any]]]

_KIND = "an Excel workbook"


def _cell(value: Any, number_format: str | None) -> str | float:
    """A number as a float, unless it is shown with leading zeros; anything else as text."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        if isinstance(value, datetime.datetime):
            # A workbook holds times as fractions of a day, and 13:00 may be 12:59:59.997.
            return (value + datetime.timedelta(seconds=0.5)).isoformat(" ", "seconds")
        return str(value)
    if number_format and value % 1 == 0 and re.fullmatch("00+", number_format):
        return f"{int(value):0{len(number_format)}}"
    return float(value)


def _grid(sheets: Mapping[str, Callable[[], Rows]], origin: int, request: Request) -> Grid:
    def filled(name: str) -> Rows:
        with as_damage(_KIND):
            for number, cells in sheets[name]():
                if number >= (request.header or 1) and any(map(clean, cells.values())):
                    yield number, cells

    def fits(name: str) -> bool:
        return any(suits(row.values(), request) for _, row in tops[name])

    tops = {name: list(islice(filled(name), 50)) for name in sheets}
    name = request.choose([name for name in sheets if tops[name]], fits, "sheet")
    columns: dict[int, dict[int, Any]] = defaultdict(dict)
    numbers = []
    for number, cells in filled(name):
        numbers.append(number)
        for k, cell in cells.items():
            columns[k][number] = cell
        check_size(len(numbers) - 1, len(columns), "It has at least")
    table = {k: [columns[k].get(number, "") for number in numbers] for k in sorted(columns)}
    return Grid(pd.DataFrame(table, pd.Index(numbers, name="row"), dtype=object), origin=origin)


def read_xlsx(path: Path, request: Request) -> Grid:
    """A sheet of a workbook from Excel 2007 or later."""
    import openpyxl

    def book(values: bool) -> closing[Any]:
        with as_damage(_KIND):
            return closing(openpyxl.load_workbook(file, read_only=True, data_only=values))

    def rows(sheet: Any) -> Rows:
        sheet.reset_dimensions()  # other programs often state them wrongly
        empty.clear()
        last[:] = [sheet.title]
        for number, row in enumerate(sheet.iter_rows(), 1):
            cells = {}
            for k, cell in enumerate(row):
                if cell.value is not None:
                    cells[k] = _cell(cell.value, cell.number_format)
                elif cell.data_type == "n" and hasattr(cell, "coordinate"):
                    empty.add(cell.coordinate)
            yield number, cells

    empty: set[str] = set()
    last: list[str] = []
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and charts
        with book(values=True) as opened:
            sheets = {sheet.title: partial(rows, sheet) for sheet in opened.worksheets}
            grid = _grid(sheets, 1904 if opened.epoch.year == 1904 else 1900, request)
        if empty:
            with book(values=False) as opened:
                _refuse_uncalculated(opened[last[0]], empty)
    return grid


def _refuse_uncalculated(sheet: Any, empty: set[str]) -> None:
    """A formula that no spreadsheet program has calculated would pass for a missing value."""
    sheet.reset_dimensions()
    formulas = (cell for row in sheet.iter_rows() for cell in row if cell.data_type == "f")
    if found := [cell.coordinate for cell in formulas if cell.coordinate in empty]:
        raise ValueError(
            f"The cells {first_few(found)} hold formulas that were never calculated. Open the "
            "workbook in a spreadsheet program, and save it."
        )


def read_xls(path: Path, request: Request) -> Grid:
    """A sheet of a workbook from Excel 2003 or earlier."""
    import xlrd

    with as_damage(_KIND):
        options = {"formatting_info": True, "ragged_rows": True, "logfile": io.StringIO()}
        book = xlrd.open_workbook(file_contents=path.read_bytes(), **options)

    def value(cell: Any) -> str | float:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return _cell(xlrd.xldate_as_datetime(cell.value, book.datemode), None)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        shown = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        return _cell(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value, shown)

    def rows(sheet: Any) -> Rows:
        for number, row in enumerate(sheet.get_rows(), 1):
            yield number, {k: value(cell) for k, cell in enumerate(row) if cell.value != ""}

    sheets = {sheet.name: partial(rows, sheet) for sheet in book.sheets()}
    return _grid(sheets, 1904 if book.datemode else 1900, request)
