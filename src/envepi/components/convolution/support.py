"""Where a field lives: its sites' Voronoi cells, and points that stand for each area."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from scipy.spatial.distance import cdist

from envepi.common.messages import first_few

FEWEST_SITES = 3
# The areas' points: for each site, and at most in all. And the grid that one area's are means of.
_PER_SITE = 12
_POINTS = 1000
_GRID = 2048


@dataclass(frozen=True, eq=False)
class Places:
    """Areas, or single points, each as equally weighted ``points``: places × points × 2."""

    points: np.ndarray
    sites: np.ndarray

    @cached_property
    def offsets(self) -> np.ndarray:
        """East² and north², and their product, from each point to each site: 3 × points × sites."""
        east, north = (self.points.reshape(-1, 1, 2) - self.sites).transpose(2, 0, 1)
        return np.array([east * east, north * north, east * north])

    @cached_property
    def to_sites(self) -> np.ndarray:
        return np.sqrt(self.offsets[0] + self.offsets[1])

    @cached_property
    def within(self) -> np.ndarray:
        return cdist(self.points.reshape(-1, 2), self.points.reshape(-1, 2))

    @cached_property
    def averaging(self) -> np.ndarray:
        """The matrix from values at the points to each place's mean."""
        count, each = self.points.shape[:2]
        return np.repeat(np.eye(count), each, axis=1) / each


@dataclass(frozen=True, eq=False)
class Support:
    """The sites of one pollutant with their ``cells``, and the areas' polygons if there are any."""

    sites: np.ndarray
    cells: np.ndarray
    polygons: np.ndarray | None

    @cached_property
    def sizes(self) -> np.ndarray:
        """The cells' areas, in km²."""
        return shapely.area(self.cells)

    @cached_property
    def spacing(self) -> float:
        """The side of a square of the cells' mean area."""
        return float(np.sqrt(self.sizes.mean()))

    @cached_property
    def extent(self) -> float:
        """The greatest distance between sites."""
        return float(self.own.to_sites.max())

    @cached_property
    def own(self) -> Places:
        return self.at(self.sites)

    @cached_property
    def areas(self) -> Places:
        assert self.polygons is not None
        wanted = np.clip(np.log2(_PER_SITE * len(self.sites) / len(self.polygons)).round(), 4, 6)
        halvings = int(max(2, min(wanted, np.log2(_POINTS / len(self.polygons)))))
        return Places(np.array([_points(shape, halvings) for shape in self.polygons]), self.sites)

    @cached_property
    def overlaps(self) -> np.ndarray:
        """The share of each cell that lies in each area: sites × areas."""
        assert self.polygons is not None
        shared = shapely.intersection(self.cells[:, None], shapely.make_valid(self.polygons))
        return shapely.area(shared) / self.sizes[:, None]

    def at(self, points: np.ndarray) -> Places:
        return Places(points[:, None], self.sites)


def support(name: str, labels: pd.Index, sites: np.ndarray, polygons: np.ndarray | None) -> Support:
    """Divide among the sites the convex hull of the areas and of a margin around each site."""
    if len(sites) < FEWEST_SITES:
        raise ValueError(
            f"{name!r} is measured at {len(sites)} site(s), and a field needs {FEWEST_SITES} or "
            "more. With so few, use the readings as the exposure of models.dlnm."
        )
    distances = cdist(sites, sites)
    extent = distances.max()
    np.fill_diagonal(distances, np.inf)
    if (pairs := np.argwhere(np.triu(distances <= 1e-6 * extent))).size:
        raise ValueError(
            f"Sites that measure {name!r} are at the same place: "
            f"{first_few(f'{labels[a]} and {labels[b]}' for a, b in pairs)}. Average their "
            "readings into one site, or correct the coordinates."
        )
    points = shapely.points(sites)
    parts = shapely.buffer(points, distances.min(axis=1).mean() / 2)
    parts = parts if polygons is None else np.concatenate([parts, polygons])
    outline = shapely.convex_hull(shapely.geometrycollections(parts))
    diagram = shapely.voronoi_polygons(shapely.multipoints(sites), extend_to=outline)
    cells = shapely.get_parts(diagram)
    cells = cells[shapely.STRtree(cells).nearest(points)]
    return Support(sites, shapely.intersection(cells, outline), polygons)


def _points(shape: shapely.Geometry, halvings: int) -> np.ndarray:
    """The centres of parts of equal area, made by halving each part across its longer side."""
    step = np.sqrt(shape.area / _GRID)
    found = []
    for part in shapely.get_parts(shape):
        west, south, east, north = part.bounds
        x, y = np.meshgrid(
            np.arange(west + step / 2, east, step), np.arange(south + step / 2, north, step)
        )
        inside = shapely.contains_xy(part, x, y)
        found.append(np.column_stack([x[inside], y[inside]]))
    parts = [np.concatenate(found)]
    if len(parts[0]) < 2**halvings:
        return np.tile(shapely.get_coordinates(shape.representative_point()), (2**halvings, 1))
    for _ in range(halvings):
        parts = [half for part in parts for half in np.array_split(_lengthwise(part), 2)]
    return np.array([part.mean(axis=0) for part in parts])


def _lengthwise(points: np.ndarray) -> np.ndarray:
    """The points in order along their longer side. Rounding must not decide for a square."""
    east, north = points.std(axis=0)
    return points[np.argsort(points[:, int(north > 1.001 * east)], kind="stable")]
