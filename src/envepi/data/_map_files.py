"""Maps in files: polygons in the forms that GDAL reads or as R saves them, and GAL neighbours.

libpysal's GAL reader is not used, because it turns the id ``01`` into 1, takes no encoding, and
accepts a file whose counts are wrong.
"""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from envepi.common.messages import DataWarning, first_few, warn
from envepi.data._files._cells import clean
from envepi.data._files._encodings import find_encoding
from envepi.data._files._request import Request
from envepi.data._sf import is_r_file, read_sf


def _existing(source: str | os.PathLike[str]) -> Path:
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no map file at {path}.")
    return path


def _text(path: Path, request: Request) -> str:
    return path.read_text(find_encoding(path, request, "save it again as UTF-8")[0])


def is_gal(source: Any) -> bool:
    """Whether this is the path of a GAL file."""
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".gal"


def read_gal(source: str | os.PathLike[str]) -> tuple[dict[Any, list[Any]], list[str]]:
    """Each area's neighbours, and notes. Ids stay as written, unless all are plain integers."""
    path = _existing(source)
    request = Request()

    def broken(problem: str) -> ValueError:
        return ValueError(f"{path.name} is not a whole GAL file: {problem}. Export it again.")

    text = _text(path, request)
    lines = [(k, x) for k, line in enumerate(text.splitlines(), 1) if (x := clean(line).split())]
    head = lines[0][1] if lines else [""]
    if not (count := head[1] if len(head) > 1 else head[0]).isdecimal():
        raise broken("its first line does not give the number of areas")
    neighbours: dict[Any, list[Any]] = {}
    rest = iter(lines[1:])
    for number, words in rest:
        if len(words) != 2 or not words[1].isdecimal():
            raise broken(f"line {number} is not an id and its number of neighbours")
        if words[0] in neighbours:
            raise broken(f"line {number} gives {words[0]!r} a second time")
        named = neighbours[words[0]] = next(rest, (0, []))[1] if int(words[1]) else []
        if len(named) != int(words[1]):
            raise broken(f"line {number} promises {words[1]} neighbours, and {len(named)} follow")
    if len(neighbours) != int(count):
        raise broken(f"it promises {count} areas, and has {len(neighbours)}")

    ids = {*neighbours, *(other for others in neighbours.values() for other in others)}
    if all(x.isdecimal() and str(int(x)) == x for x in ids):
        neighbours = {int(area): [*map(int, others)] for area, others in neighbours.items()}
        counted = list(neighbours) in ([*range(k, len(neighbours) + k)] for k in (0, 1))
        if len(head) == 1 and counted:
            request.doubt(
                f"{path.name} names no id column, so its ids may be only the row numbers of the "
                "map that it was made from. Check that the table numbers its areas the same way."
            )
    return neighbours, request.notes


def _layers(path: Path) -> dict[str, tuple[str, str | None]]:
    """For each layer of shapes, where GDAL finds it."""
    import geopandas

    if path.is_file() and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not Path(name).name.startswith("._")]
        maps = [x for x in names if x.lower().endswith((".shp", ".gpkg", ".geojson"))]
        for name in maps:
            _check_parts(name, names)
        stems = [Path(name).stem for name in maps]
        keys = stems if len({*stems}) == len(stems) else maps
        if maps:
            inside = f"/vsizip/{{{path.resolve().as_posix()}}}/"
            return {key: (inside + name, None) for key, name in zip(keys, maps, strict=True)}
    _check_parts(path.name, [other.name for other in path.parent.iterdir()])
    listed = geopandas.list_layers(path)
    shaped = listed.dropna(subset="geometry_type")
    return {name: (str(path), name) for name in (shaped if len(shaped) else listed)["name"]}


def _check_parts(name: str, beside: list[str]) -> None:
    if name.lower().endswith(".shp"):
        parts = [f"{name[:-4]}.{end}" for end in ("shx", "dbf")]
        if lost := [x for x in parts if x.lower() not in map(str.lower, beside)]:
            raise ValueError(
                f"The shapefile {name} lacks {' and '.join(lost)}. Keep all its files together."
            )


def _read_layer(path: Path, layer: str | None) -> Any:
    import geopandas

    layers = _layers(path)
    if layer not in layers and (layer is not None or len(layers) != 1):
        raise ValueError(
            f"{path.name} has the layers {first_few(map(repr, layers), 20)}. Choose one: "
            "as_geography(path, area=..., layer=...)."
        )
    address, name = layers[layer or next(iter(layers))]
    return geopandas.read_file(address, layer=name)


def _read_geojson(path: Path, notes: list[str]) -> Any:
    """A collection of features, or None. GDAL alone skips a malformed one without a word."""
    import geopandas

    if path.suffix.lower() not in (".geojson", ".json"):
        return None
    try:
        text = _text(path, Request(notes=notes)).lstrip("\ufeff")
        content = json.loads(text)
    except ValueError as error:
        raise ValueError(f"{path} cannot be read as GeoJSON: {error}") from error
    if not isinstance(content, dict) or not isinstance(features := content.get("features"), list):
        return None
    odd = [
        k
        for k, x in enumerate(features, 1)
        if not isinstance(x, dict) or x.get("type") != "Feature"
    ]
    if odd:
        raise ValueError(
            f'In {path.name}, the features numbered {first_few(odd)} lack "type": "Feature". '
            "Correct them, or export the map again."
        )
    return geopandas.read_file(io.BytesIO(text.encode()))


def _read_r(path: Path, layer: str | None, notes: list[str]) -> Any:
    """The sf map in an R file, or None for another kind of file."""
    try:
        return read_sf(path, layer, notes) if is_r_file(path) else None
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error.__cause__


def read_shapes(source: str | os.PathLike[str], layer: str | None) -> tuple[Any, list[str]]:
    """The shapes and columns of a map file, and notes."""
    from shapely.errors import GEOSException

    path = _existing(source)
    notes = list[str]()
    try:
        shapes = _read_r(path, layer, notes)
        shapes = _read_geojson(path, notes) if shapes is None and layer is None else shapes
        shapes = _read_layer(path, layer) if shapes is None else shapes
    except (RuntimeError, UnicodeError, GEOSException, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} cannot be read as a map: {error}") from error
    crs = getattr(shapes, "crs", None)
    # GeoJSON is in degrees by definition, but is often written in metres without a word.
    if crs is not None and crs.is_geographic and (np.abs(shapes.total_bounds) > 720).any():
        notes.append(
            f"{path.name} should be in degrees, but its coordinates are too large, so it is given "
            "no coordinate system. To give it one, read it with geopandas and use set_crs."
        )
        warn(notes[-1], DataWarning)
        shapes = shapes.set_crs(None, allow_override=True)
    return shapes, notes
