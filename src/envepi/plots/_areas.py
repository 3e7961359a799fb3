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
from envepi.data.column_labels import split_units
from envepi.effects import exceedance, exposures
from envepi.effects.curves import curves_of, warn_if_outside
from envepi.effects.references import Reference, references_for
from envepi.effects.risk import contrast
from envepi.inference import Fit
from envepi.plots import style
from envepi.plots._curves import exposure_response
from envepi.plots._maps import area_map

_IN_ONE_ROW = 4
_MOST_PANELS = 150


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
    name = split_units(style.label_of(fit, term.exposure) or term.exposure)[0]
    where = f"at {name} {'' if rank is None else 'percentile '}{place:g}"
    return (
        draws,
        f"{where}{'' if lag is None else f', lag {lag}'}\nvs {style.reference_text(draws)}",
    )


@without_repeats()
def area_curves(
    fits: Fit | Mapping[str, Fit],
    areas: Any = None,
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
        The labels of the areas to show. By default all, of which there may be 150.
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
        One for each panel. By default, those of a new figure, with over four areas in rows.

    Returns
    -------
    An array of Axes, by area; without ``overlay``, by fit and area.
    """
    named: Mapping[Any, Fit] = {None: fits} if isinstance(fits, Fit) else fits
    if not isinstance(named, Mapping) or not named:
        raise TypeError("Give a fit, or fits by name: {'independent': one, 'spatial': other}.")
    if len({measure_for(fit) for fit in named.values()}) > 1:
        raise ValueError("The fits have different links, so their effects cannot share an axis.")
    if areas is None:
        first = next(iter(named.values()))
        areas = exposures.surface_of(first, term).areas(first)
        if len(areas) > _MOST_PANELS:
            raise ValueError(f"The fit has {len(areas):,} areas. Choose up to {_MOST_PANELS}.")
    areas = list(areas) if pd.api.types.is_list_like(areas) else [areas]
    curves = [curves_of(fit, exposures.surface_of(fit, term), areas) for fit in named.values()]
    is_compact = axes is None and (overlay or len(named) == 1) and len(areas) > _IN_ONE_ROW
    if is_compact:
        grid = style.small_multiples(len(areas))[None]
    else:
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
                    color=None if name is None else style.PALETTE[row % len(style.PALETTE)],
                    ax=grid[0 if overlay else row, column],
                )
            band = [shape for shape in ax.collections if isinstance(shape, PolyCollection)][-1]
            heights = np.asarray(band.get_paths()[0].vertices)[:, 1]
            bands[row, column] = heights.min(), heights.max()
            title = f"Area {curve.area}"
            if is_compact:
                title = f"{curve.area!s:.22}" + "…" * (len(str(curve.area)) > 22)
            elif data is not None and data.link != "identity":
                rows = data.panel._rows_of(curve.position)
                events = np.nansum(data.panel.counts(data.formula.outcome)[rows])
                title += f" ({events:,.0f} {data.formula.outcome})"
            ax.set_title(style.text(title))
    for ax in grid.flat:
        ax.set_ylim(limits or _narrowest(bands, measure_for(fit).ratio))
        if ax.get_legend() is not None:
            # The reference's note is left of the middle.
            ax.legend(frameon=False, loc="upper right", fontsize="small")
    if is_compact:
        _declutter(grid[0])
    for ax in grid[:, 1:].flat:
        ax.set_ylabel("")
    return grid[0] if overlay else grid


def _declutter(axes: np.ndarray) -> None:
    """Say once, for the whole figure, what small panels have no room for."""
    first = axes[0]
    figure = first.figure
    notes = {text.get_text() for ax in axes for text in ax.texts if "reference" in text.get_text()}
    reference = f", with the {notes.pop()} dashed" if len(notes) == 1 else ""
    figure.supxlabel(first.get_xlabel() + reference, fontsize="medium")
    figure.supylabel(first.get_ylabel(), fontsize="medium")
    if (legend := first.get_legend()) is not None:
        legend.remove()
        figure.legend(loc="outside upper center", ncols=4, frameon=False)

    for ax in axes:
        for text in list(ax.texts):
            if text.get_gid() == "minimum" or text.get_text().startswith("reference"):
                text.remove()
        ax.set(xlabel="", ylabel="")
        ax.title.set_fontsize("small")
        ax.tick_params(labelsize="small")
        ax.xaxis.set_major_locator(style.round_ticks(4))
        if ax.get_yscale() == "log":
            ax.yaxis.set_major_locator(style.RatioLocator(4))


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
