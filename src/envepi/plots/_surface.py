"""The whole exposure-lag-response surface."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from envepi.common.arguments import one_of
from envepi.core.measures import is_converged, measure_for
from envepi.effects.exposures import Given, surface_of
from envepi.effects.references import Reference
from envepi.inference import Fit
from envepi.plots import style
from envepi.plots._curves import lag_label, name_curve, one_curve


def surface(
    fit: Fit,
    *,
    reference: Reference = None,
    reference_percentile: float | None = None,
    area: Any = None,
    term: str | None = None,
    given: Given = None,
    kind: str = "contour",
    ax: Axes | None = None,
) -> Axes:
    """The posterior median effect over exposure and lag.

    Parameters
    ----------
    fit
        A fit of a model with a cross-basis.
    reference, reference_percentile, term, given
        As in :func:`envepi.effects.relative_risk`.
    area
        The label of one area. By default a surface that varies is shown pooled.
    kind
        ``"contour"``, for filled contours on a scale centred on no effect, or ``"3d"``, for which
        any ``ax`` must have ``projection="3d"``.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.
    """
    one_of(kind, "kind", ("contour", "3d"))
    if ax is not None and (ax.name == "3d") != (kind == "3d"):
        raise ValueError("kind='3d' goes with axes made with projection='3d', and only with them.")
    own = surface_of(fit, term, given)
    own._require_level()
    draws = one_curve(
        fit,
        area,
        reference=reference,
        reference_percentile=reference_percentile,
        lag="all",
        term=own,
    )
    if draws.sizes["lag"] < 2:
        raise ValueError("This cross-basis has one lag, so no surface: use exposure_response.")
    measure = measure_for(fit)
    median = draws.median(("chain", "draw")).to_numpy().T
    x, lags = np.meshgrid(draws["exposure"], draws["lag"])
    title = f"{measure.title} vs {style.reference_text(draws)}"
    norm = style.centred(median, measure)

    target: Any = style.axes(ax, projection="3d" if kind == "3d" else None)
    name_curve(target, fit, draws)
    if kind == "3d":
        # 3-D axes have no log scale, so the heights are logs and the ticks are labelled as ratios.
        heights = np.log(median) if measure.ratio else median
        reach = np.abs(heights).max()
        look = {"cmap": style.DIVERGING, "edgecolor": "0.3", "linewidth": 0.2}
        target.plot_surface(x, lags, heights, vmin=-reach, vmax=reach, ccount=40, **look)
        if measure.ratio:
            ticks = np.array(style.RatioLocator().tick_values(median.min(), median.max()))
            ticks = ticks[(ticks >= median.min()) & (ticks <= median.max())]
            target.set_zticks(np.log(ticks), [f"{tick:g}" for tick in ticks])
        target.set_zlabel(title)
        target.view_init(elev=24, azim=-125)
        target.set_ylim(lags.max(), lags.min())
        target.set_box_aspect(None, zoom=0.9)
    else:
        levels = _levels(median, measure.null)
        filled = target.contourf(x, lags, median, levels, cmap=style.DIVERGING, norm=norm)
        bar = target.figure.colorbar(filled, ax=target, label=title)
        bar.set_ticks(levels[np.flatnonzero(levels == measure.null)[0] % 2 :: 2])
        bar.formatter = FuncFormatter(lambda value, _: f"{value:g}")
        bar.minorticks_off()
        if not isinstance(centre := draws.attrs["reference"], str):
            target.axvline(centre, color=style.GREY, linewidth=0.8, linestyle="--")
    target.set(xlabel=style.column_label(fit, draws.attrs["exposure"]), ylabel=lag_label(fit))
    target.xaxis.set_major_locator(style.round_ticks(6 if kind == "3d" else 10))
    target.yaxis.set_major_locator(MaxNLocator(integer=True))
    style.stamp(target, is_converged(draws))
    return target


def _levels(values: np.ndarray, null: float) -> np.ndarray:
    """Round contour levels that cover the values, one of them no effect."""
    away = np.append(values - null, 0.0)
    steps = MaxNLocator(18, steps=[1, 2, 5, 10]).tick_values(away.min(), away.max())
    levels = null + np.where(np.abs(steps) < 1e-6 * np.ptp(steps), 0.0, steps)
    # A ratio's lowest level must stay above zero.
    return np.unique(np.maximum(levels, values.min() / 2)) if null and levels[0] <= 0 else levels
