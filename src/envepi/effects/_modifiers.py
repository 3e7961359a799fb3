"""How a column, such as age or deprivation, changes the curve."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from envepi.common.arguments import one_name
from envepi.core.measures import COMPARISONS, measure_for
from envepi.core.protocols import LogRisk
from envepi.core.surface import Modifier
from envepi.data.labels import quoted
from envepi.effects._reading import Reading, reading
from envepi.effects.exposures import Given, Lags, numbers, surface_of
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
    given: Given = None,
) -> xr.DataArray:
    """Draws of the relative risk at one level of a modifier, divided by that at another.

    For a logit link it is a ratio of odds ratios, and for the identity link a difference.

    Parameters
    ----------
    fit
        A fit of a model with ``CrossBasis(by=...)`` or ``modifiers=``, or of ``models.meta``.
    modifier
        The name of one of those columns, or of a predictor.
    levels
        A pair, the baseline first: ``("low", "high")`` gives high over low. By default a factor's
        two levels, or a number's lower and upper quartile.
    at, reference, percentiles, reference_percentile, lag, cumulative, term, given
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
    lower, upper = (_log_risk(asked, modifier, level) for level in chosen)
    other, baseline = (f"{x:g}" if described.levels is None else x for x in chosen[::-1])
    return asked.draws(
        COMPARISONS[fit._link],
        {0: lambda exposures, lags: upper(exposures, lags) - lower(exposures, lags)},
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
    given: Given = None,
) -> xr.DataArray:
    """Draws of the pooled effect as it would be if every area had each of a modifier's ``levels``.

    All levels share the pooled curve's reference.

    Parameters
    ----------
    fit
        A fit of a model with ``CrossBasis(by=...)`` or ``modifiers=``, or of ``models.meta``.
    modifier
        The name of one of those columns, or of a predictor.
    levels
        By default all of a factor's, or a number's lower and upper quartile.
    at, reference, percentiles, reference_percentile, lag, cumulative, term, given
        As in :func:`relative_risk` with ``pooled=True``.

    Returns
    -------
    Draws with dimensions chain, draw, level and exposure, and lag if that is asked for.
    """
    asked, _, chosen = _settle(**locals())
    curves = {level: _log_risk(asked, modifier, level) for level in chosen}
    return asked.draws(measure_for(fit), curves, modifier=modifier)


def _settle(
    fit: Fit, modifier: str, levels: Any, term: str | None, given: Given, **options: Any
) -> tuple[Reading, Modifier, list[Any]]:
    one_name(modifier, "modifier")
    surface = surface_of(fit, term, given)
    if modifier not in surface.modifiers:
        # This names the ones that it has.
        surface.given({modifier: None})
    described = surface.modifiers[modifier]
    if described.levels is not None:
        chosen = described.levels if levels is None else levels
        chosen = list(chosen) if pd.api.types.is_list_like(chosen) else [chosen]
        chosen = [described.checked(modifier, level) for level in chosen or [None]]
    else:
        quartiles = np.percentile(described.numbers, [25, 75])
        if quartiles[0] == quartiles[1]:
            quartiles = np.percentile(described.numbers, [0, 100])
        chosen = numbers(quartiles if levels is None else levels, "levels").tolist()
        described.warn_if_beyond(modifier, np.array(chosen))
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"The levels {quoted(chosen)} of {modifier!r} repeat. Give other levels=.")

    if surface.groups is not None and surface.groups.name == modifier:
        # Without a pooled curve, a least risk is that of the first level.
        options["term"] = surface.given({modifier: chosen[0]})
    asked = reading(fit, pooled=True, **{"term": surface, **options})
    return replace(asked, surface=surface), described, chosen


def _log_risk(asked: Reading, modifier: str, level: Any) -> LogRisk:
    """That of the pooled curve, at one level."""
    surface = replace(asked.surface, chosen={**asked.surface.chosen, modifier: level})
    return surface.log_risk(asked.fit, None)
