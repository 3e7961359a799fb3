"""From a path to a table: which kind of file it is, and the stages that it goes through."""

import os
import re
import warnings
import zipfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath

import pandas as pd

from envepi.common.messages import DataWarning
from envepi.data._files._archives import members, unpacked
from envepi.data._files._delimited import read_delimited
from envepi.data._files._encodings import first_bytes
from envepi.data._files._layout import find_table
from envepi.data._files._names import name_columns
from envepi.data._files._r import R_MARK, read_r
from envepi.data._files._request import Grid, Request, as_damage
from envepi.data._files._times import read_time
from envepi.data._files._typed import read_parquet, read_stata
from envepi.data._files._values import give_types, settle_types, warn_of_totals
from envepi.data._files._wide import made_long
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
# What comes in an archive beside its tables.
_NO_TABLE = r".*(?:readme|licen[cs]e|metadata)[^/]*|.*\.(?:pdf|docx?|html?|xml|json|md|png|jpe?g)"


def _is_archive(path: Path) -> bool:
    """Whether it is a zip of files. Workbooks are zips too."""
    with path.open("rb") as file:
        if file.read(4) != b"PK\x03\x04":
            return False
    with as_damage("an Excel workbook or a zip archive"), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "content.xml" in names or "xl/workbook.bin" in names:
        raise ValueError("It is an .ods or .xlsb workbook. Save it as .xlsx or as CSV.")
    return "[Content_Types].xml" not in names


def _read_archive(path: Path, request: Request) -> tuple[pd.DataFrame, str | None]:
    """The archive's one table, or the one that ``sheet`` names, or that alone can be read."""

    def member(name: str, asked: Request) -> tuple[pd.DataFrame, str | None]:
        with unpacked(path, name) as file:
            try:
                if _is_archive(file):
                    raise ValueError("It is an archive too. Unpack it.")
                return _read(file, asked)
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from error.__cause__

    def fits(name: str) -> bool:
        with warnings.catch_warnings(action="ignore", category=DataWarning), suppress(ValueError):
            return bool(member(name, replace(request, notes=[])))
        return False

    names = list(members(path))
    if named := [name for name in names if request.sheet in (name, PurePosixPath(name).name)]:
        names = named
        request = replace(request, sheet=None)
    names = [name for name in names if not re.fullmatch(_NO_TABLE, name.lower())] or names
    return member(replace(request, sheet=None).choose(names, fits, "file"), request)


def _open(path: Path, request: Request) -> Grid | pd.DataFrame:
    start = first_bytes(path)
    kind, reader, options = next(_KINDS[mark] for mark in _KINDS if re.match(mark, start))
    for option in ("sheet", "header", "encoding", "separator", "decimal"):
        if option not in options and getattr(request, option) is not None:
            raise ValueError(f"It is {kind}, for which {option}= has no meaning. Leave that out.")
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
        table = find_table(content, request)
    elif content.empty:
        raise ValueError("It has no rows of data.")
    else:
        table = content.set_axis(pd.RangeIndex(1, len(content) + 1, name="row"))
    if request.wide is not None:
        table = made_long(table, request)
    table = name_columns(table, request)

    if isinstance(content, Grid):
        table = give_types(table, content.separator, request)
        system = content.origin
    else:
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
        return (_read_archive if _is_archive(path) else _read)(path, request)
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error.__cause__
