"""Columns, panels, monitors and maps as plain data."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from envepi.common.messages import DataWarning, warn
from envepi.data import Geography, Monitors, Panel
from envepi.data.labels import no_groups
from envepi.data.plane import Plane, as_crs
from envepi.data.times import Step
from envepi.storage.cells import (
    Unstorable,
    read_cell,
    read_zone,
    write_cell,
    write_zone,
)

_NULLABLE = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


def write_column(column: pd.Series | pd.Index) -> dict[str, Any]:
    """A column's name, type and values."""
    return {"name": write_cell(column.name), **_write_values(pd.Series(column, dtype=column.dtype))}


def _write_values(column: pd.Series) -> dict[str, Any]:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "kind": "factor",
            "codes": column.cat.codes.to_numpy(),
            "levels": write_column(dtype.categories),
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, pd.DatetimeTZDtype):
        return _write_values(column.dt.tz_convert(None)) | {"zone": write_zone(dtype.tz)}
    if isinstance(dtype, np.dtype) and dtype.kind in "mM":
        return {"kind": "time", "dtype": dtype.name, "values": column.to_numpy().astype("int64")}
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return {"kind": "number", "values": column.to_numpy()}
    if isinstance(column.array, _NULLABLE):
        values = column.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        missing = column.isna().to_numpy()
        return {"kind": "nullable", "dtype": dtype.name, "values": values, "missing": missing}
    if isinstance(dtype, pd.StringDtype):
        codes, texts = pd.factorize(column)
        codes = codes.astype("int64")
        return {"kind": "text", "dtype": dtype.name, "codes": codes, "values": texts.tolist()}
    if dtype.name == "geometry":
        return {"kind": "shapes", **_write_shapes(column.array)}
    return {"kind": "objects", "dtype": _known_name(dtype), **_write_objects(column)}


def _known_name(dtype: Any) -> str:
    try:
        return str(dtype) if pd.api.types.pandas_dtype(str(dtype)) is not None else "object"
    except (TypeError, NotImplementedError):
        return "object"


def _write_objects(column: pd.Series) -> dict[str, Any]:
    places: dict[str, int] = {}
    values: list[Any] = []
    codes = []
    as_text = False
    for value in column.to_numpy(object):
        try:
            cell = write_cell(value)
        except Unstorable:
            cell = str(value)
            as_text = True
        # The repr tells 1 from 1.0 and True, and one NaN from no other.
        if (key := repr(cell)) not in places:
            places[key] = len(values)
            values.append(cell)
        codes.append(places[key])
    if as_text:
        warn(f"The column {column.name!r} holds objects that are saved as text.", DataWarning)
    return {"codes": np.array(codes, dtype="int64"), "values": values}


def read_column(stored: dict[str, Any]) -> pd.Series:
    return _read_values(stored).rename(read_cell(stored["name"]))


def read_index(stored: dict[str, Any]) -> pd.Index:
    column = read_column(stored)
    return pd.Index(column, dtype=column.dtype, tupleize_cols=False)


def _read_values(stored: dict[str, Any]) -> pd.Series:
    match stored["kind"]:
        case "factor":
            levels = read_index(stored["levels"])
            return pd.Series(pd.Categorical.from_codes(stored["codes"], levels, stored["ordered"]))
        case "time":
            times = pd.Series(stored["values"].astype(stored["dtype"]))
            if "zone" in stored:
                return times.dt.tz_localize("UTC").dt.tz_convert(read_zone(stored["zone"]))
            return times
        case "number":
            return pd.Series(stored["values"])
        case "nullable":
            return pd.Series(stored["values"], dtype=stored["dtype"]).mask(stored["missing"])
        case "text":
            texts = pd.array(stored["values"], dtype=stored["dtype"])
            return pd.Series(texts.take(stored["codes"], allow_fill=True))
        case "shapes":
            return pd.Series(_read_shapes(stored).array)
        case "objects":
            values = np.fromiter(map(read_cell, stored["values"]), object, len(stored["values"]))
            return pd.Series(values[stored["codes"]], dtype=object).astype(stored["dtype"])
    raise KeyError(stored["kind"])


def _write_shapes(shapes: Any) -> dict[str, Any]:
    codes, distinct = pd.factorize(shapely.to_wkb(np.asarray(shapes), byte_order=1))
    return {
        "codes": codes.astype("int64"),
        "wkb": np.frombuffer(b"".join(distinct), "uint8"),
        "ends": np.cumsum([len(wkb) for wkb in distinct], dtype="int64"),
        "crs": None if shapes.crs is None else shapes.crs.to_wkt(),
    }


