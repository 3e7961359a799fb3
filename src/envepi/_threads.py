"""Sharing a pass over many rows between cores, with the same result on any number of them."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

_GROUPS = 8
_WORTH_THREADS = 20_000


def in_groups[T, R](work: Callable[[Sequence[T]], R], items: Sequence[T], rows: int) -> list[R]:
    """Apply ``work`` to consecutive groups of items. NumPy's larger calls then run side by side."""
    if rows < _WORTH_THREADS:
        return [work(items)]
    size = -(-len(items) // _GROUPS)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(work, (items[k : k + size] for k in range(0, len(items), size))))
