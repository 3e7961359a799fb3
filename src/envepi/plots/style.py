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


def text(label: object) -> str:
    """A user's label, kept from being read as mathematics."""
    return str(label).replace("$", r"\$")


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
