"""Numbered weeks: ISO's, from Monday; the US CDC's MMWR weeks, from Sunday; and 52 to a year.

The last are Stata's. Week 1 begins on 1 January, and week 52 has the eight or nine days left.
"""

import datetime
import re
from collections.abc import Iterable, Sequence

from envepi.common.messages import DataWarning, first_few, warn

# Each system's name and first weekday. In both, week 1 is the one that holds 4 January.
_SYSTEMS = {"iso": ("ISO", "Monday", 0), "mmwr": ("MMWR", "Sunday", 6)}
WEEK_SYSTEMS = (*_SYSTEMS, "52")
_OPTION = "give the file's reader weeks='iso' or weeks='mmwr'"


def week_starts(
    weeks: Sequence[tuple[int, int]], names: Iterable[object], system: str | None = None
) -> tuple[list[datetime.date | None], str]:
    """The first day of each year and week, or None if there is no such week; and a note.

    Unless `system` is given, the names of the columns decide it.
    """
    if system is None:
        system = _system_named(names) or _iso_by_default(weeks)
    starts = [_start(year, week, system) for year, week in weeks]
    if system == "52":
        return starts, "Each year has 52 weeks, counted from 1 January, and its last is longer."
    title, weekday, _ = _SYSTEMS[system]
    return starts, f"Weeks are {title} weeks, dated by their {weekday}s."


def advice_on_weeks(weeks: Sequence[tuple[int, int]]) -> str:
    """A sentence for an error, if all the weeks exist in one system; otherwise nothing."""
    for system, (title, _, _) in _SYSTEMS.items():
        if all(_start(year, week, system) for year, week in weeks):
            return f" If they are {title} weeks, give the file's reader weeks={system!r}."
    return ""


def _start(year: int, week: int, system: str) -> datetime.date | None:
    def first_day(year: int) -> datetime.date:
        fourth = datetime.date(year, 1, 4)
        return fourth - datetime.timedelta((fourth.weekday() - _SYSTEMS[system][2]) % 7)

    if not (1 < year < 9999 and 1 <= week <= 53):
        return None
    if system == "52":
        return datetime.date(year, 1, 1) + datetime.timedelta(weeks=week - 1) if week < 53 else None
    start = first_day(year) + datetime.timedelta(weeks=week - 1)
    return start if start < first_day(year + 1) else None


def _system_named(names: Iterable[object]) -> str | None:
    names = [str(name) for name in names]
    text = " ".join(names).lower()
    if re.search(r"(?<![a-z])iso|iso(?![a-z])", text):
        return "iso"
    if re.search("mmwr|cdc", text):
        return "mmwr"
    if re.search(r"(?<![a-z])epi(?:demiol|[\W_]?(?:week|wk|year|yr)|(?![a-z]))", text):
        warn(
            f"The epidemiological weeks in {first_few(map(repr, names))} are read as MMWR weeks, "
            "from Sunday, as in the Americas. Elsewhere they are often ISO weeks, from Monday. To "
            f"say which, {_OPTION}.",
            DataWarning,
        )
        return "mmwr"
    return None


def _iso_by_default(weeks: Sequence[tuple[int, int]]) -> str:
    present = set(weeks)
    skipped = [
        year
        for year, week in sorted(present)
        if week == 52
        and (year + 1, 1) in present
        and (year, 53) not in present
        and _start(year, 53, "iso")
    ]
    if skipped and all(_start(year, week, "iso") for year, week in present):
        like = (
            ""
            if any(_start(year, 53, "mmwr") for year in skipped)
            else ", as it is from MMWR weeks"
        )
        warn(
            f"The weeks are read as ISO weeks, but week 53 of {first_few(skipped)} is absent"
            f"{like}. To say which they are, {_OPTION}; or weeks='52' if every year has 52.",
            DataWarning,
        )
    return "iso"
