"""How the NUTS gradient's inner loops are compiled.

They are cached on disk, and release the interpreter so that chains run side by side. No flag lets
the compiler assume that values are finite. Numba's cache notices changes to a function's own
file only, so compiled functions call none from another file.
"""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled[F: Callable[..., Any]](function: F, nogil: bool = True) -> F:
    options: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    jitted: Any = njit(cache=True, nogil=nogil, **options)(function)
    return jitted
