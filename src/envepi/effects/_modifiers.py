"""How a property of the areas, such as deprivation, changes the curve."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from envepi.common.arguments import one_name
from envepi.common.messages import ExtrapolationWarning, first_few, warn
from envepi.core.basis_surface import BasisLogRisk
from envepi.core.measures import COMPARISONS, measure_for
from envepi.core.observations import area_shares
from envepi.core.protocols import LogRisk
from envepi.core.surface import Modifier
from envepi.data.labels import quoted
from envepi.effects._reading import Reading, reading
from envepi.effects.exposures import Lags, numbers
from envepi.effects.references import Reference
from envepi.inference import Fit


def modifier_contrast(
    fit: Fit,
    modifier: str,
    *,
    levels: Sequence[Any] | None = None,
    at: ArrayLike | None = None,
    reference: Reference = None,
    percentiles: ArrayLike | None = None,
    reference_percentile: float | None = None,
    lag: Lags = None,
    cumulative: bool = False,
    term: str | None = None,
) -> xr.DataArray:
    """Draws of the relative risk at one level of a modifier, divided by that at another.

    For a logit link it is a ratio of odds ratios, and for the identity link a difference.

    Parameters
    ----------
    fit
        A fit of a model built with ``modifiers=``.
    modifier
        The name of one of those columns.
    levels
        A pair, the baseline first: ``("low", "high")`` gives high over low. By default a factor's
        two levels, or a number's lower and upper quartile over the areas.
    at, reference, percentiles, reference_percentile, lag, cumulative, term
        As in :func:`relative_risk` with ``pooled=True``.

    Returns
    -------
    Draws with dimensions chain, draw and exposure, and lag if that is asked for. The attribute
    ``contrast`` names the two levels.
    """
    asked, described, chosen = _settle(**locals())
    if len(chosen) != 2:
        raise ValueError(
            f"A contrast is between two levels of {modifier!r}, not {quoted(chosen)}. Give "
            "levels=(baseline, other)."
        )
    lower, upper = _codes(described, chosen)
    other, baseline = (f"{x:g}" if described.levels is None else x for x in chosen[::-1])
    return asked.draws(
        COMPARISONS[fit.observations.link],
        {0: _changed(asked, described, upper - lower, pooled=False)},
        modifier=modifier,
        contrast=f"{other} vs {baseline}",
    ).isel(level=0, drop=True)


def modifier_curves(
    fit: Fit,
    modifier: str,
    *,
    levels: Sequence[Any] | None = None,
    at: ArrayLike | None = None,
    reference: Reference = None,
    percentiles: ArrayLike | None = None,
    reference_percentile: float | None = None,
    lag: Lags = None,
    cumulative: bool = False,
    term: str | None = None,
) -> xr.DataArray:
    """Draws of the pooled effect as it would be if every area had each of a modifier's ``levels``.

    All levels share the pooled curve's reference.

    Parameters
    ----------
    fit
        A fit of a model built with ``modifiers=``.
    modifier
        The name of one of those columns.
    levels
        By default all of a factor's, or a number's lower and upper quartile over the areas.
    at, reference, percentiles, reference_percentile, lag, cumulative, term
        As in :func:`relative_risk` with ``pooled=True``.

    Returns
    -------
    Draws with dimensions chain, draw, level and exposure, and lag if that is asked for.
    """
    asked, described, chosen = _settle(**locals())
    known = [value is not None for value in described.values]
    codes = _codes(described, [value for value in described.values if value is not None])
    average = np.average(codes, axis=0, weights=area_shares(fit.observations)[known])
    curves = {
        level: _changed(asked, described, own - average, pooled=True)
        for level, own in zip(chosen, _codes(described, chosen), strict=True)
    }
    return asked.draws(measure_for(fit), curves, modifier=modifier)


def _settle(
    fit: Fit, modifier: str, levels: Any, **options: Any
) -> tuple[Reading, Modifier, list[Any]]:
    one_name(modifier, "modifier")
    asked = reading(fit, pooled=True, **options)
    if modifier not in (modifiers := asked.surface.modifiers):
        advice = f"It has {quoted(list(modifiers))}." if modifiers else "Build it with modifiers=."
        raise ValueError(f"The surface has no modifier {modifier!r}. {advice}")
    described = modifiers[modifier]
    if described.levels is not None:
        chosen = described.levels if levels is None else levels
        chosen = list(chosen) if pd.api.types.is_list_like(chosen) else [chosen]
        if not chosen or any(level not in described.levels for level in chosen):
            raise ValueError(
                f"The levels of {modifier!r} are {quoted(list(described.levels))}, not {levels!r}."
            )
    else:
        values = np.array([value for value in described.values if value is not None], float)
        chosen = numbers(np.percentile(values, [25, 75]) if levels is None else levels, "levels")
        chosen = chosen.tolist()
        if outside := [f"{x:g}" for x in chosen if not values.min() <= x <= values.max()]:
            warn(
                f"The areas' {modifier} runs from {values.min():g} to {values.max():g}. The result "
                f"at {first_few(outside)} is extrapolated.",
                ExtrapolationWarning,
            )
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"The levels {quoted(chosen)} of {modifier!r} repeat. Give other levels=.")
    return asked, described, chosen


def _codes(described: Modifier, levels: list[Any]) -> np.ndarray:
    """Levels × the modifier's columns, not centred."""
    if described.levels is None:
        return np.array(levels, float)[:, None]
    return np.array([[level == other for other in described.levels[1:]] for level in levels], float)


def _changed(asked: Reading, described: Modifier, codes: np.ndarray, pooled: bool) -> LogRisk:
    """What a row of codes adds to the surface: alone, or on top of the ``pooled`` curve."""
    whole = asked.curves[0].log_risk()
    assert isinstance(whole, BasisLogRisk)
    slopes = asked.fit.idata["posterior"][described.variable].to_numpy()
    coefficients = (codes @ slopes @ described.shapes.T).reshape(whole.coefficients.shape)
    if pooled:
        coefficients += whole.coefficients
    return BasisLogRisk(whole.basis, whole.crossbasis, coefficients)
