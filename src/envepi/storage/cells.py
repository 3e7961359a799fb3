"""Single values, such as a label or a cell of a table, as plain data."""

import datetime as dt
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import shapely


class Unstorable(ValueError):
    """A value of a type that the format has no place for."""


def write_zone(zone: dt.tzinfo | None) -> str | float | None:
    """A time zone's IANA name, or its fixed offset in seconds."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    if "zoneinfo/" in (path := str(getattr(zone, "_filename", ""))):
        return path.rpartition("zoneinfo/")[2]
    raise Unstorable(f"The time zone {zone!r} has no name: convert to one that has.")


def read_zone(zone: str | float | None) -> dt.tzinfo | None:
    if zone is None:
        return None
    return ZoneInfo(zone) if isinstance(zone, str) else dt.timezone(dt.timedelta(seconds=zone))


def write_cell(value: Any) -> Any:
    """None, truth values, numbers and text as they are; anything else as its type and value."""

    def tagged(kind: str, content: Any = None) -> dict[str, Any]:
        return {"type": kind, "value": content}

    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if value.dtype.kind == "M" else pd.Timedelta(value)
    if isinstance(value, np.generic):
        value = value.item()
    if value is pd.NA or value is pd.NaT:
        return tagged("na" if value is pd.NA else "nat")
    match value:
        case None | bool() | int() | float() | str():
            return value
        case list() | tuple():
            return tagged("list" if isinstance(value, list) else "tuple", [*map(write_cell, value)])
        case Mapping():
            return tagged("mapping", [[write_cell(k), write_cell(v)] for k, v in value.items()])
        case dt.datetime():
            return tagged("timestamp", [value.isoformat(), write_zone(value.tzinfo)])
        case dt.date() | dt.time():
            return tagged("date" if isinstance(value, dt.date) else "time", value.isoformat())
        case dt.timedelta():
            return tagged("nanoseconds", pd.Timedelta(value).value)
        case pd.Period():
            return tagged("period", [value.ordinal, value.freqstr])
        case pd.Interval():
            return tagged("interval", [*map(write_cell, (value.left, value.right, value.closed))])
        case Decimal():
            return tagged("decimal", str(value))
        case complex():
            return tagged("complex", [value.real, value.imag])
        case bytes():
            return tagged("bytes", value.hex())
        case shapely.Geometry():
            return tagged("wkb", shapely.to_wkb(value, hex=True))
    raise Unstorable(f"A saved fit cannot hold a {type(value).__name__}.")


def _timestamp(text: str, zone: str | float | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(read_zone(zone))


_READERS: dict[str, Callable[[Any], Any]] = {
    "na": lambda _: pd.NA,
    "nat": lambda _: pd.NaT,
    "list": lambda items: [*map(read_cell, items)],
    "tuple": lambda items: tuple(map(read_cell, items)),
    "mapping": lambda pairs: {read_cell(k): read_cell(v) for k, v in pairs},
    "timestamp": lambda parts: _timestamp(*parts),
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "nanoseconds": pd.Timedelta,
    "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    "interval": lambda parts: pd.Interval(*map(read_cell, parts)),
    "decimal": Decimal,
    "complex": lambda parts: complex(*parts),
    "bytes": bytes.fromhex,
    "wkb": shapely.from_wkb,
}


def read_cell(stored: Any) -> Any:
    return _READERS[stored["type"]](stored["value"]) if isinstance(stored, dict) else stored
