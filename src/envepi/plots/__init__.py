"""Figures of a fit. Each function takes ``ax=``, returns the Axes, and shows nothing itself."""

from envepi.plots._checks import autocorrelation, pit
from envepi.plots._comparison import comparison, forest
from envepi.plots._curves import exceedance, exposure_response, lag_response
from envepi.plots._maps import area_map
from envepi.plots._surface import surface

__all__ = [
    "area_map",
    "autocorrelation",
    "comparison",
    "exceedance",
    "exposure_response",
    "forest",
    "lag_response",
    "pit",
    "surface",
]
