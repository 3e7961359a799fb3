"""Values by area, on the map."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from envepi.core.measures import PERCENT, Measure, converged_or_warn, is_converged, measure_of
from envepi.data import Geography, Panel
from envepi.data.labels import match, quoted
from envepi.effects import area_effect
from envepi.inference import Fit
from envepi.plots import style


def area_map(
    where: Fit | Panel | Geography,
    values: xr.DataArray | pd.Series | None = None,
    *,
    name: str = "spatial",
    label: str | None = None,
    cmap: str | None = None,
    limits: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of a fit's area effects, or of any values by area.

    Effects get a diverging scale centred on no effect, and exceedance probabilities one from 0 to
    1. Areas without a value are hatched. A map that has only the areas' centres shows them as dots.

    Parameters
    ----------
    where
        A fit, panel or geography that has the areas' shapes.
    values
        Draws with a dimension ``area``, of which the median is shown, or one value per area as a
        DataArray or Series. They are matched to the map by label. By default, the fit's area
        effect called ``name``.
    name
        The area effect to show if there are no ``values``.
    label
        The colour bar's label.
    cmap
        The name of a Matplotlib colour map, in place of the default.
    limits
        Values that the colour scale spans in place of those mapped, so that maps can share one.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.
    """
    shapes = _shapes(where)
    if values is not None:
        series, measure = _by_area(values)
        converged = converged_or_warn(values) and (
            not isinstance(where, Fit) or where._converged_or_warn()
        )
        title = _title(values, measure)
    elif isinstance(where, Fit):
        values = area_effect(where, name)
        series, measure = _by_area(values)
        converged = is_converged(values)
        title = _title(values, measure)
    else:
        raise ValueError("A panel or geography has no effects of its own: give values to map.")
    chances = measure is None and values.attrs.get("measure") == "exceedance"
    numbers = _matched(series, shapes.index)
    scale = _colour_scale(numbers, measure, chances, limits, cmap)

    ax = style.axes(ax)
    _paint(shapes, [numbers], scale, measure, style.text(label or title), [ax])
    style.stamp(ax, converged)
    return ax


def maps_on_one_scale(
    fit: Fit,
    values: list[pd.Series],
    measure: Measure | None,
    chances: bool,
    label: str,
    limits: tuple[float, float] | None,
    axes: np.ndarray,
) -> None:
    """A map on each Axes, and one colour bar. With ``chances`` the values are probabilities."""
    shapes = _shapes(fit)
    blank = np.full(len(shapes), np.nan)
    numbers = [blank if own.isna().all() else _matched(own, shapes.index) for own in values]
    scale = _colour_scale(np.array(numbers), measure, chances, limits, None)
    _paint(shapes, numbers, scale, measure, label, list(axes))


def _colour_scale(
    numbers: np.ndarray,
    measure: Measure | None,
    chances: bool,
    limits: tuple[float, float] | None,
    cmap: str | None,
) -> ScalarMappable:
    span = numbers if limits is None else style.checked_limits(limits, measure)
    if measure is not None:
        return ScalarMappable(style.centred(span, measure), cmap or style.DIVERGING)
    if chances and _are_probabilities(numbers):
        norm = Normalize(*((0, 1) if limits is None else span))
        return ScalarMappable(norm, cmap or style.DIVERGING)
    return ScalarMappable(Normalize(np.nanmin(span), np.nanmax(span)), cmap or "viridis")


def _paint(
    shapes: gpd.GeoSeries,
    maps: list[np.ndarray],
    scale: ScalarMappable,
    measure: Measure | None,
    label: str,
    axes: list[Axes],
) -> None:
    every = np.ravel(maps)
    scaled = np.asarray(scale.norm(every[~np.isnan(every)]))
    beyond = int(scaled.min() < -1e-9) + 2 * int(scaled.max() > 1 + 1e-9)
    extend = ("neither", "min", "max", "both")[beyond]
    beside = axes[0] if len(axes) == 1 else axes
    bar = axes[0].figure.colorbar(scale, ax=beside, shrink=0.75, extend=extend, label=label)
    if measure is not None and measure.ratio:
        style.plain_ratios(bar.ax.yaxis)

    size = 1 if len(axes) == 1 else 0.5
    edges = {"edgecolor": "0.45", "linewidth": size * min(0.5, 4 / np.sqrt(len(shapes)))}
    if (shapes.geom_type == "Point").all():
        edges["markersize"] = size**2 * min(200, 6000 / len(shapes))
    for ax, numbers in zip(axes, maps, strict=True):
        known = ~np.isnan(numbers)
        if known.any():
            shapes[known].plot(ax=ax, color=scale.to_rgba(numbers[known]), **edges)
        if not known.all():
            shapes[~known].plot(ax=ax, facecolor="0.9", hatch="////", **edges)
        ax.set_axis_off()
        style.MAPPED[ax] = shapes, numbers


