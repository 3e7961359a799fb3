"""The time step, and the place of each row on the calendar."""

import datetime
import re
import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from envepi.common.messages import DataWarning, first_few, warn
from envepi.data._limits import check_steps

# Each unit as a number of ticks, the NumPy unit in which its times are counted.
_UNITS = {
    "year": ("M", 12),
    "month": ("M", 1),
    "week": ("D", 7),
    "day": ("D", 1),
    "hour": ("s", 3600),
    "minute": ("s", 60),
    "second": ("s", 1),
}
_OF_52 = " (52 a year)"
_DAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
# Times closer than this are parts of a day. It leaves room for clock changes and uneven stamps.
SHORTEST_DAY = pd.Timedelta(hours=20)


class MidnightWarning(DataWarning):
    """Dates may be a day early, since their times look like midnights in another zone."""


def trusting(timezone: str | None) -> AbstractContextManager[None]:
    """A context in which dates are not doubted, if the user has said that they are UTC's."""
    if timezone != "UTC":
        return nullcontext()
    return warnings.catch_warnings(action="ignore", category=MidnightWarning)


@dataclass(frozen=True)
class Step:
    """The time from one row to the next, and so the unit of a lag.

    Parameters
    ----------
    count
        How many units make a step: 1 or more.
    unit
        "second", "minute", "hour", "day", "week", "month" or "year", or None where time is a whole
        number.
    years_of_52
        For weeks: whether each year has 52, counted from 1 January, of which the last is longer.
    """

    count: int
    unit: str | None = None
    years_of_52: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        if self.count < 1 or (self.unit is not None and self.unit not in _UNITS):
            raise ValueError(f"A step is a positive number of one of: {', '.join(_UNITS)}.")
        if self.years_of_52 and self.unit != "week":
            raise ValueError("years_of_52 is for a step in weeks.")

    def __str__(self) -> str:
        if self.unit is None:
            return str(self.count)
        return (
            f"{self.count} {self.unit}{'s' if self.count > 1 else ''}" + _OF_52 * self.years_of_52
        )


def as_step(step: Step | str | int) -> Step:
    """Read a step given as ``"1 week"``, ``"day"`` or a whole number."""
    if isinstance(step, Step):
        return step
    text = str(step).strip().lower()
    parts = re.fullmatch(rf"(\d+)? ?(?:({'|'.join(_UNITS)})s?)?", text.removesuffix(_OF_52))
    if not parts or not parts[0]:
        raise ValueError(
            f"step={step!r} is not understood. Write it like '1 day', '2 weeks' or '1 month', "
            "or as a whole number where time is one."
        )
    return Step(int(parts[1] or 1), parts[2], text.endswith(_OF_52))


def tick_of(step: Step) -> tuple[str | None, int]:
    """The unit in which times are counted under this step, and the step's length in it."""
    if step.years_of_52:
        return "W", step.count
    tick, size = _UNITS[step.unit] if step.unit else (None, 1)
    return tick, size * step.count


