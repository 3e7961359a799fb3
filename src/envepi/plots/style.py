"""What all the figures share: colours, scales and notes."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm, Normalize

from envepi.core.measures import UNCONVERGED, Measure
from envepi.core.posterior import Posterior
from envepi.core.spec import spec_of
from envepi.effects.exposures import numbers

# Okabe and Ito's palette, and a diverging map, both safe for colour-blind readers.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DIVERGING = "RdBu_r"
GREY = "0.35"


class RatioLocator(ticker.Locator):
    """Round ticks for a log axis, which for risks seldom spans a power of ten."""

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low, high = sorted((vmin, vmax))
        if high < 3.5 * low:
            ticks = round_ticks(9).tick_values(low, high)
            return [tick for tick in ticks if tick > 0]
        subs = (1, 1.5, 2, 3, 5, 7) if high < 15 * low else (1, 2, 5) if high < 1e3 * low else (1,)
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


def column_label(fit: Posterior, column: str) -> str:
    """What the fit's panel calls a column, or else its name."""
    data = spec_of(fit.model).data
    return text(column if data is None else data.panel.labels.get(column, column))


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
    return f"{value:g}" if origin == "given" else f"{value:.4g} ({origin})"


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
