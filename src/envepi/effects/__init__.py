"""What a fit says about risk, as labelled posterior draws, and their summaries."""

from envepi.effects._areas import area_effect
from envepi.effects._burden import attributable
from envepi.effects._burden_table import burden_table
from envepi.effects._fitted import fitted_risk
from envepi.effects._minimum import minimum_risk
from envepi.effects._modifiers import modifier_contrast, modifier_curves
from envepi.effects._monitored import forecast, impulse_response, impute, interpolate
from envepi.effects._predict import predict
from envepi.effects.percent import percent_change
from envepi.effects.risk import difference, odds_ratio, relative_risk
from envepi.effects.scales import scale_contrast
from envepi.effects.summary import exceedance, summarize
from envepi.effects.terms import term_effect
from envepi.models.convolution_model.effects.places import area_exposure
from envepi.models.convolution_model.effects.responses import kernel, lag_risk
from envepi.models.gst_sem_model.effects.factors import factor_loadings, factor_series, inclusion

__all__ = [
    "area_effect",
    "area_exposure",
    "attributable",
    "burden_table",
    "difference",
    "exceedance",
    "factor_loadings",
    "factor_series",
    "fitted_risk",
    "forecast",
    "impulse_response",
    "impute",
    "inclusion",
    "interpolate",
    "kernel",
    "lag_risk",
    "minimum_risk",
    "modifier_contrast",
    "modifier_curves",
    "odds_ratio",
    "percent_change",
    "predict",
    "relative_risk",
    "scale_contrast",
    "summarize",
    "term_effect",
]
