"""A column of hours or times of day, beside the dates."""

import re

import numpy as np

from envepi.data._files._request import Request
from envepi.data._files._written_dates import Unreadable

# A workbook's time may come with its day 0, and 24:00 as the day after.
_CLOCK = re.compile(
    r"(?:(?:1899-12-3[01]|(?P<next>1900-01-01|1 day,)) )?"
    r"(?P<hour>\d\d?)(?:[:h](?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?)? ?"
    r"(?P<half>[ap]m)?",
    re.IGNORECASE,
)
_DAY = 86400


def seconds_of_day(texts: list[str], name: str, request: Request) -> np.ndarray:
    """Distinct times such as ``7``, ``07:30``, ``730`` or ``7 pm``. Raises `Unreadable`."""
    if all(x.isdecimal() for x in texts) and max(map(int, texts)) >= 100:
        texts = [f"{int(x) // 100}:{int(x) % 100:02}" for x in texts]
    seconds = np.array([*map(_seconds, texts)])
    if len(bad := np.flatnonzero((seconds < 0) | (seconds > _DAY))):
        raise Unreadable([*bad], "which is no time of day. Write it as 13 or 13:00, up to 24:00")

    # A whole day's value may be stamped with its end.
    if (seconds == _DAY).all():
        return 0 * seconds
    if (seconds == _DAY).any():
        request.note(f"24:00 in {name!r} is read as 00:00 of the next day.")
    return seconds


def _seconds(text: str) -> int:
    if (part := _CLOCK.fullmatch(text)) is None:
        return -1
    hour = int(part["hour"]) + 24 * bool(part["next"])
    if part["half"] and hour <= 12:
        hour = hour % 12 + 12 * (part["half"].lower() == "pm")
    return 3600 * hour + 60 * int(part["minute"] or 0) + round(float(part["second"] or 0))
