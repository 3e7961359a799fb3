"""Reading curves at exposures and lags, against their references."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from envepi.core.measures import Measure, label
from envepi.core.surface import Surface
from envepi.effects import exposures
from envepi.effects.curves import Curve, area_labels, curves_of, sample_coords, warn_if_outside
from envepi.effects.exposures import Lags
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

    def _lag_weights(self) -> np.ndarray:
        basis = self.surface.crossbasis
        if self.lags is None:
            return basis.lag_matrix.sum(axis=0, keepdims=True)
        weights = basis.lag_matrix.cumsum(axis=0) if self.cumulative else basis.lag_matrix
        return weights[self.lags - basis.lags[0]]

    def draws(
        self, measure: Measure, coefficients: xr.DataArray | None = None, **attrs: Any
    ) -> xr.DataArray:
        """The labelled effect of each curve; or of the only one, with other coefficients.

        Those have a first dimension of their own, which takes the place of the areas.
        """
        weights, coords = self._lag_weights(), sample_coords(self.fit)
        if coefficients is None:
            index = area_labels(self.curves)
            sets = [(k, curve.coefficients) for k, curve in enumerate(self.curves)]
        else:
            index = coefficients.get_index(coefficients.dims[0])
            sets = [(0, own) for own in coefficients.to_numpy()]
        values = np.empty((*map(len, coords.values()), len(sets), len(self.at[0]), len(weights)))
        for place, (k, own) in enumerate(sets):
            curve, at, reference = self.curves[k], self.at[k], self.references.values[k]
            by_lag = own @ weights.T
            change = curve.columns(at) @ by_lag - curve.columns(reference[..., None]) @ by_lag
            # Exactly zero at the reference, where rounding would otherwise decide an exceedance.
            values[:, :, place] = measure.natural(change * (at != reference[..., None])[..., None])

        along, outer = "exposure", "area" if index is None else str(index.name)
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
            exposure=self.surface.crossbasis.exposure,
            term=self.surface.crossbasis.name,
            **self.references.attrs,
            lags="overall" if self.lags is None else summed,
            **attrs,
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
    term: str | None = None,
) -> Reading:
    """Check the arguments of :func:`relative_risk`, and warn of extrapolation."""
    surface = exposures.surface_of(fit, term)
    curves = curves_of(fit, surface, areas, pooled)
    lags = None if lag is None and not cumulative else exposures.lags_of(surface, lag)
    points = exposures.exposures(surface, curves, at, percentiles)
    if at is None and percentiles is None and len(curves) > 1:
        size = curves[0].coefficients[..., 0, 0].size * len(curves) * len(points[0])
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
