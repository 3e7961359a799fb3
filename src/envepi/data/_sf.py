"""Maps in R's files, as data frames of the package sf (Pebesma 2018).

There a ring is a matrix of coordinates, a polygon is a list of rings with its outline first, and
a multipolygon is a list of polygons.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from envepi.common.messages import first_few
from envepi.data._files._encodings import first_bytes
from envepi.data._files._r import R_MARK, RFile
from envepi.data._files._request import Request, as_damage


def is_r_file(path: Path) -> bool:
    """Whether R wrote this file, whatever its extension."""
    return path.is_file() and re.match(R_MARK, first_bytes(path)) is not None


def read_sf(path: Path, layer: str | None, notes: list[str]) -> Any:
    """The GeoDataFrame of a file's one sf object, or of that named `layer`, by R's row names."""
    import geopandas

    # A map has no use for value labels: its ids must be the codes that a table has.
    file = RFile(path, Request(labels=False, notes=notes))
    frame = _choose(file, layer)
    with as_damage("an sf map"):
        active = str(file.attributes(frame, "sf_column")["sf_column"][0])
        geometry = frame.value[file.names(frame).index(active)]
        shapes = [_shape(file, node) for node in geometry.value]
        crs = _crs(file.attributes(geometry, "crs").get("crs", {}))

    columns = {column.name: column for column in file.columns(frame)[0]}
    table = pd.DataFrame(columns | {active: geopandas.GeoSeries(shapes, crs=crs)})
    rows = file.row_names(frame)
    table.index = pd.Index(rows if len(rows) else np.arange(1, len(shapes) + 1))
    return geopandas.GeoDataFrame(table, geometry=active)


def _choose(file: RFile, layer: str | None) -> Any:
    maps = file.of_class("sf")
    if not maps:
        raise ValueError(
            f"None of its objects ({first_few(file.objects)}) is an sf data frame. In R, convert "
            "the map with sf::st_as_sf, and save that."
        )
    if layer not in maps and (layer is not None or len(maps) > 1):
        raise ValueError(
            f"It has the maps {first_few(map(repr, maps), 20)}. Choose one: "
            "as_geography(path, area=..., layer=...)."
        )
    return maps[layer or next(iter(maps))]


def _shape(file: RFile, node: Any) -> shapely.Geometry | None:
    """A polygon or a multipolygon; None for any other kind of shape."""
    classes = file.classes(node)
    if "POLYGON" in classes:
        return _polygon(file, node)
    if "MULTIPOLYGON" in classes:
        return shapely.MultiPolygon([_polygon(file, part) for part in node.value])
    return None


def _polygon(file: RFile, node: Any) -> shapely.Polygon:
    # Further columns hold heights or measures.
    rings = [np.asarray(file.convert(ring), float)[:, :2] for ring in node.value]
    return shapely.Polygon(rings[0], rings[1:]) if rings else shapely.Polygon()


def _crs(stated: dict[str, Any]) -> Any:
    """The coordinate system, or None. Before version 0.9, sf gave only a code and a PROJ string."""
    from pyproj import CRS

    for form in ("wkt", "epsg", "proj4string", "input"):
        value = np.ma.ravel(stated.get(form, [None])).tolist()[0]
        if not pd.isna(value):
            return CRS.from_user_input(int(value) if form == "epsg" else value)
    return None