def _read_shapes(stored: dict[str, Any]) -> Any:
    from geopandas import GeoSeries

    pieces = [piece.tobytes() for piece in np.split(stored["wkb"], stored["ends"])[:-1]]
    distinct = shapely.from_wkb(np.array([*pieces, None], dtype=object))
    return GeoSeries(distinct[stored["codes"]], crs=stored["crs"])


def write_table(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """The columns of a table, without its index."""
    return [write_column(column) for _, column in frame.items()]


def read_table(stored: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame({column.name: column for column in map(read_column, stored)})


def write_geography(geography: Geography) -> dict[str, Any]:
    pairs = np.column_stack(sparse.triu(geography.adjacency).nonzero()).astype("int64")
    return {
        "labels": write_column(geography.labels),
        "neighbours": np.unique(pairs, axis=0),
        "shapes": None if geography.shapes is None else _write_shapes(geography.shapes.array),
        "notes": list(geography.notes),
    }


def read_geography(stored: dict[str, Any]) -> Geography:
    labels = read_index(stored["labels"])
    pairs = stored["neighbours"]
    upper = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(labels),) * 2)
    shapes = None if stored["shapes"] is None else _read_shapes(stored["shapes"]).set_axis(labels)
    return Geography(labels, upper + upper.T, shapes, tuple(stored["notes"]))


def write_panel(panel: Panel) -> dict[str, Any]:
    stored: dict[str, Any] = {
        "columns": write_table(panel.frame),
        "time": write_cell(panel.time),
        "area": write_cell(panel.area),
        "areas": write_column(panel.areas),
        "row_area": panel.area_index.astype("int64"),
        "row_step": panel.step_index.astype("int64"),
        "step": {"count": int(panel.step.count), "unit": panel.step.unit},
        "geography": None if panel.geography is None else write_geography(panel.geography),
        "notes": list(panel.notes),
    }
    if panel.labels:
        stored["labels"] = [[write_cell(name), text] for name, text in panel.labels.items()]
    if panel.step.years_of_52:
        stored["step"]["years_of_52"] = True
    if panel.group is not None:
        stored["group"] = write_cell(panel.group)
        stored["groups"] = write_column(panel.groups)
        stored["row_group"] = panel.group_index.astype("int64")
    return stored


def read_panel(stored: dict[str, Any]) -> Panel:
    """The panel as it was. Its constructor would infer the order of areas and the step afresh."""
    areas = stored["row_area"].astype(np.intp)
    steps = stored["row_step"].copy()
    groups, codes = no_groups(len(areas))
    if "group" in stored:
        groups = read_index(stored["groups"])
        codes = stored["row_group"].astype(np.intp)
    areas.flags.writeable = steps.flags.writeable = codes.flags.writeable = False
    panel = object.__new__(Panel)
    vars(panel).update(
        time=read_cell(stored["time"]),
        area=read_cell(stored["area"]),
        areas=read_index(stored["areas"]),
        area_index=areas,
        group=read_cell(stored["group"]) if "group" in stored else None,
        groups=groups,
        group_index=codes,
        step_index=steps,
        step=Step(**stored["step"]),
        geography=None if stored["geography"] is None else read_geography(stored["geography"]),
        notes=tuple(stored["notes"]),
        _labels={read_cell(name): text for name, text in stored.get("labels", ())},
        _frame=read_table(stored["columns"]),
    )
    return panel


def write_monitors(monitors: Monitors) -> dict[str, Any]:
    def text(crs: Any) -> str:
        return crs if isinstance(crs, str) else crs.to_wkt()

    return {
        "readings": write_panel(monitors._readings),
        "coords": write_cell(monitors.coords),
        "crs": text(monitors.crs),
        "plane": text(monitors._plane.crs),
        "coordinates": monitors.coordinates,
        "notes": list(monitors.notes),
    }


def read_monitors(stored: dict[str, Any]) -> Monitors:
    """The monitors as they were. Another release of PROJ could place them a little differently."""
    readings = read_panel(stored["readings"])
    coordinates = stored["coordinates"].copy()
    coordinates.flags.writeable = False
    monitors = object.__new__(Monitors)
    vars(monitors).update(
        time=readings.time,
        site=readings.area,
        coords=read_cell(stored["coords"]),
        crs=as_crs(stored["crs"]),
        coordinates=coordinates,
        notes=tuple(stored["notes"]),
        _readings=readings,
        _plane=Plane(as_crs(stored["plane"])),
    )
    return monitors
