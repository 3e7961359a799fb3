"""The forms in which a grid comes: an xarray object, a NetCDF file, a zip, a folder, or several."""

from __future__ import annotations

import glob
import os
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from envepi.common.messages import first_few
from envepi.data._files._archives import members, unpacked

if TYPE_CHECKING:
    import xarray as xr

_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def is_grid(path: Path) -> bool:
    """Whether this is NetCDF by its content; or a zip, a folder or a pattern that has some."""
    if not path.is_file():
        return any(map(is_grid, _files_at(path)))
    if _start(path).startswith(b"PK"):
        return zipfile.is_zipfile(path) and bool(_in_archive(path))
    return _start(path).startswith(_MARKS)


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(8)


def _in_archive(path: Path) -> list[str]:
    return sorted(name for name, start in members(path).items() if start.startswith(_MARKS))


def _files_at(path: Path) -> list[Path]:
    """Those in a folder, or that match a pattern."""
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path)))
    return sorted(file for file in found if file.is_file() and not file.name.startswith("."))


def grids_in(source: Any) -> Iterator[xr.Dataset | xr.DataArray]:
    """Each part of a grid. A file is open until the next part is asked for."""
    import xarray as xr

    if isinstance(source, xr.Dataset | xr.DataArray):
        yield source
    elif isinstance(source, list | tuple) and source:
        for part in source:
            yield from grids_in(part)
    elif isinstance(source, str | os.PathLike):
        yield from _grids_at(Path(source).expanduser())
    else:
        raise TypeError(
            f"A grid is a NetCDF file or an xarray object, or a list of those, not {source!r:.60}."
        )


def _grids_at(path: Path) -> Iterator[xr.Dataset]:
    if not path.is_file():
        if not (files := [*filter(is_grid, _files_at(path))]):
            raise FileNotFoundError(f"There is no NetCDF file at {path}.")
        for file in files:
            yield from _grids_at(file)
    elif _start(path).startswith(b"PK"):
        if not (names := _in_archive(path)):
            raise ValueError(f"{path.name} holds no NetCDF file, only {first_few(members(path))}.")
        for name in names:
            with unpacked(path, name) as file, _opened(file) as grid:
                yield grid
    else:
        with _opened(path) as grid:
            yield grid


@contextmanager
def _opened(path: Path) -> Iterator[xr.Dataset]:
    import xarray as xr

    with warnings.catch_warnings():
        # Dates past 2262 are decoded as a model's calendar is.
        warnings.filterwarnings("ignore", "Unable to decode time axis into full")
        try:
            grid = xr.open_dataset(path, decode_coords="all")
        except (OSError, ValueError, TypeError) as error:
            raise ValueError(f"{path.name} cannot be read as NetCDF: {error}") from error
        with grid:
            yield grid
