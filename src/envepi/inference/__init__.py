"""Fitting models, and the verdict on whether the result can be trusted."""

from envepi.inference._diagnostics import Diagnostics
from envepi.inference._fit import fit
from envepi.inference._result import Fit

__all__ = ["Diagnostics", "Fit", "fit"]
