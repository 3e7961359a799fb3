"""What the CF conventions say of a grid's missing values, labels, and intervals of time.

xarray unpacks values and masks a declared fill value. The rest is left to the reader.
"""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import cftime
import numpy as np
import pandas as pd

from envepi.common.messages import DataWarning, warn
from envepi.data._calendars import as_elapsed, from_elapsed
from envepi.data.times import SHORTEST_DAY, zone_named

if TYPE_CHECKING:
    import xarray as xr

# What netCDF leaves in cells that were never written. Each lies at one end of its type's range.
_DEFAULT_FILLS = {
    "i1": -127,
    "i2": -32767,
    "i4": -2147483647,
    "i8": -9223372036854775806,
    "u1": 255,
    "u2": 65535,
    "u4": 4294967295,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
# The share by which a number may differ from itself in single precision.
_ROUNDING = 2e-7
_DAY = pd.Timedelta(days=1)
# How units are printed, by their spellings in files.
_UNITS = {
    r"(?:deg(?:rees?)?[_ ]?)?c(?:elsius)?": "°C",
    r"deg(?:rees?)?[_ ]?f(?:ahrenheit)?": "°F",
    r"(?:[uµμ]g|micrograms?)(?: ?/ ?m(?:\^|\*\*)?3|[ .]m(?:\^|\*\*)?-3)": "µg/m³",
    r"1|none|unknown|": "",
}


def decoded(field: xr.DataArray) -> xr.DataArray:
    """The field unpacked and masked, if it was made in memory or opened without decoding."""
    import xarray as xr

    if not {"_FillValue", "missing_value", "scale_factor", "add_offset"} & field.attrs.keys():
        return field
    raw = field.copy(deep=False)
    raw.encoding = {key: value for key, value in raw.encoding.items() if key not in raw.attrs}
    alone = xr.Dataset({"field": raw.variable})
    variable = xr.decode_cf(alone, decode_times=False, decode_coords=False)["field"].variable
    result = xr.DataArray(variable, field.coords, name=field.name)
    result.encoding = variable.encoding
    return result


def is_fill(values: np.ndarray, field: xr.DataArray, codes: np.ndarray) -> np.ndarray:
    """Which of a field's values are netCDF's default fill, a missing value or one of the codes."""
    stored = _stored_type(field)
    fills = np.zeros(values.shape, bool)
    fill = _DEFAULT_FILLS.get(f"{stored.kind}{stored.itemsize}")
    # Packed integers use their whole range, but for the fill value that they declare.
    if fill is not None and (stored.kind == "f" or field.encoding.get("_FillValue") is None):
        edge = fill - np.sign(float(fill)) * max(0.5, abs(fill) * _ROUNDING)
        low, high = _unpacked((edge, np.inf) if fill < 0 else (-np.inf, edge), field)
        fills = (values < low) | (values > high)

    # xarray misses a code that is written as text, or in another precision than the values.
    if not _is_packed(field):
        declared = np.ravel(field.encoding.get("missing_value", []))
        codes = np.append(codes, pd.to_numeric(declared, "coerce"))
    step = abs(field.encoding.get("scale_factor", 0)) * (stored.kind != "f")
    for code in codes:
        fills |= np.abs(values - code) <= max(abs(code) * _ROUNDING, step / 2)
    return fills


def valid_range(field: xr.DataArray) -> tuple[float, float]:
    """The lowest and highest valid value, unpacked."""
    both = np.ravel(field.attrs.get("valid_range", []))
    stated = [field.attrs.get(name, np.nan) for name in ("valid_min", "valid_max")]
    stored = _stored_type(field)
    limits = [-np.inf, np.inf]
    for sign, limit in zip((-1, 1), both if len(both) == 2 else stated, strict=True):
        number = np.ravel(pd.to_numeric(np.ravel(limit), "coerce"))[0]
        if np.isnan(number):
            continue
        whole = number.dtype.kind in "iu"
        if whole and "_Unsigned" in field.encoding:
            number = number.astype(stored)
        edge = float(number) + sign * abs(float(number)) * _ROUNDING
        # CF gives the limits packed, but decimal limits of packed integers must be unpacked ones.
        if _is_packed(field) and (whole or stored.kind == "f"):
            edge += sign * 0.5 * (stored.kind != "f")
            low, high = _unpacked((edge, np.inf) if sign < 0 else (-np.inf, edge), field)
        else:
            low, high = (edge, np.inf) if sign < 0 else (-np.inf, edge)
        limits = [max(limits[0], low), min(limits[1], high)]
    return limits[0], limits[1]


def _stored_type(field: xr.DataArray) -> np.dtype:
    stored = np.dtype(field.encoding.get("dtype", field.dtype))
    unsigned = str(field.encoding.get("_Unsigned")).lower() == "true"
    return np.dtype(f"u{stored.itemsize}") if unsigned else stored


def _is_packed(field: xr.DataArray) -> bool:
    return "scale_factor" in field.encoding or "add_offset" in field.encoding


def _unpacked(ends: tuple[float, float], field: xr.DataArray) -> np.ndarray:
    scale = np.asarray(field.encoding.get("scale_factor", 1), float)
    offset = np.asarray(field.encoding.get("add_offset", 0), float)
    return np.sort(np.array(ends) * scale + offset)


def labels_of(
    grid: xr.Dataset | xr.DataArray, dim: Any, timezone: str | None
) -> tuple[pd.Index, list[str]]:
    """A dimension's labels, and notes. A time with bounds is labelled by its interval's start."""
    stamps = grid.get_index(dim)
    if isinstance(stamps, pd.DatetimeIndex):
        return _starts(stamps, _time_bounds(grid, dim), dim, timezone)
    if not calendar_of(first := stamps[0]):
        return stamps, []

    # In a model's calendar. The zone must wait for the real dates.
    bounds = _time_bounds(grid, dim)
    if bounds is not None:
        bounds = as_elapsed(bounds, first).to_numpy().reshape(bounds.shape)
    starts, notes = _starts(as_elapsed(stamps, first), bounds, dim, None)
    return from_elapsed(starts, first), notes


def calendar_of(time: Any) -> str | None:
    """The name of its calendar, if it is one of cftime's times."""
    return time.calendar if isinstance(time, cftime.datetime) else None


def _starts(
    stamps: pd.DatetimeIndex, bounds: np.ndarray | None, dim: Any, timezone: str | None
) -> tuple[pd.DatetimeIndex, list[str]]:
    if bounds is None:
        return in_zone(stamps, timezone), []

    starts = pd.DatetimeIndex(bounds.min(axis=1)).as_unit(stamps.unit)
    ends = pd.DatetimeIndex(bounds.max(axis=1)).as_unit(stamps.unit)
    order = starts.argsort()
    # Instants have no interval, and a running mean belongs to the time at which it is stamped.
    if (starts == ends).all() or (starts[order][1:] < ends[order][:-1]).any():
        return in_zone(stamps, timezone), []
    if not ((starts - _DAY <= stamps) & (stamps <= ends + _DAY)).all():
        warn(
            f"The grid's times in {dim!r} lie outside their own bounds, which are therefore "
            "ignored. Check that each time is the start of the period that its values describe.",
            DataWarning,
        )
        return in_zone(stamps, timezone), []

    spacing = starts[order].diff().min() if len(starts) > 1 else ends[0] - starts[0]
    if spacing < SHORTEST_DAY:
        return in_zone(starts, timezone), [f"Each time in {dim!r} is the start of its CF bounds."]
    # A day that runs from 09:00, or from a local midnight, gets the date that holds most of it.
    lengths = ends - starts
    middles = in_zone(starts + lengths.where(lengths < _DAY, _DAY) / 2, timezone)
    note = f"Each time in {dim!r} is the date of the first day that its CF bounds cover."
    return middles.tz_localize(None).normalize(), [note]


def bounds_of(grid: xr.Dataset | xr.DataArray, name: Any) -> np.ndarray | None:
    """The two ends of each of a coordinate's intervals, if the grid has them."""
    (dim,) = grid[name].dims
    for own in (_declared_bounds(grid[name]), f"{name}_bnds", f"{name}_bounds"):
        found = getattr(grid, "variables", {}).get(own)
        if found is not None and found.ndim == 2 and found.size == 2 * found.sizes.get(dim, 0):
            return found.transpose(dim, ...).to_numpy()
    return None


def _declared_bounds(axis: xr.DataArray) -> str | None:
    return axis.attrs.get("bounds") or axis.encoding.get("bounds")


def _time_bounds(grid: xr.Dataset | xr.DataArray, dim: Any) -> np.ndarray | None:
    bounds = bounds_of(grid, dim)
    if bounds is not None and bounds.dtype.kind == grid[dim].dtype.kind:
        return bounds

    declared = _declared_bounds(grid[dim])
    stamps = grid.get_index(dim)
    central = (stamps.hour == 12).all() or (
        len(stamps) > 4 and np.isin(stamps.day, range(14, 18)).all()
    )
    if declared and not central:
        warn(
            f"The grid's times have the bounds {declared!r}, which are not with it, so values "
            "stamped at the end of their interval would be a step late. Pass the file or the whole "
            f"Dataset; or, if the times are right, delete 'bounds' from the attrs and encoding of "
            f"{dim!r}.",
            DataWarning,
        )
    return None


def in_zone(times: pd.DatetimeIndex, timezone: str | None) -> pd.DatetimeIndex:
    """Times of UTC in the study's zone, if one was given."""
    if timezone is None:
        return times
    zone = zone_named(timezone)
    # Plain dates are the same everywhere.
    if times.tz is None and times.is_normalized:
        return times
    return (times.tz_localize("UTC") if times.tz is None else times).tz_convert(zone)


def label_of(attrs: dict[Any, Any], name: str) -> str | None:
    """What to write on a variable's axis, if its attributes say more than its name."""
    title = str(attrs.get("long_name") or attrs.get("standard_name", "").replace("_", " ")).strip()
    units = str(attrs.get("units", "")).strip()
    units = next((x for own, x in _UNITS.items() if re.fullmatch(own, units, re.IGNORECASE)), units)
    label = (title or name) + f" ({units})" * bool(units)
    return None if label == name else label
