"""A pollutant where and when it was not measured."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from envepi.common.arguments import one_of, whole
from envepi.common.messages import first_few
from envepi.components.convolution.dynamics import levels_at
from envepi.components.convolution.pollutant import PollutionField
from envepi.components.convolution.support import Places
from envepi.core.measures import generator
from envepi.core.posterior import Posterior
from envepi.core.time_axis import times_at
from envepi.data.times import show
from envepi.models.convolution_model.effects import field_draws
from envepi.models.convolution_model.effects.covariates import Source, columns_at
from envepi.models.convolution_model.effects.field_draws import Draw
from envepi.models.convolution_model.effects.forecasts import (
    exposures_ahead,
    field_ahead,
    forecast_outcomes,
)

type Names = str | Sequence[str] | None
# For a field: the columns of its terms, and from a draw to the rest of its values.
type Plan = Callable[[PollutionField], tuple[np.ndarray, Callable[[Draw], np.ndarray]]]


def area_exposure(
    fit: Posterior,
    *,
    pollutant: Names = None,
    times: ArrayLike | None = None,
    covariates: pd.DataFrame | None = None,
    seed: int | None = None,
) -> xr.DataArray:
    """Draws of each area's mean exposure.

    They are in the readings' units, with the terms and the lasting level added to the field. For a
    pollutant modelled on the log scale the mean is geometric.

    Parameters
    ----------
    fit
        A fit of ``models.convolution`` or ``convolution_exposure``.
    pollutant, times
        Those wanted; by default all.
    covariates
        Variables of the terms that the monitors and the panel do not have for the areas: a table
        with the monitors' time column, a column ``area`` (or as in the panel), or both.
    seed
        By default the draws follow the fit's seed, so a call repeats.

    Returns
    -------
    Draws with dimensions chain, draw, pollutant, time and area, which :func:`envepi.fit_pooled`
    takes.
    """
    fields = field_draws.fields_of(fit, pollutant)
    rng = generator(fit, seed)
    first = next(iter(fields.values()))
    chosen = _chosen(first, times)
    timeline = first.timeline

    def plan(field: PollutionField) -> tuple[np.ndarray, Callable[[Draw], np.ndarray]]:
        def values(draw: Draw) -> np.ndarray:
            assert draw.exposure is not None
            return draw.exposure[chosen] + _levels(draw, field.support.areas, rng)

        return _in_areas(field, timeline.steps[timeline.later[chosen]], covariates), values

    axes = {"time": timeline.times[chosen], "area": field_draws.areas_of(first)}
    return _filled(fit, fields, axes, plan, "exposure", rng)


def interpolate(
    fit: Posterior,
    sites: Any,
    *,
    of: str = "pollutant",
    noise: bool = True,
    seed: int | None = None,
    crs: Any = None,
    pollutant: Names = None,
    times: ArrayLike | None = None,
    covariates: pd.DataFrame | None = None,
) -> xr.DataArray:
    """Draws of the pollutants at new points: chain, draw, pollutant, time and site.

    Parameters
    ----------
    sites, crs
        As for ``Monitors.locate``. A table's columns serve as covariates that do not change, where
        neither ``covariates`` nor the monitors give a value. If it has the time column, only
        those serve that never change at a monitor.
    noise
        True for what a new monitor would read, with its own lasting offset and its noise. False
        for the field alone.
    pollutant, times, covariates
        As in :func:`area_exposure`; the places are in the monitors' site column.
    """
    if of != "pollutant":
        raise ValueError(f"This model has only pollutants at points: of='pollutant', not {of!r}.")
    fields = field_draws.fields_of(fit, pollutant)
    monitors = next(iter(fields.values())).monitors
    labels, points = monitors.locate(sites, crs)
    sources = Source.given(covariates, monitors, monitors.site, labels)
    sources.append(Source.of_monitors(monitors, None))
    if isinstance(sites, pd.DataFrame):
        sources.append(Source.of_sites(sites, monitors))
    return at_points(fit, fields, labels, points, sources, times, noise, seed)


def at_points(
    fit: Posterior,
    fields: dict[str, PollutionField],
    labels: pd.Index,
    points: np.ndarray,
    sources: list[Source],
    times: Any,
    noise: bool,
    seed: int | None,
) -> xr.DataArray:
    """The work of `interpolate`, for points on the monitors' plane."""
    first = next(iter(fields.values()))
    timeline = first.timeline
    rng = generator(fit, seed)
    chosen = _chosen(first, times)
    rows = timeline.later[chosen]
    span = timeline.later[chosen.min() : chosen.max() + 1]
    picked = chosen - chosen.min()
    starts = np.flatnonzero(np.diff(span, prepend=-2) > 1)

    def plan(field: PollutionField) -> tuple[np.ndarray, Callable[[Draw], np.ndarray]]:
        places = field.support.at(points)
        columns = columns_at(field, timeline.steps[rows], len(labels), sources)
        return columns, lambda d: _at(field, d, places, d.field[span], starts, noise, rng)[picked]

    return _filled(
        fit, fields, {"time": timeline.times[chosen], "site": labels}, plan, "concentration", rng
    )


