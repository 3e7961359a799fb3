"""The convolution model's engine: ``method="gibbs"``, and ``"cut"`` for no feedback."""

from envepi.inference._field._sample import METHODS, refusal, sample

__all__ = ["METHODS", "refusal", "sample"]
