"""The engine for coefficients that vary over areas and times, with no graph to compile."""

from envepi.inference._lattice._sampler import METHODS, sample

__all__ = ["METHODS", "sample"]
