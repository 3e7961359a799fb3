"""Structured terms and fitted risks: as lines, as intervals by level, or as maps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import matplotlib.dates
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from envepi import effects
from envepi.common.arguments import one_of
from envepi.core.measures import LINK_SCALE, Measure, measure_for, measure_of
from envepi.core.spec import spec_of, storable
from envepi.data.labels import quoted
from envepi.data.times import show
from envepi.effects.exposures import numbers
from envepi.effects.summary import above, check_probability, interval
from envepi.effects.terms import selected, term_draws
from envepi.inference import Fit
from envepi.plots import style
from envepi.plots._maps import maps_on_one_scale

# Of more panels than the first number, the second are shown.
_MOST_PANELS = 30
_SAMPLED_PANELS = 12
# More levels than this are sorted, and go without labels.
_LABELLED = 40


def term_effect(
    fit: Fit,
    name: str,
    *,
    select: Mapping[str, Any] | None = None,
    along: str | None = None,
    scale: str = "natural",
    threshold: float | None = None,
    prob: float = 0.95,
    limits: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes | np.ndarray:
    """A structured term, drawn to suit it.

    A walk or a spline is a line with its interval, and unordered levels get an interval each. Areas
    are mapped, if the panel has their shapes. Any other dimension, such as ``by`` or a map's times,
    gives a panel for each label; of more than 30, twelve evenly spaced ones are shown.

    Parameters
    ----------
    fit, name, select, scale
        As in :func:`envepi.effects.term_effect`.
    along
        The dimension within each panel. By default the first of those left by ``select``. For an
        area's course in an interaction, give ``along="time"``.
    threshold
        Show the probability of being above this value, such as 1, in place of the effect.
    prob
        The probability within the interval.
    limits
        The ends of the effect's axis, or of the colour scale. All panels share them.
    ax
        The Axes to draw on, or whose place several panels take. By default, a new figure.

    Returns
    -------
    The Axes or, for several panels, an array of them.
    """
    one_of(scale, "scale", ("natural", "link"))
    draws = term_draws(fit, name, select)
    measure = measure_for(fit) if scale == "natural" else LINK_SCALE
    shown = _Quantity(f"{measure.title}, {name}", measure, on_link=True, threshold=threshold)
    return _draw(fit, draws, shown, along, _orders(fit, name), prob, limits, ax)


def fitted_risk(
    fit: Fit,
    by: Any = "area",
    *,
    select: Mapping[str, Any] | None = None,
    along: str | None = None,
    threshold: float | None = None,
    prob: float = 0.95,
    limits: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes | np.ndarray:
    """The disease map: each area's fitted risk against its expected counts.

    ``by=["area", "time"]`` gives a map for each time, and ``by="time"`` the overall course.

    Parameters
    ----------
    fit, by
        As in :func:`envepi.effects.fitted_risk`.
    select, along, threshold, prob, limits, ax
        As in :func:`term_effect`.

    Returns
    -------
    The Axes or, for several panels, an array of them.
    """
    draws = effects.fitted_risk(fit, by)
    return draw_fitted(fit, draws, select, along, threshold, prob, limits, ax)


def draw_fitted(
    fit: Fit,
    draws: xr.DataArray,
    select: Mapping[str, Any] | None = None,
    along: str | None = None,
    threshold: float | None = None,
    prob: float = 0.95,
    limits: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes | np.ndarray:
    """`fitted_risk`, given the draws."""
    measure = measure_of(draws)
    against = draws.attrs["against"]
    title = f"Rate per unit of {against}" if measure is None else f"Risk relative to {against}"
    shown = _Quantity(title, measure, on_link=False, threshold=threshold)
    return _draw(fit, selected(fit, draws, select or {}), shown, along, _is_scale, prob, limits, ax)


@dataclass(frozen=True)
class _Quantity:
    """What is shown of some draws. Those ``on_link`` are transformed only once summarised."""

    title: str
    measure: Measure | None
    on_link: bool
    threshold: float | None

    def label(self, prob: float | None = None) -> str:
        if self.threshold is not None:
            symbol = "rate" if self.measure is None else self.measure.symbol
            return style.text(f"P({symbol} > {self.threshold:g})")
        return style.text(self.title) + ("" if prob is None else f" ({100 * prob:g}% CrI)")

    def band(self, draws: xr.DataArray, prob: float) -> np.ndarray:
        """The median and the interval's ends; or three times the probability."""
        logged = self.on_link and self.measure is not None and self.measure.ratio
        if self.threshold is None:
            band = np.array(interval(draws, prob))
            return np.exp(band) if logged else band

        if np.ndim(self.threshold) or (numbers(self.threshold, "threshold")[0] <= 0 and logged):
            raise ValueError(f"threshold is one number, positive for ratios, not {self.threshold}.")
        return np.array([above(draws, np.log(self.threshold) if logged else self.threshold)] * 3)


