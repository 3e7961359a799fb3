"""A model's slope as a surface, so that it gives risks and a burden as a cross-basis does."""

from functools import partial

import numpy as np

from envepi.core.linear_predictor import Draws
from envepi.core.linear_surface import LinearSurface
from envepi.core.slope import Slope
from envepi.effects.percent import mean_slopes
from envepi.inference import Fit

_ASSUMPTION = "Each row's slope holds all the way from its exposure to the reference."


def slope_surface(fit: Fit, slope: Slope) -> LinearSurface:
    by_area = mean_slopes(fit, slope, ("area",))[:, :, 0]
    return LinearSurface.on(
        fit.observations,
        slope.exposure,
        np.zeros(1, int),
        slopes=lambda _: by_area[..., None],
        varies=len(slope.areas) > 1,
        slope_at=partial(_at_rows, fit, Draws(fit), slope, by_area.reshape(-1, len(slope.areas))),
        assumption=_ASSUMPTION,
    )


def _at_rows(
    fit: Fit, draws: Draws, slope: Slope, means: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Panel rows × draws. A row on which the slope is unknown takes its area's mean."""
    panel = fit.observations.panel
    time = slope.times.get_indexer(panel.frame[panel.time].iloc[rows])
    places = {"time": time, "area": panel.area_index[rows]}
    total = np.zeros((len(means), len(rows)))
    for piece in slope.pieces:
        dims = [dim for dim in fit._whole[piece.variable].dims if dim in places]
        own = [places[str(dim)] for dim in dims] or [None]
        values = draws[piece.variable][(slice(None), *own)]
        if (design := piece.design) is not None:
            cells = (k * (size > 1) for k, size in zip(places.values(), design.shape, strict=False))
            values = (values * design[tuple(cells)]).sum(axis=-1)
        total += values
    return np.where(np.isnan(total) | (time < 0), means[:, places["area"]], total).T
