"""The exposure at which the overall risk is least."""

from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from envepi.common.messages import without_repeats
from envepi.core.measures import verdict
from envepi.core.surface import Surface
from envepi.effects import exposures
from envepi.effects.curves import (
    Curve,
    area_labels,
    curves_of,
    held_at,
    sample_coords,
    warn_if_outside,
)
from envepi.effects.levels import describe_given, for_each_level
from envepi.inference import Fit

USUAL_PERCENTILES = (1.0, 99.0)
# The search takes this many steps over the range, then ever shorter ones beside the best.
_STEPS = 200
_STRIDES: tuple[int, ...] = (20, 4, 1)


def minimum_risk(
    fit: Fit,
    *,
    percentiles: tuple[float, float] | None = None,
    between: tuple[float, float] | None = None,
    areas: Any = None,
    pooled: bool | None = None,
    term: str | None = None,
    given: exposures.Given = None,
) -> xr.DataArray:
    """Draws of the exposure with the least overall risk, such as the minimum-mortality temperature.

    Of equal risks, as below a threshold, the lowest exposure is taken.

    Parameters
    ----------
    fit
        A fit of a model with a cross-basis, or with the covariate that ``term`` names.
    percentiles
        The ends of the search, as percentiles of the fitted exposures (per area, its own). By
        default 1 and 99.
    between
        In place of ``percentiles``: the ends as exposures.
    areas, pooled, term, given
        As in :func:`relative_risk`.

    Returns
    -------
    Exposures, with dimensions chain, draw and, as in :func:`relative_risk`, area. They can be the
    ``reference`` of any effect of the same fit. The coordinate ``at_limit`` is the share of draws
    at an end of the search, where the curve has no minimum within it.

    Examples
    --------
    In a simulated city, each draw's curve is measured against its own minimum:

    >>> import envepi
    >>> from envepi import bases, effects, models, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> least = effects.minimum_risk(fit)
    >>> least.dims
    ('chain', 'draw')
    >>> effects.relative_risk(fit, percentiles=99, reference=least).attrs["reference"]
    'minimum risk'
    """

    def of_one(surface: Surface, _: None) -> xr.DataArray:
        return _minimum_risk(fit, surface, percentiles, between, areas, pooled)

    with without_repeats():
        return for_each_level(exposures.surface_of(fit, term, given), of_one)


def _minimum_risk(
    fit: Fit, surface: Surface, percentiles: Any, between: Any, areas: Any, pooled: bool | None
) -> xr.DataArray:
    curves = curves_of(fit, surface, areas, pooled)
    if between is None:
        ranks = exposures.ranks(USUAL_PERCENTILES if percentiles is None else percentiles)
        ends = [curve.percentile(_ordered(ranks, "percentiles")) for curve in curves]
    elif percentiles is None:
        ends = [_ordered(exposures.numbers(between, "between"), "between")] * len(curves)
    else:
        raise ValueError("Give between= or percentiles=, not both.")
    warn_if_outside(surface, curves, ends, [np.empty(0)] * len(curves))

    values = np.stack(minima(surface, curves, ends), axis=-1)
    low, high = np.transpose(ends)
    coords = sample_coords(fit) | {
        "search_from": ("area", low),
        "search_to": ("area", high),
        "at_limit": ("area", ((values <= low) | (values >= high)).mean(axis=(0, 1))),
    }
    attrs = {
        "exposure": surface.exposure,
        "term": surface.name,
        **describe_given(surface),
        **verdict(fit._converged_or_warn()),
    }
    draws = xr.DataArray(values, coords, ("chain", "draw", "area"), "minimum_risk", attrs)
    labels = area_labels(curves)
    return draws.isel(area=0) if labels is None else draws.assign_coords(area=labels)


def _ordered(pair: np.ndarray, name: str) -> np.ndarray:
    if len(pair) != 2 or pair[0] >= pair[1]:
        raise ValueError(f"{name} must be a pair (low, high), not {pair.tolist()}.")
    return pair


def minima(surface: Surface, curves: list[Curve], ends: list[np.ndarray]) -> list[np.ndarray]:
    """For each curve, chain × draw of the exposure between its ends at which it is lowest."""
    with threadpool_limits(1, "blas"):
        return [_least(surface, *pair) for pair in zip(curves, ends, strict=True)]


def _least(surface: Surface, curve: Curve, ends: np.ndarray) -> np.ndarray:
    if surface.levels is None:
        x = np.linspace(ends[0], ends[1], _STEPS * _STRIDES[0] + 1)
        strides = _STRIDES
    else:
        x = exposures.grid(surface, (ends[0], ends[1]))
        strides = (1,)
    if not x.size:
        raise ValueError(f"The exposure has no level from {ends[0]:g} to {ends[1]:g}.")

    log_risk = curve.log_risk()
    best = strides[0] * held_at(log_risk, x[:: strides[0]], surface.lags).argmin(axis=-1)
    for reach, stride in pairwise(strides):
        near = (best[..., None] + np.arange(-reach, reach + 1, stride)).clip(0, len(x) - 1)
        lowest = held_at(log_risk, x[near], surface.lags).argmin(axis=-1, keepdims=True)
        best = np.take_along_axis(near, lowest, axis=-1)[..., 0]
    return x[best]
