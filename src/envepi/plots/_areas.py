"""The areas' own risks: on the map, and as curves side by side."""

import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from envepi.common.messages import ExtrapolationWarning, without_repeats
from envepi.core.measures import measure_for
from envepi.core.spec import spec_of
from envepi.core.surface import Surface
from envepi.effects import exceedance, exposures
from envepi.effects.curves import curves_of, warn_if_outside
from envepi.effects.references import Reference, references_for
from envepi.effects.risk import contrast
from envepi.inference import Fit
from envepi.plots import style
from envepi.plots._curves import exposure_response
from envepi.plots._maps import area_map


def risk_map(
    fit: Fit,
    *,
    at: float | None = None,
    percentiles: float | None = None,
    reference: Reference = None,
    reference_percentile: float | None = None,
    lag: int | None = None,
    term: str | None = None,
    given: exposures.Given = None,
    limits: tuple[float, float] | None = None,
    cmap: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of each area's posterior median effect at one exposure: by default its 99th percentile.

    Parameters
    ----------
    fit
        A fit of a model with a cross-basis, whose panel has the areas' shapes.
    at, percentiles
        The exposure: one value for all areas, or one percentile (0 to 100) of each area's own.
    reference, reference_percentile, term, given
        As in :func:`envepi.effects.relative_risk`.
    lag
        One lag to show. By default, the overall effect.
    limits, cmap
        As in :func:`area_map`.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.
    """
    own = exposures.surface_of(fit, term, given)
    draws, where = _at_one(fit, at, percentiles, reference, reference_percentile, lag, own)
    label = f"{measure_for(fit).title} {where}"
    return area_map(fit, draws, label=label, limits=limits, cmap=cmap, ax=ax)


def exceedance_map(
    fit: Fit,
    *,
    at: float | None = None,
    percentiles: float | None = None,
    reference: Reference = None,
    reference_percentile: float | None = None,
    threshold: float | None = None,
    lag: int | None = None,
    term: str | None = None,
    given: exposures.Given = None,
    cmap: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of the probability that each area's effect is above a threshold (by default, none).

    Parameters
    ----------
    fit, at, percentiles
        As in :func:`risk_map`.
    reference, reference_percentile, term, given
        As in :func:`envepi.effects.relative_risk`.
    threshold
        The value to exceed. By default, that of no effect.
    lag
        One lag to show. By default, the overall effect.
    cmap
        As in :func:`area_map`.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.
    """
    own = exposures.surface_of(fit, term, given)
    draws, where = _at_one(fit, at, percentiles, reference, reference_percentile, lag, own)
    probability = exceedance(draws, threshold)
    label = f"P({probability.attrs['event']}) {where}"
    return area_map(fit, probability, label=label, cmap=cmap, ax=ax)


def _at_one(
    fit: Fit,
    at: float | None,
    rank: float | None,
    reference: Reference,
    reference_percentile: float | None,
    lag: int | None,
    term: Surface,
) -> tuple[xr.DataArray, str]:
    """Every area's draws at one exposure, and the words for that contrast."""
    term._require_level()
    if at is None and rank is None:
        rank = 99
    if np.size(at if rank is None else rank) != 1 or not isinstance(lag, Real | None):  # type: ignore[arg-type]
        raise ValueError("A map shows one exposure, overall or at one lag. Draw a map for each.")
    draws = contrast(
        fit,
        at=at,
        percentiles=rank,
        reference=reference,
        reference_percentile=reference_percentile,
        lag=lag,
        term=term,
        pooled=False,
    )
    place = draws["exposure" if rank is None else "percentile"].item()
    where = f"at {draws.attrs['exposure']} {'' if rank is None else 'percentile '}{place:g}"
    return (
        draws,
        f"{where}{'' if lag is None else f', lag {lag}'}\nvs {style.reference_text(draws)}",
    )


@without_repeats()
def area_curves(
    fits: Fit | Mapping[str, Fit],
    areas: Any,
    *,
    reference: Reference = None,
    reference_percentile: float | None = None,
    lag: int | None = None,
    term: str | None = None,
    given: exposures.Given = None,
    prob: float = 0.95,
    overlay: bool = True,
    limits: tuple[float, float] | None = None,
    axes: Any = None,
) -> np.ndarray:
    """Exposure-response curves with a panel for each area.

    Parameters
    ----------
    fits
        One fit, or several by the names to show.
    areas
        The labels of the areas to show.
    reference, reference_percentile, term, given
        As in :func:`envepi.effects.relative_risk`.
    lag
        One lag to show. By default, the overall effect.
    prob
        The probability within the interval.
    overlay
        Draw all fits in each panel. If False each fit has its own row of panels.
    limits
        Of the vertical axis, which the panels share. By default it holds each area's narrowest
        band, so the band of a fit that says little may run off the panel.
    axes
        One for each panel. By default, those of a new figure.

    Returns
    -------
    An array of Axes, by area; without ``overlay``, by fit and area.
    """
    named: Mapping[Any, Fit] = {None: fits} if isinstance(fits, Fit) else fits
    if not isinstance(named, Mapping) or not named:
        raise TypeError("Give a fit, or fits by name: {'independent': one, 'spatial': other}.")
    if len({measure_for(fit) for fit in named.values()}) > 1:
        raise ValueError("The fits have different links, so their effects cannot share an axis.")
    areas = list(areas) if pd.api.types.is_list_like(areas) else [areas]
    curves = [curves_of(fit, exposures.surface_of(fit, term), areas) for fit in named.values()]
    grid = _grid(axes, 1 if overlay else len(named), len(areas))

    bands = np.empty((len(named), len(areas), 2))
    for row, (name, fit) in enumerate(named.items()):
        data = spec_of(fit.model).data
        surface = exposures.surface_of(fit, term, given)
        surface._require_level()
        references = references_for(surface, curves[row], reference, reference_percentile)
        warn_if_outside(surface, curves[row], [np.empty(0)] * len(areas), references.values)
        for column, curve in enumerate(curves[row]):
            with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
                ax = exposure_response(
                    fit,
                    area=curve.area,
                    reference=reference,
                    reference_percentile=reference_percentile,
                    lag=lag,
                    term=term,
                    given=given,
                    prob=prob,
                    label=name if column == 0 else None,
                    color=style.PALETTE[row % len(style.PALETTE)],
                    ax=grid[0 if overlay else row, column],
                )
            band = [shape for shape in ax.collections if isinstance(shape, PolyCollection)][-1]
            heights = np.asarray(band.get_paths()[0].vertices)[:, 1]
            bands[row, column] = heights.min(), heights.max()
            title = f"Area {curve.area}"
            if data is not None and data.link != "identity":
                rows = data.panel._rows_of(curve.position)
                events = np.nansum(data.panel.counts(data.formula.outcome)[rows])
                title += f" ({events:,.0f} {data.formula.outcome})"
            ax.set_title(style.text(title))
    for ax in grid.flat:
        ax.set_ylim(limits or _narrowest(bands, measure_for(fit).ratio))
        if ax.get_legend() is not None:
            # The reference's note is left of the middle.
            ax.legend(frameon=False, loc="upper right", fontsize="small")
    for ax in grid[:, 1:].flat:
        ax.set_ylabel("")
    return grid[0] if overlay else grid


def _grid(axes: Any, rows: int, columns: int) -> np.ndarray:
    if axes is None:
        size = (1 + 3.2 * columns, 3.6 * rows)
        _, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
        for ax in axes.flat:
            ax.spines[["top", "right"]].set_visible(False)
    if np.size(axes) != rows * columns:
        raise ValueError(f"axes must be {rows} × {columns}, but has {np.size(axes)}.")
    return np.reshape(axes, (rows, columns))


def _narrowest(bands: np.ndarray, ratio: bool) -> np.ndarray:
    """Limits that hold each area's narrowest band, given fits × areas × (low, high)."""
    ends = np.log(bands) if ratio else bands
    best = ends[np.diff(ends)[..., 0].argmin(axis=0), np.arange(ends.shape[1])]
    room = np.ptp(best) * (0.13 if len(bands) == 1 else 0.4)
    limits = np.array([best.min() - room, best.max() + room])
    return np.exp(limits) if ratio else limits