def _is_scale(labels: pd.Index) -> bool:
    return labels.name != "area" and labels.dtype.kind in "iufM"


def _orders(fit: Fit, name: str) -> Callable[[pd.Index], bool]:
    """Which dimensions' labels follow each other in a term, so that a line can join them."""
    spec = spec_of(fit.model)
    name = storable(name)
    own = fit._whole[f"{name}.effect"].dims[2]
    # A fit that was loaded without its model has only the name and the labels to go by.
    known = f"{name}.effect" in spec.descriptions and name not in spec.smooths
    chained = any(variable.rpartition(".")[0] == name for variable in spec.structured)

    def is_ordered(labels: pd.Index) -> bool:
        if labels.name != own or own in ("area", "time"):
            return _is_scale(labels)
        return chained if known else _is_scale(labels) and not name.startswith("iid.")

    return is_ordered


def _draw(
    fit: Fit,
    draws: xr.DataArray,
    shown: _Quantity,
    along: str | None,
    is_ordered: Callable[[pd.Index], bool],
    prob: float,
    limits: tuple[float, float] | None,
    ax: Axes | None,
) -> Axes | np.ndarray:
    check_probability(prob)
    along = _along(fit, draws, along)
    labels = draws.get_index(along).rename(along)
    panels = _panels(fit, draws, along)
    bands = [shown.band(part, prob) for _, part in panels]
    converged = fit._converged_or_warn()

    mapped = along == "area" and fit.observations._has_shapes
    axes = style.panels(ax, len(panels), share=not mapped)
    for own, (title, _) in zip(axes, panels, strict=True):
        own.set_title(style.text(title), fontsize="medium")
    if mapped:
        medians = [pd.Series(band[0], labels) for band in bands]
        chances = shown.threshold is not None
        measure = None if chances else shown.measure
        maps_on_one_scale(fit, medians, measure, chances, shown.label(), limits, axes)
    else:
        upright = is_ordered(labels) or len(labels) > _LABELLED
        for own, band in zip(axes, bands, strict=True):
            if is_ordered(labels):
                _line(own, labels, band)
            else:
                (_sorted_levels if upright else _levels)(own, labels, band)
            _effect_axis(own, shown, limits, upright)
        names = style.text(_column(fit, along)), shown.label(prob)
        style.name_panels(axes, *(names if upright else names[::-1]))
    for own in axes:
        style.stamp(own, converged)
    return axes[0] if len(axes) == 1 else axes


def _along(fit: Fit, draws: xr.DataArray, along: str | None) -> str:
    dims = [str(dim) for dim in draws.dims[2:]]
    if not dims:
        raise ValueError("One value is left, so there is nothing to draw. Use envepi.summarize.")
    if along is None:
        # Without a map, the areas' courses say more than a list of areas at each time.
        courses = dims[0] == "area" and "time" in dims and not fit.observations._has_shapes
        return "time" if courses else dims[0]
    for dim in dims:
        if along in (dim, _column(fit, dim)):
            return dim
    raise ValueError(f"along must be one of the dimensions {quoted(dims)}, not {along!r}.")


def _column(fit: Fit, dim: str) -> str:
    """The user's own name for a dimension."""
    panel = fit.observations.panel
    return str({"area": panel.area, "time": panel.time}.get(dim) or dim).removesuffix(".level")


def _texts(labels: pd.Index) -> list[str]:
    if isinstance(labels, pd.DatetimeIndex):
        return show(labels)
    return [f"{x:g}" if isinstance(x, float) else str(x) for x in labels]


