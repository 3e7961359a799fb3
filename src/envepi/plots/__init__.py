"""Figures of a fit. Each function takes ``ax=``, returns the Axes, and shows nothing itself."""

from envepi.plots._areas import area_curves, exceedance_map, risk_map
from envepi.plots._checks import autocorrelation, pit
from envepi.plots._comparison import comparison, forest
from envepi.plots._curves import exceedance, exposure_response, lag_response
from envepi.plots._field import field_map, kernel, lag_risk, series, spread_map
from envepi.plots._maps import area_map
from envepi.plots._percent import percent_change, percent_change_map
from envepi.plots._responses import impulse_response, loading_map
from envepi.plots._surface import surface
from envepi.plots.terms import fitted_risk, term_effect

__all__ = [
    "area_curves",
    "area_map",
    "autocorrelation",
    "comparison",
    "exceedance",
    "exceedance_map",
    "exposure_response",
    "field_map",
    "fitted_risk",
    "forest",
    "impulse_response",
    "kernel",
    "lag_response",
    "lag_risk",
    "loading_map",
    "percent_change",
    "percent_change_map",
    "pit",
    "risk_map",
    "series",
    "spread_map",
    "surface",
    "term_effect",
]
