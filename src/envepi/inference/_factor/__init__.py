"""The samplers of dynamic factor models."""

from envepi.inference._factor._engine import METHODS, refusal, sample

__all__ = ["METHODS", "refusal", "sample"]
