"""Simulated monitors and districts, from the autoregressive convolution model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from numpy.typing import ArrayLike
from scipy.sparse import csgraph

from envepi.common.arguments import whole
from envepi.components.convolution.dynamics import (
    Dynamics,
    LevelParameters,
    Parameters,
    level_covariance,
    levels_at,
)
from envepi.components.convolution.pollutant import names_of
from envepi.components.convolution.support import FEWEST_SITES, Support, support
from envepi.data import Monitors, Panel, as_geography
from envepi.numerics.dense_cholesky import root
from envepi.simulation._city import voronoi_map

# The map is this many times a simulated city's: about 200 km across.
_ENLARGED = 10
_MEAN = 50.0
_LEVELS = LevelParameters(sigma=3.0, range=60.0, local=0.3)
_RHO = 0.7
# The model's names for the fields of `Parameters`, in their order.
_FIELD_NAMES = (
    "persistence",
    "kernel.scale",
    "kernel.stretch_east",
    "kernel.stretch_northeast",
    "innovation.range",
    "innovation.sigma",
    "noise.sigma",
    "innovation.power",
)


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Simulated districts, their monitors, and the truth. Made by :func:`network`.

    Attributes
    ----------
    panel
        Columns ``area``, ``date``, ``expected`` and each outcome, with the map.
    monitors
        Columns ``site``, ``date``, ``x``, ``y`` and each pollutant.
    exposure
        Each pollutant's true mean over each district: pollutant × time × area.
    log_rr
        The log relative risk for a unit of pollutant: outcome × pollutant × lag.
    parameters
        The true values, by the names that they have in ``models.convolution``.
    """

    panel: Panel
    monitors: Monitors
    exposure: xr.DataArray
    log_rr: xr.DataArray
    parameters: dict[str, float]

    def __repr__(self) -> str:
        sizes = self.exposure.sizes
        return (
            f"{sizes['area']:,} simulated districts over {sizes['time']:,} days, with "
            f"{len(self.monitors.sites):,} monitors of {sizes['pollutant']} pollutant(s)."
        )


