"""A simulated city: its map, its summers and its deaths."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from numpy.typing import ArrayLike
from scipy import signal

from envepi.data import Geography, Panel, as_geography
from envepi.simulation._counts import expected_counts, leroux
from envepi.simulation._surfaces import TrueSurface, surface_named

# Log rate ratios, Monday first.
WEEKDAYS = np.array([0.04, 0.01, 0.0, 0.0, 0.02, -0.03, -0.04])
_RADIUS = 10_000.0


@dataclass(frozen=True, eq=False, repr=False)
class City:
    """A simulated city and its truth. Made by :func:`city`.

    Attributes
    ----------
    panel
        Columns ``area``, ``date``, ``tmean`` (°C), ``population`` and ``deaths``, with the map.
    exposure
        The column that the surface acts on: ``"tmean"``, or for a surface with limits ``"x"``,
        the temperature scaled to them.
    surface
        The true log relative risk, as a function of exposure and lag.
    area_effect, weekday_effect
        The true effects on the log scale, by area and from Monday to Sunday.
    expected
        The true mean of ``deaths`` in each row of ``panel.frame``.
    """

    panel: Panel
    exposure: str
    surface: TrueSurface
    area_effect: pd.Series
    weekday_effect: np.ndarray
    expected: np.ndarray

    def log_rr(
        self, at: ArrayLike, reference: float | None = None, lag: ArrayLike | str | None = None
    ) -> xr.DataArray:
        """The true log relative risk, which is the same in every area.

        Parameters
        ----------
        at
            The exposures.
        reference
            The exposure to compare them with. By default the surface's own.
        lag
            A lag, a list of them or ``"all"``. By default the risk is overall, summed over lags.

        Returns
        -------
        The log relative risk by exposure, and by lag if `lag` is given.
        """
        return self.surface.log_rr(at, reference, lag)

    def __repr__(self) -> str:
        frame = self.panel.frame
        return (
            f"A simulated city: {len(self.panel.areas):,} areas, {frame['date'].nunique():,} "
            f"summer days, {frame['deaths'].sum():,} deaths."
        )


def city(
    *,
    seed: int | None = None,
    areas: int = 40,
    summers: int = 4,
    days: int = 122,
    deaths_per_day: float = 1.5,
    surface: str | TrueSurface = "heat",
    variance: float = 0.1,
    rho: float = 0.9,
) -> City:
    """Simulate daily deaths in the areas of a city, over summers that start on 1 June.

    ::

        deaths ~ Poisson(rate × population × exp(weekday + area + Σ_l surface(x[t − l], l)))

    Every row has a count: the weather before each summer is simulated too, but not kept.

    Parameters
    ----------
    seed
        The same seed gives the same city.
    areas
        The number of areas on the map.
    summers
        The number of summers, from that of 2001.
    days
        The length of each summer.
    deaths_per_day
        The expected count at the surface's reference, in an area of average population.
    surface
        ``"heat"`` (J-shaped, lags 0 to 7), ``"plane"``, ``"temp"``, ``"complex"``, or your own.
    variance, rho
        Of the Leroux area effect; see :func:`leroux`.

    Returns
    -------
    A `City`, with the data in its ``panel`` and the truth that made them.

    Examples
    --------
    >>> import numpy as np
    >>> from envepi import simulation
    >>> city = simulation.city(seed=1, areas=5, summers=2, days=30)
    >>> len(city.panel)
    300

    The true relative risk at 28 °C against 18 °C, over all lags:

    >>> np.exp(city.log_rr(28, reference=18)).round(2).item()
    1.49
    """
    truth = surface_named(surface)
    check_count(areas, "areas", 1)
    check_count(summers, "summers", 1)
    check_count(days, "days", 2)
    if days + truth.max_lag > 365:
        raise ValueError(f"A summer and its lags must fit in a year: days={days} is too long.")
    if not deaths_per_day > 0:
        raise ValueError(f"deaths_per_day must be positive, not {deaths_per_day!r}.")
    rng = np.random.default_rng(seed)
    shapes = voronoi_map(areas, rng)
    geography = as_geography(shapes, area="area")
    effect = leroux(geography, variance=variance, rho=rho, seed=rng)
    population = np.ceil(rng.gamma(6.0, 10_000.0, areas)).astype(int)

    day = np.arange(-truth.max_lag, days)
    dates = summer_dates(day, summers, first_year=2001)
    kept = np.tile(day >= 0, areas * summers)
    frame = pd.DataFrame(
        {
            "area": np.repeat(shapes["area"].to_numpy(), len(dates)),
            "date": np.tile(dates, areas),
            "tmean": temperature(_heat_island(shapes), day, summers, rng).ravel().round(2),
            "population": np.repeat(population, len(dates)),
        }
    )
    exposure = "x" if np.isfinite(truth.limits).all() else "tmean"
    if exposure == "x":
        span = frame["tmean"][kept].agg(["min", "max"])
        frame["x"] = np.interp(frame["tmean"], span, truth.limits)

    # The rows are already in a panel's order, by area and then date.
    baseline = deaths_per_day * frame["population"] / population.mean()
    baseline *= np.exp(WEEKDAYS[frame["date"].dt.day_of_week])
    whole = Panel(frame.assign(baseline=baseline), time="date", area="area")
    mean = expected_counts(whole, exposure, truth, "baseline", effect)[kept]
    frame = frame[kept].assign(deaths=rng.poisson(mean))
    panel = Panel(frame, time="date", area="area", geography=geography)
    return City(panel, exposure, truth, effect, WEEKDAYS.copy(), mean)


def check_count(value: Any, name: str, least: int) -> None:
    """Refuse anything but an integer of at least ``least``."""
    if not (isinstance(value, Integral) and int(value) >= least):
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def given_or_simulated_map(geography: Any, areas: int, rng: np.random.Generator) -> Geography:
    """The user's map or, if there is none, a simulated one with this many areas."""
    if geography is None:
        return as_geography(voronoi_map(areas, rng), area="area")
    geography = as_geography(geography)
    if len(geography) < 2:
        raise ValueError("The map needs at least 2 areas.")
    return geography


