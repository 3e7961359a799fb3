"""The time column of a file: written dates, serial numbers, or a column for each part."""

import datetime
import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from envepi.common.messages import first_few
from envepi.data._files._cells import MISSING, Distinct
from envepi.data._files._clocks import seconds_of_day
from envepi.data._files._request import Request, where
from envepi.data._files._written_dates import (
    WEEK,
    Date,
    Unreadable,
    as_iso,
    full_years,
    month_number,
    read_written,
)
from envepi.data._weeks import advice_on_weeks, week_starts
from envepi.data.dates import WRITTEN_WEEK, from_weeks, read_times
from envepi.data.labels import quoted
from envepi.data.times import at_most_daily, show, zone_named

# Day 0 of each date system of spreadsheets. The first counts a 29 February 1900.
_SYSTEMS = {"1900": "1899-12-30", "1904": "1904-01-01"}
# 1970 to 2064 in a spreadsheet, and later than today as R or Stata count days.
_SERIALS = (25_569, 60_000)
_ROLES = {
    "year": "(?:(?:mmwr|epi|cdc|iso).?)?(?:year|yr)|yy|yyyy",
    "month": "month|mon|mo",
    "day": "day|dd|dom",
    "hour": "hours?|hr|hh|hora|ora|heure|stunde|uhrzeit",
    "week": f"{WEEK}|(?:(?:mmwr|epi|cdc|iso).?)?wk|kw",
    "doy": "doy|yday|day.?of.?year|julian.*",
    "other": "quarter|qtr|q|season|dow|wday|weekday|day.?of.?week",
}
_SHAPES = [
    ("year", "month", "day", "hour"),
    ("year", "month", "day"),
    ("year", "month"),
    ("year", "week"),
    ("year", "doy"),
]


@contextmanager
def _naming(cells: Distinct, rows: pd.Index, name: str) -> Iterator[None]:
    """Give an error about some times the column, the cells and their lines."""
    try:
        yield
    except Unreadable as error:
        found = where(rows[np.isin(cells.codes, error.positions)])
        shown = quoted(cells.text.iloc[error.positions])
        raise ValueError(f"The time column {name!r} has {shown} ({found}), {error}.") from None


def _cells(column: pd.Series) -> Distinct:
    cells = Distinct.of(column)
    if (blank := cells.text.str.lower().isin(MISSING).to_numpy()[cells.codes]).any():
        raise ValueError(
            f"The time column {column.name!r} is missing at {where(column.index[blank])}. Fill in "
            "or drop those rows."
        )
    return cells