def network(
    *,
    seed: int | None = None,
    areas: int = 28,
    sites: int = 50,
    days: int = 365,
    pollutants: str | Sequence[str] = "pm10",
    outcomes: str | Sequence[str] = "admissions",
    log_rr: ArrayLike = (0.0005, 0.001, 0.0015, 0.002, 0.0012, 0.0006, 0.0),
    persistence: float = 0.7,
    kernel_scale: float = 40.0,
    kernel_ratio: float = 1.8,
    kernel_angle: float = 30.0,
    innovation_range: float = 60.0,
    innovation_sigma: float = 8.0,
    noise_sigma: float = 3.0,
    missing: float = 0.05,
    events_per_day: float = 10.0,
    health_sigma: float = 0.1,
) -> Network:
    """Simulate daily readings and counts, as ``models.convolution`` describes them.

    The map is about 200 km across. Each pollutant has a mean of 50 and its own sites, placed at
    random.

    Parameters
    ----------
    seed
        The same seed gives the same data.
    areas
        The number of districts.
    sites
        The number of monitors for each pollutant.
    days
        The number of days, from 1 January 2011.
    pollutants, outcomes
        Their names: one, or several.
    log_rr
        For a unit of pollutant at each lag from 0; or an array of outcomes × pollutants × lags.
        By default it peaks after three days and is gone after six, as in Fontanella et al.
    persistence
        How much of a pollutant's field carries over to the next day: at least 0 and below 1.
    kernel_scale, kernel_ratio, kernel_angle
        The geometric mean of the kernel's axes in km, the longer over the shorter, and the
        longer's direction in degrees anticlockwise from east.
    innovation_range, innovation_sigma
        The range in km, and the standard deviation, of what is new in the field each day.
    noise_sigma
        The standard deviation of a reading's error.
    missing
        The share of readings that are lost, at random.
    events_per_day
        The expected count in an average district.
    health_sigma
        Of the outcomes' daily Leroux innovations, whose ``rho`` is 0.7.

    Returns
    -------
    A `Network`, with the data in its ``panel`` and ``monitors``, and the truth that made them.
    """
    areas = whole(areas, "areas", 2)
    days = whole(days, "days", 3)
    sites = whole(sites, "sites", FEWEST_SITES)
    if not (0 <= persistence < 1 and 0 <= missing < 1):
        raise ValueError("persistence and missing must be at least 0 and below 1.")
    sizes = kernel_scale, kernel_ratio, innovation_range, innovation_sigma, events_per_day
    if not (np.min(sizes) > 0 and np.min([noise_sigma, health_sigma]) >= 0):
        raise ValueError("Lengths, ratios, rates and standard deviations must be positive.")
    labels = {"outcome": names_of(outcomes, "outcomes")}
    labels["pollutant"] = names_of(pollutants, "pollutants")
    slopes = np.atleast_1d(np.asarray(log_rr, float))
    shape = tuple(map(len, labels.values()))
    if slopes.shape[:-1] not in ((), shape) or not slopes.size or not np.isfinite(slopes).all():
        raise ValueError("log_rr must have a number for each lag, or outcomes × pollutants × lags.")
    lags = slopes.shape[-1]
    slopes = np.broadcast_to(slopes, (*shape, lags))

    turn = np.exp(2j * np.radians(kernel_angle))
    stretches = kernel_ratio**turn.real, kernel_ratio**turn.imag
    truth = Parameters(
        persistence, kernel_scale, *stretches, innovation_range, innovation_sigma, noise_sigma
    )

    rng = np.random.default_rng(seed)
    shapes = voronoi_map(areas, rng)
    shapes.geometry = shapes.scale(_ENLARGED, _ENLARGED, origin=(500_000, 5_000_000))
    geography = as_geography(shapes, area="area")
    dates = pd.date_range("2011-01-01", periods=days, name="time")
    table = _stations(shapes.union_all(), sites * shape[1], rng).merge(
        pd.DataFrame({"date": dates}), how="cross"
    )
    monitors = Monitors(table, time="date", site="site", coords=("x", "y"), crs=shapes.crs)
    polygons = monitors.shapes(geography).to_numpy()
    fields = []
    exposures = []
    readings = {}
    for k, name in enumerate(labels["pollutant"]):
        own = slice(k * sites, (k + 1) * sites)
        where = support(name, monitors.sites[own], monitors.coordinates[own], polygons)
        at_sites, in_areas = _field(Dynamics(where, truth), days + lags, rng)
        site_levels, area_levels = _levels(where, rng)
        values = np.full((len(monitors.sites), days), np.nan)
        values[own] = (site_levels + rng.normal(at_sites[lags:], noise_sigma)).T
        readings[name] = np.where(rng.random(values.shape) < missing, np.nan, values).ravel()
        fields.append(np.array([in_areas[lags - lag :][:days] for lag in range(lags)]))
        exposures.append(area_levels + in_areas[lags:])

    expected = events_per_day * rng.gamma(6, 1 / 6, areas)
    leroux = _RHO * csgraph.laplacian(geography.adjacency.toarray()) + (1 - _RHO) * np.eye(areas)
    frame = pd.MultiIndex.from_product([dates, geography.labels], names=["date", "area"])
    frame = frame.to_frame(index=False).assign(expected=np.tile(expected, days))
    for name, by_lag in zip(labels["outcome"], slopes, strict=True):
        eta = np.tensordot(by_lag, np.array(fields), 2) + rng.normal(0, 0.1, areas)
        eta += health_sigma * rng.standard_normal((days, areas)) @ np.linalg.inv(root(leroux))
        frame[name] = rng.poisson(expected * np.exp(eta)).ravel()

    grid = {"pollutant": labels["pollutant"], "time": dates, "area": list(geography.labels)}
    return Network(
        Panel(frame, time="date", area="area", geography=geography),
        monitors.assign(**readings),
        xr.DataArray(np.array(exposures), grid, list(grid), "exposure"),
        xr.DataArray(slopes.copy(), {**labels, "lag": range(lags)}, [*labels, "lag"], "log_rr"),
        _named_parameters(truth, health_sigma, labels),
    )


def _named_parameters(
    truth: Parameters, health_sigma: float, labels: dict[str, Any]
) -> dict[str, float]:
    """The true values, by the names that they have in ``models.convolution``."""
    of_field = dict(zip(_FIELD_NAMES, truth, strict=True))
    of_field["intercept"] = _MEAN
    of_field |= {f"level.{key}": value for key, value in _LEVELS._asdict().items()}
    of_health = {"innovation.sigma": health_sigma, "innovation.rho": _RHO}

    named: dict[str, float] = {}
    for kind, values in (("pollutant", of_field), ("outcome", of_health)):
        for owner in labels[kind]:
            named |= {f"{owner}.{key}": float(value) for key, value in values.items()}
    return named


def _stations(outline: shapely.Geometry, count: int, rng: np.random.Generator) -> pd.DataFrame:
    xy = rng.uniform(outline.bounds[:2], outline.bounds[2:], (4 * count + 50, 2))
    x, y = xy[shapely.contains_xy(outline, *xy.T)][:count].T
    names = [f"S{k + 1:0{len(str(count))}d}" for k in range(count)]
    return pd.DataFrame({"site": names, "x": x, "y": y})


def _field(dynamics: Dynamics, times: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """At the sites, and in the areas."""
    where = dynamics.support
    field = rng.standard_normal((times + 1, len(where.sites))) @ root(dynamics.covariance).T
    field[0] = root(dynamics.stationary) @ rng.standard_normal(len(where.sites))
    for t in range(times):
        field[t + 1] += dynamics.propagator @ field[t]
    noise = rng.standard_normal((times, len(where.areas.points)))
    return field[1:], dynamics.transfer(where.areas).apply(field[1:], noise, np.zeros(1, int))


def _levels(where: Support, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    levels = root(level_covariance(_LEVELS, where)) @ rng.standard_normal(len(where.sites))
    return _MEAN + levels, _MEAN + levels_at(where.areas, where, _LEVELS, levels, rng)
