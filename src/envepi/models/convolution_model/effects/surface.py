"""One pollutant's effect on one outcome, as a surface on the areas' latent exposures."""

from dataclasses import replace

import numpy as np

from envepi.components.monitor_arguments import one_column
from envepi.core.linear_surface import LinearSurface
from envepi.core.posterior import Posterior
from envepi.core.time_axis import row_steps
from envepi.models.convolution_model.effects import field_draws
from envepi.models.convolution_model.effects.places import area_exposure

_ASSUMPTION = (
    "The slopes, which rest on the pollutant's swings from day to day, hold for all of an area's "
    "exposure: its lasting level and the part that its terms explain too."
)


def surface(fit: Posterior, pollutant: str | None, outcome: str | None) -> LinearSurface:
    fields = field_draws.fields_of(fit)
    stages = field_draws.stages_of(fit)
    pollutant = one_column(pollutant, list(fields), "pollutant", "term")
    field = fields[pollutant]
    stage = stages[one_column(outcome, list(stages), "outcome", "outcome")]
    panel = stage.data.panel

    time = field.timeline.history(row_steps(field.monitors, panel), np.zeros(1, int))[:, 0]
    exposures = field_draws.by_draw(area_exposure(fit, pollutant=pollutant))[:, 0]
    draws = exposures.transpose(1, 2, 0)[time, panel.area_index]
    draws[time < 0] = np.nan
    means = draws.mean(axis=1)
    draws -= means[:, None]

    def slopes(fit: Posterior) -> np.ndarray:
        posterior = fit.idata["posterior"].to_dataset()
        by_lag = stage.slopes[pollutant].of(field_draws.flat(posterior)) @ stage.lag_matrix.T
        return np.reshape(by_lag, (posterior.sizes["chain"], -1, 1, len(stage.lags)))

    return LinearSurface.on(
        replace(stage.data, panel=panel._with_derived(**{pollutant: means})),
        pollutant,
        stage.lags,
        slopes=slopes,
        varies=False,
        log=field.log,
        errors=draws,
        assumption=_ASSUMPTION,
    )
