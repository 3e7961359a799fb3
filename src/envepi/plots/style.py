"""What all the figures share: colours, scales and notes."""

from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any
from weakref import WeakKeyDictionary

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm, Normalize

from envepi.core.measures import UNCONVERGED, Measure
from envepi.core.model_summary import panel_of
from envepi.core.posterior import Posterior
from envepi.effects.exposures import numbers

# Okabe and Ito's palette, and a diverging map, both safe for colour-blind readers.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DIVERGING = "RdBu_r"
COLD = "#2166AC"
HEAT = "#B2182B"
GREY = "0.35"
LABELS: ContextVar[dict[str, str] | None] = ContextVar("labels", default=None)
# The shapes and the values of each map that is drawn, for a page to name them.
MAPPED: WeakKeyDictionary[Axes, tuple[Any, np.ndarray]] = WeakKeyDictionary()


class RatioLocator(ticker.Locator):
    """Round ticks for a log axis, which for risks seldom spans a power of ten."""

    def __init__(self, most: int = 9) -> None:
        self._most = most

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low, high = sorted((vmin, vmax))
        if high < 3.5 * low:
            ticks = round_ticks(self._most).tick_values(low, high)
            return [tick for tick in ticks if tick > 0]
        subs = (
            (1, 1.5, 2, 3, 5, 7)
            if high < 15 * low and self._most > 6
            else (1, 2, 5)
            if high < 1e3 * low
            else (1,)
        )
        return ticker.LogLocator(subs=subs, numticks=12).tick_values(low, high)


def round_ticks(most: int = 10) -> ticker.Locator:
    """Ticks at steps of 1, 2 or 5."""
    return ticker.MaxNLocator(most, steps=[1, 2, 5, 10])


def plain_ratios(axis: Axis) -> None:
    """Label a log axis 0.8, 1, 1.2 and not with powers of ten."""
    axis.set_major_locator(RatioLocator())
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def axes(ax: Axes | None, **subplot: Any) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is None:
        ax = plt.figure(figsize=(6.0, 4.2), layout="constrained").add_subplot(**subplot)
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(ax: Axes | None, count: int, share: bool) -> np.ndarray:
    """Some Axes in the place of the user's, or in a new figure, perhaps with shared scales."""
    if count == 1:
        return np.array([axes(ax)])
    rows, columns = _panel_grid(count)
    if ax is None:
        figure: Any = plt.figure(figsize=panel_size(count), layout="constrained")
        grid = figure.add_gridspec(rows, columns)
    elif (place := ax.get_subplotspec()) is None:
        raise ValueError(f"This figure has {count} panels, so ax must be a subplot, or None.")
    else:
        figure = ax.figure
        grid = place.subgridspec(rows, columns)
        ax.remove()

    made: list[Axes] = []
    for k in range(count):
        first = made[0] if made and share else None
        made.append(figure.add_subplot(grid[k], sharex=first, sharey=first))
        made[-1].spines[["top", "right"]].set_visible(False)
        made[-1].tick_params(labelleft=k % columns == 0, labelbottom=k + columns >= count)
    return np.array(made)


def small_multiples(count: int) -> np.ndarray:
    """Panels in a new figure, a little wider than high, of which the left ones have a scale."""
    columns = min(count, int(np.ceil(np.sqrt(1.25 * count))))
    rows = -(-count // columns)
    width = max(1.35, 2.4 - 0.1 * columns)
    size = (0.8 + width * columns, 0.6 + 0.85 * width * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    made = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for k, ax in enumerate(made):
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelleft=k % columns == 0)
    return np.array(made)


def _panel_grid(count: int) -> tuple[int, int]:
    columns = count if count <= 3 else int(np.ceil(np.sqrt(count)))
    return -(-count // columns), columns


def panel_size(count: int) -> tuple[float, float]:
    """The inches that a figure of several panels needs."""
    rows, columns = _panel_grid(count)
    return 1.2 + 2.6 * columns, 1.0 + 2.1 * rows


def name_panels(axes: np.ndarray, x: str, y: str) -> None:
    """Label the axes of the panels at the bottom, and of the middle one on the left."""
    rows, columns = _panel_grid(len(axes))
    for ax in axes[-columns:]:
        ax.set_xlabel(x)
    axes[(rows - 1) // 2 * columns].set_ylabel(y)


def checked_limits(limits: tuple[float, float], measure: Measure | None) -> np.ndarray:
    pair = numbers(limits, "limits")
    if len(pair) != 2 or pair[0] >= pair[1] or (measure and measure.ratio and pair[0] <= 0):
        raise ValueError(f"limits must be a pair (low, high), positive for ratios, not {limits!r}.")
    return pair


def text(label: object) -> str:
    """A user's label, kept from being read as mathematics."""
    return str(label).replace("$", r"\$")


def label_of(fit: Posterior, column: str) -> str | None:
    """What a report that is being made calls a column, or else the fit's panel."""
    panel = panel_of(fit.model)
    own = {} if panel is None else panel.labels
    return (own | (LABELS.get() or {})).get(column)


def column_label(fit: Posterior, column: str) -> str:
    """That label, or else the column's name, for an axis."""
    return text(label_of(fit, column) or column)


def rounded(value: float) -> str:
    """An exposure to three figures, or to one decimal place where that keeps more."""
    return f"{value:.3g}" if abs(value) < 100 else f"{value:.1f}".removesuffix(".0")


def next_color(ax: Axes) -> str:
    """The first colour of the palette that no line on these axes has."""
    used = [line.get_color() for line in ax.lines]
    return min(PALETTE, key=used.count)


def effect_axis(ax: Axes, measure: Measure, label: str) -> None:
    """Make the vertical axis that of an effect, with a line at no effect."""
    if measure.ratio:
        ax.set_yscale("log")
        plain_ratios(ax.yaxis)
    ax.axhline(measure.null, color=GREY, linewidth=0.8, zorder=1)
    ax.set_ylabel(label)


def centred(values: np.ndarray, measure: Measure) -> Normalize:
    """A colour scale with no effect in its middle; for ratios, ½ is as far from it as 2."""
    reach = float(np.nanmax(np.abs(np.log(values) if measure.ratio else values))) or 0.01
    return LogNorm(np.exp(-reach), np.exp(reach)) if measure.ratio else Normalize(-reach, reach)


def reference_text(draws: xr.DataArray) -> str:
    """The reference's value, marked if it is the default or a percentile; or its description."""
    value = draws.attrs["reference"]
    origin = draws.attrs["reference_is"]
    if isinstance(value, str):
        return value
    if origin == "percentile":
        origin = f"percentile {draws.attrs['reference_percentile']:g}"
    if origin != "given":
        return f"{rounded(value)} ({origin})"
    # A number that was typed stays as it is, and one that was computed is rounded.
    return f"{value:g}" if float(f"{value:.5g}") == value else rounded(value)


def stamp(ax: Axes, converged: bool) -> None:
    """Write across the figure that its fit did not converge."""
    if not converged:
        getattr(ax, "text2D", ax.text)(
            0.5,
            0.5,
            UNCONVERGED,
            transform=ax.transAxes,
            ha="center",
            va="center",
            color="#B2182B",
            fontweight="bold",
            bbox={"facecolor": "white", "edgecolor": "#B2182B", "alpha": 0.85},
            zorder=100,
        )
