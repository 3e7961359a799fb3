"""How the samplers' inner loops are compiled.

They are cached on disk where that is possible, and release the interpreter so that chains run side
by side. No flag lets the compiler assume that values are finite. Numba's cache notices changes to
a function's own file only, so compiled functions call none from another file.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit

from envepi.common.caches import make_numba_cache_optional

make_numba_cache_optional()


def compiled[F: Callable[..., Any]](function: F, nogil: bool = True) -> F:
    options: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    jitted: Any = njit(nogil=nogil, **options)(function)
    # Numba raises this if it finds no folder that it can write in.
    with suppress(RuntimeError):
        jitted.enable_caching()
    return jitted
