"""Running the fields on past the last reading, and the outcomes with them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from envepi.components.outcomes_ahead import outcomes_at, require_known_columns, rows_ahead
from envepi.core.linear_predictor import Predictor
from envepi.core.posterior import Posterior
from envepi.core.spec import spec_of
from envepi.core.time_axis import times_at
from envepi.models.convolution_model.effects import field_draws
from envepi.models.convolution_model.effects.field_draws import Draw
from envepi.models.convolution_model.health import Health
from envepi.numerics.dense_cholesky import root


def field_ahead(draw: Draw, steps: int, rng: np.random.Generator) -> np.ndarray:
    """The field at the sites: its last value, and then one for each step."""
    shocks = rng.standard_normal((steps, len(draw.levels))) @ root(draw.dynamics.covariance).T
    field = np.vstack([draw.field[-1], shocks])
    for t in range(1, steps + 1):
        field[t] += draw.dynamics.propagator @ field[t - 1]
    return field


def exposures_ahead(draw: Draw, steps: int, rng: np.random.Generator) -> np.ndarray:
    """The field's mean over each area: steps × areas."""
    assert draw.exposure is not None
    transfer = draw.dynamics.transfer(draw.dynamics.support.areas)
    kriged = field_ahead(draw, steps, rng) @ transfer.weights.T
    shocks = rng.standard_normal(kriged.shape) @ transfer.root.T
    shocks[0] = draw.exposure[-1] - kriged[0]
    return np.asarray(kriged + transfer.remembered(shocks))[1:]


def forecast_outcomes(
    fit: Posterior,
    steps: int,
    outcome: Any,
    covariates: pd.DataFrame | None,
    noise: bool,
    rng: np.random.Generator,
) -> xr.DataArray:
    """Draws by time, outcome and area. In each, all the outcomes see the same exposures."""
    stages = field_draws.stages_of(fit, outcome)
    fields = field_draws.fields_of(fit)
    first = next(iter(fields.values()))
    panel = next(iter(stages.values())).data.panel
    reach = int(next(iter(stages.values())).lags[-1])
    last = first.timeline.steps[-1]
    if first.timeline.history(np.array([last + 1]), np.arange(1, reach + 1)).min(initial=0) < 0:
        raise ValueError(f"A forecast of counts needs the monitors over the last {reach} steps.")

    times = times_at(first.monitors, last + np.arange(1, steps + 1), panel=panel)
    require_known_columns(covariates, panel.variables.columns)
    tables = {
        name: rows_ahead(stage.data, stage.mean.terms.lagged, times, covariates)
        for name, stage in stages.items()
    }
    axes = {"time": times, "outcome": list(stages), "area": panel.areas}
    result = field_draws.blank(fit._whole, axes, "Ask for fewer steps, or choose an outcome=.")

    def centred_path(draw: Draw) -> np.ndarray:
        assert draw.exposure is not None
        past = draw.exposure[len(draw.exposure) - reach :]
        return np.vstack([past, exposures_ahead(draw, steps, rng)]) - draw.exposure.mean(axis=0)

    with threadpool_limits(1, "blas"):
        paths = {
            name: np.array([*map(centred_path, field_draws.draws_of(fit, field))])
            for name, field in fields.items()
        }
    described = {own.data.formula.outcome: own for own in spec_of(fit.model).outcomes}
    for k, (name, stage) in enumerate(stages.items()):
        eta = _predictor(stage, field_draws.flat(fit._whole), tables[name], paths, rng)
        predictor = Predictor(fit, described[name])
        rows = eta.reshape(len(eta), -1).T
        counts = outcomes_at(predictor, tables[name], rows, rng if noise else None)
        field_draws.by_draw(result)[:, :, k] = counts.T.reshape(eta.shape)
    return field_draws.named(result, "outcome" if noise else "expected", fit)


def _predictor(
    stage: Health,
    values: dict[str, np.ndarray],
    table: pd.DataFrame,
    paths: dict[str, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Draws × steps × areas. The paths begin as many steps earlier as the longest lag."""
    areas = stage.shape[1]
    steps = len(table) // areas
    columns = stage.mean.at(table[stage.mean.variables]).reshape(steps, areas, -1)
    coefficients = stage.mean.coefficients(values, np.arange(areas), rng)
    eta = np.vecdot(columns, coefficients[:, None]) + stage.area.of(values)[:, None]
    for pollutant, block in stage.slopes.items():
        for lag, slope in zip(stage.lags, stage.lag_matrix @ block.of(values).T, strict=True):
            start = stage.lags[-1] - lag
            eta += slope[:, None, None] * paths[pollutant][:, start : start + steps]

    if stage.matrices:
        weights = field_draws.parameters_of(stage.weights, values)
        lower = np.linalg.cholesky(np.tensordot(weights, np.array(stage.matrices), 1))
        eta += np.linalg.solve(lower.mT, rng.standard_normal(eta.mT.shape)).mT
    return np.asarray(eta)
