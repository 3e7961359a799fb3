"""Bases of one variable, cross-bases of exposure and lag, and formulas for covariates."""

from envepi.bases._basis import Basis
from envepi.bases._constructors import (
    bs,
    cc,
    cr,
    integer,
    lin,
    ns,
    poly,
    ps,
    strata,
    threshold,
    welty,
)
from envepi.bases._crossbasis import CrossBasis
from envepi.bases._principal import principal_splines
from envepi.bases._spacing import equal_knots, log_knots
from envepi.bases.design import Design, Term
from envepi.bases.formula import Formula
from envepi.bases.structured import StructuredTerm
from envepi.bases.trend import exposure_trend

__all__ = [
    "Basis",
    "CrossBasis",
    "Design",
    "Formula",
    "StructuredTerm",
    "Term",
    "bs",
    "cc",
    "cr",
    "equal_knots",
    "exposure_trend",
    "integer",
    "lin",
    "log_knots",
    "ns",
    "poly",
    "principal_splines",
    "ps",
    "strata",
    "threshold",
    "welty",
]
