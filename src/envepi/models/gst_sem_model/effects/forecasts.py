"""Running the factors on past the last time."""

import numpy as np
import pandas as pd
import xarray as xr

from envepi.common.arguments import one_of, whole
from envepi.core.measures import MEASURES, generator, label
from envepi.core.posterior import Posterior
from envepi.data.times import times_after
from envepi.models.gst_sem_model.alignment import propagate
from envepi.models.gst_sem_model.effects._covariates import design_at, require_known
from envepi.models.gst_sem_model.effects.fitted import fitted
from envepi.models.gst_sem_model.effects.readings import measured, noise_of
from envepi.models.gst_sem_model.effects.responses import warn_if_explosive


def forecast(
    fit: Posterior,
    *,
    steps: int = 7,
    of: str = "pollutant",
    seed: int | None = None,
    covariates: pd.DataFrame | None = None,
) -> xr.DataArray:
    """Draws for the next ``steps`` times after the model's last.

    Parameters
    ----------
    of
        ``"pollutant"``: the readings, with their noise, by site and pollutant (NaN for one that
        the site does not measure). ``"risk"``: by outcome and area, the risk relative to what the
        expected counts and the outcome's terms give. ``"factor"``: the factors themselves.
    covariates
        For pollutants, the coming values of any covariate that is not of the calendar: a table
        with the monitors' time column and, if they differ between sites, their site column.
    """
    one_of(of, "of", ("pollutant", "risk", "factor"))
    if covariates is not None and of != "pollutant":
        raise ValueError(f"covariates= is for of='pollutant': of={of!r} does not depend on them.")
    steps = whole(steps, "steps", 1)
    draws = fitted(fit)
    rng = generator(fit, seed)
    system = draws.system
    timeline = draws.system.timeline
    ahead = np.arange(steps) + 1
    if of == "risk":
        draws.side("outcome")
    warn_if_explosive(draws, steps)
    past = np.dstack([draws.factors(k) for k in range(len(system.sides))])
    shocks = rng.standard_normal((len(past), steps, past.shape[2], 1))
    past = past[:, past.shape[1] + 1 - system.shape[1] :, :, None]
    path = propagate(draws.dynamics, past, shocks)[..., 0]
    axes = {"time": times_after(timeline.labels[-1:], ahead, system.monitors.step)}
    if of == "factor":
        return draws.result(path, "factor_series", axes | draws.all_factors)
    if of == "risk":
        series = system.sides[1].series
        risks = np.exp(np.einsum("dtk,dkva->dtva", path[..., system.spans[1]], draws.loadings(1)))
        axes |= {"outcome": series.names, "area": series.places}
        return label(draws.labelled(risks, "risk", axes), MEASURES["log"], fit)

    series = system.pollutants.series
    loadings = draws.loadings(0)
    measuring = np.unique(series.place)
    design = design_at(system, timeline.steps[-1] + ahead, None, covariates, measuring)
    require_known(system, design[measuring], timeline.steps[-1] + ahead)
    values = np.full((len(path), steps, len(series.places), len(series.names)), np.nan)
    for k, span in enumerate(series.spans):
        sites = series.place[span]
        own = system.pollutants.coefficients(draws.values, k)
        means = path[..., system.spans[0]] @ loadings[:, :, k, sites]
        means += np.einsum("stp,dsp->dts", design[sites], own)
        values[:, :, sites, k] = measured(draws, k, means, noise_of(draws, k)[:, None], rng)
    axes |= {"site": series.places, "pollutant": series.names}
    return draws.result(values, "concentration", axes)
