"""Results for each level of a factor that has its own curve."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from envepi.core.surface import Surface


def each_level(surface: Surface) -> Iterator[tuple[dict[str, Any], Surface]]:
    """Each level, as ``given=`` would name it, with its surface; or the only surface."""
    if (groups := surface.groups) is None:
        yield {}, surface
        return
    for level in groups.tolist():
        given = {str(groups.name): level}
        yield given, surface.given(given)


def at_level(value: Any, given: dict[str, Any]) -> Any:
    """A reference or a limit, which may be labelled by level, at one level."""
    dims = getattr(value, "dims", ())
    chosen = {dim: level for dim, level in given.items() if dim in dims}
    return value.sel(chosen, drop=True) if chosen else value


def for_each_level(
    surface: Surface, compute: Callable[[Surface, Any], xr.DataArray], reference: Any = None
) -> xr.DataArray:
    """A result for a surface and a reference; along a new dimension, if levels have their own."""
    if (groups := surface.groups) is None:
        return compute(surface, at_level(reference, dict(surface.chosen)))

    results = [compute(one, at_level(reference, given)) for given, one in each_level(surface)]
    joined = xr.concat(results, groups, coords="different", compat="equals", join="exact")
    joined.attrs.pop("given", None)
    if len({result.attrs.get("reference") for result in results}) > 1:
        joined.attrs["reference"] = f"each {groups.name}'s given value"
    if "fingerprint" in joined.attrs:
        joined.attrs["fingerprint"] = np.unique(np.hstack([r.fingerprint for r in results]))
    return joined.transpose("chain", "draw", ...)


def describe_given(surface: Surface) -> dict[str, str]:
    """Attributes that say at which modifiers a surface was read, and what it assumes."""
    words = (
        f"{k} {x:g}" if isinstance(x, float) else f"{k} {x}" for k, x in surface.chosen.items()
    )
    attrs = {"given": ", ".join(words), "assumption": surface.assumption}
    return {name: text for name, text in attrs.items() if text}
