"""The times at which a field is defined."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from envepi.data import Monitors, Panel
from envepi.data.times import times_after

# A longer stretch without any reading, such as a winter, is left out, and the field starts afresh.
LONGEST_GAP = 30


@dataclass(frozen=True, eq=False)
class Timeline:
    """Runs of consecutive ``steps``, counted from the monitors' first time.

    Each run opens with a step before its first reading, marked by ``first``, so that even a
    run of one reading has a transition.
    """

    monitors: Monitors
    steps: np.ndarray
    first: np.ndarray

    @classmethod
    def of(cls, monitors: Monitors, read: np.ndarray) -> "Timeline":
        """From the steps that have a reading, in order."""
        runs = np.split(read, np.flatnonzero(np.diff(read) > LONGEST_GAP + 1) + 1)
        steps = np.concatenate([np.arange(run[0] - 1, run[-1] + 1) for run in runs])
        return cls(monitors, steps, np.diff(steps, prepend=steps[0] - 2) > 1)

    @cached_property
    def later(self) -> np.ndarray:
        """The positions of all but those first steps."""
        return np.flatnonzero(~self.first)

    @cached_property
    def starts(self) -> np.ndarray:
        """The positions among `times` at which runs begin."""
        return np.flatnonzero(self.first[self.later - 1])

    @cached_property
    def times(self) -> pd.Index:
        """The times of ``later``."""
        return self.times_of(self.steps[self.later])

    def times_of(self, steps: np.ndarray) -> pd.Index:
        own = self.monitors.times
        times = pd.Series(times_after(own, steps, self.monitors.step))
        # Monthly readings need not be dated on the first.
        known = pd.Index(self.monitors.steps()).get_indexer(steps)
        return pd.Index(times.mask(known >= 0, pd.Series(own[known])), name="time")

    def steps_of(self, panel: Panel) -> np.ndarray:
        """The step of each of a panel's rows."""
        return self.monitors.steps(panel)[np.unique(panel.step_index, return_inverse=True)[1]]

    def history(self, steps: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """The position among `times` of each step at each lag, or -1."""
        wanted = steps[:, None] - np.asarray(lags)
        return pd.Index(self.steps[self.later]).get_indexer(wanted.ravel()).reshape(wanted.shape)
