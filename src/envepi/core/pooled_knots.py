"""The basis and the exposures of a pooled curve, where each area has its own knots.

A coefficient then belongs to a place in an area's own distribution, so the mean coefficients belong
to the mean distribution (Gasparrini, Armstrong and Kenward 2012). Knots placed on all areas
together would not do: their boundary is the extremes of the whole country.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from envepi.bases import Basis
from envepi.common.messages import ExtrapolationWarning

# Percentiles that are multiples of 0.05 come out exactly, and others by interpolation.
RANKS = np.linspace(0, 1, 2001)
_PLACED = ("knots", "boundary", "range")


def mean_basis(bases: Sequence[Basis], weights: np.ndarray) -> Basis:
    """The basis whose knots and boundary are the weighted means of the areas' own."""
    means: dict[str, Any] = {}
    for field in _PLACED:
        own = [getattr(basis, field) for basis in bases]
        if len(set(own)) > 1:
            means[field] = tuple(np.average(own, axis=0, weights=weights))
    return replace(bases[0], **means)


def mean_distribution(exposures: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """Values each of whose percentiles is the weighted mean of the areas' own."""
    quantiles = [np.interp(RANKS, np.linspace(0, 1, len(x)), np.sort(x)) for x in exposures]
    return np.average(quantiles, axis=0, weights=weights)


def basis_without_outcomes(bases: Sequence[Basis], pooled: Basis, exposures: np.ndarray) -> Basis:
    """The basis of an area that has no outcomes, placed on its exposures as the others' were."""
    by_value = pooled.df is None and pooled.percentiles is None
    one_boundary = len(bases) > 1 and len({basis.boundary for basis in bases}) == 1
    rule = replace(
        pooled,
        knots=pooled.knots if by_value else None,
        boundary=pooled.boundary if one_boundary else None,
        range=None,
    )
    try:
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            return rule.fit(exposures)
    except ValueError:
        # It has no exposures either, or too few, and so is read as an average area.
        return pooled