def forecast(
    fit: Posterior,
    *,
    steps: int = 7,
    of: str = "pollutant",
    seed: int | None = None,
    noise: bool = True,
    pollutant: Names = None,
    covariates: pd.DataFrame | None = None,
    outcome: Names = None,
) -> xr.DataArray:
    """Draws of the pollutants after the last reading: chain, draw, pollutant, time, site or area.

    Parameters
    ----------
    of
        ``"pollutant"`` for every monitor, whether or not it measures the pollutant;
        ``"exposure"`` for the areas' means; ``"outcome"`` for the counts, by outcome and area.
    noise
        Whether monitors' values include the noise in a reading, and counts are drawn about their
        means.
    pollutant, covariates
        As in :func:`area_exposure`. Calendar variables need not be given.
    """
    one_of(of, "of", ("pollutant", "exposure", "outcome"))
    steps = whole(steps, "steps", 1)
    if (pollutant if of == "outcome" else outcome) is not None:
        raise ValueError("outcome= is for of='outcome', and pollutant= for the other forecasts.")
    if of == "outcome":
        return forecast_outcomes(fit, steps, outcome, covariates, noise, generator(fit, seed))
    fields = field_draws.fields_of(fit, pollutant)
    rng = generator(fit, seed)
    first = next(iter(fields.values()))
    rows = np.arange(1, steps + 1)
    monitors = first.monitors
    ahead = first.timeline.steps[-1] + rows

    def in_areas(field: PollutionField) -> tuple[np.ndarray, Callable[[Draw], np.ndarray]]:
        columns = _in_areas(field, ahead, covariates)
        places = field.support.areas

        return columns, lambda draw: exposures_ahead(draw, steps, rng) + _levels(draw, places, rng)

    def at_sites(field: PollutionField) -> tuple[np.ndarray, Callable[[Draw], np.ndarray]]:
        every = np.arange(len(monitors.sites))
        sources = Source.given(covariates, monitors, monitors.site, monitors.sites)
        columns = columns_at(
            field, ahead, len(every), [*sources, Source.of_monitors(monitors, every)]
        )
        others = np.setdiff1d(every, field.sites)
        places = field.support.at(monitors.coordinates[others])

        def values(draw: Draw) -> np.ndarray:
            result, future = np.empty((steps, len(every))), field_ahead(draw, steps, rng)
            result[:, field.sites] = future[1:] + draw.levels
            result[:, field.sites] += noise * _noise(field, draw, future[1:].shape, rng)
            if len(others):
                result[:, others] = _at(
                    field, draw, places, future[1:], np.zeros(1, int), noise, rng
                )
            return result

        return columns, values

    axes = {"time": times_at(first.monitors, ahead)}
    if of == "exposure":
        return _filled(fit, fields, axes | {"area": field_draws.areas_of(first)}, in_areas, of, rng)
    return _filled(
        fit, fields, axes | {"site": monitors.sites}, at_sites, "concentration", rng, monitored=True
    )


def impute(
    fit: Posterior,
    *,
    seed: int | None = None,
    pollutant: Names = None,
    covariates: pd.DataFrame | None = None,
) -> xr.DataArray:
    """Draws of the readings that are missing, at the sites that measure each pollutant.

    The dimensions are chain, draw and ``reading``, which is labelled by pollutant, site and time.
    """
    fields = field_draws.fields_of(fit, pollutant)
    rng = generator(fit, seed)
    first = next(iter(fields.values()))
    timeline = first.timeline
    monitors = first.monitors
    gaps = {}
    tables = []
    for name, field in fields.items():
        values = monitors.matrix(name, timeline.times)[:, field.sites]
        time, site = gaps[name] = np.nonzero(np.isnan(values))
        labels = {"site": monitors.sites[field.sites[site]], "time": timeline.times[time]}
        tables.append(pd.DataFrame({"pollutant": name, **labels}))
    if (table := pd.concat(tables)).empty:
        raise ValueError(f"No reading of {first_few(fields)} is missing.")
    result = field_draws.blank(fit._whole, {"reading": range(len(table))}, "Choose a pollutant=.")
    for name, field in fields.items():
        sources = Source.given(covariates, monitors, monitors.site, monitors.sites[field.sites])
        sources.append(Source.of_monitors(monitors, field.sites))
        columns = columns_at(field, timeline.steps[timeline.later], len(field.sites), sources)
        (time, site) = gaps[name]
        own = (table["pollutant"] == name).to_numpy()
        coefficients = field.mean.coefficients(field_draws.flat(fit._whole), field.sites, rng)
        for out, slopes, draw in zip(
            field_draws.by_draw(result), coefficients, field_draws.draws_of(fit, field), strict=True
        ):
            value = np.vecdot(columns[time, site], slopes[site % len(slopes)]) + draw.levels[site]
            value += draw.field[timeline.later[time], site] + _noise(field, draw, time.shape, rng)
            out[own] = np.exp(value) if field.log else value
    coords = xr.Coordinates.from_pandas_multiindex(pd.MultiIndex.from_frame(table), "reading")
    return field_draws.named(result.assign_coords(coords), "concentration", fit)


