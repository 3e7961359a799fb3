"""Simulated data for structured.py. Each truth is drawn from a dense textbook covariance."""

import numpy as np
import pandas as pd
from scipy import linalg, signal
from scipy.cluster.vq import kmeans2

import envepi
from envepi import bases, simulation

CLIMATE = [
    bases.CrossBasis(name, lag=6, exposure_basis=bases.ns(df=3), lag_basis=bases.ns(df=3))
    for name in ("warmth", "drought")
]
HEAT = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3), lag_basis=bases.ns(df=3))
FIELDS = "rw1.month.effect", "spatial.effect"
HYPERPARAMETERS = {
    "rw1.month.sigma": 0.4,
    "spatial.sigma": 0.9,
    "spatial.phi": 0.7,
    "overdispersion.alpha": 1.5,
}
# The effect at each lag is a line in the exposure, which the bases can follow exactly.
_SLOPES = {"warmth": np.linspace(0.08, 0, 7), "drought": np.linspace(-0.04, 0.06, 7)}


def overall(name, at):
    return _SLOPES[name].sum() * at


def intrinsic_root(adjacency):
    """A root of the pseudo-inverse of a connected graph's Laplacian."""
    values, vectors = linalg.eigh(np.diag(adjacency.sum(axis=1)) - adjacency)
    return vectors[:, 1:] / np.sqrt(values[1:])


def weather(rng, areas, times):
    """Persistent anomalies of unit variance, half of it shared by all areas."""
    shocks = rng.normal(size=(areas, times)) + rng.normal(size=times)
    return signal.lfilter([0.8 / np.sqrt(2)], [1, -0.6], shocks)


def dengue(seed, areas=558, years=19, states=27):
    """Monthly cases, at the size of the Brazilian study of Lowe et al. (2021)."""
    rng = np.random.default_rng(seed)
    geography = simulation.city(seed=seed, areas=areas, summers=1, days=2).panel.geography
    state = kmeans2(geography.centroids().to_numpy(), states, minit="++", rng=rng)[1]
    _, sigma, phi, size = HYPERPARAMETERS.values()

    ring = np.roll(np.eye(12), 1, axis=0)
    season = (
        HYPERPARAMETERS["rw1.month.sigma"]
        * intrinsic_root(ring + ring.T)
        @ rng.normal(size=(11, states))
    )
    root = intrinsic_root(geography.adjacency.toarray())
    root /= np.exp(np.log((root**2).sum(axis=1)).mean() / 2)
    maps = np.sqrt(phi) * root @ rng.normal(size=(areas - 1, years))
    maps = sigma * (maps + np.sqrt(1 - phi) * rng.normal(size=(areas, years)))

    # Six months of climate come before the first cases.
    months = pd.date_range("2000-07-01", periods=12 * years + 6, freq="MS")
    climate = {name: weather(rng, areas, len(months)) for name in _SLOPES}
    eta = sum(signal.lfilter(_SLOPES[name], 1, values) for name, values in climate.items())
    eta[:, 6:] += np.tile(season[:, state].T, years) + np.repeat(maps, 12, axis=1)
    population = np.ceil(rng.lognormal(12, 1, areas))
    cases = rng.poisson(rng.gamma(size, 5e-5 * population[:, None] * np.exp(eta) / size))

    table = pd.DataFrame({name: x.ravel() for name, x in (climate | {"cases": cases}).items()})
    by_area = {"area": geography.labels, "state": state, "population": population}
    table = table.assign(**{name: np.repeat(x, len(months)) for name, x in by_area.items()})
    table["date"] = np.tile(months, areas)
    panel = envepi.Panel(table, time="date", area="area", geography=geography)
    return panel, dict(zip(FIELDS, (season, maps), strict=True))


def drifting(areas, days, seed=1):
    """Daily deaths whose level drifts, in the whole city and in each neighbourhood."""
    rng = np.random.default_rng(seed)
    geography = simulation.city(seed=seed, areas=areas, summers=1, days=2).panel.geography
    dates = pd.date_range("2020-12-25", periods=days + 7)
    season = 12 - 8 * np.cos(2 * np.pi * dates.day_of_year.to_numpy() / 365)
    tmean = season + 3 * weather(rng, areas, len(dates))

    steps = intrinsic_root(geography.adjacency.toarray()) @ rng.normal(size=(areas - 1, len(dates)))
    eta = signal.lfilter(np.linspace(1, 0, 8) / 4, 1, 0.001 * (tmean - 14) ** 2)
    eta += 0.015 * rng.normal(size=len(dates)).cumsum() + 0.03 * steps.cumsum(axis=1)
    eta += 0.2 * rng.normal(size=(areas, 1))
    population = np.ceil(rng.gamma(6, 10_000, areas))

    table = pd.DataFrame({"tmean": tmean.ravel(), "date": np.tile(dates, areas)})
    table["area"] = np.repeat(geography.labels, len(dates))
    table["population"] = np.repeat(population, len(dates))
    table["deaths"] = rng.poisson(table["population"] / 12_000 * np.exp(eta.ravel()))
    return envepi.Panel(table, time="date", area="area", geography=geography)


def clinics(areas=200, weeks=156, seed=1):
    """Weekly visits, with a curve in temperature and persistent shocks that all areas share."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([range(areas), range(weeks)], names=["area", "week"])
    table = index.to_frame(index=False)
    table["pm"] = rng.gamma(4, 4, len(table))
    table["temp"] = rng.normal(15, 6, len(table))
    table["population"] = np.repeat(np.ceil(rng.gamma(6, 10_000, areas)), weeks)

    shocks = signal.lfilter([0.12], [1, -0.7], rng.normal(size=weeks))
    eta = 0.01 * table["pm"] + 0.001 * (table["temp"] - 15) ** 2
    eta += rng.normal(0, 0.3, areas)[table["area"]] + shocks[table["week"]]
    table["visits"] = rng.poisson(rng.gamma(8, table["population"] / 10_000 * np.exp(eta) / 8))
    return envepi.Panel(table, time="week", area="area")
