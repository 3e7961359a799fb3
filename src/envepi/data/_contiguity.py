"""Which polygons are neighbours, on maps whose borders may not meet exactly.

libpysal is not used, because its exact rules lose neighbours across a gap or an overlap of a
millimetre, and its fuzzy rule has no rook form and joins corners that are only close.
"""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from envepi.common.messages import DataWarning, first_few, warn

if TYPE_CHECKING:
    from geopandas import GeoSeries

_METRES_IN_A_DEGREE = 111_195
# A contact is a border, not a corner, if it is this many times as long as the gap allowed.
_BORDER = 10


def touching(
    shapes: GeoSeries, contiguity: str, tolerance: float | None
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The positions of each pair that shares a point (queen) or a border (rook), and notes.

    Borders may overlap, need no vertices in common, and may lie up to `tolerance` apart.
    """
    import shapely

    if tolerance is not None and not (isinstance(tolerance, Real) and 0 <= tolerance < np.inf):
        raise ValueError(f"tolerance= must be a distance in metres, 0 or more, not {tolerance!r}.")

    polygons = _in_metres(shapes)
    width = float(np.sqrt(np.median(shapely.area(polygons))))
    # Coordinates that ought to be equal often differ in their last digits.
    rounding = 1e-12 * np.abs(shapely.total_bounds(polygons)).max()
    usual = min(1.0, width / (10_000 if shapes.crs is None else 1000))
    widest = max(usual if tolerance is None else tolerance, rounding)
    narrowest = max(widest / 10, rounding) if tolerance is None else widest

    i, j = _pairs_within(polygons, widest)
    apart = ~shapely.dwithin(polygons[i], polygons[j], rounding)
    gaps = np.zeros(len(i))
    gaps[apart] = shapely.distance(polygons[i[apart]], polygons[j[apart]])
    seams = apart.copy()
    seams[apart] = _run_alongside(polygons[i[apart]], polygons[j[apart]], widest)

    # Corners come close on exact maps too, at the ends of a short border between two other areas.
    # So they are allowed a wide gap only where the areas' own borders have one.
    reach = _reach(i, j, gaps * seams).clip(narrowest, widest)
    linked = gaps <= reach
    if contiguity == "rook":
        exact, overlaps = _contacts(polygons[i], polygons[j], rounding)
        reach = _reach(i, j, gaps * seams + overlaps).clip(narrowest, widest)
        borders = seams | (exact > np.maximum(reach, 10 * rounding))
        unsure = linked & ~borders
        borders[unsure] = _run_alongside(polygons[i[unsure]], polygons[j[unsure]], reach[unsure])
        linked &= borders

    unit = "map units" if shapes.crs is None else "m"
    notes = []
    if (joined := linked & apart).any():
        pairs = zip(shapes.index[i[joined]], shapes.index[j[joined]], strict=True)
        notes.append(
            f"{joined.sum():,} pairs of areas are joined across gaps of up to "
            f"{gaps[joined].max():.2g} {unit}, within a tolerance of {widest:.2g} {unit}: "
            f"{first_few(sorted(' and '.join(sorted(map(str, pair))) for pair in pairs))}."
        )
    if tolerance is None:
        _warn_of_wide_gaps(polygons, np.union1d(i, j), width / 50, unit)
    return i[linked], j[linked], notes


def _in_metres(shapes: GeoSeries) -> np.ndarray:
    """Valid polygons, scaled and not projected, since that would bend borders away from corners."""
    import shapely

    scale = np.ones(2)
    if shapes.crs is not None and shapes.crs.is_geographic:
        latitude = np.median(shapes.bounds[["miny", "maxy"]]).clip(-85, 85)
        scale = _METRES_IN_A_DEGREE * np.array([np.cos(np.radians(latitude)), 1])
    elif shapes.crs is not None:
        scale *= shapes.crs.axis_info[0].unit_conversion_factor
    polygons = shapely.make_valid(shapely.transform(shapes.to_numpy(), lambda xy: xy * scale))
    shapely.prepare(polygons)
    return polygons


def _boxes(polygons: np.ndarray, margin: float | np.ndarray) -> np.ndarray:
    import shapely

    west, south, east, north = shapely.bounds(polygons).T
    return shapely.box(west - margin, south - margin, east + margin, north + margin)


def _pairs_within(polygons: np.ndarray, distance: float) -> tuple[np.ndarray, np.ndarray]:
    import shapely

    i, j = shapely.STRtree(polygons).query(_boxes(polygons, distance))
    once = i < j
    i = i[once]
    j = j[once]
    near = shapely.dwithin(polygons[i], polygons[j], distance)
    return i[near], j[near]


def _run_alongside(ones: np.ndarray, others: np.ndarray, gap: float | np.ndarray) -> np.ndarray:
    """For each pair, whether they stay within the gap of each other for a border's length."""
    import shapely

    nearby = shapely.intersection(others, _boxes(ones, 2 * gap))
    strips = shapely.intersection(ones, shapely.buffer(nearby, gap, quad_segs=2))
    return shapely.length(strips) / 2 > _BORDER * gap


def _contacts(
    ones: np.ndarray, others: np.ndarray, rounding: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each pair, the length of the lines that they share, or the width of their overlap."""
    import shapely

    shared = shapely.intersection(shapely.make_valid(shapely.snap(ones, others, rounding)), others)
    lengths = shapely.length(shared)
    widths = 2 * shapely.area(shared) / np.maximum(lengths, rounding)
    return np.where(widths > rounding, 0, lengths), widths


def _reach(i: np.ndarray, j: np.ndarray, faults: np.ndarray) -> np.ndarray:
    """For each pair, how far off a corner may be, given the widest fault in either's borders."""
    worst = np.zeros(j.max(initial=0) + 1)
    np.maximum.at(worst, i, faults)
    np.maximum.at(worst, j, faults)
    return 5 * np.maximum(worst[i], worst[j])


def _warn_of_wide_gaps(polygons: np.ndarray, linked: np.ndarray, gap: float, unit: str) -> None:
    """Most areas being islands that all but touch is a fault of the drawing, not geography."""
    if len(polygons) < 4 or len(linked) >= len(polygons) / 2:
        return
    close = np.setdiff1d(np.concatenate(_pairs_within(polygons, gap)), linked)
    if len(close) > len(polygons) / 2:
        warn(
            f"{len(close):,} of the map's {len(polygons):,} areas have no neighbour, though each "
            f"lies within {gap:.2g} {unit} of another. If the gaps are faults of the map, join "
            "across them with as_geography(..., tolerance=); if they are real, pass tolerance=0.",
            DataWarning,
        )