def _from_numbers(numbers: np.ndarray, name: str, system: int | None, request: Request) -> pd.Index:
    middle = np.median(numbers)
    origin = request.origin
    if origin is None and (request.counts_steps or not _SERIALS[0] <= middle <= _SERIALS[1]):
        if not request.counts_steps and 1800_01_01 <= middle <= 2200_12_31:
            request.note(f"The numbers in {name!r} are read as dates, year first.")
            dates = [Date(int(x // 10000), int(x // 100 % 100), int(x % 100)) for x in numbers]
            return pd.Index(as_iso(dates))
        if not request.counts_steps and middle > 3000 and "date" in name.lower():
            request.doubt(
                f"The numbers in {name!r} are read as steps, without a calendar. If they are "
                "dates, pass origin= (day 0 is '1970-01-01' in R, '1960-01-01' in Stata) or "
                "date_format=."
            )
        return pd.Index(numbers)

    day = _SYSTEMS.get(str(origin or system or 1900), origin)
    if not re.fullmatch(r"\d{4}-\d\d-\d\d", str(day)):
        raise ValueError(f"origin= must be 1900, 1904 or a date like '1970-01-01', not {origin!r}.")
    zero = np.datetime64(str(day), "s")
    if len(bad := np.flatnonzero(np.abs(numbers) > 365_000)):
        raise Unreadable([*bad], "which as days lie past the limit of 1,000 years. Correct it")
    times = pd.DatetimeIndex(zero + np.round(numbers * 86400).astype("timedelta64[s]"))
    said = f"The numbers in {name!r} are read as serial dates, from {times.min():%Y-%m-%d}"
    if origin is None and system is None:
        request.doubt(
            f"{said}, in the 1900 system of spreadsheets. Confirm that with origin=1900; in the "
            "1904 system (origin=1904) they are four years and a day later."
        )
    else:
        request.note(f"{said}." if origin else f"{said}, in the workbook's {system} system.")
    return times


def _written(text: pd.Series, name: str, request: Request) -> pd.Index:
    """As ISO text, in which 24:00 is the next midnight; unless it is the stamp of every day."""
    midnight = text.str.replace(r"(?<=\d[ Tt:])24(?=:00(?::00)?(?:$|[^\d:]))", "00", regex=True)
    times = pd.Series(read_written(midnight.tolist(), name, request))
    late = (midnight != text).to_numpy(bool)
    if late.any() and not late.all():
        request.note(f"24:00 in {name!r} is read as 00:00 of the next day.")
        days = times[late].str[:10].to_numpy("datetime64[D]") + np.timedelta64(1, "D")
        times[late] = days.astype(str).astype(object) + times[late].str[10:]
    return pd.Index(times)


def _are_weeks(cells: Distinct, name: str, request: Request) -> bool:
    """Whether all are written as weeks; or as ``201553``, where nothing else can be meant."""
    if cells.fits(WRITTEN_WEEK).all():
        return True
    if request.counts_steps or not cells.fits(r"(?:19|20|21)\d\d[-/_]?[0-5]\d").all():
        return False
    past_december = cells.text.str[-2:].astype(int).max() > 12
    return request.weeks is not None or bool(past_december and re.search(WEEK, name.lower()))


def _one_column(column: pd.Series, system: int | None, request: Request) -> pd.Series:
    name = str(column.name)
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        if column.hasnans:
            _cells(column[column.isna()])
        return column
    cells = _cells(column)
    numeric = cells.fits(r"-?\d+(?:[.,]\d+)?")
    with _naming(cells, column.index, name):
        if request.date_format is None and _are_weeks(cells, name, request):
            times = from_weeks(pd.Index(cells.text), name, request.notes, request.weeks)
        elif request.date_format is None and numeric.all():
            numbers = cells.text.str.replace(",", ".").astype(float).to_numpy()
            times = _from_numbers(numbers, name, system, request)
        elif request.date_format is None and cells.rows(numeric) > len(column) / 2:
            raise Unreadable([*np.flatnonzero(~numeric)], "among numbers. Write all one way")
        else:
            times = _written(cells.text, name, request)
            if request.timezone and times.str.contains(r":\d\d(?:Z|[+-][\d:]+)$").all():
                times = pd.to_datetime(times, format="ISO8601", utc=True)
    return pd.Series(times.take(cells.codes), column.index, name=name)


def _role(name: str) -> str | None:
    said = [role for role, words in _ROLES.items() if re.fullmatch(words, name.lower())]
    return said[-1] if said else None


def _roles(names: tuple[str, ...]) -> list[str]:
    """What each column holds: by its name where that says, or else by its position."""
    roles = [_role(name) or _SHAPES[0][min(k, 3)] for k, name in enumerate(names)]
    if sorted(roles) not in map(sorted, _SHAPES):
        raise ValueError(
            f"time={list(names)} cannot be made into dates. List the year, the month, and perhaps "
            "the day and the hour, in that order; the year and a column named week or doy; or "
            "the date and the hour."
        )
    return roles


def _date(part: dict[str, int]) -> Date:
    year = part["year"]
    if "month" in part:
        return Date(year, part["month"], part.get("day", 1))
    try:
        day = datetime.date(year, 1, 1) + datetime.timedelta(part["doy"] - 1)
        return Date(year, day.month, day.day if day.year == year else 0)
    except (ValueError, OverflowError):
        return Date(year, 0, 0)


def _week_dates(parts: list[dict[str, int]], request: Request) -> tuple[list[Date], str]:
    weeks = [(part["year"], part["week"]) for part in parts]
    starts, note = week_starts(weeks, request.time, request.weeks)
    if bad := [i for i, start in enumerate(starts) if start is None]:
        advice = advice_on_weeks(weeks) or "Correct it"
        raise Unreadable(bad, f"and there is no such date. {advice.strip(' .')}")
    return [Date(day.year, day.month, day.day) for day in starts if day], note


def _from_parts(
    table: pd.DataFrame, name: str, roles: dict[str, str], request: Request
) -> pd.DataFrame:
    """The parts as integers, and the dates that they make. ``roles`` gives each one's column."""
    parts = {}
    for role, column in roles.items():
        cells = _cells(table[column])
        values = pd.to_numeric(cells.text.str.replace(",", "."), errors="coerce")
        numbers = values.where((values % 1 == 0) & values.between(0, 1e9), -1).astype(int).tolist()
        with _naming(cells, table.index, column):
            if role == "month":
                names = zip(numbers, cells.text, strict=True)
                numbers = [k if k > 0 else month_number(text[:9]) or -1 for k, text in names]
            if bad := [i for i, number in enumerate(numbers) if number < 0]:
                raise Unreadable(bad, f"which is no {role}. Correct or drop those rows")
            if role == "year":
                short = [i for i, year in enumerate(numbers) if year < 100]
                numbers = full_years(numbers, short, column, request)
        parts[column] = np.array(numbers)[cells.codes]
    codes, distinct = pd.MultiIndex.from_arrays(list(parts.values())).factorize()
    text = pd.Series(["-".join(map(str, row)) for row in distinct])
    rows = [dict(zip(roles, map(int, row), strict=True)) for row in distinct]
    with _naming(Distinct(text, np.empty(0), codes), table.index, "-".join(roles.values())):
        days, weeks = _week_dates(rows, request) if "week" in roles else ([*map(_date, rows)], "")
        dates = as_iso(days)
    request.notes.extend(filter(None, [weeks]))
    return pd.DataFrame({**parts, name: pd.Index(dates).take(codes)}, table.index)


def _holds_dates(column: pd.Series) -> bool:
    """Whether a column has whole dates, and not just a part of them."""
    first = Distinct.of(column.dropna().head(1))
    clock = first.fits(r"(?:1899-12-3[01] )?\d\d?:.*|1900-01-01 00:00:00")
    return bool((first.fits(r"\d{5,}|.*\d.*[-/. ].*\d{2}.*|\d\d?[a-z]{3}\d+") & ~clock).any())


def _from_columns(
    table: pd.DataFrame, name: str, system: int | None, request: Request
) -> pd.DataFrame:
    """The columns of the time, tidied, and under ``name`` the times that they make together."""
    dated = [column for column in request.time if _holds_dates(table[column])]
    others = [column for column in request.time if column not in dated]
    if len(dated) == len(others) == 1 and _role(others[0]) in (None, "hour"):
        roles = {"date": dated[0], "hour": others[0]}
    else:
        roles = dict(zip(_roles(request.time), request.time, strict=True))
    used = ", ".join(f"{role} {column!r}" for role, column in roles.items())
    request.note(f"The column {name!r} is made from {used}.")

    hour = roles.pop("hour", None)
    if "date" in roles:
        made = pd.DataFrame({name: _one_column(table[roles["date"]], system, request)})
    else:
        made = _from_parts(table, name, roles, request)
    if hour is None:
        return made

    days = read_times(made[name])[0]
    if not isinstance(days, pd.DatetimeIndex):
        raise ValueError(f"The column {roles['date']!r} must hold dates, to go with {hour!r}.")
    cells = _cells(table[hour])
    with _naming(cells, table.index, hour):
        seconds = seconds_of_day(cells.text.tolist(), hour, request)[cells.codes]
    if cells.fits(r"\d+").all():
        made[hour] = cells.text.astype(int).to_numpy()[cells.codes]
    made[name] = days.tz_localize(None).normalize() + pd.to_timedelta(seconds, unit="s")
    return made


def _in_zone(times: pd.DatetimeIndex, name: str, request: Request) -> pd.DatetimeIndex:
    if request.timezone is None:
        _refuse_midnights_in_utc(times, name)
        return times

    zone = zone_named(request.timezone)
    if times.tz is not None:
        return times.tz_convert(zone)
    if times.is_normalized:
        return times

    try:
        from_utc = times.tz_localize("UTC").tz_convert(zone)
        # Where the clocks change at midnight, one day in the year begins at 01:00.
        if ((from_utc.hour == 0) & (from_utc.minute == 0)).mean() > 0.9:
            request.note(f"The times in {name!r} are read as midnights of {zone}, held in UTC.")
            return from_utc
        return times.tz_localize(zone)
    except ValueError as error:
        raise ValueError(
            f"The times in {name!r} cannot be put in timezone={request.timezone!r}: {error}"
        ) from error


def _refuse_midnights_in_utc(times: pd.DatetimeIndex, name: str) -> None:
    if str(times.tz) == "UTC" and at_most_daily(times) and (late := times.hour > 12).any():
        raise ValueError(
            f"The times in {name!r}, such as {times[late].min()}, may be local midnights kept in "
            "UTC, whose dates would be a day early. Pass the study's time zone, such as "
            "timezone='Europe/Rome', or timezone='UTC'."
        )


def _warn_of_strays(times: pd.Index, name: str, request: Request) -> None:
    """One or two times far from all the rest are often mistyped, though within the limits."""
    distinct = times.unique().sort_values()
    if len(distinct) < 10:
        return
    dated = isinstance(distinct, pd.DatetimeIndex)
    places = distinct.as_unit("s").asi8 / 86400 if dated else distinct.to_numpy(float)
    low = places[2]
    high = places[-3]
    reach = max(2 * (high - low), 400)
    if len(strays := distinct[(places < low - reach) | (places > high + reach)]):
        request.doubt(
            f"The times {first_few(show(strays))} in {name!r} lie far from all the others. Check "
            "that they are not mistyped."
        )


def read_time(
    table: pd.DataFrame, system: int | None, request: Request
) -> tuple[pd.DataFrame, str]:
    """The table with its time as dates or whole numbers, and the name of that column.

    `system` is the date system of the workbook that the table came from, if it did.
    """
    table = table.copy(deep=False)
    if len(request.time) == 1:
        name = request.time[0]
        table[name] = _one_column(table[name], system, request)
    else:
        name = "_".join(request.time) if "date" in table else "date"
        for part, column in _from_columns(table, name, system, request).items():
            table[part] = column
    times, notes = read_times(table[name], request.counts_steps)
    request.notes.extend(notes)
    if isinstance(times, pd.DatetimeIndex):
        times = _in_zone(times.as_unit("us"), name, request)
    _warn_of_strays(times, name, request)
    table[name] = times
    return table, name
