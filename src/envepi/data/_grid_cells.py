"""Where a grid's cells lie, and how much each counts in a polygon: by ground, or by people."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from envepi.common.messages import DataWarning, warn
from envepi.data import _cf
from envepi.data.labels import quoted

if TYPE_CHECKING:
    import xarray as xr
    from geopandas import GeoSeries

_AXES = {
    "x": {"x", "lon", "long", "longitude", "easting", "projection_x_coordinate", "grid_longitude"},
    "y": {"y", "lat", "latitude", "northing", "projection_y_coordinate", "grid_latitude"},
}
_DEGREES = {"x": r"deg(?:rees?)?[_ ]?e(?:ast)?", "y": r"deg(?:rees?)?[_ ]?n(?:orth)?"}
_KM = r"kms?|kilo[ _-]?met(?:er|re)s?|(?:1000(?:\.0*)?|1e3)[ *]?m(?:et(?:er|re)s?)?"


class Layout(NamedTuple):
    """A grid's axes, the two edges of each cell along them, and its coordinate system."""

    x: str
    y: str
    xs: np.ndarray
    ys: np.ndarray
    crs: Any

    def matches(self, other: Layout) -> bool:
        same = np.array_equal(self.xs, other.xs) and np.array_equal(self.ys, other.ys)
        return same and self.crs == other.crs


class People(NamedTuple):
    """A grid of population, as rows × columns, and whether it is per unit of ground."""

    layout: Layout
    values: xr.DataArray
    is_density: bool


class _Pieces(NamedTuple):
    """Where polygons overlap cells: the polygon, the cell's row and column, and the shapes."""

    owner: np.ndarray
    row: np.ndarray
    column: np.ndarray
    shapes: np.ndarray
    cells: np.ndarray


def axis_of(grid: xr.Dataset | xr.DataArray, axis: str, given: str | None) -> str:
    """The coordinate that runs east (``"x"``) or north (``"y"``)."""

    def fits(name: str) -> bool:
        attrs = grid[name].attrs
        names = {
            str(text).lower() for text in (name, attrs.get("axis"), attrs.get("standard_name"))
        }
        return bool(names & _AXES[axis]) or _has_units(grid[name], _DEGREES[axis])

    dims = [str(dim) for dim in grid.dims if dim in grid.coords]
    variables = getattr(grid, "variables", grid.coords)
    along = [str(name) for name in variables if grid[name].ndim == 1 and name not in dims]
    for names in (dims, along):
        if len(found := [x for x in names if (x == given if given else fits(x))]) == 1:
            return found[0]
    raise ValueError(
        f"The grid's {axis} axis is not clear among its dimensions with coordinates, {dims}. "
        f"Name it with {axis}=. A curvilinear grid must be regridded first."
    )


def _has_units(axis: xr.DataArray, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, str(axis.attrs.get("units")).strip(), re.IGNORECASE))


def fields_of(grid: xr.Dataset | xr.DataArray, x: str, y: str) -> dict[Any, xr.DataArray]:
    """The variables that lie over both axes, by name."""
    dims = {*grid[x].dims, *grid[y].dims}
    if len(dims) < 2:
        raise ValueError(f"{x!r} and {y!r} list points, and are not the two axes of a grid.")
    if not hasattr(grid, "data_vars"):
        return {grid.name: grid}  # type: ignore[dict-item]
    return {name: field for name, field in grid.data_vars.items() if dims <= {*field.dims}}


def layout_of(
    grid: xr.Dataset | xr.DataArray, field: xr.DataArray, x: str, y: str, crs: Any
) -> Layout:
    """``x`` and ``y`` name the coordinates, and ``crs`` is the user's, if any."""
    crs = _crs(grid, field, x, crs)
    edges = []
    for name in (x, y):
        in_km = crs is not None and crs.is_projected and _has_units(grid[name], _KM)
        scale = 1000 / crs.axis_info[0].unit_conversion_factor if in_km else 1
        edges.append(scale * _edges(grid, name))
    return Layout(str(grid[x].dims[0]), str(grid[y].dims[0]), edges[0], edges[1], crs)


def people_of(grid: xr.Dataset | xr.DataArray, crs: Any) -> People:
    """A grid of population. ``crs`` serves if it states none."""
    x = axis_of(grid, "x", None)
    y = axis_of(grid, "y", None)
    fields = fields_of(grid, x, y)
    if len(fields) != 1:
        raise ValueError(f"It has the variables {[*fields]}. Pass one, as dataset[name].")
    (field,) = fields.values()
    layout = layout_of(grid, field, x, y, _crs(grid, field, x, None) or crs)
    field = _cf.decoded(field)
    others = [dim for dim in field.dims if dim not in layout[:2]]
    if any(field.sizes[dim] > 1 for dim in others):
        raise ValueError(f"It has the further dimensions {others}. Select one map, or add them up.")
    is_density = _has_units(field, r".*(?:/|\bper\b|-2)(?! ?(?:grid|cell|pixel)).*")
    return People(layout, field.squeeze(others).transpose(layout.y, layout.x), is_density)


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
    east = _has_units(grid[x], _DEGREES["x"])
    return CRS(4326) if east or x.lower() in ("lon", "long", "longitude") else None


