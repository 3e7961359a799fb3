"""nutpie joins a variable's dimensions with commas, and splits them there after the last draw.

A dimension named for a term such as ``ns(doy, df=3)`` would then fail the run, under ``pm.sample``
too. So the pieces are put together again.
"""

import sys
from collections.abc import Iterable
from inspect import signature
from typing import Any

_names: set[str] = set()


def keep_whole(dims: Iterable[str]) -> None:
    """Have nutpie keep these names whole. It is slow to import, so only if it is in use."""
    _names.update(dim for dim in dims if "," in dim)
    module: Any = sys.modules.get("nutpie.sample")
    add = getattr(module, "_add_arrow_data", None)
    if not _names or add is None or add.__module__ == __name__:
        return

    def mended(*args: Any, **kwargs: Any) -> None:
        add(*args, **kwargs)
        found = signature(add).bind(*args, **kwargs).arguments.get("dims", {})
        found.update({name: _rejoined(pieces) for name, pieces in found.items() if pieces})

    module._add_arrow_data = mended


def _rejoined(pieces: list[str]) -> list[str]:
    for count in range(len(pieces), 0, -1):
        if count == 1 or ",".join(pieces[:count]) in _names:
            return [",".join(pieces[:count]), *_rejoined(pieces[count:])]
    return []