def _shapes(where: Any) -> gpd.GeoSeries:
    if not isinstance(where, Fit | Panel | Geography):
        raise TypeError(
            f"area_map takes a fit, panel or geography first, not {type(where).__name__}: "
            "area_map(fit) or area_map(panel, values)."
        )
    if isinstance(where, Fit):
        surface = next(iter(where._surfaces.values()), None)
        where = where.observations.panel if surface is None else surface.geography(where)
    geography = where.geography if isinstance(where, Panel) else where
    if geography is None or geography.shapes is None:
        raise ValueError(
            "A map needs the areas' shapes. Give the Panel polygons as geography= (a GeoDataFrame "
            "or a shapefile); a neighbour graph is not enough."
        )
    return geography.shapes


def _by_area(values: Any) -> tuple[pd.Series, Measure | None]:
    """One number for each area, and their measure if they are an effect."""
    if isinstance(values, pd.Series):
        return values, None
    if not isinstance(values, xr.DataArray):
        raise TypeError(
            "values must be a Series or DataArray labelled by area, so that they can be matched "
            f"to the map, not {type(values).__name__}."
        )
    sampled = [dim for dim in ("chain", "draw", "sample") if dim in values.dims]
    measure = measure_of(values) if sampled else None
    others = [dim for dim in values.dims if dim != "area" and dim not in sampled]
    if "area" not in values.indexes or any(values.sizes[dim] > 1 for dim in others):
        raise ValueError(
            "A map needs one value, or one set of draws, for each label of a dimension 'area', "
            f"but the dimensions are {dict(values.sizes)}. Choose with .sel(...)."
        )
    values = values.squeeze(others)
    return (values.median(sampled, skipna=False) if sampled else values).to_series(), measure


def _matched(series: pd.Series, labels: pd.Index) -> np.ndarray:
    """The values in the map's order, with NaN for areas that have none."""
    if series.index.has_duplicates:
        repeated = series.index[series.index.duplicated()].unique()
        raise ValueError(f"There are several values for areas {quoted(repeated)}: give one each.")
    places = match(series.index, labels)
    if (places < 0).any():
        raise ValueError(
            f"The map has no areas {quoted(series.index[places < 0])}. Index the values by the "
            f"map's ids, such as {quoted(labels[:2])}."
        )
    numbers = np.full(len(labels), np.nan)
    numbers[places] = series.to_numpy(dtype=float, na_value=np.nan)
    if np.isnan(numbers).all() or np.isinf(numbers).any():
        raise ValueError("The values to map are all missing, or some are infinite.")
    return numbers


def _are_probabilities(numbers: np.ndarray) -> bool:
    return bool(np.nanmin(numbers) >= 0 and np.nanmax(numbers) <= 1)


def _title(values: xr.DataArray | pd.Series, measure: Measure | None) -> str:
    attrs = values.attrs
    if measure is None:
        if values.name == "exceedance" and "event" in attrs:
            return f"P({attrs['event']})"
        # Transformed draws keep a name that no longer describes them.
        return "" if values.name in (None, attrs.get("measure")) else str(values.name)
    if "impulse" in attrs:
        return f"{measure.title} in {attrs['of']} after an impulse"
    if measure is PERCENT:
        return percent_title(values)
    if "against" in attrs:
        return f"Risk relative to {attrs['against']}"
    if isinstance(values, xr.DataArray) and "reference" in attrs:
        return f"{measure.title} vs {attrs['exposure']} {style.reference_text(values)}"
    return f"Area effect ({measure.title.lower()})"


def percent_title(draws: xr.DataArray | pd.Series) -> str:
    return "Percent change in {of} per {per:g} of {exposure}".format_map(draws.attrs)
