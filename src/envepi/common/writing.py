"""Writing a file whole or not at all, and saying in words why it could not be written."""

import errno
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_REMEDIES = {
    errno.ENOSPC: "Free some space, or write to another disk.",
    errno.EDQUOT: "Free some of your quota, or write to another disk.",
    errno.EFBIG: "Raise the limit on a file's size, or write to another disk.",
}


@contextmanager
def writing(path: Path | str) -> Iterator[None]:
    """Make an ``OSError`` name ``path``, and say what to try. It keeps its ``errno``."""
    try:
        yield
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "Choose another folder.")
        message = f"Cannot write {path} ({error.strerror or error}). {remedy}"
        raise (OSError(error.errno, message) if error.errno else OSError(message)) from error


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Give a path to write at, whose file takes the place of ``path`` only once it is whole."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a file's name, such as 'fit.nc'.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} to save {path.name} in.")

    target = path.resolve()
    partial = target.with_name(f".envepi-{uuid.uuid4().hex}.partial")
    try:
        with writing(path):
            yield partial
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                # The file holds the user's data: keep any limit on who may read it.
                partial.chmod(target.stat().st_mode)
            partial.replace(target)
    finally:
        # On a read-only disk, even removing a file that is not there is an error.
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    with atomically(path) as partial:
        partial.write_text(text, encoding="utf-8")


def try_writing(folder: Path) -> None:
    """Raise ``OSError`` unless a folder takes a new file. Permissions alone do not tell."""
    with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
        file.write(b"\0")
