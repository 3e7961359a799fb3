"""Running the factors on past the last time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from envepi.common.arguments import one_of, whole
from envepi.components.new_rows import warn_if_outside
from envepi.components.outcomes_ahead import outcomes_at, require_known_columns, rows_ahead
from envepi.core.linear_predictor import Predictor
from envepi.core.measures import generator, label
from envepi.core.posterior import Posterior
from envepi.core.spec import spec_of
from envepi.data.times import times_after
from envepi.models.gst_sem_model.alignment import propagate
from envepi.models.gst_sem_model.effects._covariates import design_at, require_known
from envepi.models.gst_sem_model.effects.fitted import Fitted, fitted
from envepi.models.gst_sem_model.effects.readings import measured, noise_of
from envepi.models.gst_sem_model.effects.responses import warn_if_explosive


def forecast(
    fit: Posterior,
    *,
    steps: int = 7,
    of: str = "pollutant",
    seed: int | None = None,
    covariates: pd.DataFrame | None = None,
    noise: bool = True,
    outcome: str | Sequence[str] | None = None,
) -> xr.DataArray:
    """Draws for the next ``steps`` times after the model's last.

    Parameters
    ----------
    of
        ``"pollutant"``: the readings, with their noise, by site and pollutant (NaN for one that
        the site does not measure). ``"risk"``: by outcome and area, the risk relative to what the
        expected counts and the outcome's terms give. ``"outcome"``: the counts, likewise.
        ``"factor"``: the factors themselves.
    covariates
        The coming values of any covariate that is not of the calendar: a table with the time column
        of the monitors, or of the panel, and their places' column if the values differ by place.
    noise
        Whether readings and counts are drawn about their means.
    outcome
        Those wanted; by default all.
    """
    one_of(of, "of", ("pollutant", "outcome", "risk", "factor"))
    if covariates is not None and of not in ("pollutant", "outcome"):
        raise ValueError(
            f"covariates= is for of='pollutant' or 'outcome': of={of!r} does not depend on them."
        )
    if outcome is not None and of not in ("outcome", "risk"):
        raise ValueError("outcome= is for of='outcome' or of='risk'.")
    steps = whole(steps, "steps", 1)
    draws = fitted(fit)
    rng = generator(fit, seed)
    system = draws.system
    timeline = draws.system.timeline
    ahead = np.arange(steps) + 1
    chosen = draws.outcomes(outcome) if of in ("outcome", "risk") else []
    warn_if_explosive(draws, steps)
    past = np.dstack([draws.factors(k) for k in range(len(system.sides))])
    shocks = rng.standard_normal((len(past), steps, past.shape[2], 1))
    past = past[:, past.shape[1] + 1 - system.shape[1] :, :, None]
    path = propagate(draws.dynamics, past, shocks)[..., 0]
    axes = {"time": times_after(timeline.labels[-1:], ahead, system.monitors.step)}
    if of == "factor":
        return draws.result(path, "factor_series", axes | draws.all_factors)
    if chosen:
        series = system.sides[1].series
        loadings = draws.loadings(1)[:, :, chosen]
        eta = np.einsum("dtk,dkva->dtva", path[..., system.spans[1]], loadings)
        axes |= {"outcome": [series.names[k] for k in chosen], "area": series.places}
        if of == "risk":
            return label(draws.labelled(np.exp(eta), "risk", axes), draws.measure(chosen), fit)
        for place, k in enumerate(chosen):
            own = eta[:, :, place]
            own[:] = _counts(draws, k, own, axes["time"], covariates, rng if noise else None)
        return draws.result(eta, "outcome" if noise else "expected", axes)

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
        values[:, :, sites, k] = measured(draws, k, means, noise * noise_of(draws, k)[:, None], rng)
    axes |= {"site": series.places, "pollutant": series.names}
    return draws.result(values, "concentration", axes)


def _counts(
    draws: Fitted,
    k: int,
    factors: np.ndarray,
    times: pd.Index,
    covariates: pd.DataFrame | None,
    rng: np.random.Generator | None,
) -> np.ndarray:
    """One outcome by draw, step and area, given what the factors add to its predictor."""
    side = draws.system.sides[1]
    terms = side.series.each[k]
    outcome = spec_of(draws.fit.model).outcomes[k]
    require_known_columns(covariates, outcome.data.panel.variables.columns)
    table = rows_ahead(outcome.data, terms.lagged, times, covariates)
    warn_if_outside(table, terms.measured, repr(side.series.names[k]))

    design = np.zeros((len(table), side.series.design.shape[2]))
    design[:, np.r_[0, side.series.own[k]]] = terms.at(table)[:, : 1 + len(terms.columns)]
    coefficients = side.coefficients(draws.values, k)
    eta = factors + np.vecdot(design.reshape(*factors.shape[1:], -1), coefficients[:, None])
    counts = outcomes_at(Predictor(draws.fit, outcome), table, eta.reshape(len(eta), -1).T, rng)
    return counts.T.reshape(eta.shape)
