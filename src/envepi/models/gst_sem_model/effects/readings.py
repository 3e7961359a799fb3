"""Readings that were not taken: in the monitors' gaps, and at other sites."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from envepi.common.arguments import one_of
from envepi.common.messages import DataWarning, first_few, warn
from envepi.core.measures import generator
from envepi.core.posterior import Posterior
from envepi.data.times import show
from envepi.models.gst_sem_model.effects._covariates import design_at, require_known
from envepi.models.gst_sem_model.effects.fitted import Fitted, fitted
from envepi.models.gst_sem_model.effects.kriging import (
    FEWEST_SITES,
    loadings_at,
    regressed,
    warn_if_unsettled,
)


def measured(
    draws: Fitted, k: int, means: np.ndarray, sigma: Any, rng: np.random.Generator
) -> np.ndarray:
    """Readings of one pollutant about their means, in the user's units."""
    values = means + sigma * rng.standard_normal(means.shape)
    return np.exp(values) if draws.system.logged[k] else values


def noise_of(draws: Fitted, k: int) -> np.ndarray:
    """One pollutant's standard deviation: draws × its sites."""
    noise = draws.system.pollutants.noise[k]
    return np.broadcast_to(noise.value(draws.values), (len(draws.rotations[0]), *noise.shape))


def impute(fit: Posterior, *, seed: int | None = None) -> xr.DataArray:
    """Draws of the missing readings, in the pollutants' own units and with their noise.

    The dimension ``reading`` is labelled by pollutant, site and time. It covers the gaps in what
    each site measures; for a pollutant that a site never measures, use :func:`interpolate`.
    """
    draws = fitted(fit)
    rng = generator(fit, seed)
    side = draws.system.pollutants
    timeline = draws.system.timeline
    series, step = np.nonzero(~side.series.seen & ~timeline.lead)
    if not len(series):
        raise ValueError("No reading is missing. For other sites use effects.interpolate.")
    distinct, which = np.unique(step, return_inverse=True)
    cells = side.series.place[series], which
    design = design_at(draws.system, timeline.steps[distinct], cells=cells)[cells]
    if (unknown := np.isnan(design).any(axis=1)).any():
        warn(
            f"{unknown.sum():,} of the {len(unknown):,} missing readings lack a covariate too, so "
            "their draws are NaN.",
            DataWarning,
        )
    values = np.empty((len(draws.rotations[0]), len(step)))
    variable = side.series.variable[series]
    for k, span in enumerate(side.series.spans):
        own = variable == k
        means = side.predictor(draws.values, k, series[own], step[own], design[own]).T
        values[:, own] = measured(
            draws, k, means, noise_of(draws, k)[:, series[own] - span.start], rng
        )
    labels = pd.MultiIndex.from_arrays(
        [
            pd.Index(side.series.names)[variable],
            side.series.places[side.series.place[series]],
            timeline.labels[step],
        ],
        names=["pollutant", "site", "time"],
    )
    result = draws.result(values, "concentration", {"reading": range(len(labels))})
    return result.assign_coords(xr.Coordinates.from_pandas_multiindex(labels, "reading"))


