"""Fitting models, the verdict on whether the result can be trusted, and keeping it."""

from envepi.inference._batch._fits import Fits
from envepi.inference._batch._many import fit_many
from envepi.inference._diagnostics import Diagnostics
from envepi.inference._factor._steps import FactorStep, SelectionStep
from envepi.inference._fit import fit
from envepi.inference._pooling import fit_pooled
from envepi.inference._result import Fit
from envepi.inference._saving import load

__all__ = [
    "Diagnostics",
    "FactorStep",
    "Fit",
    "Fits",
    "SelectionStep",
    "fit",
    "fit_many",
    "fit_pooled",
    "load",
]