def _edges(grid: xr.Dataset | xr.DataArray, name: str) -> np.ndarray:
    """Each cell's lower and upper edge: its CF bounds, or else halfway to the next centres."""
    centres = grid[name].to_numpy().astype(float)
    if (bounds := _cf.bounds_of(grid, name)) is not None:
        bounds = np.sort(bounds.astype(float), axis=1)
        slack = 1e-6 * np.abs(bounds).max()
        holds = (bounds[:, 0] - slack <= centres) & (centres <= bounds[:, 1] + slack)
        # Bounds are left stale when longitudes are shifted, or units changed.
        if holds.all() and np.diff(bounds).all():
            return bounds

    order = np.argsort(centres)
    gaps = np.diff(centres[order])
    if not len(gaps) or not (gaps > 0).all():
        raise ValueError(f"The grid's axis {name!r} needs two or more distinct coordinates.")
    # A jump, as from 2 to 358 degrees east in a cut-out across Greenwich, is not a wide cell.
    gaps = np.where(gaps > 5 * np.median(gaps), np.median(gaps), gaps)
    edges = np.empty((len(centres), 2))
    edges[order, 0] = centres[order] - np.append(gaps[0], gaps) / 2
    edges[order, 1] = centres[order] + np.append(gaps, gaps[-1]) / 2
    return edges


def weights_of(
    shapes: GeoSeries, layout: Layout, people: People | None
) -> tuple[np.ndarray, sparse.csr_array]:
    """The row and column of each cell in use, and its share of each polygon."""
    import shapely

    if (layout.crs is None) != (shapes.crs is None):
        raise ValueError(
            "The grid states no coordinate system: give it with crs=, such as crs=27700."
            if layout.crs is None
            else "The polygons have no coordinate system: give them one with set_crs."
        )
    shapes = shapes if layout.crs is None else shapes.to_crs(layout.crs)
    polygons = shapely.make_valid(shapes.to_numpy())
    pieces = _pieces(polygons, layout)
    shares = _surface(pieces.shapes, layout) / _surface(polygons, layout)[pieces.owner]
    if not shares.any():
        west, south, east, north = shapes.total_bounds
        raise ValueError(
            f"No polygon overlaps the grid: they span x {west:g} to {east:g} and y {south:g} to "
            f"{north:g}, and it spans x {layout.xs.min():g} to {layout.xs.max():g} and y "
            f"{layout.ys.min():g} to {layout.ys.max():g}. Check both coordinate systems."
        )

    if people is not None:
        totals = _living_in(polygons, layout.crs, people)
        if not totals.any():
            raise ValueError("population= has nobody in any polygon. Check its coordinate system.")
        if not totals.all():
            warn(
                f"population= has nobody in {quoted(shapes.index[totals == 0])}, so the cells "
                "there are weighted by ground.",
                DataWarning,
            )
        totals = totals[pieces.owner]
        np.divide(_living_in(pieces.shapes, layout.crs, people), totals, shares, where=totals > 0)

    cells = np.column_stack([pieces.row, pieces.column])
    places, used = np.unique(cells, axis=0, return_inverse=True)
    return places, sparse.csr_array((shares, (pieces.owner, used)), (len(shapes), len(places)))


def _living_in(polygons: np.ndarray, crs: Any, people: People) -> np.ndarray:
    """The population of each polygon, if that of a cell is spread evenly over it."""
    import geopandas
    import shapely

    layout = people.layout
    if crs != layout.crs:
        # A straight edge is curved in another system.
        extent = np.ptp(shapely.total_bounds(polygons).reshape(2, 2), axis=0).max()
        moved = geopandas.GeoSeries(shapely.segmentize(polygons, extent / 100), crs=crs)
        polygons = shapely.make_valid(moved.to_crs(layout.crs).to_numpy())
    pieces = _pieces(polygons, layout)
    if not len(pieces.owner):
        return np.zeros(len(polygons))

    window = [slice(index.min(), index.max() + 1) for index in (pieces.row, pieces.column)]
    values = people.values[*window].to_numpy().astype(float)
    values = values[pieces.row - window[0].start, pieces.column - window[1].start]
    # The codes for sea and for no data are negative, or netCDF's own fill.
    values[~(values > 0) | _cf.is_fill(values, people.values, np.empty(0))] = 0
    if not people.is_density:
        values /= _surface(pieces.cells, layout)
    return np.bincount(pieces.owner, values * _surface(pieces.shapes, layout), len(polygons))


def _surface(shapes: np.ndarray, layout: Layout) -> np.ndarray:
    import shapely

    if layout.crs is not None and layout.crs.is_geographic:  # cylindrical equal-area
        shapes = shapely.transform(
            shapely.segmentize(shapes, 0.1),
            lambda p: np.column_stack([p[:, 0], np.sin(np.radians(p[:, 1]))]),
        )
    return shapely.area(shapes)


def _pieces(polygons: np.ndarray, layout: Layout) -> _Pieces:
    import shapely

    xs = layout.xs
    ys = layout.ys
    west, south, east, north = shapely.total_bounds(polygons)
    rows = np.flatnonzero((ys[:, 1] > south) & (ys[:, 0] < north))
    found = []
    for turn in (-360, 0, 360) if layout.crs is not None and layout.crs.is_geographic else (0,):
        columns = np.flatnonzero((xs[:, 1] + turn > west) & (xs[:, 0] + turn < east))
        row, column = (part.ravel() for part in np.meshgrid(rows, columns))
        boxes = shapely.box(xs[column, 0] + turn, ys[row, 0], xs[column, 1] + turn, ys[row, 1])
        owner, cell = shapely.STRtree(boxes).query(polygons, predicate="intersects")
        shapes = shapely.intersection(polygons[owner], boxes[cell])
        found.append((owner, row[cell], column[cell], shapes, boxes[cell]))
    return _Pieces(*(np.concatenate(parts) for parts in zip(*found, strict=True)))
