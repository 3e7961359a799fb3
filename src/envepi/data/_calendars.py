"""The calendars of climate models, whose years have 360, 365 or 366 days, put on real dates."""

import datetime
from calendar import isleap, monthrange
from typing import Any

import numpy as np
import pandas as pd

_DAY = datetime.timedelta(days=1)
# Any real midnight serves for counting the time that has elapsed.
_ORIGIN = pd.Timestamp("2000-01-01")


def as_elapsed(times: Any, like: Any) -> pd.DatetimeIndex:
    """Real times that lie as far apart as these of cftime, and at the same times of day."""
    seconds = [(time - _origin(like)).total_seconds() for time in np.ravel(times)]
    return _ORIGIN + pd.to_timedelta(np.round(seconds), unit="s")


def from_elapsed(times: pd.DatetimeIndex, like: Any) -> pd.Index:
    """The reverse of `as_elapsed`."""
    return pd.Index([_origin(like) + gap for gap in (times - _ORIGIN).to_pytimedelta()], object)


def _origin(like: Any) -> Any:
    return like.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)


def on_real_dates(times: pd.Index) -> tuple[np.ndarray, pd.DatetimeIndex, list[str]]:
    """For times of cftime: the position of each real time's value, those real times, and notes."""
    distinct = sorted({*times})
    calendar = distinct[0].calendar
    steps = np.diff(distinct)
    is_daily = not len(steps) or steps.min() < 28 * _DAY
    present = {*distinct}

    sources = []
    dates = []
    n_repeated = n_dropped = 0
    for position, time in enumerate(times):
        date = _real_date(time, is_daily)
        if date is None:
            n_dropped += 1
            continue
        days = [date]
        if time + _DAY in present and _real_date(time + _DAY, is_daily) == date + 2 * _DAY:
            days.append(date + _DAY)
            n_repeated += 1
        clock = datetime.time(time.hour, time.minute, time.second)
        sources += [position] * len(days)
        dates += [datetime.datetime.combine(day, clock) for day in days]

    notes = []
    if calendar == "360_day" and is_daily:
        notes.append("Each year's 360 days are spread evenly over the real year.")
    if n_repeated:
        notes.append(
            f"The calendar {calendar!r} lacks some real days. Each repeats the day before it "
            f"({n_repeated:,} in all)."
        )
    if n_dropped:
        notes.append(f"{n_dropped:,} times of the calendar {calendar!r} are on no real date.")
    return np.array(sources, int), pd.DatetimeIndex(dates).as_unit("us"), notes


def _real_date(time: Any, is_daily: bool) -> datetime.date | None:
    if time.calendar == "360_day" and is_daily:
        day = int((time.dayofyr - 0.5) * (365 + isleap(time.year)) / 360)
        return datetime.date(time.year, 1, 1) + day * _DAY
    last = monthrange(time.year, time.month)[1]
    if is_daily and time.day > last:
        return None
    return datetime.date(time.year, time.month, min(time.day, last))
