"""Plots are tested on the same fit as effects."""

from effects.conftest import city, fit, independent, town, unconverged, varying  # noqa: F401
