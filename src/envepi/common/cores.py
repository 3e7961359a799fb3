"""How many cores may be used, and sharing a pass over many rows between them."""

import math
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path

_GROUPS = 8
_WORTH_THREADS = 20_000

# A job's cores under Slurm, Grid Engine, PBS, Torque and LSF; and Python's own setting.
_ALLOWANCES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NSLOTS",
    "NCPUS",
    "PBS_NUM_PPN",
    "LSB_DJOB_NUMPROC",
    "PYTHON_CPU_COUNT",
)
_MEMBERSHIP = Path("/proc/self/cgroup")
_CONTROL_GROUPS = Path("/sys/fs/cgroup")

# Set where several fits run side by side.
core_limit: ContextVar[int | None] = ContextVar("core_limit", default=None)


def allowed_cores() -> int:
    """The least of what the machine, a container, a scheduler and a pool of workers allow."""
    # It knows the affinity mask, a container's quota and LOKY_MAX_CPU_COUNT.
    from joblib import cpu_count

    settings = [os.environ.get(name, "").strip() for name in _ALLOWANCES]
    limits = [cpu_count(), core_limit.get(), _dask_threads(), *_quotas()]
    limits += [int(setting) for setting in settings if setting.isdecimal()]
    return min(limit for limit in limits if limit)


def control_groups() -> Iterator[Path]:
    """The folders of this process's control group and of the groups above it."""
    try:
        lines = _MEMBERSHIP.read_text(encoding="utf-8").splitlines()
    except OSError:
        return
    for group in (Path(line.removeprefix("0::/")) for line in lines if line.startswith("0::/")):
        for level in (group, *group.parents):
            yield _CONTROL_GROUPS / level


def _quotas() -> Iterator[int]:
    """Those of the control groups, as systemd sets them."""
    for group in control_groups():
        # A group without a quota has no such file, or the word "max" in it.
        with suppress(OSError, ValueError):
            quota, period = (group / "cpu.max").read_bytes().split()
            yield math.ceil(int(quota) / int(period))


def _dask_threads() -> int | None:
    """The threads of the Dask worker whose task this is, if it is one."""
    if "distributed" not in sys.modules:
        return None
    from distributed import get_worker

    try:
        return int(get_worker().state.nthreads)
    except ValueError:
        return None


def in_order[T, R](work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """``map`` on threads. It runs only a little ahead, so that results never pile up."""
    # Further threads would only wait for the interpreter.
    cores = min(allowed_cores(), 2)
    waiting: deque[Future[R]] = deque()
    with ThreadPoolExecutor(cores) as pool:
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > 2 * cores:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


def in_groups[T, R](work: Callable[[Sequence[T]], R], items: Sequence[T], rows: int) -> list[R]:
    """Apply ``work`` to consecutive groups of items. NumPy's larger calls then run side by side.

    The groups, and so the result, are the same on any number of cores.
    """
    if rows < _WORTH_THREADS:
        return [work(items)]
    size = -(-len(items) // _GROUPS)
    with ThreadPoolExecutor(allowed_cores()) as pool:
        return list(pool.map(work, (items[k : k + size] for k in range(0, len(items), size))))
