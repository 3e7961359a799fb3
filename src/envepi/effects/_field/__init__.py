"""What a fit of the convolution model says about exposure and risk."""

from envepi.effects._field._places import area_exposure, forecast, impute, interpolate
from envepi.effects._field._responses import impulse_response, kernel, lag_risk

__all__ = [
    "area_exposure",
    "forecast",
    "impulse_response",
    "impute",
    "interpolate",
    "kernel",
    "lag_risk",
]
