"""Models side by side: their criteria, and their effects."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from envepi.core.measures import NAMED, is_converged, sample_dims
from envepi.effects import summarize
from envepi.plots import style

_MARKERS = "osD^vPX"
_MOST_LINES = 150


def comparison(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each model's elpd less the best one's, from :func:`envepi.compare`.

    The bars reach one standard error of the difference (thick) and two (thin). A model with a
    warning in the table has a hollow marker.

    Parameters
    ----------
    table
        What :func:`envepi.compare` returned.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.
    """
    _require(table, ["elpd_diff", "dse", "warning"], "envepi.compare")
    ax = _rows(ax, table.index, 1)
    places = np.arange(len(table))
    gap = table["elpd_diff"].to_numpy()
    error = table["dse"].to_numpy()
    ax.axvline(0, color=style.GREY, linewidth=0.8, zorder=1)
    for reach, width in ((2, 1.0), (1, 3.0)):
        ends = gap - reach * error, gap + reach * error
        ax.hlines(places, *ends, color=style.PALETTE[0], linewidth=width)
    _points(ax, gap, places, table["warning"], 0)
    criterion = table.attrs.get("criterion", "the criterion")
    ax.set_xlabel(f"Difference in elpd by {criterion} (± 1 and 2 SE)\nFurther right is better")
    _notes(ax, table)
    return ax


def forest(
    table: pd.DataFrame | xr.DataArray, *, prob: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Medians and intervals, one to a line: of any draws, or of :func:`envepi.sensitivity`.

    For the latter, dotted lines mark the first model's medians, and a model with a warning has
    hollow markers.

    Parameters
    ----------
    table
        Draws of an effect or a parameter, with up to 150 values. Or what
        :func:`envepi.sensitivity` returned, or some of its lines: seven effects at most.
    prob
        For draws, the probability within the interval.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.
    """
    if isinstance(table, xr.DataArray):
        return _of_draws(table, prob, ax)
    _require(table, ["median", "lower", "upper", "shift", "warning"], "envepi.sensitivity")
    models = table.index.get_level_values("model").unique()
    several = "effect" in table.index.names
    groups = list(table.groupby(level="effect", sort=False)) if several else [("", table)]
    if len(groups) > len(_MARKERS):
        raise ValueError(
            f"The table has {len(groups)} effects, and a figure can tell {len(_MARKERS)} apart. "
            "Choose some, as in table.loc[[...]]."
        )
    ax = _rows(ax, models, len(groups))
    for k, (name, lines) in enumerate(groups):
        color = style.PALETTE[k]
        nudge = 0.6 * (k - (len(groups) - 1) / 2) / len(groups)
        places = models.get_indexer(lines.index.get_level_values("model")) + nudge
        ax.hlines(places, lines["lower"], lines["upper"], color=color, label=style.text(name))
        _points(ax, lines["median"].to_numpy(), places, lines["warning"], k)
        if places[0] < 0.5:
            ax.axvline(lines["median"].iloc[0], color=color, linewidth=0.8, linestyle=":")
    _effect_axis(ax, table, "Effect")
    if several:
        columns = min(len(groups), 2)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False)
    _notes(ax, table)
    return ax


def _of_draws(draws: xr.DataArray, prob: float, ax: Axes | None) -> Axes:
    """Dimensions with one value go in the title, and a short last one gets colours."""
    single = [dim for dim in draws.dims if draws.sizes[dim] == 1 and dim not in sample_dims(draws)]
    title = ", ".join(f"{dim} {_shown(draws[dim].values[0])}" for dim in single)
    table = summarize(draws.squeeze(single), prob)
    if len(table) > _MOST_LINES:
        raise ValueError(
            f"These draws have {len(table):,} values, and a figure has room for {_MOST_LINES}. "
            "Choose some with .sel(...), or map them."
        )

    index = table.index
    rows = pd.Series([", ".join(map(_shown, key)) for key in index.to_frame().to_numpy(object)])
    kinds = pd.Series([""] * len(table))
    if index.nlevels > 1 and len(index.unique(-1)) <= 4:
        rows = pd.Series([", ".join(map(_shown, key[:-1])) for key in index])
        kinds = pd.Series([f"{index.names[-1]} {_shown(key[-1])}" for key in index])

    names = pd.Index(rows.unique())
    count = kinds.nunique()
    ax = _rows(ax, names, count)
    for k, kind in enumerate(kinds.unique()):
        own = (kinds == kind).to_numpy()
        lines = table[own]
        places = names.get_indexer(rows[own]) + 0.6 * (k - (count - 1) / 2) / count
        color = style.PALETTE[k]
        ax.hlines(places, lines["lower"], lines["upper"], color=color)
        entry = style.text(kind)
        ax.scatter(lines["median"], places, 24, color, marker=_MARKERS[k], label=entry, zorder=3)
    if count > 1:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    ax.set_title(style.text(title), loc="right", fontsize="medium")
    ax.set_ylabel(style.text(", ".join(filter(None, index.names[: index.nlevels - (count > 1)]))))
    _effect_axis(ax, table, style.text(draws.name or "Value"))
    style.stamp(ax, is_converged(table))
    return ax


def _shown(label: object) -> str:
    is_number = isinstance(label, float | np.floating)
    return f"{label:.5g}" if is_number else str(label).removesuffix(" 00:00:00")


def _effect_axis(ax: Axes, table: pd.DataFrame, otherwise: str) -> None:
    measure = NAMED.get(table.attrs.get("measure", ""))
    if measure is not None:
        ax.axvline(measure.null, color=style.GREY, linewidth=0.8, zorder=1)
        if measure.ratio:
            ax.set_xscale("log")
            style.plain_ratios(ax.xaxis)
    title = otherwise.replace("_", " ") if measure is None else measure.title
    ax.set_xlabel(f"{title} ({100 * table.attrs.get('prob', 0.95):g}% CrI)")


def _require(table: pd.DataFrame, columns: list[str], source: str) -> None:
    """Refuse what is not the table that a figure draws."""
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table.columns):
        raise TypeError(f"Expected the table that {source} returns, not {type(table).__name__}.")


def _rows(ax: Axes | None, names: pd.Index, each: int) -> Axes:
    """Axes with a line for each name, from the top down."""
    drawn = style.axes(ax)
    if ax is None:
        drawn.figure.set_figheight(1.6 + len(names) * (0.2 + 0.15 * each) / (1 + (len(names) > 20)))  # type: ignore[union-attr]
    drawn.set_yticks(range(len(names)), [style.text(name) for name in names])
    drawn.set_ylim(len(names) - 0.5, -0.5)
    return drawn


def _points(ax: Axes, x: np.ndarray, y: np.ndarray, warnings: pd.Series, k: int) -> None:
    color = style.PALETTE[k]
    faces = ["white" if text else color for text in warnings]
    ax.scatter(x, y, marker=_MARKERS[k], facecolors=faces, edgecolors=color, zorder=3)


def _notes(ax: Axes, table: pd.DataFrame) -> None:
    if table["warning"].any():
        ax.set_xlabel(f"{ax.get_xlabel()}\nHollow or absent: see the table's warning")
    style.stamp(ax, is_converged(table))
