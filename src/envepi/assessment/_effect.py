"""The effect that a sensitivity analysis follows."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from envepi import effects
from envepi.core.measures import PERCENT, label, measure_for
from envepi.core.observations import Observations
from envepi.core.spec import spec_of
from envepi.core.surface import Surface
from envepi.effects.curves import curves_of, mean_exposures
from envepi.effects.exposures import surface_of
from envepi.effects.levels import each_level
from envepi.effects.risk import contrast
from envepi.inference import Fit

type Effect = Callable[[Fit], xr.DataArray]

_RISE = 10


def extremes(fit: Fit) -> xr.DataArray:
    """Each surface's overall effect at the 1st and 99th percentiles, against the median.

    The percentiles are of the modelled rows' own exposures, whatever the lag, so that models on
    the same rows are read at the same values.
    """
    data = spec_of(fit.model).data
    measure = measure_for(fit)
    pieces = []
    function = getattr(effects, measure.name)
    levels = [(k, *each) for k, whole in fit._surfaces.items() for each in each_level(whole)]
    for term, given, surface in levels:
        (curve,) = curves_of(fit, surface, pooled=True)
        if surface.contrast:
            draws = function(fit, term=term, pooled=True).reset_coords(drop=True)
            pieces.append(draws.assign_coords(exposure=[term]).drop_attrs())
            continue
        ranked = curve.percentile(np.array([1, 50, 99]))
        if data is not None:
            ranked = _modelled_percentiles(fit, data, surface)
        low, reference, high = ranked.clip(*curve.limits)
        at = [x for x in (low, high) if x != reference] or list(set(curve.limits) - {reference})
        draws = function(fit, at=at, reference=reference, term=term, given=given, pooled=True)
        where = "".join(f", {name} {level}" for name, level in given.items())
        names = [f"{term} {x:.4g} vs {reference:.4g}{where}" for x in at]
        pieces.append(draws.reset_coords(drop=True).assign_coords(exposure=names).drop_attrs())
    return label(xr.concat(pieces, "exposure").rename(exposure="effect"), measure, fit)


def _modelled_percentiles(fit: Fit, data: Observations, surface: Surface) -> np.ndarray:
    values = data.panel.numeric(surface.exposure)[data.rows[data._recorded]]
    if not surface.own_knots:
        return np.nanpercentile(values, [1, 50, 99], method="inverted_cdf")
    areas = data.area_index[data._recorded]
    by_area = [values[(areas == k) & ~np.isnan(values)] for k in range(areas.max() + 1)]
    return np.percentile(mean_exposures(fit, surface, by_area), [1, 50, 99])


def overall_change(fit: Fit) -> xr.DataArray:
    """The percent change over all times and areas, for 10 units of exposure."""
    each = [
        effects.percent_change(fit, by=None, term=name).expand_dims(
            effect=[f"{name} per {_RISE}"], axis=-1
        )
        for name in spec_of(fit.model).slopes
    ]
    return each[0] if len(each) == 1 else label(xr.concat(each, "effect"), PERCENT, fit, per=_RISE)


def require_one_effect(models: list[pm.Model]) -> None:
    """Refuse models unless the first has one exposure and one outcome, and all have those."""

    def names(model: pm.Model) -> tuple[list[str], list[str]]:
        spec = spec_of(model)
        pollutants = () if spec.process is None else spec.process.pollutants
        return [*spec.surfaces, *spec.slopes, *pollutants], [own.name for own in spec.outcomes]

    exposures, outcomes = names(models[0])
    shared = all(
        set(exposures) <= set(theirs) and (set(outcomes) <= set(counts) or not counts)
        for theirs, counts in map(names, models[1:])
    )
    if len(exposures) != 1 or len(outcomes) > 1 or not shared:
        raise ValueError(
            "These models do not share one exposure and one outcome, so say which effect to "
            "follow, as in effect=lambda fit: effects.relative_risk(fit, at=25, reference=15, "
            "term='pm10', outcome='deaths', pooled=True)."
        )


def across_builders() -> Effect:
    """The overall effect of 10 more than the first fit's median exposure, in all areas together."""
    first: dict[str, Any] = {}

    def effect(fit: Fit) -> xr.DataArray:
        if not first:
            surface = surface_of(fit, None)
            outcome = surface.observations(fit).formula.outcome if surface.has_rows else None
            first.update(term=surface.name, outcome=outcome, reference=surface.reference)
        draws = contrast(fit, at=first["reference"] + _RISE, pooled=True, **first)
        return draws.rename(exposure=first["term"])

    return effect


def chosen(effect: Effect | None, model: pm.Model) -> Effect:
    """The user's effect, or the default."""
    spec = spec_of(model)
    if effect is None and spec.process is not None and spec.process.overall is not None:
        return spec.process.overall
    if effect is None and not spec.surfaces and spec.slope is None:
        raise ValueError(
            "The model has no cross-basis or slope, so say which effect to follow, as in "
            "effect=lambda fit: effects.relative_risk(fit, term='pm10', at=11, reference=10)."
        )
    if effect is not None and not callable(effect):
        raise TypeError(
            "effect must be a function of a fit, as in "
            "lambda fit: effects.relative_risk(fit, at=[24], reference=14)."
        )
    return effect or (extremes if spec.surfaces else overall_change)


def flattened(draws: xr.DataArray) -> xr.DataArray:
    """Draws as chain × draw × effect, with a label in words for each quantity."""
    if not isinstance(draws, xr.DataArray) or not {"chain", "draw"} <= set(draws.dims):
        raise TypeError(
            "effect must return a DataArray with dimensions chain and draw, as envepi.effects do, "
            f"not {getattr(draws, 'dims', type(draws).__name__)}."
        )
    draws = draws.transpose("chain", "draw", ...)
    axes = [[_word(dim, value) for value in draws.get_index(dim)] for dim in draws.dims[2:]]
    names = [", ".join(words) or str(draws.name or "effect") for words in product(*axes)]
    if "reference" in draws.attrs:
        names = [f"{name} vs {draws.attrs['reference']:g}" for name in names]
    if len(set(names)) < len(names):
        raise ValueError("effect returns the same quantity twice: its labels must differ.")
    values = draws.to_numpy().reshape(*draws.shape[:2], -1)
    return xr.DataArray(values, {"effect": names}, ("chain", "draw", "effect"))


def _word(dim: object, value: object) -> str:
    text = f"{value:g}" if isinstance(value, float) else str(value)
    return text if dim == "effect" else f"{dim} {text}"
