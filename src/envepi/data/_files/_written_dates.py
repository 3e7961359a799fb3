"""Dates as people write them, read without guessing."""

import datetime
import re
from calendar import monthrange
from typing import NamedTuple

from envepi.common.messages import first_few
from envepi.data._files._cells import MONTH
from envepi.data._files._request import Request

WEEK = ".*(week|woche|semana|semaine|settimana).*"
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_CLOCK = (
    r"(?:(?:,? |t|:)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.\d+)?)?"
    r" ?(?P<half>[ap]m)?(?P<offset>z|utc|[+-]\d\d(?::?\d\d)?)?)?"
)
_YEAR = r"(?P<year>\d{4,6}|\d\d)"
# A form with "one" and "other" leaves open which of them is the day.
_FORMS = [
    re.compile(_WEEKDAY + form + _CLOCK, re.IGNORECASE)
    for form in (
        r"(?P<year>\d{3,6})[-/.](?P<month>\d\d?)(?:[-/.](?P<day>\d\d?))?",
        r"(?P<year>\d{4})m(?P<month>\d\d?)",
        rf"(?P<one>\d\d?)[-/.] ?(?P<other>\d\d?)[-/.] ?{_YEAR}",
        rf"(?P<day>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<month>{MONTH})[-/., ]*{_YEAR}",
        rf"(?P<month>{MONTH})\.? (?P<day>\d\d?)(?:st|nd|rd|th)?,? {_YEAR}",
        rf"(?P<month>{MONTH}|\d\d?)[-/ ](?P<year>\d{{4}})",
    )
]


class Unreadable(ValueError):
    """Some of a column's times, given by their positions, cannot be read."""

    def __init__(self, positions: list[int], problem: str) -> None:
        super().__init__(problem)
        self.positions = positions


class Date(NamedTuple):
    """A date that may not exist, and its time of day as ISO text."""

    year: int
    month: int
    day: int
    clock: str = ""

    @property
    def exists(self) -> bool:
        return 1 <= self.month <= 12 and 1 <= self.day <= monthrange(self.year, self.month)[1]

    def __str__(self) -> str:
        return f"{self.year:04}-{self.month:02}-{self.day:02}{self.clock}"


def month_number(text: str) -> int:
    """The number of a month from digits or its English name; 0 if it is neither."""
    if text.isdecimal():
        return int(text)
    found = (k for k, name in enumerate(_MONTHS.split(), 1) if name.startswith(text.lower()))
    return next(found, 0) if len(text) >= 3 else 0


def full_years(years: list[int], short: list[int], name: str, request: Request) -> list[int]:
    """The years, with those at the positions `short` given their century."""
    if not short:
        return years
    if (earliest := request.earliest_year) is None:
        raise Unreadable(
            short,
            "which leave out the century. Pass a year that none comes before, such as "
            "earliest_year=1980",
        )
    request.note(f"Two-digit years in {name!r} are read as {earliest} to {earliest + 99}.")
    full = {i: earliest + (years[i] - earliest) % 100 for i in short}
    return [full.get(i, year) for i, year in enumerate(years)]


def as_iso(dates: list[Date]) -> list[str]:
    """ISO text, for dates that exist."""
    if bad := [i for i, date in enumerate(dates) if not 1000 <= date.year < 3000]:
        raise Unreadable(bad, "with a year outside the limits of 1000 to 2999. Correct it")
    if bad := [i for i, date in enumerate(dates) if not date.exists]:
        raise Unreadable(bad, "and there is no such date. Correct it")
    return [*map(str, dates)]


def _clock(part: dict[str, str]) -> str:
    if not part["hour"]:
        return ""
    hour = int(part["hour"])
    if part["half"] and hour <= 12:
        hour = hour % 12 + 12 * (part["half"].lower() == "pm")
    offset = (part["offset"] or "").upper().replace("UTC", "Z")
    return f" {hour:02}:{part['minute']}:{part['second'] or '00'}{offset}"