def _filled(
    fit: Posterior,
    fields: dict[str, PollutionField],
    axes: dict[str, Any],
    plan: Plan,
    name: str,
    rng: np.random.Generator,
    monitored: bool = False,
) -> xr.DataArray:
    """The places are the monitors if ``monitored``, and otherwise have no readings."""
    advice = "Ask for fewer pollutants, times or places at once."
    result = field_draws.blank(fit._whole, {"pollutant": list(fields), **axes}, advice)
    with threadpool_limits(1, "blas"):
        for k, field in enumerate(fields.values()):
            columns, rest = plan(field)
            places = np.arange(columns.shape[1]) if monitored else np.full(columns.shape[1], -1)
            coefficients = field.mean.coefficients(field_draws.flat(fit._whole), places, rng)
            for out, slopes, draw in zip(
                field_draws.by_draw(result),
                coefficients,
                field_draws.draws_of(fit, field),
                strict=True,
            ):
                value = np.vecdot(columns, slopes) + rest(draw)
                out[k] = np.exp(value) if field.log else value
    return field_draws.named(result, name, fit)


def _chosen(field: PollutionField, times: Any) -> np.ndarray:
    """Positions among the field's times."""
    timeline = field.timeline
    if times is None:
        return np.arange(len(timeline.times))
    # One at a time, since times a week apart are a choice here, and not a series of weeks.
    listed = list(times) if np.iterable(times) and not isinstance(times, str) else [times]
    steps = np.array([field.monitors.steps([time])[0] for time in listed], dtype=int)
    chosen = timeline.history(steps, np.zeros(1, int))[:, 0]
    if not len(chosen) or chosen.min() < 0:
        first, last = show(timeline.times[[0, -1]])
        raise ValueError(
            f"times must lie among the monitored times, {first} to {last}, unlike "
            f"[{first_few(t for t, k in zip(listed, chosen, strict=True) if k < 0)}]. For later "
            "ones use effects.forecast."
        )
    return chosen


def _in_areas(
    field: PollutionField, steps: np.ndarray, covariates: pd.DataFrame | None
) -> np.ndarray:
    monitors = field.monitors
    labels = field_draws.areas_of(field)
    panel = field.panel
    column = (
        panel.area
        if panel is not None and panel.area in getattr(covariates, "columns", ())
        else "area"
    )
    sources = [
        *Source.given(covariates, monitors, column, labels),
        Source.of_monitors(monitors, None),
    ]
    if panel is not None and any(name in panel.frame for name in field.mean.variables):
        sources.append(Source.of_panel(panel, field))
    return columns_at(field, steps, len(labels), sources)


def _levels(draw: Draw, places: Places, rng: np.random.Generator) -> np.ndarray:
    return levels_at(places, draw.dynamics.support, draw.level_parameters, draw.levels, rng)


def _noise(
    field: PollutionField, draw: Draw, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    return rng.normal(0, np.sqrt(field.noise_variance(draw.dynamics.parameters.noise)), shape)


def _at(
    field: PollutionField,
    draw: Draw,
    places: Places,
    path: np.ndarray,
    starts: np.ndarray,
    noise: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """The field and the level at places without a monitor, given the field's path at the sites."""
    shape = (len(path), len(places.points))
    level = draw.level_parameters
    values = draw.dynamics.transfer(places).apply(path, rng.standard_normal(shape), starts)
    values += _levels(draw, places, rng)
    if noise:
        values += rng.normal(0, level.sigma * np.sqrt(level.local), shape[1])
        values += _noise(field, draw, shape, rng)
    return values
