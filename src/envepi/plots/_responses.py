"""Impulse responses along their lags, and maps of a factor's loadings."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import stats

from envepi import effects
from envepi.common.arguments import one_name
from envepi.common.messages import first_few
from envepi.core.measures import converged_or_warn, measure_of, sample_dims
from envepi.effects.summary import interval
from envepi.inference import Fit
from envepi.models.gst_sem_model.effects.fitted import Fitted, fitted
from envepi.models.gst_sem_model.effects.kriging import loadings_at, warn_if_unsettled
from envepi.plots import _marks, style
from envepi.plots._maps import area_map

# A surface has this many cells along its longer side, and is the median of this many draws.
_CELLS = 32
_DRAWS = 400
_NAMED = ("outcome", "pollutant", "area", "factor", "shock")


def impulse_response(
    draws: xr.DataArray | Fit,
    *,
    prob: float = 0.95,
    label: str | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Responses against lag: their posterior medians and intervals.

    There is a curve for each outcome, pollutant, factor and shock, and for each area if that makes
    seven or fewer. Otherwise the areas are averaged, ratios on the log scale.

    Parameters
    ----------
    draws
        What :func:`envepi.effects.impulse_response` returned, or any selection from it; or a fit,
        for which that is called with ``options``.
    prob
        The probability within the interval.
    label
        Heads the legend's entries.
    ax
        The Axes to draw on. By default, those of a new figure.
    **options
        With a fit, the keywords of :func:`envepi.effects.impulse_response`.

    Returns
    -------
    The Axes.
    """
    if isinstance(draws, Fit):
        draws = effects.impulse_response(draws, **options)
    elif options:
        raise TypeError(f"{first_few(options)} can be given with a fit, but not with its draws.")
    sampled = sample_dims(draws)
    if "lag" not in draws.dims:
        raise ValueError(f"A response needs a dimension 'lag', but these draws have {draws.dims}.")
    measure = measure_of(draws)
    converged = converged_or_warn(draws)
    attrs = draws.attrs
    ratio = measure is not None and measure.ratio
    room = len(style.PALETTE)
    sizes = {dim: n for dim, n in draws.sizes.items() if dim not in (*sampled, "lag")}
    notes = [
        f"{dim} {draws[dim].item()}" for dim in _NAMED if dim in draws.coords and dim not in sizes
    ]
    if "area" in sizes and np.prod([*sizes.values()]) > room:
        notes.append(f"mean of {sizes.pop('area')} areas")
        draws = draws.reduce(stats.gmean if ratio else np.mean, "area")
    if (count := np.prod([*sizes.values()])) > 2 * room:
        raise ValueError(
            f"That would be {count} curves ({sizes}). Choose among the draws of "
            "effects.impulse_response with .sel(...), and plot those."
        )

    bands = interval(draws, prob)
    ax = style.axes(ax)
    for n, places in enumerate(product(*map(range, sizes.values()))):
        chosen = dict(zip(sizes, places, strict=True))
        words = [_word(dim, draws.get_index(dim)[k]) for dim, k in chosen.items() if sizes[dim] > 1]
        entry = ", ".join([label, *words] if label else words) or None
        _marks.band(ax, draws["lag"].to_numpy(), tuple(b.isel(chosen) for b in bands), entry, None)
        if n >= room:
            ax.lines[-1].set_linestyle("--")
            ax.legend(frameon=False)
    title = "Response" if measure is None else measure.title
    title = f"Cumulative {title.lower()}" if attrs.get("cumulative") else title
    if "per" in draws.coords:
        title += f"\nper {' or '.join(np.unique(draws['per']))}"
    title = f"{title} ({100 * prob:g}% CrI)"
    if measure is None:
        ax.axhline(0, color=style.GREY, linewidth=0.8, zorder=1)
        ax.set_ylabel(title)
    else:
        style.effect_axis(ax, measure, title)
    ax.set_title(style.text(", ".join(notes)), fontsize="medium")
    ax.set_xlabel(f"Lag (steps of {attrs['step']})" if "step" in attrs else "Lag")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.stamp(ax, converged)
    return ax


def _word(dim: object, value: object) -> str:
    return f"shock {value}" if dim == "shock" else str(value)


