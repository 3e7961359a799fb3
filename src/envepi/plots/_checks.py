"""Posterior predictive checks, each against what the model itself would produce."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from envepi.core.measures import is_converged
from envepi.plots import style

_REFERENCE = "95% of replicated data"


def pit(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The histogram from :func:`envepi.assessment.pit`, over its range in replicated data.

    Parameters
    ----------
    table
        What that function returned.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.
    """
    _require(table, "pit")
    ax = style.axes(ax)
    bins = pd.IntervalIndex(table.index)
    edges = np.append(bins.left, bins.right[-1])
    lower, upper, observed = (table[name].to_numpy() for name in ("lower", "upper", "observed"))
    ax.stairs(upper, edges, baseline=lower, fill=True, color="0.85", label=_REFERENCE)
    ax.axhline(1, color=style.GREY, linewidth=0.8)
    ax.stairs(observed, edges, baseline=None, color=style.PALETTE[0], lw=2, label="Observed")
    ax.use_sticky_edges = False
    ax.set(xlim=(0, 1), xlabel="Probability integral transform", ylabel="Density")
    return _finished(ax, table)


def autocorrelation(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The result of :func:`envepi.assessment.autocorrelation`, over its replicated range.

    Parameters
    ----------
    table
        What that function returned.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.
    """
    _require(table, "autocorrelation")
    ax = style.axes(ax)
    lags = table.index.to_numpy()
    heights = table["upper"] - table["lower"]
    ax.bar(lags, heights, 0.8, table["lower"], color="0.85", label=_REFERENCE)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.plot(lags, table["observed"], "o", color=style.PALETTE[0], label="Observed")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.use_sticky_edges = False
    ax.set(xlabel=f"Lag (steps of {table.attrs['step']})", ylabel="Autocorrelation of residuals")
    return _finished(ax, table)


def _require(table: pd.DataFrame, check: str) -> None:
    if not isinstance(table, pd.DataFrame) or table.attrs.get("check") != check:
        raise TypeError(f"Expected the table that assessment.{check}(fit) returns.")


def _finished(ax: Axes, table: pd.DataFrame) -> Axes:
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    style.stamp(ax, is_converged(table))
    return ax
