"""What a fit says about risk, as labelled posterior draws, and their summaries."""

from envepi.effects._areas import area_effect
from envepi.effects._predict import predict
from envepi.effects._risk import difference, odds_ratio, relative_risk
from envepi.effects._summary import exceedance, summarize

__all__ = [
    "area_effect",
    "difference",
    "exceedance",
    "odds_ratio",
    "predict",
    "relative_risk",
    "summarize",
]
