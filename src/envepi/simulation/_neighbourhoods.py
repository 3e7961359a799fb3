"""A simulated city in which every neighbourhood has its own heat curve."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.sparse import csgraph

from envepi.data import Geography, Panel
from envepi.simulation._city import (
    WEEKDAYS,
    check_count,
    given_or_simulated_map,
    summer_dates,
    temperature,
)
from envepi.simulation._surfaces import TrueSurface

_MAX_LAG = 8
_DAYS = 122
# The least and the greatest relative risk at the 99th percentile against the 30th.
_RISKS = (1.1, 2.0)


@dataclass(frozen=True, eq=False, repr=False)
class Neighbourhoods:
    """Simulated neighbourhoods and their truth. Made by :func:`neighbourhoods`.

    Attributes
    ----------
    panel
        Columns ``area``, ``date``, ``tmax`` (°C), ``deaths`` and ``deprivation``, with the map.
        The 8 days before each summer have no ``deaths``: they are its history.
    surfaces
        Each area's true surface, by label.
    expected
        The true mean of ``deaths`` in each row of ``panel.frame``; NaN where that is missing.
    """

    panel: Panel
    surfaces: dict[Any, TrueSurface]
    expected: np.ndarray

    def log_rr(
        self,
        at: ArrayLike | None = None,
        reference: float | None = None,
        lag: ArrayLike | str | None = None,
        *,
        percentiles: ArrayLike | None = None,
        reference_percentile: float | None = None,
    ) -> xr.DataArray:
        """Each area's true log relative risk, labelled as by :func:`envepi.effects.relative_risk`.

        Parameters
        ----------
        at
            The exposures in °C. Give these or `percentiles`.
        reference
            The exposure to compare them with. By default each area's 30th percentile.
        lag
            A lag, a list of them or ``"all"``. By default the risk is overall, summed over lags.
        percentiles, reference_percentile
            In place of `at` and `reference`, percentiles of each area's own exposure, from 0 to
            100.

        Returns
        -------
        The log relative risk by area and by exposure or percentile, and by lag if `lag` is given.
        """
        if (at is None) == (percentiles is None):
            raise ValueError("Give either at= or percentiles=.")
        if reference is not None and reference_percentile is not None:
            raise ValueError("Give reference= or reference_percentile=, not both.")
        asked = np.atleast_1d(np.asarray(at if percentiles is None else percentiles, float))
        series = self.panel.numeric("tmax").reshape(len(self.surfaces), -1)
        curves = []
        for surface, own in zip(self.surfaces.values(), series, strict=True):
            if reference_percentile is not None:
                reference = float(np.percentile(own, reference_percentile))
            if percentiles is None:
                curves.append(surface.log_rr(asked, reference, lag))
            else:
                curve = surface.log_rr(np.percentile(own, asked), reference, lag)
                curve = curve.assign_coords(percentile=("exposure", asked))
                curves.append(curve.swap_dims(exposure="percentile"))
        areas = pd.Index(self.panel.areas, name="area")
        varying = [] if percentiles is None else ["exposure"]
        return xr.concat(curves, areas, coords=varying, combine_attrs="drop_conflicts")

    def __repr__(self) -> str:
        deaths = self.panel.frame.groupby("area")["deaths"].sum()
        return (
            f"{len(deaths):,} simulated neighbourhoods with {deaths.sum():,.0f} deaths, from "
            f"{deaths.min():,.0f} to {deaths.max():,.0f} in each."
        )


def neighbourhoods(
    *,
    seed: int | None = None,
    geography: Any = None,
    areas: int | None = None,
    summers: int = 10,
    deaths: float = 40_000,
) -> Neighbourhoods:
    """Simulate daily deaths from June to September, with a heat curve that varies over the map.

    ::

        deaths ~ Poisson(size[a] × exp(weekday + season + year + Σ_l f[a](tmax[t − l]) w[a](l)))

    ``f`` is J-shaped. Its relative risk at the area's 99th percentile against its 30th runs from
    1.1 to 2, with a smooth pattern over the map, deprivation and some noise. ``w`` decays over
    lags 0 to 8, a little faster in some areas than in others. Neither is a spline. The defaults
    are the size of Quijal-Zamorano et al.'s study of Barcelona.

    Parameters
    ----------
    seed
        The same seed gives the same data.
    geography
        A map, such as ``datasets.barcelona()``. By default one is simulated.
    areas
        The number of areas on the simulated map; by default 73.
    summers
        The number of summers, from that of 2007.
    deaths
        The expected total. The largest area has 70 times as many as the smallest.

    Returns
    -------
    `Neighbourhoods`, with the data in their ``panel`` and the truth that made them.
    """
    if geography is not None and areas is not None:
        raise ValueError("Give geography= or areas=, not both.")
    areas = 73 if areas is None else areas
    check_count(areas, "areas", 2)
    check_count(summers, "summers", 1)
    if not 0 < deaths < np.inf:
        raise ValueError(f"deaths must be positive, not {deaths!r}.")
    rng = np.random.default_rng(seed)
    geography = given_or_simulated_map(geography, areas, rng)
    areas = len(geography)

    xy = _positions(geography)
    day = np.arange(-_MAX_LAG, _DAYS)
    deprivation = _standard(_pattern(xy, rng) + 0.7 * rng.normal(size=areas)).round(2)
    score = _pattern(xy, rng) + 0.5 * deprivation + 0.25 * rng.normal(size=areas)
    heat = np.interp(score, (score.min(), score.max()), np.log(_RISKS))
    decay = 1.8 * np.exp(0.12 * _pattern(xy, rng) + 0.05 * rng.normal(size=areas))
    tmax = (7 + temperature(1.8 * np.exp(-(xy**2).sum(axis=1)), day, summers, rng)).round(2)
    surfaces = [_surface(*own) for own in zip(tmax, heat, decay, strict=True)]

    dates = summer_dates(day, summers, first_year=2007)
    frame = pd.DataFrame(
        {
            "area": np.repeat(geography.labels, len(dates)),
            "date": np.tile(dates, areas),
            "tmax": tmax.ravel(),
            "deaths": np.nan,
            "deprivation": np.repeat(deprivation, len(dates)),
        }
    )
    panel = Panel(frame, time="date", area="area", geography=geography)
    # A map's labels may be in another order than the panel's areas.
    order = geography.labels.get_indexer(panel.areas)
    surfaces = [surfaces[k] for k in order]
    lags = np.arange(_MAX_LAG + 1)
    history = panel.history("tmax", lags).reshape(areas, len(dates), -1)
    eta = np.array([f(x, lags).sum(axis=1) for f, x in zip(surfaces, history, strict=True)])
    years = rng.normal(0, 0.03, (summers, 1)) - 0.005 * np.arange(summers)[:, None]
    season = -0.06 * np.sin(np.pi * (day / _DAYS))
    rate = np.exp(eta + WEEKDAYS[dates.day_of_week] + (years + season).ravel())
    size = rng.permutation(1 + 69 * np.linspace(0, 1, areas) ** 1.6)
    mean = (rate * (deaths * size / size.sum() / np.nansum(rate, axis=1))[:, None]).ravel()
    counts = np.where(np.isnan(mean), np.nan, rng.poisson(np.nan_to_num(mean)))
    by_label = dict(zip(panel.areas, surfaces, strict=True))
    return Neighbourhoods(panel.assign(deaths=counts), by_label, mean)


def _positions(geography: Geography) -> np.ndarray:
    """The areas on a plane, at unit spread: their centres or, without shapes, a graph layout."""
    if geography.shapes is not None:
        xy = geography.centroids().to_numpy()
    else:
        vectors = np.linalg.eigh(csgraph.laplacian(geography.adjacency.toarray()))[1]
        xy = vectors.take([1, 2], axis=1, mode="wrap")
    xy = xy - xy.mean(axis=0)
    return xy / np.sqrt((xy**2).sum(axis=1).mean())


def _pattern(xy: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A slope across the map and one broad hill, standardised."""
    angle = rng.uniform(0, 2 * np.pi)
    peak = xy[rng.integers(len(xy))]
    hill = np.exp(-((xy - peak) ** 2).sum(axis=1))
    return _standard(xy @ [np.cos(angle), np.sin(angle)] + 1.5 * hill)


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1.0)


def _surface(tmax: np.ndarray, heat: float, decay: float) -> TrueSurface:
    """Overall, zero at the 30th percentile of ``tmax`` and ``heat`` at the 99th."""
    low, high = np.percentile(tmax, [30, 99])
    total = np.exp(-np.arange(_MAX_LAG + 1) / decay).sum()
    cool = 0.12

    def bend(z: np.ndarray | float) -> np.ndarray:
        return np.logaddexp(0, (z - 0.55) / 0.25) - np.logaddexp(0, -0.55 / 0.25)

    def function(x: np.ndarray, lag: np.ndarray) -> np.ndarray:
        z = (x - low) / (high - low)
        with np.errstate(invalid="ignore"):
            curve = (heat + cool) * bend(z) / bend(1.0) - cool * z
        return curve * np.exp(-lag / decay) / total

    return TrueSurface(function, _MAX_LAG, float(low))
