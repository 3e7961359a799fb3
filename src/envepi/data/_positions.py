"""Where sites are: reading coordinates, and catching those that cannot be right."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from envepi.common.messages import DataWarning, first_few, warn
from envepi.data.columns import as_numbers, require
from envepi.data.labels import quoted, tidy
from envepi.data.plane import Plane, as_crs, describe, like_degrees

Coords = str | tuple[str, str]

_EAST = {"x", "lon", "long", "lng", "longitude", "east", "easting"}
_NORTH = {"y", "lat", "latitude", "north", "northing"}
# Positions of one site that differ by less than this many kilometres differ by rounding.
_SAME = 1e-3


def as_coords(coords: str | Sequence[str]) -> Coords:
    """The name of a column of points, or the names of the east and north columns."""
    if isinstance(coords, str):
        return coords
    names = list(coords) if isinstance(coords, Sequence | pd.Index | np.ndarray) else []
    if len(names) != 2 or names[0] == names[1]:
        raise ValueError(
            "coords= takes two column names, east first, such as ('lon', 'lat'), or the name of "
            f"a GeoDataFrame's column of points; not {coords!r}."
        )
    east, north = names
    if str(east).strip().lower() in _NORTH - {"y"} or str(north).strip().lower() in _EAST - {"x"}:
        raise ValueError(f"coords= names east before north: write coords=({north!r}, {east!r}).")
    return east, north


def read_points(
    frame: pd.DataFrame, coords: Coords, crs: Any, rows: Callable[[np.ndarray], str]
) -> tuple[np.ndarray, Any]:
    """Each row's east and north, NaN where blank, and their coordinate system if it is known."""
    crs = None if crs is None else as_crs(crs)
    for name in [coords] if isinstance(coords, str) else coords:
        require(name, frame.columns)
    if not isinstance(coords, str):
        return np.column_stack([as_numbers(frame[name], rows) for name in coords]), crs
    import shapely

    if frame[coords].dtype.name != "geometry":
        raise ValueError(
            f"The column {coords!r} holds no points. Give coords= two column names, east first, "
            "or the geometry of a GeoDataFrame."
        )
    shapes = frame[coords].array
    known = ~(shapes.isna() | shapes.is_empty)
    if (bad := known & (shapes.geom_type != "Point")).any():
        raise ValueError(f"The shapes of {rows(bad)} are not points. Use their centroids.")
    if shapes.crs is not None:
        if crs is not None and (isinstance(crs, str) or not crs.equals(shapes.crs, True)):
            raise ValueError(
                f"The points are in {shapes.crs.name}, but crs= says {describe(crs)}. Leave crs= "
                "out, or correct theirs with set_crs(..., allow_override=True)."
            )
        crs = as_crs(shapes.crs)
    points = np.full((len(frame), 2), np.nan)
    points[known] = shapely.get_coordinates(np.asarray(shapes)[known])
    return points, crs


def _checked_crs(points: np.ndarray, labels: pd.Index, crs: Any) -> Any:
    """The coordinate system of these points, which must be possible in it."""
    if crs is None:
        if like_degrees(points) or like_degrees(points[:, ::-1]):
            raise ValueError(
                "The coordinates could be degrees, but have no coordinate system. Pass crs=4326 "
                "for longitude and latitude, or crs='km' or 'm' for a plain plane."
            )
        warn(
            "The coordinates have no coordinate system, and are taken as metres on a plain "
            "plane. Say what they are with crs=: an EPSG code, 'm' or 'km'.",
            DataWarning,
        )
        return "m"
    if isinstance(crs, str):
        return crs
    if crs.is_geographic:
        if (bad := (np.abs(points) > [360, 90]).any(axis=1)).any():
            raise ValueError(
                f"The coordinates of {quoted(labels[bad].unique())} are not a longitude and a "
                f"latitude, as {crs.name} needs. Check crs=, and that east comes before north."
            )
        if (bad := (points == 0).all(axis=1)).any():
            raise ValueError(
                f"The sites {quoted(labels[bad].unique())} are at 0° east, 0° north, in the "
                "ocean, which often stands for an unknown position. Correct or drop them."
            )
    elif like_degrees(points) and crs.axis_info[0].unit_conversion_factor < 10:
        raise ValueError(
            f"The coordinates look like degrees, but {crs.name} counts in "
            f"{crs.axis_info[0].unit_name}. For longitude and latitude, pass crs=4326."
        )
    return crs


def _on_plane(
    plane: Plane, points: np.ndarray, labels: pd.Index, crs: Any, what: str
) -> np.ndarray:
    placed = plane.project(points, crs, what)
    if (bad := ~np.isfinite(placed).all(axis=1)).any():
        raise ValueError(
            f"The sites {quoted(labels[bad].unique())} have no position in {describe(crs)}. "
            "Correct their coordinates, or drop them."
        )
    return placed


