"""The times that a temporal prior runs over."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from envepi.data import Monitors, Panel
from envepi.data.times import times_after


@dataclass(frozen=True, eq=False)
class Timeline:
    """Distinct times in order, and the calendar's steps to each from the data's first time.

    ``lead`` marks the steps that were added before each run of times, for an autoregression to
    start from. ``given`` holds the positions of the data's own times.
    """

    labels: pd.Index
    steps: np.ndarray
    lead: np.ndarray
    given: np.ndarray

    @classmethod
    def of(cls, panel: Panel, first: float = 0, last: float = np.inf) -> "Timeline":
        """A panel's own times, between two steps."""
        steps, rows = np.unique(panel.step_index, return_index=True)
        within = (steps >= first) & (steps <= last)
        times = panel.frame[panel._require_time("A term over time")]
        labels = pd.Index(times)[rows[within]].rename("time")
        return cls(labels, steps[within], np.zeros(len(labels), bool), np.arange(len(labels)))

    @classmethod
    def in_runs(
        cls, known: np.ndarray, times_of: Callable[[np.ndarray], pd.Index], bridged: int, lead: int
    ) -> "Timeline":
        """Runs of consecutive steps that cover the ``known`` ones, each after ``lead`` steps more.

        A gap of up to ``bridged`` steps is filled. A longer one, such as a winter, ends the run.
        """
        seasons = np.split(known, np.flatnonzero(np.diff(known) > max(bridged, lead) + 1) + 1)
        runs = [np.arange(season[0] - lead, season[-1] + 1) for season in seasons]
        steps = np.concatenate(runs)
        added = np.concatenate([np.arange(len(run)) < lead for run in runs])
        return cls(times_of(steps), steps, added, np.searchsorted(steps, known))

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def gaps(self) -> np.ndarray:
        """The steps from each time to the next."""
        return np.diff(self.steps).astype(float)

    @cached_property
    def later(self) -> np.ndarray:
        """The positions of all steps but the lead."""
        return np.flatnonzero(~self.lead)

    @cached_property
    def times(self) -> pd.Index:
        """The labels of `later`."""
        return self.labels[self.later]

    @cached_property
    def starts(self) -> np.ndarray:
        """The positions among `times` that follow a lead."""
        return np.flatnonzero(self.lead[self.later - 1])

    def history(self, steps: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """The position among `times` of each step at each lag, or -1."""
        wanted = steps[:, None] - np.asarray(lags)
        return pd.Index(self.steps[self.later]).get_indexer(wanted.ravel()).reshape(wanted.shape)


def times_at(monitors: Monitors, steps: np.ndarray, panel: Panel | None = None) -> pd.Index:
    """The times some steps after the monitors' first, as they write them or as a panel does."""
    known = monitors.steps(panel)
    labels = monitors.times if panel is None else Timeline.of(panel).labels
    times = pd.Series(times_after(labels, steps - known[0], monitors.step))

    # Monthly data need not be dated on the first.
    places = pd.Index(known).get_indexer(steps)
    return pd.Index(times.mask(places >= 0, pd.Series(labels[places])), name="time")


def row_steps(monitors: Monitors, panel: Panel) -> np.ndarray:
    """The steps from the monitors' first time to each of a panel's rows."""
    return monitors.steps(panel)[np.unique(panel.step_index, return_inverse=True)[1]]