def _panels(fit: Fit, draws: xr.DataArray, along: str) -> list[tuple[str, xr.DataArray]]:
    """Each panel's title, and its draws along one dimension."""
    draws = draws.expand_dims([name for name, c in draws.coords.items() if not c.ndim], axis=None)
    others = [str(dim) for dim in draws.dims if dim not in ("chain", "draw", along)]
    texts = {dim: _texts(draws.get_index(dim)) for dim in others}
    count = prod(map(len, texts.values()))
    cells = list(product(*(range(len(own)) for own in texts.values())))
    if count > _MOST_PANELS:
        cells = [cells[k] for k in np.linspace(0, count - 1, _SAMPLED_PANELS).round().astype(int)]

    panels: list[tuple[str, xr.DataArray]] = []
    for cell in cells:
        place = dict(zip(others, cell, strict=True))
        title = ", ".join(f"{_column(fit, dim)} {texts[dim][k]}" for dim, k in place.items())
        if not panels and count > len(cells):
            title = f"({len(cells)} of {count:,} panels)\n{title}"
        panels.append((title, draws.isel(place)))
    return panels


def _line(ax: Axes, labels: pd.Index, band: np.ndarray) -> None:
    """The median and its band, broken where times are absent."""
    color = style.next_color(ax)
    if isinstance(labels, pd.DatetimeIndex):
        x = labels.tz_localize(None).to_numpy()
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set(
            major_locator=locator, major_formatter=matplotlib.dates.ConciseDateFormatter(locator)
        )
    elif _is_scale(labels):
        x = labels.to_numpy()
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=labels.dtype.kind != "f"))
        ax.xaxis.set_major_formatter(ScalarFormatter(useOffset=False))
    else:
        x = np.arange(len(labels))
        texts = [style.text(text) for text in _texts(labels)]
        slanted: Any = {"rotation": 45, "ha": "right"} if sum(map(len, texts)) > 24 else {}
        ax.set_xticks(x, texts, **slanted)

    order = np.argsort(x)
    steps = np.diff(x[order]).astype(float)
    breaks = np.flatnonzero(steps > 5 * np.median(steps)) + 1 if steps.size else 1
    for run in np.split(order, breaks):
        median, lower, upper = band[:, run]
        marker = "o" if len(x) <= 15 or len(run) == 1 else ""
        if len(run) == 1:
            ax.vlines(x[run], lower, upper, color=color)
        ax.fill_between(x[run], lower, upper, color=color, alpha=0.18, linewidth=0)
        ax.plot(x[run], median, color=color, linewidth=1.4, marker=marker, markersize=3.5)


def _levels(ax: Axes, labels: pd.Index, band: np.ndarray) -> None:
    places = np.arange(len(labels))
    color = style.next_color(ax)
    ax.hlines(places, band[1], band[2], color=color)
    ax.plot(band[0], places, "o", color=color, markersize=4)
    ax.set_yticks(places, [style.text(text) for text in _texts(labels)])
    ax.tick_params("y", labelsize="medium" if len(labels) <= 20 else "x-small")
    ax.set_ylim(len(labels) - 0.5, -0.5)


def _sorted_levels(ax: Axes, labels: pd.Index, band: np.ndarray) -> None:
    places = np.arange(len(labels))
    median, lower, upper = band[:, np.argsort(band[0])]
    color = style.next_color(ax)
    ax.vlines(places, lower, upper, color=color, alpha=0.35, linewidth=0.8)
    ax.plot(places, median, ".", color=color, markersize=3)
    ax.set_xticks([places[0], places[-1]], ["lowest", f"highest of {len(labels):,}"])


def _effect_axis(
    ax: Axes, shown: _Quantity, limits: tuple[float, float] | None, upright: bool
) -> None:
    side = "y" if upright else "x"
    measure = shown.measure if shown.threshold is None else None
    if measure is not None:
        if measure.ratio:
            ax.set(**{f"{side}scale": "log"})
            style.plain_ratios(ax.yaxis if upright else ax.xaxis)
        rule = ax.axhline if upright else ax.axvline
        rule(measure.null, color=style.GREY, linewidth=0.8, zorder=1)
    if limits is not None:
        ax.set(**{f"{side}lim": tuple(style.checked_limits(limits, measure))})
    elif shown.threshold is not None:
        ax.set(**{f"{side}lim": (-0.02, 1.02)})