def voronoi_map(areas: int, rng: np.random.Generator) -> gpd.GeoDataFrame:
    """Voronoi cells of a jittered sunflower pattern, smaller towards the centre."""
    place = np.arange(areas)
    radius = 0.92 * _RADIUS * ((place + 0.5) / areas) ** 0.6
    sites = radius * np.exp(1j * (np.pi * (3 - np.sqrt(5)) * place + rng.uniform(0, 2 * np.pi)))
    xy = np.column_stack([sites.real, sites.imag])
    xy += rng.uniform(-0.3, 0.3, xy.shape) * _RADIUS / np.sqrt(areas + 25)
    angle = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    reach = _RADIUS * (1.08 + 0.06 * np.sin(3 * angle + rng.uniform(0, 2 * np.pi)))
    outline = shapely.Polygon(np.column_stack([reach * np.cos(angle), reach * np.sin(angle)]))

    cells = np.array([outline])
    if areas > 1:
        diagram = shapely.voronoi_polygons(shapely.multipoints(xy), extend_to=outline)
        cells = shapely.get_parts(diagram)
        cells = cells[shapely.STRtree(cells).nearest(shapely.points(xy))]
    # Placed in the open Atlantic, in UTM zone 26N, so as to be mistaken for nowhere real.
    polygons = gpd.GeoSeries(shapely.intersection(cells, outline), crs=32626)
    names = [f"A{k + 1:0{max(2, len(str(areas)))}d}" for k in place]
    return gpd.GeoDataFrame({"area": names}, geometry=polygons.translate(500_000, 5_000_000))


def temperature(
    island: np.ndarray, day: np.ndarray, summers: int, rng: np.random.Generator
) -> np.ndarray:
    """Areas × summers × days: the season, spells of weather, a heat island and local noise."""
    season = 11.5 + 9.5 * np.cos(2 * np.pi * (day - 52) / 365)
    memory = 0.75
    run_in = 30
    shocks = rng.normal(0, np.sqrt(1 - memory**2), (summers, run_in + len(day)))
    spells = signal.lfilter([1.0], [1.0, -memory], shocks)[:, run_in:]
    # Hot spells stray further from the season than cool ones.
    weather = 2.6 * spells + 0.2 * (spells**2 - 1) + rng.normal(0, 0.5, (summers, 1))
    noise = rng.normal(0, 0.4, (len(island), *weather.shape))
    return season + weather + island[:, None, None] + noise


def _heat_island(shapes: gpd.GeoDataFrame) -> np.ndarray:
    xy = shapes.centroid.get_coordinates().to_numpy()
    return 1.8 * np.exp(-2 * ((xy - xy.mean(axis=0)) ** 2).sum(axis=1) / _RADIUS**2)


def summer_dates(day: np.ndarray, summers: int, first_year: int) -> pd.DatetimeIndex:
    """These days, counted from 1 June, in each of a run of years."""
    starts = np.array([f"{first_year + k}-06-01" for k in range(summers)], dtype="datetime64[D]")
    return pd.DatetimeIndex((starts[:, None] + day).ravel())