def place_sites(
    points: np.ndarray, owners: np.ndarray, sites: pd.Index, crs: Any
) -> tuple[np.ndarray, Any, Plane, list[str]]:
    """Each site's one position in kilometres; the points' coordinate system; the plane; notes."""
    stated = pd.DataFrame({"site": owners, "x": points[:, 0], "y": points[:, 1]})
    stated = stated.dropna().drop_duplicates().sort_values(["site", "x", "y"])
    if len(lost := sites.delete(stated["site"].unique())):
        raise ValueError(f"The sites {quoted(lost)} have no coordinates. Add them, or drop those.")
    owners = stated["site"].to_numpy()
    points = stated[["x", "y"]].to_numpy()
    first = np.flatnonzero(np.diff(owners, prepend=-1))
    crs = _checked_crs(points, sites[owners], crs)
    plane, notes = Plane.about(points[first], crs)
    placed = _on_plane(plane, points, sites[owners], crs, "the sites")
    coordinates = placed[first]
    moved = np.maximum.reduceat(np.hypot(*(placed - coordinates[owners]).T), first)
    if (bad := moved > _SAME).any():
        named = (f"{s!r} ({d:.3g} km apart)" for s, d in zip(sites[bad], moved[bad], strict=True))
        raise ValueError(
            f"These sites have more than one position: {first_few(named)}. Correct the "
            "coordinates, or give a monitor that was moved a new id."
        )
    if (shared := pd.DataFrame(coordinates).duplicated(keep=False).to_numpy()).any():
        notes.append(f"Sites that share their position with another: {first_few(sites[shared])}.")
    away = np.hypot(*(coordinates - np.median(coordinates, axis=0)).T)
    if (far := away > max(500, 20 * np.median(away))).any():
        warn(
            f"The sites {quoted(sites[far])} are {away[far].min():,.0f} km or more from the middle "
            "of the others. Check their coordinates for a lost sign or a swap.",
            DataWarning,
        )
    return coordinates, crs, plane, notes


def _as_frame(points: Any, site: str, coords: Coords) -> tuple[pd.DataFrame, Coords]:
    """New sites as a table indexed by their labels, and the columns of their positions."""
    if isinstance(points, pd.Series) and points.dtype.name == "geometry":
        points = points.to_frame("geometry")
    if isinstance(points, pd.DataFrame):
        frame = pd.DataFrame(points)
        frame = frame.set_index(site) if site in frame else frame
        if shapes := [name for name in frame if frame[name].dtype.name == "geometry"]:
            return frame, getattr(points, "active_geometry_name", None) or shapes[0]
        if not isinstance(coords, str) and set(coords) <= set(frame):
            return frame, coords
        if frame.shape[1] == 2:
            return frame, as_coords(frame.columns)
    else:
        labels = list(points) if isinstance(points, Mapping) else None
        try:
            pairs = np.array(points if labels is None else [*points.values()], float, ndmin=2)
        except (TypeError, ValueError):
            pairs = np.empty(0)
        if pairs.shape[1:] == (2,):
            return pd.DataFrame(pairs, index=labels, columns=["x", "y"]), ("x", "y")
    raise ValueError(
        "Give new sites as pairs of east and north, a mapping from labels to pairs, a table with "
        f"the monitors' coordinate columns ({coords!r}), or a GeoDataFrame of points."
    )


def locate(
    points: Any, crs: Any, site: str, coords: Coords, own_crs: Any, plane: Plane, known: np.ndarray
) -> tuple[pd.Index, np.ndarray]:
    """See `Monitors.locate`. `known` holds the monitors' positions on the plane."""
    frame, coords = _as_frame(points, site, coords)
    labels = tidy(frame.index).rename(site)
    if not len(labels) or labels.hasnans or not labels.is_unique:
        twice = f" ({quoted(labels[labels.duplicated()].unique())})" * (not labels.is_unique)
        raise ValueError(f"Give one or more new sites, each with a label of its own{twice}.")
    pairs, crs = read_points(frame, coords, crs, lambda rows: quoted(labels[rows]))
    crs = _checked_crs(pairs, labels, own_crs if crs is None else crs)
    placed = _on_plane(plane, pairs, labels, crs, "the new sites")
    gaps = np.hypot(*(placed - placed.clip(known.min(axis=0), known.max(axis=0))).T)
    if (far := gaps > max(100, 2 * np.hypot(*np.ptp(known, axis=0)))).any():
        warn(
            f"The new sites {quoted(labels[far])} are {gaps[far].min():,.0f} km or more from "
            f"every monitor. They were read as {describe(crs)}, east first: check crs=.",
            DataWarning,
        )
    return labels, placed
