"""How much memory the process may still take, and refusing work that needs more."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from envepi.common.cores import control_groups

# Anything smaller is not worth asking the system about.
_SMALL = 2**26


class NotEnoughMemory(MemoryError, ValueError):
    """Work that was refused before it began."""


def require_memory(needed: float, what: str, advice: str) -> None:
    """Refuse ``what`` if it needs more bytes than are left."""
    if needed > _SMALL and needed > (left := available_memory()):
        raise NotEnoughMemory(
            f"{what} would need about {needed / 2**30:,.1f} GB of memory, and this process can "
            f"take only {max(left, 0) / 2**30:,.1f} GB more. {advice}"
        )


def available_memory() -> float:
    """In bytes: the least that the machine, a container or scheduler, and ``ulimit`` leave."""
    return min(_allowances(), default=math.inf)


def _allowances() -> Iterator[float]:
    used = _sizes(Path("/proc/self/status"))
    machine = _sizes(Path("/proc/meminfo"))
    if "MemAvailable" in machine:
        yield machine["MemAvailable"] + machine.get("SwapFree", 0)
    else:
        # Windows has no such function, and macOS tells only the total.
        with suppress(AttributeError, OSError, ValueError):
            yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")

    for group in control_groups():
        # A group without a limit has no such file, or the word "max" in it.
        with suppress(OSError, ValueError):
            yield int((group / "memory.max").read_bytes()) - used.get("RssAnon", 0)

    with suppress(ImportError):
        import resource

        for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - used.get(name, 0)


def _sizes(path: Path) -> dict[str, int]:
    """The lines such as ``VmSize: 1024 kB`` in a file of Linux's, in bytes."""
    try:
        lines = [line.split() for line in path.read_text("utf-8", "replace").splitlines()]
    except OSError:
        return {}
    return {words[0].rstrip(":"): 1024 * int(words[1]) for words in lines if words[2:] == ["kB"]}
