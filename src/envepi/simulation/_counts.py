"""Simulating outcomes from exposures that are given."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from envepi.data import Geography, Panel
from envepi.data.labels import quoted
from envepi.simulation._surfaces import TrueSurface, surface_named

type Seed = int | np.random.Generator | None


def standardize(values: ArrayLike) -> np.ndarray:
    """Exposures shifted and scaled to run from 0 to 10, as the published surfaces need.

    Parameters
    ----------
    values
        The exposures. NaN stays NaN.

    Returns
    -------
    An array of the same shape, whose least value is 0 and whose greatest is 10.
    """
    x = np.asarray(values, float)
    low = np.nanmin(x)
    high = np.nanmax(x)
    if not low < high:
        raise ValueError("The exposures are constant or missing, so they cannot be scaled.")
    return 10 * ((x - low) / (high - low))


def leroux(
    geography: Geography, *, variance: float = 0.5, rho: float = 0.95, seed: Seed = None
) -> pd.Series:
    """One draw of area effects with precision ``(ρ (D − W) + (1 − ρ) I) / variance``.

    ``W`` is the adjacency matrix, and ``D`` has each area's number of neighbours on its diagonal.

    Parameters
    ----------
    geography
        The map.
    variance
        The scale of the effects: their variance when `rho` is 0.
    rho
        The spatial dependence, from 0 for independent areas up to, but not including, 1.
    seed
        A seed or a NumPy generator.

    Returns
    -------
    The effects, indexed by the map's labels.
    """
    if not (0 <= rho < 1 and variance >= 0):
        raise ValueError(f"Need 0 ≤ rho < 1 and variance ≥ 0, not {rho!r} and {variance!r}.")
    neighbours = geography.adjacency.toarray()
    precision = np.diag(rho * neighbours.sum(axis=1) + 1 - rho) - rho * neighbours
    noise = np.random.default_rng(seed).standard_normal(len(geography))
    effect = np.sqrt(variance) * linalg.solve_triangular(linalg.cholesky(precision), noise)
    return pd.Series(effect, geography.labels, name="area_effect")


def counts(
    panel: Panel,
    exposure: str,
    surface: str | TrueSurface,
    *,
    baseline: float | str,
    area_effect: pd.Series | None = None,
    outcome: str = "deaths",
    seed: Seed = None,
) -> Panel:
    """The panel with simulated Poisson counts as ``outcome``, in place of any such column.

    Their mean is ``baseline × exp(area_effect + Σ_l surface(x[t − l], l))``. Rows without the full
    history of exposure get a missing count.

    Parameters
    ----------
    panel
        The table that holds the exposure.
    exposure
        The name of its column.
    surface
        ``"heat"``, ``"plane"``, ``"temp"``, ``"complex"``, or a `TrueSurface` of your own.
    baseline
        The expected count at the surface's reference: a number, or the name of a column.
    area_effect
        On the log scale, indexed by area; see :func:`leroux`.
    outcome
        The name of the column of counts.
    seed
        A seed or a NumPy generator.

    Returns
    -------
    A new panel with the counts.
    """
    mean = expected_counts(panel, exposure, surface_named(surface), baseline, area_effect)
    known = ~np.isnan(mean)
    drawn = np.full(len(panel), np.nan)
    drawn[known] = np.random.default_rng(seed).poisson(mean[known])
    return panel.assign(**{outcome: drawn})


def expected_counts(
    panel: Panel,
    exposure: str,
    surface: TrueSurface,
    baseline: float | str,
    area_effect: pd.Series | None,
) -> np.ndarray:
    """The true mean of each row; NaN where its history is incomplete."""
    level = panel.numeric(baseline) if isinstance(baseline, str) else np.asarray(baseline, float)
    if (level < 0).any():
        raise ValueError(
            f"The baseline ({baseline!r}) is an expected count: it cannot be negative."
        )
    eta = surface(panel.history(exposure, surface.lags), surface.lags).sum(axis=1)
    if area_effect is not None:
        if len(absent := panel.areas.difference(area_effect.index)):
            raise ValueError(f"area_effect has no value for the areas {quoted(absent)}.")
        eta += area_effect.reindex(panel.areas).to_numpy(float)[panel.area_index]
    return level * np.exp(eta)
