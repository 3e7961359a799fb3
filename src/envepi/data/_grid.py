"""Averaging gridded exposure over areas."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from envepi.data import _cf
from envepi.data._geography import Geography
from envepi.data._grid_means import Cells, weighted_means
from envepi.data._polygons import read_polygons
from envepi.data.columns import require

if TYPE_CHECKING:
    import xarray as xr
    from geopandas import GeoSeries

_AXES = {
    "x": {"x", "lon", "long", "longitude", "easting", "projection_x_coordinate", "grid_longitude"},
    "y": {"y", "lat", "latitude", "northing", "projection_y_coordinate", "grid_latitude"},
}


def area_average(
    grid: str | os.PathLike | xr.Dataset | xr.DataArray,
    polygons: Any,
    *,
    variable: str | None = None,
    area: str | None = None,
    crs: Any = None,
    x: str | None = None,
    y: str | None = None,
    timezone: str | None = None,
    missing: float | Sequence[float] | None = None,
) -> pd.DataFrame:
    """Average a grid over polygons, weighting each cell by the ground that it shares with them.

    At each time, only the cells with data count: fill values, and values outside a CF valid
    range, are missing. A polygon with none gets NaN. A warning names it, as it does those with
    data for less than half of their surface at any time. Times with CF bounds are labelled by
    the start of their interval, wherever in it they are stamped.

    The result's ``attrs["notes"]`` say how the grid was read.

    Parameters
    ----------
    grid
        A NetCDF file or an xarray object, whose x and y coordinates are the centres of cells.
    polygons
        A GeoDataFrame, a GeoSeries, the path of a map file, or a `Geography` with shapes.
    variable
        The variable to average, if the grid has several.
    area
        The polygons' column of ids. By default they are in the index.
    crs
        The grid's coordinate system, if it does not state one and is not in degrees.
    x, y
        The names of the grid's axes, if they are not recognised.
    timezone
        The study's time zone, to which the grid's times are converted from UTC.
    missing
        Codes for unknown values that the grid does not declare, such as ``-999``.

    Returns
    -------
    A long table of the area, the grid's other dimensions (usually time), and the variable.
    """
    import xarray as xr

    if isinstance(grid, str | os.PathLike):
        options = {"variable": variable, "area": area, "crs": crs, "x": x, "y": y}
        with xr.open_dataset(grid, decode_coords="all") as opened:
            return area_average(opened, polygons, timezone=timezone, missing=missing, **options)
    if isinstance(polygons, Geography):
        polygons = polygons.shapes
        area = None
    shapes = read_polygons(polygons, area)[0].sort_index()
    x = _axis(grid, "x", x)
    y = _axis(grid, "y", y)
    field = grid if isinstance(grid, xr.DataArray) else _field(grid, variable, x, y)
    crs = _crs(grid, field, x, crs)
    if (crs is None) != (shapes.crs is None):
        raise ValueError(
            "The grid states no coordinate system: give it with crs=, such as crs=27700."
            if crs is None
            else "The polygons have no coordinate system: give them one with set_crs."
        )
    shapes = shapes if crs is None else shapes.to_crs(crs)
    in_km = crs is not None and crs.is_projected and field[x].attrs.get("units") == "km"
    scale = 1000 / crs.axis_info[0].unit_conversion_factor if in_km else 1
    owner, rows, columns, shares = _overlaps(
        shapes, _cells(field[x], scale), _cells(field[y], scale)
    )

    others = [dim for dim in field.dims if dim not in (x, y)]
    labels = {}
    notes = []
    for dim in others:
        labels[dim], said = _cf.labels_of(grid, dim, timezone)
        notes += said

    places, used = np.unique(np.column_stack([rows, columns]), axis=0, return_inverse=True)
    weights = sparse.csr_array((shares, (owner, used)), shape=(len(shapes), len(places)))
    cells = Cells(_cf.decoded(field), y, x, places, _codes(missing))
    means, said = weighted_means(cells, weights, shapes.index, [*labels.values()])
    notes += said

    index = pd.MultiIndex.from_product(
        [shapes.index, *labels.values()], names=[shapes.index.name or "area", *others]
    )
    table = pd.DataFrame({field.name or "value": means.ravel()}, index=index).reset_index()
    table.attrs["notes"] = notes
    return table


def _codes(missing: Any) -> np.ndarray:
    try:
        return np.ravel([] if missing is None else missing).astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"missing= must be a number or several, not {missing!r}.") from None


def _axis(grid: xr.Dataset | xr.DataArray, axis: str, given: str | None) -> str:
    def names(dim: Any) -> set[str]:
        attrs = grid[dim].attrs
        return {str(text).lower() for text in (dim, attrs.get("axis"), attrs.get("standard_name"))}

    dims = [str(dim) for dim in grid.dims if dim in grid.coords]
    found = [dim for dim in dims if (dim == given if given else names(dim) & _AXES[axis])]
    if len(found) != 1:
        raise ValueError(
            f"The grid's {axis} axis is not clear among its dimensions with coordinates, {dims}. "
            f"Name it with {axis}=. A curvilinear grid must be regridded first."
        )
    return found[0]


def _field(grid: xr.Dataset, variable: str | None, x: str, y: str) -> xr.DataArray:
    fields = [name for name, values in grid.data_vars.items() if {x, y} <= set(values.dims)]
    if variable is not None:
        require(variable, fields)
    elif len(fields) != 1:
        raise ValueError(f"The grid has the variables {fields}. Choose one with variable=.")
    return grid[variable or fields[0]]


def _crs(grid: xr.Dataset | xr.DataArray, field: xr.DataArray, x: str, given: Any) -> Any:
    from pyproj import CRS

    if given is not None:
        return CRS.from_user_input(given)
    mapping = field.attrs.get("grid_mapping") or field.encoding.get("grid_mapping")
    for name in (mapping, "crs", "spatial_ref"):
        if name in grid.coords or name in getattr(grid, "data_vars", ()):
            attrs = grid[name].attrs
            if {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(attrs):
                return CRS.from_cf(attrs)
    east = str(field[x].attrs.get("units")).lower() in ("degrees_east", "degree_east")
    return CRS(4326) if east or x.lower() in ("lon", "long", "longitude") else None


def _cells(axis: xr.DataArray, scale: float) -> np.ndarray:
    """The lower and upper edge of each cell, halfway to the next centres, in any order."""
    centres = axis.to_numpy().astype(float) * scale
    order = np.argsort(centres)
    gaps = np.diff(centres[order])
    if not len(gaps) or not (gaps > 0).all():
        raise ValueError(f"The grid's axis {axis.name!r} needs two or more distinct coordinates.")
    # A jump, as from 2 to 358 degrees east in a cut-out across Greenwich, is not a wide cell.
    gaps = np.where(gaps > 5 * np.median(gaps), np.median(gaps), gaps)
    edges = np.empty((len(centres), 2))
    edges[order, 0] = centres[order] - np.append(gaps[0], gaps) / 2
    edges[order, 1] = centres[order] + np.append(gaps, gaps[-1]) / 2
    return edges


def _overlaps(shapes: GeoSeries, xs: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each overlap: the polygon, the cell's row and column, and its share of the polygon."""
    import shapely

    degrees = shapes.crs is not None and shapes.crs.is_geographic

    def surface(pieces: np.ndarray) -> np.ndarray:
        if degrees:  # cylindrical equal-area
            pieces = shapely.transform(
                shapely.segmentize(pieces, 0.1),
                lambda p: np.column_stack([p[:, 0], np.sin(np.radians(p[:, 1]))]),
            )
        return shapely.area(pieces)

    polygons = shapely.make_valid(shapes.to_numpy())
    west, south, east, north = shapes.total_bounds
    rows = np.flatnonzero((ys[:, 1] > south) & (ys[:, 0] < north))
    found = []
    for turn in (-360, 0, 360) if degrees else (0,):
        columns = np.flatnonzero((xs[:, 1] + turn > west) & (xs[:, 0] + turn < east))
        row, column = (part.ravel() for part in np.meshgrid(rows, columns))
        boxes = shapely.box(xs[column, 0] + turn, ys[row, 0], xs[column, 1] + turn, ys[row, 1])
        owner, cell = shapely.STRtree(boxes).query(polygons, predicate="intersects")
        pieces = shapely.intersection(polygons[owner], boxes[cell])
        found.append((owner, row[cell], column[cell], surface(pieces)))
    owner, row, column, size = (np.concatenate(parts) for parts in zip(*found, strict=True))
    if not size.any():
        raise ValueError(
            f"No polygon overlaps the grid: they span x {west:g} to {east:g} and y {south:g} to "
            f"{north:g}, and it spans x {xs.min():g} to {xs.max():g} and y {ys.min():g} to "
            f"{ys.max():g}. Check both coordinate systems."
        )
    return owner, row, column, size / surface(polygons)[owner]
