"""The rows that a burden is counted on, seen backward from the events or forward from exposure."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from envepi.core.surface import Surface
from envepi.data.lags import Windows
from envepi.effects._rows import new_exposure
from envepi.effects._series import Series


@dataclass(frozen=True, eq=False)
class Days:
    """For each row of the panel, the ``events`` at stake and the rows whose exposure acts on them.

    Those are ``sources``, a run for the lags, or the row itself for all; ``needed`` marks all that
    a ``usable`` row has. ``spare`` holds the events that no usable row accounts for, on the rows
    that are ``left``. ``exposure`` is ``observed`` itself unless the events are to be rescaled.
    """

    usable: np.ndarray
    events: np.ndarray
    left: np.ndarray
    spare: np.ndarray
    sources: Windows
    needed: np.ndarray
    observed: np.ndarray
    exposure: np.ndarray
    scenario: str

    def read(self, rows: slice) -> np.ndarray:
        """The exposures in these rows at which the surface is read."""
        observed = self.observed[rows][self.needed[rows]]
        if self.exposure is self.observed:
            return observed
        return np.append(observed, self.exposure[rows][self.needed[rows]])


def days_of(
    series: Series, surface: Surface, perspective: str, exposure: Any, convention: str
) -> Days:
    panel = series.panel
    y = series.events
    observed = panel.numeric(surface.exposure)
    if perspective == "backward":
        sources = panel._windows(surface.lags)
        events = y
    elif series.baseline:
        sources = Windows(np.arange(len(y)), 1)
        events = y
    else:
        sources = Windows(np.arange(len(y)), 1)
        ahead = panel._windows(-surface.lags[::-1])
        known = ahead.whole & (ahead.sums(np.isnan(y)) == 0)
        events = np.where(known, ahead.sums(np.nan_to_num(y)) / ahead.length, np.nan)
    usable = ~np.isnan(events) & sources.whole & (sources.sums(np.isnan(observed)) == 0)
    if series.rows is not None:
        usable &= np.isin(np.arange(len(y)), series.rows)
    events = np.where(usable, events, 0.0)
    if not events.any() and (series.baseline or perspective == "backward"):
        raise ValueError(f"No row has both some events ({series.name}) and its exposures.")
    if not events.any():
        raise ValueError(
            f"No {series.name} can be attributed {perspective}: no row with any is followed by an "
            f"outcome at each of lags {surface.lags[0]} to {surface.lags[-1]}. "
            "Look backward instead."
        )

    # Looking forward, usable rows take a part of the events in others, so what is left is shared.
    left = ~usable & ~np.isnan(y) & (series.rows is None)
    spare = np.where(left, y if y[left].any() else 1.0, 0.0)
    if left.any():
        spare *= max(np.nansum(y) - events.sum(), 0.0) / spare.sum()

    needed = sources.take(usable).covered(len(y))
    x, text = (
        (observed, "observed") if exposure is None else new_exposure(panel, observed, exposure)
    )
    if (blank := needed & np.isnan(x)).any():
        raise ValueError(
            f"The new exposure is missing for {panel.describe_rows(blank)}. It needs a value "
            f"wherever {surface.exposure!r} has one."
        )
    return Days(
        usable,
        events,
        left,
        spare,
        sources,
        needed,
        x if convention == "fixed" else observed,
        x,
        text,
    )
