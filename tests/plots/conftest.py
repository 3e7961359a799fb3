"""Plots are tested on the same fit as effects."""

from effects.conftest import city, fit, unconverged  # noqa: F401