def _by_format(texts: list[str], pattern: str, name: str, request: Request) -> list[str]:
    if not re.search("%[YyG]", pattern):
        raise ValueError(f"date_format={pattern!r} has no year, %Y or %y.")
    if re.search("%[UW]", pattern) and not re.search("%[aAwudj]", pattern):
        raise ValueError(
            f"date_format={pattern!r} has a week but no weekday, which gives no date. Put the year "
            "and the week in two columns, and pass both as time=."
        )
    dates = []
    bad = []
    for i, text in enumerate(texts):
        try:
            time = datetime.datetime.strptime(text, pattern)
            dates.append(Date(time.year, time.month, time.day, time.strftime(" %H:%M:%S%z")))
        except (ValueError, re.error):
            bad.append(i)
    if bad:
        raise Unreadable(bad, f"which date_format={pattern!r} does not fit. Correct either")
    short = [*range(len(dates))] if "%y" in pattern else []
    years = full_years([date.year for date in dates], short, name, request)
    return as_iso([date._replace(year=year) for date, year in zip(dates, years, strict=True)])


def _day_is_first(texts: list[str], parts: list[dict[str, str]], request: Request) -> bool:
    if request.dayfirst is not None:
        month = "other" if request.dayfirst else "one"
        if bad := [i for i, part in enumerate(parts) if int(part[month]) > 12]:
            raise Unreadable(bad, f"which dayfirst={request.dayfirst} does not fit. Correct either")
        return request.dayfirst
    everything = [*range(len(parts))]
    triples = [(int(x["one"]), int(x["other"]), int(x["year"])) for x in parts]
    if all(len(x["year"]) == 2 for x in parts) and all(Date(*x).exists for x in triples):
        raise Unreadable(
            everything,
            "in which the year could come first or last, and has no century. Pass dayfirst=True "
            "or False if it is last, or date_format='%y/%m/%d', say; and earliest_year=",
        )
    days_first = [i for i, (one, _, _) in enumerate(triples) if one > 12]
    days_second = [i for i, (_, other, _) in enumerate(triples) if other > 12]
    if days_first and days_second:
        fewer, more = sorted([days_first, days_second], key=len)
        raise Unreadable(
            fewer,
            f"but {first_few((repr(texts[i]) for i in more), 3)} with day and month the other "
            "way round. Write all one way",
        )
    decisive = {triples[i] for i in days_first or days_second}
    # Of many dates, more than one lies past the 12th, unless that one is mistyped.
    if not decisive or (len(decisive) == 1 and len({*triples}) > 20):
        raise Unreadable(
            everything,
            "in which day and month cannot be told apart. Pass dayfirst=True or dayfirst=False",
        )
    return bool(days_first)


def read_written(texts: list[str], name: str, request: Request) -> list[str]:
    """Distinct dates as ISO text. Raises `Unreadable`."""
    if request.date_format is not None:
        return _by_format(texts, request.date_format, name, request)
    matches = [next(filter(None, (form.fullmatch(x) for form in _FORMS)), None) for x in texts]
    if bad := [i for i, found in enumerate(matches) if found is None]:
        raise Unreadable(
            bad,
            "which cannot be read as a date. Correct or drop those rows, or give the pattern with "
            "date_format=, such as '%d/%m/%Y'",
        )
    parts = [found.groupdict() for found in matches if found]
    open_order = [i for i, part in enumerate(parts) if "one" in part]
    if 0 < len(open_order) < len(parts):
        raise Unreadable(
            open_order,
            "among dates of another form. A spreadsheet does that when it converts only the dates "
            "that fit its own order of day and month, and swaps those. Go back to the source, "
            "and write all one way",
        )
    if open_order:
        first = _day_is_first(texts, parts, request)
        request.note(
            f"The dates in {name!r} are read with the {'day' if first else 'month'} first."
        )
        for part in parts:
            part["day"], part["month"] = [part["one"], part["other"]][:: 1 if first else -1]
    if 0 < len(dayless := [i for i, x in enumerate(parts) if not x.get("day")]) < len(parts):
        raise Unreadable(dayless, "without a day, though the other dates have one. Complete it")
    if dayless and re.search(WEEK, name.lower()):
        raise Unreadable(
            dayless,
            "which could be weeks or months. Write weeks as 2006-W07, or for months pass "
            "date_format='%Y-%m', say",
        )
    short = [i for i, part in enumerate(parts) if len(part["year"]) == 2]
    years = full_years([int(part["year"]) for part in parts], short, name, request)
    return as_iso(
        [
            Date(year, month_number(part["month"]), int(part.get("day") or 1), _clock(part))
            for year, part in zip(years, parts, strict=True)
        ]
    )
