"""The plane, in kilometres, on which the distances between sites are taken."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from envepi.common.messages import DataWarning, warn

if TYPE_CHECKING:
    from geopandas import GeoSeries

# Coordinates that belong to no place on Earth, as in a simulation, have only a unit.
_PLAIN = {"m": 1e-3, "km": 1.0}
# The share by which a projection may stretch distances before it is replaced or warned of.
_STRETCH = 0.01


def as_crs(crs: Any) -> Any:
    """A ``pyproj.CRS`` on the Earth's surface, or the unit "m" or "km" of a plain plane."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    if isinstance(crs, str) and crs in _PLAIN:
        return crs
    advice = "Give an EPSG code, such as 4326 for degrees, or 'm' or 'km' for a plain plane."
    try:
        found = CRS.from_user_input(crs)
    except CRSError as error:
        raise ValueError(f"crs={crs!r} is not a coordinate system. {advice}") from error
    if not (found.is_geographic or found.is_projected):
        raise ValueError(f"crs={crs!r} ({found.name}) has no east and north. {advice}")
    return found


def describe(crs: Any) -> str:
    """A coordinate system in a few words."""
    return f"{crs} on a plain plane" if isinstance(crs, str) else crs.name


def like_degrees(points: np.ndarray) -> bool:
    """Whether all of these could be longitudes and latitudes."""
    return bool((np.abs(points) <= [360, 90]).all())


def _kilometres(crs: Any) -> float:
    return _PLAIN[crs] if isinstance(crs, str) else crs.axis_info[0].unit_conversion_factor / 1000


def _transform(points: np.ndarray, source: Any, target: Any) -> np.ndarray:
    from pyproj import Transformer

    if source == target:
        return points
    transformer = Transformer.from_crs(source, target, always_xy=True)
    return np.column_stack(transformer.transform(points[:, 0].tolist(), points[:, 1].tolist()))


def _stretch(degrees: np.ndarray, crs: Any) -> float:
    """The largest relative error in a step of 1 km north or east from any of these points."""
    from pyproj import Geod

    n = len(degrees)
    starts = np.tile(degrees, (2, 1))
    bearings = np.repeat([0.0, 90.0], n)
    metres = np.full(2 * n, 1e3)
    lon, lat, _ = Geod(ellps="WGS84").fwd(starts[:, 0], starts[:, 1], bearings, metres)
    moved = _transform(np.vstack([starts, np.column_stack([lon, lat])]), 4326, crs)
    lengths = np.hypot(*(moved[2 * n :] - moved[: 2 * n]).T) * _kilometres(crs)
    return float(np.abs(lengths - 1).max())


@dataclass(frozen=True)
class Plane:
    """A projected coordinate system, or a plain plane's unit, counted in kilometres."""

    crs: Any

    @classmethod
    def about(cls, points: np.ndarray, crs: Any) -> tuple[Plane, list[str]]:
        """A plane that keeps the distances between these points, and notes on the choice."""
        if isinstance(crs, str):
            return cls(crs), [f"The coordinates are {describe(crs)}."]
        degrees = _transform(points, crs, 4326)
        degrees = degrees[np.isfinite(degrees).all(axis=1)]
        if not len(degrees):
            raise ValueError(f"The coordinates lie outside {crs.name}. Check crs=.")
        reason = f"The coordinates are degrees ({crs.name})"
        if crs.is_projected:
            if (stretch := _stretch(degrees, crs)) <= _STRETCH:
                unit = crs.axis_info[0].unit_name
                return cls(crs), [f"The coordinates are in {crs.name} (unit: {unit})."]
            reason = f"{crs.name} distorts distances here by up to {stretch:.0%}"
        lon = np.angle(np.exp(1j * np.radians(degrees[:, 0])).mean(), deg=True)
        lat = degrees[:, 1].mean()
        own = as_crs(f"+proj=aeqd +lon_0={lon:.4f} +lat_0={lat:.4f} +datum=WGS84")
        if (stretch := _stretch(degrees, own)) > 2 * _STRETCH:
            warn(
                f"The sites lie so far apart that distances on a plane are out by up to "
                f"{stretch:.0%}. Check their coordinates, or analyse each region on its own.",
                DataWarning,
            )
        where = f"{lon:.2f}° east, {lat:.2f}° north"
        return cls(own), [f"{reason}; distances are taken on an equidistant plane about {where}."]

    def project(self, points: np.ndarray, crs: Any, what: str) -> np.ndarray:
        """Points of another coordinate system on this plane, in kilometres."""
        if isinstance(crs, str) != isinstance(self.crs, str):
            raise ValueError(
                f"The coordinates of {what} are {describe(crs)}, and those of the monitors "
                f"{describe(self.crs)}, so one cannot be placed on the other. Give both a "
                "coordinate system, with crs= or set_crs."
            )
        if isinstance(crs, str):
            return points * _kilometres(crs)
        return _transform(points, crs, self.crs) * _kilometres(self.crs)

    def polygons(self, shapes: GeoSeries, sites: np.ndarray) -> GeoSeries:
        """A map on this plane, without a CRS. It must lie near the sites, given in kilometres."""
        import geopandas
        import shapely

        if shapes.crs is None and not isinstance(self.crs, str):
            raise ValueError(
                "The map has no coordinate system, so the monitors cannot be placed on it. Give "
                "it one with set_crs."
            )
        crs = self.crs if shapes.crs is None else shapes.crs
        moved = shapely.transform(shapes.to_numpy(), lambda p: self.project(p, crs, "the map"))
        bounds = shapely.total_bounds(moved)
        advice = "Check both coordinate systems, and that coords= names east before north."
        if not np.isfinite(bounds).all():
            raise ValueError(f"The map cannot be drawn on the monitors' plane. {advice}")
        width = float(np.hypot(*(bounds[2:] - bounds[:2])))
        gap = shapely.distance(shapely.box(*bounds), shapely.multipoints(sites))
        if gap > max(min(width, 500), 0 if isinstance(crs, str) else 25):
            raise ValueError(
                f"The nearest monitor is {gap:,.0f} km from the map, which is {width:,.0f} km "
                f"across. {advice}"
            )
        spread = float(np.hypot(*np.ptp(sites, axis=0)))
        if isinstance(crs, str) and len(sites) > 2 and not 1 / 200 < spread / width < 200:
            warn(
                f"The monitors span {spread:.3g} km and the map {width:.3g} km. The map has no "
                f"coordinate system and is taken to be in {crs}, as they are: check its unit.",
                DataWarning,
            )
        return geopandas.GeoSeries(shapely.make_valid(moved), index=shapes.index)
