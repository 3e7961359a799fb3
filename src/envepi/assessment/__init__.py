"""Judging fitted models: criteria, cross-validation, predictive checks and sensitivity."""

from envepi.assessment._checks import p_values, pit, residuals
from envepi.assessment._compare import compare, on_common_rows
from envepi.assessment._criteria import Score, score
from envepi.assessment._cross_validation import cross_validate
from envepi.assessment._dependence import autocorrelation, moran
from envepi.assessment._heterogeneity import heterogeneity
from envepi.assessment._power_scaling import power_scaling
from envepi.assessment._prior_predictive import prior_predictive
from envepi.assessment._sensitivity import sensitivity

__all__ = [
    "Score",
    "autocorrelation",
    "compare",
    "cross_validate",
    "heterogeneity",
    "moran",
    "on_common_rows",
    "p_values",
    "pit",
    "power_scaling",
    "prior_predictive",
    "residuals",
    "score",
    "sensitivity",
]
