"""The time steps on which the factors live."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from envepi.data import Monitors, Panel
from envepi.data.times import times_after

# A break of up to this many steps is bridged by the factors' own dynamics.
_BRIDGED = 14


@dataclass(frozen=True, eq=False)
class Clock:
    """``steps`` count from the monitors' first time, and ``times`` are their labels.

    ``lead`` marks the steps added before each season, and ``given`` holds the positions of the
    data's own times.
    """

    steps: np.ndarray
    times: pd.Index
    lead: np.ndarray
    given: np.ndarray


def clock(panel: Panel | None, monitors: Monitors, reach: int) -> Clock:
    """The panel's times, or else the monitors', with short gaps filled and ``reach`` steps more
    before each season.
    """
    known = monitors.steps(panel)
    labels = monitors.times
    if panel is not None:
        labels = pd.Index(panel.frame[panel.time].unique()).sort_values()
    seasons = np.split(known, np.flatnonzero(np.diff(known) > max(_BRIDGED, reach) + 1) + 1)
    runs = [np.arange(season[0] - reach, season[-1] + 1) for season in seasons]
    steps = np.concatenate(runs)
    given = np.searchsorted(steps, known)
    times = pd.Series(times_after(labels, steps - known[0], monitors.step))
    times.iloc[given] = labels
    lead = np.concatenate([np.arange(len(run)) < reach for run in runs])
    return Clock(steps, pd.Index(times, name="time"), lead, given)
