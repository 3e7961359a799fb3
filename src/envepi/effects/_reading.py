"""Reading curves at exposures and lags, against their references."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from envepi.core.measures import Measure, label
from envepi.core.protocols import LogRisk
from envepi.core.surface import Surface
from envepi.effects import exposures
from envepi.effects.curves import (
    Curve,
    area_labels,
    curves_of,
    held_at,
    sample_coords,
    warn_if_outside,
)
from envepi.effects.exposures import Lags
from envepi.effects.levels import describe_given
from envepi.effects.references import Reference, References, references_for
from envepi.inference import Fit

# The most numbers in a result whose size the user did not choose: half a gigabyte.
_LARGEST_DEFAULT = 2**26


@dataclass(frozen=True, eq=False)
class Reading:
    """What was asked for. ``at`` is for each curve, and ``lags`` is None for the overall effect."""

    fit: Fit
    surface: Surface
    curves: list[Curve]
    at: list[np.ndarray]
    ranks: np.ndarray | None
    references: References
    lags: np.ndarray | None
    cumulative: bool

    def _lag_sets(self) -> list[np.ndarray]:
        """The lags that each result is summed over."""
        every = self.surface.lags
        if self.lags is None:
            return [every]
        return [every[every <= lag if self.cumulative else every == lag] for lag in self.lags]

    def _change(self, log_risk: LogRisk, at: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Against the reference: chain × draw × exposures × sets of lags."""
        reference = reference[..., None]
        there, here = (
            np.stack([held_at(log_risk, x, lags) for lags in self._lag_sets()], axis=-1)
            for x in (at, reference)
        )
        # Exactly zero at the reference, where rounding would otherwise decide an exceedance.
        return (there - here) * (at != reference)[..., None]

    def draws(
        self, measure: Measure, levels: Mapping[Any, LogRisk] | None = None, **attrs: Any
    ) -> xr.DataArray:
        """The labelled effect of each curve; or of other log risks in the only curve's place.

        Those lie along a dimension ``level``, which takes the place of the areas.
        """
        if levels is None:
            index = area_labels(self.curves)
            sets = ((k, curve.log_risk()) for k, curve in enumerate(self.curves))
        else:
            index = pd.Index(list(levels), name="level")
            sets = ((0, log_risk) for log_risk in levels.values())

        coords = sample_coords(self.fit)
        shape = 1 if index is None else len(index), len(self.at[0]), len(self._lag_sets())
        values = np.empty((*map(len, coords.values()), *shape))
        for place, (k, log_risk) in enumerate(sets):
            change = self._change(log_risk, self.at[k], self.references.values[k])
            values[:, :, place] = measure.natural(change)

        along = "exposure"
        outer = "area" if index is None else str(index.name)
        if self.ranks is None:
            coords["exposure"] = self.at[0]
        elif self.curves[0].area is None:
            coords |= {"exposure": self.at[0], "percentile": ("exposure", self.ranks)}
        else:
            along = "percentile"
            coords |= {along: self.ranks, "exposure": (("area", along), np.array(self.at))}
        if self.references.by_area is not None:
            coords["reference"] = ("area", self.references.by_area)
        draws = xr.DataArray(values, coords, ("chain", "draw", outer, along, "lag"))
        draws = draws.isel(area=0) if index is None else draws.assign_coords({outer: index})
        summed = "cumulative" if self.cumulative else "specific"
        return label(
            draws.isel(lag=0) if self.lags is None else draws.assign_coords(lag=self.lags),
            measure,
            self.fit,
            exposure=self.surface.exposure,
            term=self.surface.name,
            **self.references.attrs,
            lags="overall" if self.lags is None else summed,
            **(describe_given(self.surface) | attrs),
        )


def reading(
    fit: Fit,
    *,
    at: ArrayLike | None = None,
    reference: Reference = None,
    percentiles: ArrayLike | None = None,
    reference_percentile: float | None = None,
    lag: Lags = None,
    cumulative: bool = False,
    areas: Any = None,
    pooled: bool | None = None,
    term: str | Surface | None = None,
) -> Reading:
    """Check the arguments of :func:`relative_risk`, and warn of extrapolation."""
    surface = exposures.surface_of(fit, term)
    curves = curves_of(fit, surface, areas, pooled)
    if at is None and percentiles is None:
        at = surface.contrast.get("at")
        percentiles = surface.contrast.get("percentiles")
    if reference is None and reference_percentile is None:
        reference = surface.contrast.get("reference")
        reference_percentile = surface.contrast.get("reference_percentile")
    lags = None if lag is None and not cumulative else exposures.lags_of(surface, lag)
    points = exposures.exposures(surface, curves, at, percentiles)
    if at is None and percentiles is None and len(curves) > 1:
        size = prod(map(len, sample_coords(fit).values())) * len(curves) * len(points[0])
        if (size := size * (1 if lags is None else len(lags))) > _LARGEST_DEFAULT:
            raise ValueError(
                f"Every draw for {len(curves):,} areas on the default grid of {len(points[0])} "
                f"exposures would take {8e-9 * size:.1f} GB. Choose exposures with at= or "
                "percentiles=, choose areas=, or ask for pooled=True."
            )
    references = references_for(surface, curves, reference, reference_percentile)
    warn_if_outside(surface, curves, points, references.values)
    ranks = None if percentiles is None else exposures.ranks(percentiles)
    return Reading(fit, surface, curves, points, ranks, references, lags, cumulative)
