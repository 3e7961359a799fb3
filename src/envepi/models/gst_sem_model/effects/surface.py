"""One pollutant's effect on one outcome, as the distributed lag that the responses imply."""

from dataclasses import replace

import numpy as np

from envepi.components.monitor_arguments import one_column
from envepi.core.linear_surface import LinearSurface
from envepi.core.posterior import Posterior
from envepi.core.spec import spec_of
from envepi.models.gst_sem_model.effects.fitted import Fitted, fitted
from envepi.models.gst_sem_model.effects.responses import HORIZON, over_monitors, warn_if_explosive
from envepi.models.gst_sem_model.series import Series, steps_of

_ASSUMPTION = (
    "Every area has the pollutant's mean over the monitors, and the other pollutants move with it "
    f"as they usually do. Risk follows all of it, over lags 0 to {HORIZON}, as it follows a shock."
)


def surface(fit: Posterior, pollutant: str | None, outcome: str | None) -> LinearSurface:
    draws = fitted(fit)
    system = draws.system
    readings = system.pollutants.series
    outcomes = system.sides[draws.side("outcome")].series.names
    pollutant = one_column(pollutant, readings.names, "pollutant", "term")
    j = readings.names.index(pollutant)
    k = outcomes.index(one_column(outcome, outcomes, "outcome", "outcome"))
    data = spec_of(fit.model).outcomes[k].data

    warn_if_explosive(draws, HORIZON)
    slopes = _distributed_lags(draws, j, k)
    slopes = slopes.reshape(fit.idata["posterior"].sizes["chain"], -1, *slopes.shape[1:])
    means = _regional_mean(readings, j)[steps_of(data.panel, system.timeline)]
    exposure = {pollutant: np.exp(means) if system.logged[j] else means}
    return LinearSurface.on(
        replace(data, panel=data.panel._with_derived(**exposure)),
        pollutant,
        np.arange(HORIZON + 1),
        slopes=lambda _: slopes,
        varies=len(data.panel.areas) > 1,
        log=system.logged[j],
        assumption=_ASSUMPTION,
    )


def _distributed_lags(draws: Fitted, pollutant: int, outcome: int) -> np.ndarray:
    """Draws × areas × lags: the slopes that turn the pollutant's response into the risk's.

    The risk's response holds the effect of the pollutant's lingering too. Summed over a series of
    exposures, it would count that twice.
    """
    spans = draws.system.spans
    impact = over_monitors(draws)[:, :, pollutant]
    shock = impact / (impact**2).sum(axis=1, keepdims=True)
    path = np.matvec(draws.responses(HORIZON), shock[:, None])
    lingering = np.matvec(path[:, :, spans[0]], impact)
    slopes = (path[:, :, spans[1]] @ draws.loadings(1)[:, :, outcome]).transpose(0, 2, 1).copy()
    for lag in range(1, HORIZON + 1):
        slopes[:, :, lag] -= np.matvec(slopes[:, :, :lag], lingering[:, lag:0:-1])
    return slopes


def _regional_mean(readings: Series, pollutant: int) -> np.ndarray:
    """At each step. Sites count by their departures, so that a gap at one does not move it."""
    span = readings.spans[pollutant]
    levels = np.nanmean(readings.values[span], axis=1, keepdims=True)
    counts = readings.seen[span].sum(axis=0)
    departures = np.nansum(readings.values[span] - levels, axis=0)
    return np.asarray(levels.mean() + departures / np.where(counts, counts, np.nan))