def to_ticks(times: pd.Index, tick: str | None) -> np.ndarray:
    """Count days and months on the local calendar, and seconds as they elapse."""
    if tick is None:
        return times.to_numpy("int64")
    if times.tz is not None:
        times = times.tz_convert(None) if tick == "s" else times.tz_localize(None)
    if tick == "W":
        weeks = np.minimum((times.day_of_year - 1) // 7, 51)
        return np.asarray(52 * (times.year - 1970) + weeks, "int64")
    return times.to_numpy().astype(f"datetime64[{tick}]").astype("int64")


def first_days(ticks: np.ndarray, tick: str) -> np.ndarray:
    """The date on which each tick of a day, a week or a month begins."""
    if tick == "W":
        years, weeks = np.divmod(ticks, 52)
        return years.astype("datetime64[Y]").astype("datetime64[D]") + 7 * weeks
    return ticks.astype(f"datetime64[{tick}]").astype("datetime64[D]")


def from_ticks(ticks: np.ndarray, tick: str | None, like: pd.Index) -> pd.Index:
    """The times at which these ticks begin, in the type and time zone of `like`."""
    if tick is None:
        return pd.Index(ticks)
    starts = ticks.astype("datetime64[s]") if tick == "s" else first_days(ticks, tick)
    times = pd.DatetimeIndex(starts).as_unit(like.unit)
    return times if like.tz is None else times.tz_localize("UTC").tz_convert(like.tz)


def times_after(origin: pd.Index, steps: np.ndarray, step: Step) -> pd.Index:
    """The times some steps after the first of ``origin``."""
    tick, size = tick_of(step)
    return from_ticks(to_ticks(origin[:1], tick)[0] + size * np.asarray(steps), tick, origin)


def zone_named(timezone: str) -> ZoneInfo:
    """The time zone that a user gave as ``timezone=``."""
    try:
        return ZoneInfo(timezone)
    except (KeyError, ValueError, OSError, TypeError) as error:
        raise ValueError(
            f"timezone={timezone!r} is not the name of a time zone, such as 'Europe/Rome'."
        ) from error


def at_most_daily(times: pd.DatetimeIndex) -> bool:
    """Whether the distinct times all lie about a day or more apart."""
    gaps = times.unique().dropna().sort_values().diff()
    return not (gaps < SHORTEST_DAY).any()


def show(times: pd.Index) -> list[str]:
    """Times as text, without a clock where all are at midnight."""
    return times.astype(str).tolist()


def place(
    times: pd.Index, areas: np.ndarray, step: Step | None, name: str
) -> tuple[pd.Index, np.ndarray, Step, list[str]]:
    """Return the times as the panel keeps them, their step numbers, the step, and notes."""
    dated = isinstance(times, pd.DatetimeIndex)
    if step is not None and dated != (step.unit is not None):
        kind, example = ("dates", "'1 day'") if dated else ("whole numbers", "1")
        raise ValueError(f"The time column {name!r} holds {kind}: give a step such as {example}.")
    notes: list[str] = []
    if dated:
        if step is None:
            timed = (to_ticks(times.tz_localize(None), "s") % 86400).any()
            gaps = _gaps(to_ticks(times, "s"), areas) if timed else np.empty(0)
            hourly = len(gaps) > 0 and bool(np.median(gaps) < SHORTEST_DAY.total_seconds())
        else:
            hourly = tick_of(step)[0] == "s"
        if not hourly:
            times, notes = to_dates(times, name)
        if not hourly and step in (None, Step(1, "week")) and _in_years_of_52(times):
            step = Step(1, "week", years_of_52=True)
        tick = tick_of(step)[0] if step else "s" if hourly else "M" if _monthly(times) else "D"
    else:
        tick = None
        notes = [f"The times in {name!r} are whole numbers, not dates: they have no calendar."]
    ticks = to_ticks(times, tick)
    ticks = ticks - ticks.min()
    step = step or _infer(times, ticks, areas, tick, name)
    numbers, rest = np.divmod(ticks, tick_of(step)[1])
    if rest.any():
        odd = times[rest != np.bincount(rest).argmax()].unique().sort_values()
        raise ValueError(
            f"The times in {name!r} are not all a whole number of steps of {step} apart: see "
            f"{first_few(show(odd))}. Correct them, or give another step."
        )
    check_steps(times, numbers, step, name)
    return times, numbers, step, notes


def to_dates(times: pd.DatetimeIndex, name: str) -> tuple[pd.DatetimeIndex, list[str]]:
    """Keep only the date that a local calendar shows, and say so."""
    local = times.tz_localize(None)
    dates = local.normalize()
    notes = [] if times.tz is None else [f"The dates in {name!r} are those of {times.tz}."]
    if (dates != local).any():
        notes.append(f"The times of day in {name!r} are dropped.")
        warn_of_midnights(times.unique(), name)
    return dates, notes


def warn_of_midnights(times: pd.DatetimeIndex, name: str) -> None:
    """Midnights east of the zone in which they are held fall on the day before."""
    local = times.tz_localize(None)
    hours = ((local - local.normalize()) / pd.Timedelta(hours=1)).to_numpy()
    clocks = np.unique(hours)
    # Zones differ by quarters of an hour, and a study has few. Events happen at any time.
    if (clocks % 0.25).any() or len(clocks) > np.clip(len(times) // 4, 2, 12):
        return
    if times.tz is None:
        # Noon is the usual stamp of a daily value.
        early = (hours > 10) & (clocks % 12).any()
    elif times.tz.utcoffset(None) == datetime.timedelta(0):
        early = hours > 10
    else:
        # Someone chose this zone, so only the next ones east are in question, and UTC itself.
        in_utc = times.tz_convert("UTC")
        early = (hours >= 22) | ((hours > 12) & (in_utc == in_utc.normalize()).all())
    if early.any():
        convert = ".dt.tz_localize('UTC')" * (times.tz is None) + ".dt.tz_convert('Europe/Rome')"
        warn(
            f"The times in {name!r}, such as {times[early][0]}, may be local midnights held in UTC "
            "or another time zone, and their dates would then be a day out. Convert them to the "
            f"study's zone, as with {convert}, or for a file timezone='Europe/Rome'. If the dates "
            "are right, use .dt.normalize(), or for a file timezone='UTC'.",
            MidnightWarning,
        )


def _gaps(ticks: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """The distances between consecutive times of the same area."""
    order = np.lexsort((ticks, areas))
    gaps = np.diff(ticks[order])
    return gaps[(np.diff(areas[order]) == 0) & (gaps > 0)]


def _in_years_of_52(dates: pd.DatetimeIndex) -> bool:
    """Whether these are weeks that start afresh on each 1 January."""
    dates = dates.unique().sort_values()
    gaps = np.diff(to_ticks(dates, "D"))
    counted = (dates.day_of_year % 7 == 1) & (dates.day_of_year < 365)
    return bool(counted.all() and (gaps == 7).any() and (gaps % 7).any())


def _monthly(dates: pd.DatetimeIndex) -> bool:
    dates = dates.unique().sort_values()
    gaps = np.diff(to_ticks(dates, "D"))
    if not len(gaps) or gaps.min() < 28:
        return False
    spread = dates.day.max() - dates.day.min()
    return bool(spread == 0 or dates.is_month_end.all() or (spread <= 3 and (gaps % 7).any()))


def _infer(
    times: pd.Index, ticks: np.ndarray, areas: np.ndarray, tick: str | None, name: str
) -> Step:
    def step_of(size: int) -> Step:
        for unit, (unit_tick, length) in _UNITS.items():
            if unit_tick == tick and size % length == 0:
                return Step(size // length, unit)
        return Step(size)

    size = int(np.gcd.reduce(pd.unique(ticks))) or 1
    gaps = _gaps(ticks, areas)
    usual = int(np.median(gaps)) if len(gaps) >= 5 else size
    # One stray date in a weekly series must not turn it into a daily one full of holes.
    if usual != size and (gaps == usual).mean() >= 0.7:
        rest = ticks % usual
        odd = times[rest != pd.Series(rest).mode()[0]].unique().sort_values()
        if len(odd):
            raise ValueError(
                f"Most times in {name!r} are {step_of(usual)} apart, but {first_few(show(odd))} "
                f"fall between those steps. Correct them, or pass step='{step_of(size)}'."
            )
    if tick == "D" and size == 1 and len(gaps) >= 5 and np.isin(gaps, range(28, 32)).mean() >= 0.7:
        raise ValueError(
            f"Most times in {name!r} are about a month apart, but on different days of the "
            "month. Pass step='1 month' or step='1 day'."
        )
    return step_of(size)


def calendar_variables(times: pd.Index) -> dict[str, object]:
    """The variables that formulas may use without the table having them."""
    if not isinstance(times, pd.DatetimeIndex):
        return {}
    return {
        "dow": pd.Categorical.from_codes(times.day_of_week, _DAYS, ordered=True),
        "doy": times.day_of_year.to_numpy("int64"),
        "month": times.month.to_numpy("int64"),
        "year": times.year.to_numpy("int64"),
    }
