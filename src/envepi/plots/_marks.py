"""What a figure of a curve is made of: its line and band, its axis, and marks on them."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import StepPatch

from envepi.core.measures import is_converged
from envepi.effects.curves import Curve
from envepi.inference import Fit
from envepi.plots import style

# In the order in which they are given room on an axis.
_PERCENTILES = (99, 1, 50, 90, 10, 75, 25)


def line(
    ax: Axes, x: np.ndarray, y: xr.DataArray, label: str | None, color: str, marker: str = ""
) -> None:
    entry = None if label is None else style.text(label)
    ax.plot(x, y, color=color, linewidth=1.8, marker=marker, markersize=3.5, label=entry, zorder=3)
    if label is not None:
        ax.legend(frameon=False)


def band(
    ax: Axes,
    x: np.ndarray,
    ends: tuple[xr.DataArray, ...],
    label: str | None,
    color: str | None,
    marker: str = "",
) -> None:
    median, lower, upper = ends
    color = color or style.next_color(ax)
    if len(x) == 1:
        ax.vlines(x, lower, upper, color=color)
    else:
        ax.fill_between(x, lower, upper, color=color, alpha=0.18, linewidth=0, zorder=2)
    line(ax, x, median, label, color, "o" if len(x) == 1 else marker)


def exposure_axis(ax: Axes, fit: Fit, draws: xr.DataArray) -> None:
    reference = draws.attrs["reference"]
    note = f"reference {style.reference_text(draws)}"
    ax.set_xlabel(style.column_label(fit, draws.attrs["exposure"]))
    ax.margins(x=0)
    ax.xaxis.set_major_locator(style.round_ticks())
    if isinstance(reference, str):
        # It differs from draw to draw, so it has no place on the axis.
        ax.set_xlabel(f"{ax.get_xlabel()} (reference: {reference})")
    elif note not in [text.get_text() for text in ax.texts]:
        ax.axvline(reference, color=style.GREY, linewidth=0.8, linestyle="--", zorder=1)
        ax.annotate(
            note,
            (reference, 1),
            (-3, -8),
            xycoords=ax.get_xaxis_transform(),
            textcoords="offset points",
            ha="right",
            va="top",
            rotation=90,
            fontsize="small",
            color=style.GREY,
        )
    style.stamp(ax, is_converged(draws))


def histogram(ax: Axes, values: np.ndarray) -> None:
    """A strip along the bottom that takes no part in the axes' limits."""
    counts, edges = np.histogram(values, bins=50)
    strip = StepPatch(0.09 * counts / counts.max(), edges, facecolor="0.82", linewidth=0, zorder=0)
    strip.set(transform=ax.get_xaxis_transform(), gid="exposures")
    ax.add_artist(strip)
    ax.margins(y=0.13)


def cold_and_heat(
    ax: Axes,
    draws: xr.DataArray,
    ends: tuple[xr.DataArray, ...],
    label: str | None,
    least: tuple[float, bool] | None,
) -> None:
    """A band whose line changes colour at the reference, with a dot where it turns, if it does."""
    x = draws["exposure"].to_numpy()
    median = ends[0].to_numpy()
    ax.fill_between(x, ends[1], ends[2], color="0.45", alpha=0.2, linewidth=0, zorder=2)
    line(ax, x, ends[0], label, style.COLD)
    turn = draws.attrs["reference"]
    if isinstance(turn, str):
        turn = x[np.nanargmin(median)] if least is None else least[0]
    hot = x >= turn
    ax.plot(x[hot], median[hot], color=style.HEAT, linewidth=2, zorder=3)

    if least is not None and least[1] and x[0] <= least[0] <= x[-1]:
        point = least[0], np.interp(least[0], x, median)
        ax.scatter(*point, s=28, facecolor="white", edgecolor="black", zorder=4, gid="minimum")
        ax.annotate(
            f"least risk {style.rounded(least[0])}",
            point,
            (0, -9),
            textcoords="offset points",
            ha="center",
            va="top",
            fontsize="small",
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 1},
            gid="minimum",
        )


def percentiles_on_top(ax: Axes, curve: Curve) -> None:
    """A second axis, with those percentiles that do not crowd each other."""
    room = 0.05 * np.ptp(ax.get_xlim())
    ticks: dict[float, str] = {}
    for rank in _PERCENTILES:
        value = float(curve.percentile(rank))
        if all(abs(value - other) > room for other in ticks):
            ticks[value] = str(rank)
    top = ax.secondary_xaxis("top")
    top.set_xticks([*ticks], [*ticks.values()])
    top.set_xlabel("Percentile")
