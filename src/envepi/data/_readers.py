"""Panels, monitors and plain tables from files."""

import inspect
import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from envepi.common.arguments import one_name
from envepi.data._files._request import Request, as_names, where
from envepi.data._files._table import read
from envepi.data._monitors import Monitors
from envepi.data._panel import Panel
from envepi.data.times import Step, as_step, at_most_daily, trusting, warn_of_midnights

_NO_TIME = "time= must name the column of dates, or those of year, month and day."


def read_table(
    path: str | os.PathLike[str],
    *,
    time: str | Sequence[str] | None = None,
    ids: str | Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    sheet: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    labels: bool = True,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    earliest_year: int | None = None,
    origin: int | str | None = None,
    timezone: str | None = None,
    weeks: str | None = None,
    wide: str | None = None,
) -> pd.DataFrame:
    """Read a text (CSV), Excel, Parquet, Stata or R file, perhaps in a zip, by its content.

    What the file settles is inferred, and listed in the result's ``attrs["notes"]``. What it
    leaves open is an error that names the option to give. ``attrs["time"]`` is the name of the
    time column. Names match headers whatever their case and padding.

    Parameters
    ----------
    path
        The file.
    time
        The column to read as dates or whole numbers. Or several, such as ``["year", "month",
        "day"]`` or ``["day", "hour"]``, which make a column ``date``. If that is taken, their
        names are joined, as in ``year_month_day``.
    ids
        Columns to keep as written, so that ``01``, ``1.10`` and ``NA`` stay what they are.
    columns
        The only other columns to read. By default, all.
    sheet
        The name of the workbook's sheet, the R file's data frame or the archive's file, if it has
        several.
    header
        The line or row of the column names, counted from 1.
    encoding, separator, decimal
        Such as ``"cp1250"``, ``";"`` and ``","``. A byte-order mark overrides `encoding`.
    missing
        More values that stand for unknown ones, such as ``-999``.
    labels
        Whether labelled codes from Stata are read as their labels.
    dayfirst
        Whether 01/02/2006 is the first of February.
    date_format
        The dates' pattern as for ``strptime``, such as ``"%d%m%Y"``.
    earliest_year
        Two-digit years are placed in the hundred years that begin with this one.
    origin
        For dates that are counts of days: a spreadsheet's system, 1900 or 1904, or the date of
        day 0, such as ``"1970-01-01"``.
    timezone
        The study's time zone. Times that state another are converted to it, as are times
        without one that are its midnights in UTC.
    weeks
        How weeks are numbered: ``"iso"``, from Monday; ``"mmwr"``, from Sunday; or ``"52"``, from
        each 1 January. By default ISO, unless the columns' names say MMWR, CDC or epi week.
    wide
        For a table with a column for each area or time: a name for what those columns hold. Their
        headers fill the one column of `time` or `ids` that the file lacks.

    Returns
    -------
    The table, with its rows in the file's order.
    """
    request = _request(**{name: value for name, value in locals().items() if name != "path"})
    table, name = read(path, request)
    if timezone is None and name is not None and getattr(table[name].dtype, "tz", None):
        times = pd.DatetimeIndex(table[name].unique())
        if at_most_daily(times):
            warn_of_midnights(times, name)
    table = table.reset_index(drop=True)
    table.attrs = {"notes": request.notes, "time": name}
    return table


def _request(time: Any, **options: Any) -> Request:
    for name in ("ids", "missing", "columns"):
        if name != "columns" or options.get(name) is not None:
            options[name] = as_names(options.get(name))
    if options.get("weeks") == 52:
        options["weeks"] = "52"
    return Request(as_names(time), **options)


