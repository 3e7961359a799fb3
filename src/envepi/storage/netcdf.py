"""A document and a tree of draws in one NetCDF file, with checksums on both."""

import hashlib
import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import xarray as xr

from envepi.storage._shield import write_shielded
from envepi.storage._tables import read_column, write_column

FORMAT = 1
_GROUP = "envepi"
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Each variable costs the file a kilobyte or more, so arrays shorter than this go in the JSON.
_SHORT = 512


def checksum(array: np.ndarray) -> str:
    """SHA-256 of a numeric array's values, little-endian and in C order."""
    plain = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    return hashlib.sha256(plain.reshape(-1).view("uint8").data).hexdigest()


def pack(value: Any, arrays: dict[str, np.ndarray], path: str = "") -> Any:
    """A document as strict JSON data. Its long arrays are moved to ``arrays``, each once."""
    if isinstance(value, dict):
        # A key of the user's, such as a column's name, must not pass for one of the markers.
        return {"$" * k.startswith("$") + k: pack(v, arrays, k) for k, v in value.items()}
    if isinstance(value, list):
        return [pack(item, arrays, path) for item in value]
    if isinstance(value, np.ndarray):
        form = {"dtype": value.dtype.name, "shape": list(value.shape)}
        if value.size < _SHORT:
            return {"$array": pack(value.ravel().tolist(), arrays), **form}
        digest = checksum(value)
        name = f"{path}_{value.dtype.name}_{digest[:12]}"
        arrays[name] = value.ravel().astype("float32" if value.dtype == "float16" else value.dtype)
        return {"$array": name, "sha256": digest, **form}
    if isinstance(value, float) and not np.isfinite(value):
        return {"$float": str(float(value))}
    return value


