"""Reading a time column as dates or whole numbers, without guessing."""

import datetime
import re

import numpy as np
import pandas as pd

from envepi.common.messages import first_few
from envepi.data._limits import STEPS, check_years
from envepi.data._weeks import advice_on_weeks, week_starts
from envepi.data.labels import quoted

WRITTEN_WEEK = r"\d{4}[-_ /]?[Ww]\d\d?"
_CLOCK = r"[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?"
_OFFSET = r" ?(Z|[+-]\d\d(?::?\d\d)?)$"
_ISO = rf"\d{{4}}-\d\d|\d{{4}}[-/]\d\d?[-/]\d\d?(?:{_CLOCK}(?:{_OFFSET})?)?"


def read_times(column: pd.Series, trust_numbers: bool = False) -> tuple[pd.Index, list[str]]:
    """The column as a DatetimeIndex or an index of integers, and notes on any conversion."""
    name = column.name
    codes, values = pd.factorize(column)
    if (codes < 0).any():
        raise ValueError(
            f"The time column {name!r} is missing at rows {first_few(column.index[codes < 0])}. "
            "Fill in or drop those rows."
        )
    values = pd.Index(values.tolist()) if values.dtype in ("category", "object") else values
    notes: list[str] = []
    if isinstance(values, pd.PeriodIndex):
        values = values.to_timestamp()
    elif values.dtype.kind in "iuf":
        values = _from_numbers(values, name, trust_numbers, notes)
    elif not isinstance(values, pd.DatetimeIndex):
        text = pd.Index(
            [x.isoformat() if isinstance(x, datetime.date) else str(x).strip() for x in values]
        )
        if text.str.fullmatch(r"-?\d+(?:\.0+)?").all():
            values = _from_numbers(pd.to_numeric(text), name, trust_numbers, notes)
        else:
            values = _from_text(text, name, notes)
    check_years(values, name)
    return values.take(codes), notes


def _from_numbers(values: pd.Index, name: str, trusted: bool, notes: list[str]) -> pd.Index:
    numbers = values.to_numpy(float)
    if (bad := ~np.isfinite(numbers) | (numbers != np.round(numbers))).any():
        raise ValueError(
            f"The time column {name!r} holds {quoted(values[bad])}. Use dates or whole numbers."
        )
    values = values.astype("int64")
    if trusted:
        return values
    if values.min() >= 1800_01_01 and values.max() <= 2200_12_31:
        notes.append(f"The numbers in {name!r} are read as dates, year first.")
        text = [f"{x // 10000}-{x // 100 % 100:02}-{x % 100:02}" for x in values]
        return _from_text(pd.Index(text), name, notes)
    dated = (values >= 1800_01_01) & (values <= 2200_12_31)
    if dated.mean() > 0.5 and np.ptp(numbers) > STEPS:
        raise ValueError(
            f"The time column {name!r} holds dates such as {values[dated][0]}, but also "
            f"{quoted(values[~dated])}, past the limits of the years 1800 to 2200. Correct those."
        )
    if values.min() >= 1800_01 and values.max() <= 2200_53 and (values % 100 <= 53).all():
        raise ValueError(
            f"The time column {name!r} ({quoted(values)}) looks like a year followed by a month "
            "or a week. Convert it with pandas.to_datetime, or pass step=1 if it counts steps."
        )
    return values


def from_weeks(
    text: pd.Index, name: str, notes: list[str], system: str | None = None
) -> pd.DatetimeIndex:
    """The first days of weeks written as ``2006-W07`` or ``2006W07``, or by Stata as ``2006w7``."""
    weeks = [(int(week[:4]), int(re.sub(r"\D", "", week[4:]))) for week in text]
    unpadded = text.str.fullmatch(r"\d{4}w[1-9]\d?").all()
    if system is None and unpadded and text.str.len().min() == 6 and max(k for _, k in weeks) < 53:
        system = "52"
    starts, note = week_starts(weeks, [name], system)
    times = pd.DatetimeIndex(starts).as_unit("us")
    if times.hasnans:
        raise ValueError(
            f"The time column {name!r} holds dates that do not exist: "
            f"{quoted(text[times.isna()])}.{advice_on_weeks(weeks)}"
        )
    notes.append(note)
    return times


def _from_text(text: pd.Index, name: str, notes: list[str]) -> pd.DatetimeIndex:
    if text.str.fullmatch(WRITTEN_WEEK).all():
        return from_weeks(text, name, notes)
    if long := [value for value in text if re.match(r"\d{5,}[-/]\d\d?[-/]\d", value)]:
        raise ValueError(
            f"The time column {name!r} holds {quoted(long)}, with a year past the limit of four "
            "digits. Correct it."
        )
    elif unclear := [value for value in text if not re.fullmatch(_ISO, value)]:
        raise ValueError(
            f"The time column {name!r} holds {quoted(unclear)}, which are not ISO dates such as "
            "2006-06-30, and the order of day and month is never guessed. Convert the column "
            f"first, for example pandas.to_datetime(frame[{name!r}], format='%d/%m/%Y')."
        )
    else:
        parts = [re.fullmatch(rf"(.*{_CLOCK}){_OFFSET}", value) for value in text]
        local = pd.Index([part[1] if part else x for part, x in zip(parts, text, strict=True)])
        if len({part and part[2] for part in parts}) > 1:
            times = pd.to_datetime(local, format="ISO8601", errors="coerce")
            if _several_a_day(times):
                raise ValueError(
                    f"The times in {name!r} have different UTC offsets. Give them one time zone: "
                    "pandas.to_datetime(column, utc=True).dt.tz_convert('Europe/London'), say."
                )
            notes.append(f"The times in {name!r} are read as local, without their UTC offsets.")
        else:
            times = pd.to_datetime(text, format="ISO8601", errors="coerce")
    if times.hasnans:
        raise ValueError(
            f"The time column {name!r} holds dates that do not exist: {quoted(text[times.isna()])}."
        )
    return times


def _several_a_day(times: pd.DatetimeIndex) -> bool:
    distinct = times.dropna().unique()
    return len(distinct) > 1.5 * distinct.normalize().nunique()
