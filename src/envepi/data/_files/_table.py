"""From a path to a table: which kind of file it is, and the stages that it goes through."""

import os
import re
import zipfile
from pathlib import Path

import pandas as pd

from envepi.common.messages import first_few
from envepi.data._files._delimited import read_delimited
from envepi.data._files._encodings import first_bytes
from envepi.data._files._layout import find_table
from envepi.data._files._names import name_columns
from envepi.data._files._r import R_MARK, read_r
from envepi.data._files._request import Grid, Request, as_damage
from envepi.data._files._times import read_time
from envepi.data._files._typed import read_parquet, read_stata
from envepi.data._files._values import give_types, settle_types, warn_of_totals
from envepi.data._files._workbooks import read_xls, read_xlsx

# Each kind of file is known by how it starts, since extensions are often wrong. With it go its
# reader and the options that only some kinds have a use for.
_KINDS = {
    rb"PK\x03\x04": ("an Excel workbook", read_xlsx, {"sheet", "header", "decimal"}),
    rb"\xd0\xcf\x11\xe0": ("an Excel workbook", read_xls, {"sheet", "header", "decimal"}),
    rb"PAR1\x15": ("a Parquet file", read_parquet, set()),
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": ("a Stata file", read_stata, set()),
    R_MARK: ("an R file", read_r, {"sheet", "encoding"}),
    rb"": ("a text file", read_delimited, {"header", "encoding", "separator", "decimal"}),
}


def _check_archive(path: Path) -> None:
    with as_damage("an Excel workbook"), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "content.xml" in names or "xl/workbook.bin" in names:
        raise ValueError("It is an .ods or .xlsb workbook. Save it as .xlsx or as CSV.")
    if "[Content_Types].xml" not in names:
        raise ValueError(f"It is a zip archive of {first_few(names)}. Unpack the table first.")


def _open(path: Path, request: Request) -> Grid | pd.DataFrame:
    start = first_bytes(path)
    kind, reader, options = next(_KINDS[mark] for mark in _KINDS if re.match(mark, start))
    for option in ("sheet", "header", "encoding", "separator", "decimal"):
        if option not in options and getattr(request, option) is not None:
            raise ValueError(f"It is {kind}, for which {option}= has no meaning. Leave that out.")
    if reader is read_xlsx:
        _check_archive(path)
    if re.match(
        rb"(?:\xef\xbb\xbf)?\s*(?:<(?:!doctype|html|\?xml|table)|\[?\s*\{\s*\")", start.lower()
    ):
        raise ValueError("It holds HTML, XML or JSON, not a table. Save it as .xlsx or as CSV.")
    if reader is not read_delimited:
        request.note(f"{path.name} is read as {kind}.")
    return reader(path, request)


def _read(path: Path, request: Request) -> tuple[pd.DataFrame, str | None]:
    content = _open(path, request)
    if isinstance(content, Grid):
        table = name_columns(find_table(content, request), request)
        table = give_types(table, content.separator, request)
        system = content.origin
    elif content.empty:
        raise ValueError("It has no rows of data.")
    else:
        table = name_columns(
            content.set_axis(pd.RangeIndex(1, len(content) + 1, name="row")), request
        )
        table = settle_types(table, request)
        system = None
    warn_of_totals(table, request)
    return read_time(table, system, request) if request.time else (table, None)


def read(path: str | os.PathLike[str], request: Request) -> tuple[pd.DataFrame, str | None]:
    """The table, indexed by its rows' numbers in the file, and the name of its time column."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"Give the path of a file, not a {type(path).__name__}. A DataFrame goes straight to "
            "Panel or Monitors."
        )
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the path of one file.")
    if not path.exists():
        raise FileNotFoundError(f"There is no file at {path}.")
    try:
        return _read(path, request)
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error.__cause__