def _read_keyed(
    path: Any, time: Any, key: str | None, also: Any, step: Any, options: dict[str, Any]
) -> tuple[pd.DataFrame, str | None, tuple[str, ...]]:
    """A table in which each row has its time and key; the name of any time column; notes."""
    valid = list(inspect.signature(read_table).parameters)[2:]
    if unknown := [name for name in options if name not in valid]:
        raise TypeError(f"There is no option {unknown[0]}=. A file's are {', '.join(valid)}.")
    one_name(key, "The column of area or site ids")
    if not as_names(time) and (time is not None or key is None):
        raise ValueError(_NO_TIME)
    options["ids"] = [*as_names(key), *as_names(options.get("ids"))]
    counts_steps = step is not None and as_step(step).unit is None
    request = _request(time, also=as_names(also), counts_steps=counts_steps, **options)
    table, name = read(path, request)
    if key is not None and len(blank := table.index[table[key].isna()]):
        raise ValueError(
            f"{os.path.basename(path)}: The column {key!r} is missing at {where(blank)}. Fill in "
            "or drop those rows; merged cells hold their value in the first row only."
        )
    return table, name, tuple(request.notes)


def read_panel(
    path: str | os.PathLike[str],
    *,
    time: str | Sequence[str] | None,
    area: str | None = None,
    group: str | None = None,
    geography: Any = None,
    step: Step | str | int | None = None,
    complete: str | Sequence[str] | None = None,
    **options: Any,
) -> Panel:
    """Read a `Panel` from a text (CSV), Excel, Parquet, Stata or R file.

    Parameters
    ----------
    path
        The file.
    time
        The column of dates or whole numbers. Or several, such as ``["year", "month", "day"]``.
        None for a single map, with one row for each area.
    area
        The column of area ids; None for a single series.
    group
        The column of age groups, sexes or causes, if each has its own rows.
    geography
        A map in any form that `as_geography` reads, such as the path of a shapefile.
    step
        The time step, such as ``"1 week"``. By default it is inferred.
    complete
        Count columns in which absent rows stand for zeros; see `Panel.complete`.
    **options
        How to read the file: the options of `envepi.data.read_table`.

    Returns
    -------
    The panel, whose ``notes`` say what was inferred.

    Examples
    --------
    A file with semicolons, decimal commas and the day first:

    >>> import tempfile
    >>> from pathlib import Path
    >>> from envepi.data import read_panel
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "deaths.csv")
    ...     with path.open("w") as file:
    ...         print("date;tmean;deaths", file=file)
    ...         print("01/07/2022;27,5;4", file=file)
    ...         print("02/07/2022;30,1;9", file=file)
    ...     panel = read_panel(path, time="date", dayfirst=True)
    >>> panel.frame
            date  tmean  deaths
    0 2022-07-01   27.5       4
    1 2022-07-02   30.1       9
    """
    one_name(group, "The column of groups")
    options["ids"] = [*as_names(group), *as_names(options.get("ids"))]
    table, time, notes = _read_keyed(path, time, area, complete, step, options)
    keys: dict[str, Any] = {"time": time, "area": area, "group": group}
    with trusting(options.get("timezone")):
        panel = Panel(table, geography=geography, step=step, complete=complete, **keys)
    vars(panel)["notes"] = notes + panel.notes
    return panel


def read_monitors(
    path: str | os.PathLike[str],
    *,
    time: str | Sequence[str],
    site: str,
    coords: Sequence[str],
    crs: Any = None,
    step: Step | str | int | None = None,
    **options: Any,
) -> Monitors:
    """Read `Monitors` from a text (CSV), Excel, Parquet, Stata or R file.

    Parameters
    ----------
    path
        The file.
    time
        The column of dates or whole numbers. Or several, such as ``["year", "month", "day"]``.
    site
        The column of site ids.
    coords
        The two columns of coordinates, east first.
    crs
        Their coordinate system, as an EPSG code (4326 for longitude and latitude) or anything else
        that pyproj reads; or "m" or "km" for a plain plane.
    step
        The time step, such as ``"1 day"``. By default it is inferred.
    **options
        How to read the file: the options of `envepi.data.read_table`.

    Returns
    -------
    The monitors, whose ``notes`` say what was inferred.
    """
    table, name, notes = _read_keyed(path, time, site, coords, step, options)
    if name is None:
        raise ValueError(_NO_TIME)
    with trusting(options.get("timezone")):
        monitors = Monitors(table, time=name, site=site, coords=coords, crs=crs, step=step)
    vars(monitors)["notes"] = notes + monitors.notes
    return monitors