def _unpack(value: Any, arrays: xr.DataTree) -> Any:
    if isinstance(value, list):
        return [_unpack(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(value["$float"])
    if "$array" in value:
        apart = isinstance(content := value["$array"], str)
        flat = arrays[content].to_numpy() if apart else _unpack(content, arrays)
        array = np.array(flat, dtype=value["dtype"]).reshape(value["shape"])
        return _checked(array, value["sha256"], content) if apart else array
    return {key.removeprefix("$"): _unpack(item, arrays) for key, item in value.items()}


def _checked(array: np.ndarray, expected: str, name: str) -> np.ndarray:
    if checksum(array) != expected:
        raise ValueError(f"the checksum of {name} is wrong")
    return array


def _attributes(attrs: Any) -> dict[str, Any]:
    """NetCDF's attributes are text and numbers."""

    def plain(value: Any) -> Any:
        if isinstance(value, bool | np.bool_):
            return int(value)
        numeric = isinstance(value, int | float | np.number | np.ndarray)
        return value if numeric and np.asarray(value).dtype.kind in "iuf" else str(value)

    return {str(key): plain(value) for key, value in attrs.items() if value is not None}


def _write_group(dataset: xr.Dataset) -> tuple[xr.Dataset, dict[str, Any]]:
    """A group as NetCDF can hold it, and its contents: checksums of numbers, and labels whole."""
    variables = {}
    contents = {}
    for name, variable in dataset.variables.items():
        values = variable.to_numpy()
        entry = {"dims": list(variable.dims), "coordinate": name in dataset.coords}
        if values.dtype.kind in "biuf":
            entry["sha256"] = checksum(values)
        else:
            flat = dataset.indexes[name] if name in dataset.indexes else pd.Series(values.ravel())
            entry |= {"labels": write_column(flat.rename(None)), "shape": list(values.shape)}
            if values.dtype.kind not in "mM":
                texts = ["" if pd.isna(item) is True else str(item) for item in values.ravel()]
                values = np.array(texts, dtype="U").reshape(values.shape)
                values = np.char.encode(values, "utf-8") if values.ndim > 1 else values
        variables[name] = xr.Variable(variable.dims, values, _attributes(variable.attrs))
        contents[str(name)] = entry
    group = xr.Dataset(variables, attrs=_attributes(dataset.attrs))
    return group.set_coords(list(dataset.coords)), contents


def _read_group(node: Any, contents: dict[str, Any]) -> xr.Dataset:
    variables = {}
    for name, entry in contents.items():
        stored = node.variables[name]
        if "labels" in entry:
            column = read_column(entry["labels"])
            values = column.to_numpy().reshape(entry["shape"])
        else:
            values = _checked(stored.to_numpy(), entry["sha256"], name)
        # These say how NetCDF holds the values, and nothing of the values themselves.
        coding = ("_FillValue", *(("units", "calendar") if values.dtype.kind in "mM" else ()))
        attrs = {key: value for key, value in stored.attrs.items() if key not in coding}
        variables[name] = xr.Variable(entry["dims"], values, attrs)
    coordinates = [name for name, entry in contents.items() if entry["coordinate"]]
    return xr.Dataset(variables, attrs=node.attrs).set_coords(coordinates)


def write(target: Path | IO[bytes], document: dict[str, Any], idata: xr.DataTree) -> None:
    if _GROUP in idata.children:
        raise ValueError(
            f"fit.idata has a group {_GROUP!r}, a name that the file needs. Rename it."
        )
    groups = {}
    contents = {}
    arrays = dict[str, np.ndarray]()
    for node in idata.subtree:
        groups[node.path], contents[node.path] = _write_group(node.to_dataset(inherit=False))
    text = json.dumps(pack(document | {"groups": contents}, arrays), allow_nan=False)
    arrays["document"] = np.frombuffer(text.encode(), "uint8")
    groups[f"/{_GROUP}"] = xr.Dataset({k: (f"length_{a.size}", a) for k, a in arrays.items()})
    groups["/"].attrs |= {"envepi_format": FORMAT, "envepi_sha256": checksum(arrays["document"])}
    # Draws are noise, which does not compress.
    compressed = {name: {"zlib": True, "shuffle": True} for name in arrays}

    def dump(stream: IO[bytes]) -> None:
        # Where there is a Dask client, to_netcdf would ask its scheduler for a lock on the file.
        with h5netcdf.File(stream, "w") as file:
            for name, group in groups.items():
                store = xr.backends.H5NetCDFStore(file, group=name, mode="w")
                group.dump_to_store(store, encoding=compressed if name == f"/{_GROUP}" else None)

    if isinstance(target, Path):
        write_shielded(target, dump)
    else:
        dump(target)


@contextmanager
def _as_damage(path: Path) -> Iterator[None]:
    """Whatever goes wrong in reading, HDF5 has many ways to say; all mean the same to a user."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is damaged or incomplete ({type(error).__name__}: {error}). Copy it again "
            "from its source, or refit the model."
        ) from error


def read(path: Path, content: bytes | None = None) -> tuple[dict[str, Any], xr.DataTree]:
    """The document and the draws, wholly in memory, with every checksum verified.

    ``content`` stands in for a file that could not be written.
    """
    with path.open("rb") if content is None else io.BytesIO(content) as file:
        start = file.read(len(_SIGNATURE))
        if not _SIGNATURE.startswith(start):
            raise ValueError(f"{path} is not a fit saved by envepi: it is not a NetCDF-4 file.")
        file.seek(0)
        with _as_damage(path), h5py.File(file, "r") as root:
            version = root.attrs.get("envepi_format")
            version = None if version is None else int(np.ravel(version)[0])
        if version is None:
            raise ValueError(
                f"{path} is not a fit saved by envepi: it has no format version. If it holds "
                "draws, arviz.from_netcdf may open it."
            )
        if version > FORMAT:
            raise ValueError(
                f"{path} has format version {version}, and this release of envepi reads up to "
                f"{FORMAT}. Upgrade envepi."
            )
        file.seek(0)
        options: dict[str, Any] = {"mask_and_scale": False, "decode_times": False}
        with _as_damage(path), xr.open_datatree(file, engine="h5netcdf", **options) as tree:
            ours = tree.children[_GROUP]
            expected = tree.attrs["envepi_sha256"]
            text = _checked(ours["document"].to_numpy(), expected, "the document").tobytes()
            document = _unpack(json.loads(text), ours)
            groups = {k: _read_group(tree[k], v) for k, v in document.pop("groups").items()}
            del groups["/"].attrs["envepi_format"], groups["/"].attrs["envepi_sha256"]
            return document, xr.DataTree.from_dict(groups)
