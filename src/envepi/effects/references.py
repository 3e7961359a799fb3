"""The exposure that an effect is measured against: one, one for each area, or one for each draw."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envepi.core.measures import converged_or_warn
from envepi.core.surface import Surface
from envepi.data.labels import match, quoted, tidy
from envepi.effects import exposures
from envepi.effects._minimum import USUAL_PERCENTILES, minima
from envepi.effects.curves import Curve, area_labels, sample_coords

type Reference = float | str | Mapping[Any, float] | pd.Series | xr.DataArray | None


@dataclass(frozen=True, eq=False)
class References:
    """For each curve, a number or chain × draw; and the attributes that say what they are."""

    values: list[np.ndarray]
    attrs: dict[str, Any]

    @property
    def by_area(self) -> np.ndarray | None:
        """The values, if they are numbers that differ between areas."""
        differ = self.values[0].ndim == 0 and isinstance(self.attrs["reference"], str)
        return np.array(self.values) if differ else None


def references_for(
    surface: Surface, curves: list[Curve], reference: Reference, percentile: float | None
) -> References:
    """Settle each curve's reference. By default it is the median of all areas' exposures."""
    attrs: dict[str, Any] = {}
    if percentile is not None:
        if reference is not None:
            raise ValueError("Give reference= or reference_percentile=, not both.")
        ranks = exposures.ranks(percentile, "reference_percentile")
        if ranks.size > 1:
            raise ValueError(f"reference_percentile must be one number, not {percentile!r}.")
        values = [np.asarray(curve.percentile(ranks[0])) for curve in curves]
        origin = "percentile"
        text = f"each area's percentile {ranks[0]:g}"
        attrs["reference_percentile"] = float(ranks[0])
    elif reference is None:
        values = [np.asarray(_median(surface, curves))] * len(curves)
        origin = "median"
        text = ""
    elif isinstance(reference, str) and reference == "minimum":
        ranks = np.array(USUAL_PERCENTILES)
        values = minima(surface, curves, [curve.percentile(ranks) for curve in curves])
        origin = "minimum"
        text = "minimum risk"
    else:
        if isinstance(reference, str):
            raise ValueError(f"reference must be an exposure or 'minimum', not {reference!r}.")
        values = for_each(curves, reference, "reference")
        origin = "given"
        text = "given draws" if values[0].ndim else "each area's given value"
        if values[0].ndim and getattr(reference, "name", None) == "minimum_risk":
            origin = "minimum"
            text = "minimum risk"
    single = values[0].ndim == 0 and np.ptp(values) == 0
    stated = float(values[0]) if single else text
    return References(values, {"reference": stated, "reference_is": origin, **attrs})


def _median(surface: Surface, curves: list[Curve]) -> float:
    if surface.own_knots and curves[0].area is None:
        return float(curves[0].percentile(50))
    if surface.levels is None:
        return surface.reference
    # The median may fall between two levels, where the surface has no value.
    return float(max(level for level in surface.levels if level <= surface.reference))


def is_by_area(given: Any) -> bool:
    """Whether exposures are labelled by area."""
    return isinstance(given, Mapping | pd.Series) or "area" in getattr(given, "dims", ())


def for_each(curves: list[Curve], given: Any, name: str) -> list[np.ndarray]:
    """A number, numbers by area or posterior draws, as a number or chain × draw for each curve."""
    if isinstance(given, Mapping | pd.Series):
        series = pd.Series(given)
        values = exposures.numbers(series.to_numpy(), name)
        given = xr.DataArray(values, {"area": series.index.to_numpy()}, "area")
    if not isinstance(given, xr.DataArray):
        values = exposures.numbers(given, name)
        if values.size > 1:
            raise ValueError(
                f"{name} must be one exposure, not {given!r}. For one in each area, give a Series "
                "or a mapping labelled by area."
            )
        return [np.asarray(values[0])] * len(curves)

    batch = {dim: len(labels) for dim, labels in sample_coords(curves[0].fit).items()}
    sizes = {dim: size for dim, size in given.sizes.items() if dim != "area"}
    if sizes not in ({}, batch):
        raise ValueError(
            f"{name} has the dimensions {dict(given.sizes)}. It may have 'area', and all of this "
            f"fit's draws: {batch}."
        )
    # The values may come from another fit, whose verdict the result does not carry.
    converged_or_warn(given)
    values = given.transpose(..., *(batch if sizes else ())).to_numpy().astype(float)
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, but has missing or infinite values.")
    if "area" not in given.dims:
        return [values] * len(curves)
    if (labels := area_labels(curves)) is None:
        raise ValueError(
            f"{name} has a value for each area, but the curve is that of all areas together. "
            "Give one value, or ask for areas with pooled=False."
        )
    known = tidy(given.get_index("area"))
    if "area" not in given.indexes or known.has_duplicates:
        raise ValueError(f"{name} must be labelled by area, with each area once.")
    places = match(labels, known)
    if (places < 0).any():
        raise ValueError(f"{name} has no value for the areas {quoted(labels[places < 0])}.")
    return [np.asarray(values[k]) for k in places]