def loading_map(fit: Fit, variable: str, *, factor: int = 1, ax: Axes | None = None) -> Axes:
    """The posterior median of one factor's loadings on a pollutant or an outcome.

    A pollutant's are kriged over the map or between the monitors, which are dots, and hatched where
    their 95% interval holds zero. An outcome's are by area.

    Parameters
    ----------
    fit
        A fit of ``models.gst_sem``.
    variable
        The name of the pollutant or the outcome.
    factor
        Which of its factors, counting from 1.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.
    """
    draws = fitted(fit)
    sides = {name: k for k, side in enumerate(draws.system.sides) for name in side.series.names}
    one_name(variable, "variable")
    if variable not in sides:
        raise ValueError(f"The model has no {variable!r}. It has {first_few(sides, 12)}.")
    side = draws.system.sides[sides[variable]]
    if factor not in range(1, side.factors.size + 1):
        raise ValueError(f"factor must be from 1 to {side.factors.size}, not {factor!r}.")
    k = side.series.names.index(variable)
    title = f"Loading of {variable} on factor {factor}"
    if sides[variable]:
        values = effects.factor_loadings(fit, of="outcome").isel(factor=factor - 1, outcome=k)
        colors, limits = _scale(values.median(["chain", "draw"]).to_numpy())
        return area_map(fit, values, label=title, cmap=colors, limits=limits, ax=ax)

    ax = style.axes(ax)
    monitors = draws.system.monitors
    panel = draws.system.panel
    mapped = panel is not None and getattr(panel.geography, "shapes", None) is not None
    shapes = monitors.shapes(panel) if mapped else None
    outline = (
        shapely.multipoints(monitors.coordinates).convex_hull
        if shapes is None
        else shapes.union_all()
    )
    east, north, lower, median, upper = _surface(draws, outline, factor - 1, k)
    colors, limits = _scale(median)
    mesh = ax.pcolormesh(east, north, median, cmap=colors, vmin=limits[0], vmax=limits[1])
    if (unsure := (lower < 0) & (upper > 0)).any():
        ax.contourf(east, north, unsure * 1.0, [0.5, 1.5], colors="none", hatches=["///"])
    if shapes is not None:
        shapes.boundary.plot(ax=ax, color="0.45", linewidth=0.5)
    sites = monitors.coordinates[side.series.place[side.series.spans[k]]]
    ax.scatter(sites[:, 0], sites[:, 1], s=8, color="black", zorder=3)
    ax.figure.colorbar(mesh, ax=ax, shrink=0.75, label=style.text(title))
    ax.set_aspect("equal")
    ax.set_axis_off()
    style.stamp(ax, fit._converged_or_warn())
    return ax


def _scale(values: np.ndarray) -> tuple[str, tuple[float, float]]:
    """Colours that diverge from zero or, if the values have one sign, span just them."""
    low = float(np.nanmin(values))
    high = float(np.nanmax(values))
    if low * high > 0 and low < high:
        return "Reds" if low > 0 else "Blues_r", (low, high)
    return style.DIVERGING, (-max(-low, high), max(-low, high))


def _surface(draws: Fitted, outline: Any, factor: int, k: int) -> tuple[np.ndarray, ...]:
    """A grid's axes, and the loadings' lower, median and upper values on it; NaN outside."""
    warn_if_unsettled(draws.fit)
    low, high = np.reshape(outline.bounds, (2, 2))
    step = (high - low).max() / _CELLS or 1.0
    east, north = (np.arange(a - step, b + 2 * step, step) for a, b in zip(low, high, strict=True))
    grid = np.stack(np.meshgrid(east, north), axis=-1)
    inside = shapely.contains_xy(outline.buffer(1.01 * step), grid[..., 0], grid[..., 1])
    every = max(1, len(draws.rotations[0]) // _DRAWS)
    names = [s.factors.name for s in draws.system.sides]
    turns = {f"{name}.rotation": x for name, x in zip(names, draws.rotations, strict=True)}
    some = replace(draws, values={key: x[::every] for key, x in {**draws.values, **turns}.items()})
    values = loadings_at(some, grid[inside], np.random.default_rng(0))[:, factor, k]
    levels = np.full((3, *inside.shape), np.nan)
    levels[:, inside] = np.quantile(values, [0.025, 0.5, 0.975], axis=0)
    return east, north, *levels
