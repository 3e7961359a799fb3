"""Files inside a zip archive."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from envepi.data._files._request import as_damage

_KIND = "a zip archive"


def members(path: Path) -> dict[str, bytes]:
    """The first bytes of each file, by name, less what operating systems add of their own."""
    starts = {}
    with as_damage(_KIND), zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = PurePosixPath(member.filename)
            if not (member.is_dir() or name.name.startswith(".") or "__MACOSX" in name.parts):
                with archive.open(member) as file:
                    starts[member.filename] = file.read(8)
    return starts


@contextmanager
def unpacked(path: Path, name: str) -> Iterator[Path]:
    """One member as a temporary file, wherever its name may point."""
    with tempfile.TemporaryDirectory(prefix="envepi-") as folder, zipfile.ZipFile(path) as archive:
        size = archive.getinfo(name).file_size
        if size > shutil.disk_usage(folder).free:
            raise ValueError(
                f"{name} takes {size / 1e9:,.1f} GB unpacked, and there is no room for that among "
                "the temporary files. Unpack it elsewhere."
            )

        target = Path(folder, PurePosixPath(name.replace("\\", "/").replace(":", "")).name)
        with as_damage(_KIND), archive.open(name) as source, target.open("wb") as copy:
            shutil.copyfileobj(source, copy)
        yield target
