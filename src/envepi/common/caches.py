"""Running where the usual caches cannot be written: in containers, safe havens, on full disks."""

import os
import shlex
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from envepi.common.writing import try_writing


def can_write(folder: Path) -> bool:
    """Whether files could be put in a folder, which need not exist yet. Nothing is made."""
    try:
        try_writing(next(path for path in (folder, *folder.parents) if os.path.lexists(path)))
    except OSError:
        return False
    return True


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="envepi-cache-", ignore_cleanup_errors=True)


def temporary_cache() -> Path:
    """A private folder that lasts as long as this process."""
    return Path(_scratch().name)


def redirect_compilers() -> None:
    """Send PyTensor's and numba's caches to a temporary folder, if they have nowhere else to go.

    PyTensor cannot be imported without a folder, nor can libraries that ask numba to cache. Both
    read the environment, which worker processes inherit. A folder that the user chose stands.
    """
    home = Path(os.path.expanduser("~"))
    with suppress(OSError):
        if not _pytensor_has_folder(home):
            ours = shlex.quote(str(temporary_cache() / "pytensor"))
            flags = os.environ.get("PYTENSOR_FLAGS", "")
            os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={ours},{flags}"

        user_cache = Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")
        usual = Path(__file__).parent / "__pycache__", user_cache / "numba"
        if not os.environ.get("NUMBA_CACHE_DIR") and not any(map(can_write, usual)):
            os.environ["NUMBA_CACHE_DIR"] = str(temporary_cache() / "numba")


def _pytensor_has_folder(home: Path) -> bool:
    settings = os.environ.get("PYTENSOR_FLAGS", "")
    for name in os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep):
        with suppress(OSError):
            settings += Path(os.path.expanduser(name)).read_text("utf-8", errors="replace")
    if "base_compiledir" in settings:
        return True

    local = os.environ.get("LOCALAPPDATA") if os.name == "nt" else None
    base = Path(local, "PyTensor") if local else home / ".pytensor"
    # In an image, the folders within may belong to whoever built it.
    return can_write(base) and all(map(can_write, base.glob("compiledir_*")))


def make_numba_cache_optional() -> None:
    """Have numba go on compiling when its cache cannot be read or written.

    It passes every load and save through one guard, which forgives errors only on Windows. It has
    no setting for that, and PyTensor's graphs go through the same guard as our own loops.
    """
    from numba.core import caching

    base: Any = caching.Cache
    base._guard_against_spurious_io_errors = _forgiving


@contextmanager
def _forgiving(numba_cache: Any) -> Iterator[None]:
    try:
        yield
    except OSError:
        # The index is written first. Left alone, it could point to an earlier release's code.
        with suppress(OSError):
            os.unlink(numba_cache._cache_file._index_path)
