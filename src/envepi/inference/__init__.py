"""Fitting models, the verdict on whether the result can be trusted, and keeping it."""

from envepi.core.diagnostics import Diagnostics
from envepi.core.estimates import Estimates
from envepi.inference._batch._first_stage import first_stage
from envepi.inference._batch._fits import Fits
from envepi.inference._batch._many import fit_many
from envepi.inference._fit import fit
from envepi.inference._loading import load
from envepi.inference._pooling import fit_pooled
from envepi.inference._result import Fit
from envepi.models.gst_sem_model.steps import FactorStep, SelectionStep

__all__ = [
    "Diagnostics",
    "Estimates",
    "FactorStep",
    "Fit",
    "Fits",
    "SelectionStep",
    "first_stage",
    "fit",
    "fit_many",
    "fit_pooled",
    "load",
]
