"""Figures of the convolution model: its lags, its kernel, and its field in time and on the map."""

from collections.abc import Mapping
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator
from scipy import sparse

from envepi import effects
from envepi.common.arguments import one_of
from envepi.common.messages import first_few
from envepi.components.convolution.pollutant import PollutionField
from envepi.core.measures import converged_or_warn, is_converged, measure_of, sample_dims
from envepi.data import Geography
from envepi.effects.summary import interval
from envepi.inference import Fit
from envepi.models.convolution_model.effects.covariates import Source
from envepi.models.convolution_model.effects.field_draws import fields_of, stages_of
from envepi.models.convolution_model.effects.places import at_points
from envepi.plots import style
from envepi.plots._maps import area_map


def _one[T](found: dict[str, T], keyword: str) -> T:
    if len(found) > 1:
        raise ValueError(f"Choose one of {first_few(found)} with {keyword}=.")
    return next(iter(found.values()))


def lag_risk(
    fit: Fit,
    *,
    per: float = 10,
    cumulative: bool = False,
    reference: float | Mapping[str, float] | None = None,
    outcome: str | None = None,
    pollutant: str | None = None,
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The risk at each lag, as :func:`envepi.effects.lag_risk` gives it, with its interval.

    For a pollutant on the log scale, the legend says where the rise starts.

    Parameters
    ----------
    fit
        A fit of ``models.convolution``.
    per, cumulative, reference, outcome, pollutant
        As in :func:`envepi.effects.lag_risk`.
    prob
        The probability within the interval.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.
    """
    draws = effects.lag_risk(
        fit,
        per=per,
        cumulative=cumulative,
        reference=reference,
        outcome=outcome,
        pollutant=pollutant,
    )
    measure = measure_of(draws)
    ax = style.axes(ax)
    assert measure is not None
    median, lower, upper = (v.stack(pair=("outcome", "pollutant")) for v in interval(draws, prob))
    pairs = median.get_index("pair")
    for k, (name, cause) in enumerate(pairs):
        x = draws["lag"].to_numpy() + 0.5 * ((k + 0.5) / len(pairs) - 0.5)
        color = style.next_color(ax)
        label = f"{name}, {cause}"
        if fields_of(fit)[cause].log:
            label += f" from {draws['reference'].sel(pollutant=cause).item():.4g}"
        ax.vlines(x, lower[:, k], upper[:, k], color=color)
        ax.plot(x, median[:, k], "o", color=color, label=style.text(label))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("Up to lag" if cumulative else "Lag")
    style.effect_axis(ax, measure, f"{measure.title} for a rise of {per:g}")
    ax.legend(frameon=False)
    style.stamp(ax, is_converged(draws))
    return ax


def series(
    draws: xr.DataArray, *, prob: float = 0.95, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The median and interval of draws along ``time`` or ``lag``.

    Parameters
    ----------
    draws
        Those of one series, such as one area's exposure, one site's forecast, or one district's
        response to an impulse. Choose it with ``.sel``.
    prob
        The probability within the interval.
    label
        The line's name in the legend.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.
    """
    others = [dim for dim in draws.dims if dim not in sample_dims(draws)]
    along = [dim for dim in others if dim in ("time", "lag")]
    if len(along) != 1 or any(draws.sizes[dim] > 1 for dim in others if dim not in along):
        raise ValueError(
            "A series has draws along 'time' or 'lag' and nothing else, but the dimensions are "
            f"{dict(draws.sizes)}. Choose with .sel(...)."
        )
    measure = measure_of(draws)
    converged = converged_or_warn(draws)
    ax = style.axes(ax)
    draws = draws.squeeze([dim for dim in others if dim not in along])
    x = draws.get_index(along[0])
    color = style.next_color(ax)
    # A line must not cross the winter between two summers.
    gaps = np.diff(x.to_numpy())
    breaks = np.flatnonzero(gaps > 2 * gaps.min()) + 1 if len(gaps) else np.empty(0, int)
    median, lower, upper = (np.insert(v.to_numpy(), breaks, np.nan) for v in interval(draws, prob))
    x = x[np.insert(np.arange(len(x)), breaks, breaks)]
    ax.fill_between(x, lower, upper, color=color, alpha=0.2, linewidth=0)
    ax.plot(x, median, color=color, label=None if label is None else style.text(label))
    if along == ["lag"]:
        ax.set_xlabel("Lag")
    elif isinstance(x, pd.DatetimeIndex):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    if measure is not None:
        style.effect_axis(ax, measure, measure.title)
    elif "pollutant" in draws.coords:
        ax.set_ylabel(style.text(draws["pollutant"].item()))
    if label is not None:
        ax.legend(frameon=False)
    style.stamp(ax, converged)
    return ax


def spread_map(
    fit: Fit,
    source: Any,
    *,
    lag: int = 14,
    to: str = "risk",
    cumulative: bool = True,
    size: float | None = None,
    outcome: str | None = None,
    pollutant: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of each district's median response at a lag to an impulse in ``source``, outlined.

    A risk is in percent.

    Parameters
    ----------
    fit
        A fit of ``models.convolution``.
    source
        The label of the district that gets the impulse.
    lag
        The lag to show.
    to, cumulative, size
        As in :func:`envepi.effects.impulse_response`.
    outcome, pollutant
        The one to show, if the model has several.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.
    """
    field = _one(fields_of(fit, pollutant), "pollutant")
    stage = _one(stages_of(fit, outcome), "outcome") if to == "risk" else None
    draws = effects.impulse_response(
        fit,
        horizon=lag,
        to=to,
        cumulative=cumulative,
        percent=stage is not None and stage.data.link != "identity",
        source=[source],
        size=size,
        outcome=outcome,
        pollutant=field.pollutant,
    ).sel(lag=lag)
    what = field.pollutant if stage is None else stage.data.formula.outcome
    measure = measure_of(draws)
    shapes = _areas(field)
    assert measure is not None
    title = f"{measure.title} in {what} {'up to' if cumulative else 'at'} lag {lag}"
    geography = Geography(shapes.index, sparse.csr_array((len(shapes),) * 2), shapes)
    ax = area_map(geography, draws, label=title, ax=ax)
    shapes.loc[[draws["source"].item()]].boundary.plot(ax=ax, color="black", linewidth=1.5)
    return ax


def field_map(
    fit: Fit,
    time: Any,
    *,
    pollutant: str | None = None,
    statistic: str = "median",
    cells: int = 24,
    ax: Axes | None = None,
) -> Axes:
    """A map of the interpolated pollutant at one time, with the monitors that read it then.

    The terms must depend on time alone.

    Parameters
    ----------
    fit
        A fit of ``models.convolution`` or ``convolution_exposure``.
    time
        One of the model's times.
    pollutant
        The one to show, if the model has several.
    statistic
        The posterior ``"median"`` or ``"sd"``.
    cells
        The number of cells along the grid's longer side.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.
    """
    one_of(statistic, "statistic", ("median", "sd"))
    field = _one(fields_of(fit, pollutant), "pollutant")
    support = field.support
    monitors = field.monitors
    outline = shapely.union_all(
        support.cells if support.polygons is None else shapely.make_valid(support.polygons)
    )
    west, south, east, north = outline.bounds
    step = max(east - west, north - south) / cells
    x, y = np.meshgrid(
        *(np.arange(a + step / 2, b + step / 2, step) for a, b in ((west, east), (south, north)))
    )
    inside = shapely.dwithin(outline, shapely.points(x, y), step / 2)
    points = np.column_stack([x[inside], y[inside]])
    labels = pd.RangeIndex(len(points))
    sources = [Source.of_monitors(monitors, None)]
    draws = at_points(fit, {field.pollutant: field}, labels, points, sources, [time], False, None)
    values = draws.to_numpy().reshape(-1, len(points))
    grid = np.full(x.shape, np.nan)
    grid[inside] = np.median(values, axis=0) if statistic == "median" else values.std(axis=0)

    ax = style.axes(ax)
    readings = monitors.matrix(field.pollutant, [time])[0]
    mesh = ax.pcolormesh(x, y, grid, cmap="viridis" if statistic == "median" else "magma")
    title = field.pollutant if statistic == "median" else f"Standard deviation of {field.pollutant}"
    ax.figure.colorbar(mesh, ax=ax, shrink=0.75, label=style.text(title))
    read = ~np.isnan(readings)
    colors = mesh.to_rgba(readings[read]) if statistic == "median" else "white"
    x, y = monitors.coordinates[read].T
    ax.scatter(x, y, c=colors, edgecolors="black", s=28, zorder=3)
    return _finished(ax, field, is_converged(draws))


def kernel(
    fit: Fit, *, pollutant: str | None = None, draws: int = 40, ax: Axes | None = None
) -> Axes:
    """The sites and their cells, under draws of the ellipse on which the kernel falls to 1/e.

    Parameters
    ----------
    fit
        A fit of ``models.convolution`` or ``convolution_exposure``.
    pollutant
        The one to show, if the model has several.
    draws
        The number of ellipses, from evenly spaced draws.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.
    """
    field = _one(fields_of(fit, pollutant), "pollutant")
    found = effects.kernel(fit, pollutant=field.pollutant)
    ax = style.axes(ax)
    values = found.to_numpy().reshape(-1, 4)
    centre = field.support.sites.mean(axis=0)
    gpd.GeoSeries(field.support.cells).plot(ax=ax, facecolor="0.95", edgecolor="white")
    ax.plot(*field.support.sites.T, "o", color=style.GREY, markersize=3)
    for _, length, ratio, angle in values[np.linspace(0, len(values) - 1, draws).astype(int)]:
        look = {"fill": False, "color": style.PALETTE[0], "alpha": 0.25, "zorder": 3}
        ax.add_patch(Ellipse(tuple(centre), 2 * length, 2 * length / ratio, angle=angle, **look))
    ax.autoscale_view()
    return _finished(ax, field, is_converged(found))


def _areas(field: PollutionField) -> gpd.GeoSeries:
    return gpd.GeoSeries(field.support.polygons, index=field.areas)


def _finished(ax: Axes, field: PollutionField, converged: bool) -> Axes:
    if field.areas is not None:
        _areas(field).boundary.plot(ax=ax, color="0.45", linewidth=0.5)
    ax.set(aspect="equal", xlabel="km east", ylabel="km north")
    style.stamp(ax, converged)
    return ax