def interpolate(
    fit: Posterior,
    sites: Any,
    *,
    of: str = "pollutant",
    noise: bool = True,
    seed: int | None = None,
    crs: Any = None,
    times: ArrayLike | None = None,
    covariates: pd.DataFrame | None = None,
) -> xr.DataArray:
    """Draws of the pollutants, or of their loadings, at other sites.

    Loadings are kriged under their prior. The model gives each monitor a level, coefficients and
    noise of its own, so those are carried over in a second stage, which kriges each draw of them.

    Parameters
    ----------
    sites, crs
        As in :meth:`envepi.Monitors.locate`.
    of
        ``"pollutant"``, by time, site and pollutant in its own units; or ``"loading"``, by shock,
        pollutant and site.
    noise
        Whether the pollutants include the noise that a monitor there would show.
    times
        Some of the model's times. By default all, at 8 bytes for each draw, site and pollutant.
    covariates
        The new sites' values of any covariate that differs between sites: a table with the
        monitors' time and site columns. Those that last, such as altitude, may be in ``sites``.
    """
    one_of(of, "of", ("pollutant", "loading"))
    draws = fitted(fit)
    rng = generator(fit, seed)
    system = draws.system
    series = draws.system.pollutants.series
    labels, points = system.monitors.locate(sites, crs)
    if covariates is not None and of == "loading":
        raise ValueError("covariates= is for of='pollutant': loadings do not depend on them.")
    warn_if_unsettled(fit)
    if of == "loading":
        axes = draws.shocks | {"pollutant": series.names, "site": labels}
        return draws.result(loadings_at(draws, points, rng), "loading", axes)

    counts = np.bincount(series.variable)
    if few := [name for name, n in zip(series.names, counts, strict=True) if n < FEWEST_SITES]:
        raise ValueError(
            f"Fewer than {FEWEST_SITES} sites measure {first_few(few)}: too few to tell how the "
            "level differs between sites. Interpolate of='loading', or leave it out of the model."
        )
    timeline = system.timeline
    chosen = _positions(draws, times)
    design = design_at(system, timeline.steps[chosen], labels, covariates, of_sites=sites)
    # By default, times at which no monitor has the covariates are passed over.
    if times is None:
        kept = series.seen[:, chosen].any(axis=0) | ~np.isnan(design).any(axis=(0, 2))
        chosen = chosen[kept]
        design = design[:, kept]
    require_known(system, design, timeline.steps[chosen])
    design, lasting = np.split(design, [series.design.shape[2]], axis=2)
    loadings = loadings_at(draws, points, rng)
    factors = draws.factors(0)[:, chosen]
    values = np.empty((len(factors), len(chosen), len(points), len(series.names)))
    for k, span in enumerate(series.spans):
        rows = series.design_of(*_cells(series.seen, span))
        # Coefficients of orthogonal columns are nearly independent, and are kriged one by one.
        root = np.linalg.cholesky(rows.T @ rows / len(rows) + _ridge(series.terms.spreads))
        own = system.pollutants.coefficients(draws.values, k)
        if (regression := system.pollutants.regressions[k]) is not None:
            own[:, :, 0] -= regression.explained(draws.values, regression.covariates)
        own = own @ root
        own = np.dstack([own, np.log(noise_of(draws, k))]).transpose(0, 2, 1)
        known_sites = system.monitors.coordinates[series.place[span]]
        new = regressed(own.reshape(-1, own.shape[2]), known_sites, points, rng)
        new = new.reshape(*own.shape[:2], -1)
        means = factors @ loadings[:, :, k]
        means += np.einsum(
            "stp,dps->dts", design @ np.linalg.inv(root).T, new[:, :-1], optimize=True
        )
        if regression is not None:
            means += regression.explained(draws.values, lasting[:, 0])[..., None, :]
        values[..., k] = measured(draws, k, means, noise * np.exp(new[:, -1:]), rng)
    axes = {"time": timeline.labels[chosen], "site": labels, "pollutant": series.names}
    return draws.result(values, "concentration", axes)


def _cells(seen: np.ndarray, span: slice) -> tuple[np.ndarray, np.ndarray]:
    series, steps = np.nonzero(seen[span])
    return series + span.start, steps


def _ridge(spreads: np.ndarray) -> np.ndarray:
    return 1e-8 * np.diag(np.append(1, spreads) ** 2)


def _positions(draws: Fitted, times: ArrayLike | None) -> np.ndarray:
    """The places of some times on the model's timeline."""
    timeline = draws.system.timeline
    inner = np.flatnonzero(~timeline.lead)
    if times is None:
        return inner
    wanted = pd.Index(times if np.ndim(times) else [times])
    # One at a time, since times a week apart would be taken for weekly data.
    steps = [draws.system.monitors.steps([time])[0] for time in wanted]
    places = pd.Index(timeline.steps[inner]).get_indexer(steps)
    if wanted.empty or (places < 0).any():
        first, last = show(timeline.labels[inner[[0, -1]]])
        raise ValueError(
            f"times must be among the model's, {first} to {last}, unlike "
            f"{first_few(wanted[places < 0]) or 'none'}. For later ones use effects.forecast."
        )
    return inner[places]
