"""Polygons in files: in the forms that GDAL reads, or as R saves them."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from envepi.common.messages import DataWarning, first_few, warn
from envepi.data._files._encodings import find_encoding
from envepi.data._files._request import Request
from envepi.data._sf import is_r_file, read_sf

# In a .dbf file's header: no code page, and whichever its writer's computer had.
_NO_CODE_PAGE = (0, 0x57)


def existing(source: str | os.PathLike[str]) -> Path:
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no map file at {path}.")
    return path


def text_of(path: Path, request: Request) -> str:
    return path.read_text(find_encoding(path, request, "save it again as UTF-8")[0])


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


def _read_layer(path: Path, layer: str | None, notes: list[str]) -> Any:
    import geopandas

    layers = _layers(path)
    if layer not in layers and (layer is not None or len(layers) != 1):
        raise ValueError(
            f"{path.name} has the layers {first_few(map(repr, layers), 20)}. Choose one: "
            "as_geography(path, area=..., layer=...)."
        )
    address, name = layers[layer or next(iter(layers))]
    encoding = _unstated_encoding(path, address, name, Request(notes=notes))
    return geopandas.read_file(address, layer=name, encoding=encoding)


def _unstated_encoding(path: Path, address: str, layer: str | None, request: Request) -> str | None:
    """That of a shapefile's accents, where no .cpg file gives it. GDAL would assume one."""
    if address.startswith("/vsizip/"):
        with zipfile.ZipFile(path) as archive:
            table = _lone_table(address.rpartition("}/")[2], archive.namelist())
            content = archive.read(table) if table else b""
    else:
        shapes = path / f"{layer}.shp" if path.is_dir() else path
        table = _lone_table(shapes.name, [other.name for other in shapes.parent.iterdir()])
        content = shapes.with_name(table).read_bytes() if table else b""

    records = content[int.from_bytes(content[8:10], "little") :]
    if records.isascii():
        return None
    # A writer may have cut the last character of a field in two.
    text = records.decode("utf-8", "replace")
    if sum(not x.isascii() for x in text) > 2 * text.count("\ufffd"):
        return "utf-8"
    if content[29] not in _NO_CODE_PAGE:
        return None
    words = [word for word in records.decode("cp1252", "replace").split() if not word.isascii()]
    request.doubt(
        f"The shapefile has no .cpg file, and is read as Western European (cp1252), which gives "
        f"{first_few(map(repr, dict.fromkeys(words)), 3)}. If that is wrong, put the name of its "
        f"encoding, such as 1250, in {Path(table or '').stem}.cpg."
    )
    return "cp1252"


def _lone_table(name: str, beside: list[str]) -> str | None:
    """The .dbf of a shapefile, if there is no .cpg with it."""
    spelled = {other.lower(): other for other in beside}
    stem = name.lower().removesuffix(".shp")
    return None if stem == name.lower() or f"{stem}.cpg" in spelled else spelled.get(f"{stem}.dbf")


def _read_geojson(path: Path, notes: list[str]) -> Any:
    """A collection of features, or None. GDAL alone skips a malformed one without a word."""
    import geopandas

    if path.suffix.lower() not in (".geojson", ".json"):
        return None
    try:
        text = text_of(path, Request(notes=notes)).lstrip("\ufeff")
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

    path = existing(source)
    notes = list[str]()
    try:
        shapes = _read_r(path, layer, notes)
        shapes = _read_geojson(path, notes) if shapes is None and layer is None else shapes
        shapes = _read_layer(path, layer, notes) if shapes is None else shapes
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
