"""Draws of exposures by time and area, as columns of a panel."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from envepi.common.messages import first_few
from envepi.data._rows import PanelRows
from envepi.data.labels import match, quoted
from envepi.data.times import tick_of, to_dates, to_ticks

if TYPE_CHECKING:
    import xarray as xr


def exposure_columns(panel: PanelRows, exposure: xr.DataArray) -> dict[str, np.ndarray]:
    """By pollutant, draws × the panel's rows; NaN at times that the draws do not cover."""
    dims = ("chain", "draw", "pollutant", "time", "area")
    if "pollutant" in getattr(exposure, "coords", ()) and "pollutant" not in exposure.dims:
        exposure = exposure.expand_dims("pollutant")
    if set(getattr(exposure, "dims", ())) != set(dims):
        raise ValueError(
            f"Expected draws with the dimensions {', '.join(dims)}, as effects.area_exposure gives."
        )
    areas = match(panel.areas, exposure.get_index("area"))
    if (areas < 0).any():
        raise ValueError(
            f"The exposure has no draws for the areas {quoted(panel.areas[areas < 0])}."
        )
    own = pd.Index(panel.frame[panel._require_time("Exposure from monitors")])
    given = exposure.get_index("time")
    times = np.full(len(panel), -1)
    tick = tick_of(panel.step)[0]
    if isinstance(own, pd.DatetimeIndex) == isinstance(given, pd.DatetimeIndex):
        if tick in ("D", "W", "M"):
            given = to_dates(given, "time")[0]
        ticks = pd.Index(to_ticks(given, tick))
        size = tick_of(panel.step)[1]
        if not ticks.is_unique or (np.diff(ticks) % size).any():
            raise ValueError(
                f"The exposure's times are closer than the panel's step, {panel.step}."
            )
        times = ticks.get_indexer(to_ticks(own, tick))
    if times.max() < 0:
        raise ValueError(
            f"The exposure's times ({first_few(given.astype(str), 2)}) are none of the panel's."
        )
    values = exposure.transpose(*dims).to_numpy()
    columns = {}
    for k, name in enumerate(exposure.get_index("pollutant")):
        drawn = values[:, :, k, times, areas[panel.area_index]].reshape(-1, len(panel))
        drawn[:, times < 0] = np.nan
        columns[str(name)] = drawn
    return columns
