"""Keeping a failed write from HDF5, which cannot close such a file and crashes the process."""

import io
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

# Only an array's values come in larger pieces than this, and HDF5 does not read those back.
_LARGEST_KEPT = 2**20
# The second is that of a file that Ctrl-C has closed.
_FAILURES = OSError, ValueError


class _Shield(io.RawIOBase):
    """A file that seems never to fail. It notes its first ``error``, and writes no more to disk.

    HDF5 may read its own records back before it closes, so later writes are kept in memory.
    """

    def __init__(self, file: io.FileIO) -> None:
        self.error: Exception | None = None
        self._file = file
        self._position = 0
        self._size = 0
        self._kept: list[tuple[int, bytes]] = []

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def write(self, data: Any) -> int:
        piece = memoryview(data).cast("B")
        if self.error is None:
            try:
                self._file.seek(self._position)
                written = 0
                while written < len(piece):
                    written += self._file.write(piece[written:])
            except _FAILURES as error:
                self._note(error)
        if self.error is not None and len(piece) <= _LARGEST_KEPT:
            self._kept.append((self._position, bytes(piece)))

        self._position += len(piece)
        self._size = max(self._size, self._position)
        return len(piece)

    def readinto(self, buffer: Any) -> int:
        piece = memoryview(buffer).cast("B")
        start = self._position
        stop = start + len(piece)
        stored = b""
        try:
            self._file.seek(start)
            stored = self._file.read(len(piece))
        except _FAILURES as error:
            self._note(error)
        piece[:] = stored.ljust(len(piece), b"\0")

        for offset, kept in self._kept:
            first = max(start, offset)
            last = min(stop, offset + len(kept))
            if first < last:
                piece[first - start : last - start] = kept[first - offset : last - offset]
        self._position = stop
        return len(piece)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        try:
            self._file.truncate(self._size)
        except _FAILURES as error:
            self._note(error)
        return self._size

    def _note(self, error: Exception) -> None:
        # Its traceback would keep a view of memory that HDF5 is about to free.
        self.error = self.error or error.with_traceback(None)


def write_shielded(path: Path, write: Callable[[Any], None]) -> None:
    """Have ``write`` fill a file object, and raise the disk's error only once it has finished.

    It runs in a thread, because Ctrl-C within a write would be a failed write too.
    """
    with path.open("wb+", buffering=0) as file:
        shield = _Shield(file)
        with ThreadPoolExecutor(1) as pool:
            job = pool.submit(write, shield)
            job.exception()
    if shield.error is not None:
        raise shield.error
    job.result()
