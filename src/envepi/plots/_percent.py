"""The percent change of a model with a slope: its course in time, and its map."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes

from envepi import effects
from envepi.core.measures import PERCENT, is_converged
from envepi.effects.percent import slope_of, times_with_data
from envepi.effects.summary import interval
from envepi.inference import Fit
from envepi.plots import style
from envepi.plots._maps import area_map, percent_title

_DASHES = ("--", "-.", ":")


def percent_change(
    fit: Fit,
    *,
    others: Mapping[str, Fit] | None = None,
    per: float = 10,
    prob: float = 0.95,
    label: str | None = None,
    term: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The percent change over time, for the mean slope of the areas: its median and interval.

    The lines break where a fit has no data for more than a twentieth of the period.

    Parameters
    ----------
    fit
        A fit of a model with a slope.
    others
        Competing fits by the names to show. Their medians are drawn as broken lines.
    per
        The increment, in the exposure's units.
    prob
        The probability within the interval.
    label
        The name of ``fit`` in the legend.
    term
        The exposure, if the model has several.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.
    """
    if not isinstance(others, Mapping | None):
        raise TypeError("others takes fits by name, as in others={'GLMadj': fit}.")
    others = others or {}
    exposure = slope_of(fit, term).exposure
    dated = isinstance(slope_of(fit, term).times, pd.DatetimeIndex)
    for name, other in others.items():
        slope = slope_of(other, term)
        if other.observations.link != fit.observations.link:
            raise ValueError(f"The fit {name!r} has another link, so it cannot share the axis.")
        if isinstance(slope.times, pd.DatetimeIndex) != dated:
            raise ValueError(f"Of the fit {name!r} and the first, only one has dates for times.")
    fits = [fit, *others.values()]
    draws = [effects.percent_change(one, per=per, by="time", term=term) for one in fits]
    lines = [_course(one, own, prob) for one, own in zip(fits, draws, strict=True)]

    ax = style.axes(ax)
    color = style.next_color(ax)
    (times, median, lower, upper) = lines[0]
    label = label or ("This model" if others else None)
    ax.fill_between(times, lower, upper, color=color, alpha=0.2, linewidth=0)
    ax.plot(times, median, color=color, zorder=3, label=label and style.text(label))
    for k, (name, (times, median, *_)) in enumerate(zip(others, lines[1:], strict=True)):
        # Another exposure is another quantity, and the axis names only the first.
        own = draws[k + 1].attrs["exposure"]
        text = style.text(name if own == exposure else f"{name} ({own})")
        dashes = _DASHES[k % len(_DASHES)]
        color = style.next_color(ax)
        ax.plot(times, median, linestyle=dashes, color=color, linewidth=1.2, label=text)
    title = f"{percent_title(draws[0])}\n({100 * prob:g}% CrI)"
    style.effect_axis(ax, PERCENT, style.text(title))
    if dated:
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.set_xlabel(style.text(fit.observations.panel.time))
    if label:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small")
    style.stamp(ax, all(map(is_converged, draws)))
    return ax


def percent_change_map(
    fit: Fit,
    *,
    per: float = 10,
    deviation: bool = False,
    probability: bool = False,
    term: str | None = None,
    limits: tuple[float, float] | None = None,
    cmap: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of each area's posterior median percent change, for its mean slope over time.

    Parameters
    ----------
    fit
        A fit of a model with a slope, whose panel has the areas' shapes.
    per, deviation, term
        As in :func:`envepi.effects.percent_change`.
    probability
        Show the probability that it is above zero, in its place.
    limits, cmap
        As in :func:`area_map`.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.
    """
    draws = effects.percent_change(fit, per=per, by="area", deviation=deviation, term=term)
    if probability:
        title = f"P(above {'the mean of all areas' if deviation else 'no effect'})"
        return area_map(
            fit, effects.exceedance(draws), label=title, limits=limits, cmap=cmap, ax=ax
        )
    return area_map(fit, draws, limits=limits, cmap=cmap, ax=ax)


def _course(fit: Fit, draws: xr.DataArray, prob: float) -> list[np.ndarray]:
    """Times with data, then the median and the interval's ends, with NaN in each long gap."""
    draws = draws.isel(time=times_with_data(fit))
    times = draws.get_index("time")
    times = times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times
    data = fit.observations
    steps = np.unique(data.panel.step_index[data.rows[data.observed]])
    gaps = np.flatnonzero(np.diff(steps) > max(1, np.ptp(steps) / 20)) + 1
    values = [np.insert(v.to_numpy(), gaps, np.nan) for v in interval(draws, prob)]
    return [np.insert(times.to_numpy(), gaps, times.to_numpy()[gaps]), *values]
