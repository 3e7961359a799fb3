"""The lag routine, and histories as runs of rows."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from envepi.common.memory import require_memory


def lag_index(areas: np.ndarray, steps: np.ndarray, lags: Any) -> np.ndarray:
    """For rows sorted by area and step, the row each lag before in the same area, or -1."""
    lags = np.atleast_1d(lags)
    if lags.ndim != 1 or lags.dtype.kind not in "iuf" or (lags % 1 != 0).any():
        raise ValueError(f"Lags must be a sequence of whole numbers of steps, not {lags}.")
    what = f"A table of {len(steps):,} rows by {len(lags):,} lags"
    require_memory(8 * len(steps) * len(lags), what, "Use fewer lags.")
    span = int(steps.max()) + 1
    lags = np.clip(lags.astype(float), -span, span).astype(np.intp)
    reach = int(np.abs(lags).max(initial=0))

    # Lay all rows on one line. A hole longer than any lag need be no longer than that, and
    # the change from one area to the next is such a hole.
    strides = np.where(np.diff(areas) != 0, reach + 1, np.minimum(np.diff(steps), reach + 1))
    places = np.cumsum(np.append(reach, strides))
    length = int(places[-1]) + reach + 1
    if length > 32 * len(places):
        wanted = places[:, None] - lags
        found = np.searchsorted(places[:-1], wanted)
        return np.where(places[found] == wanted, found, -1)

    line = np.full(length, -1, dtype=np.intp)
    line[places] = np.arange(len(places))
    index = np.empty((len(places), len(lags)), dtype=np.intp)
    for start in range(0, len(places), 4096):  # blocks that stay in the cache
        block = slice(start, start + 4096)
        index[block] = line[places[block] - lags[:, None]].T
    return index


@dataclass(frozen=True, eq=False)
class Windows:
    """Rows' histories over consecutive lags, without a column for each lag.

    A whole history is a run of ``length`` rows of the sorted panel. ``latest`` is its last row,
    which is at the first lag; or -1, where the panel lacks any of the run.
    """

    latest: np.ndarray
    length: int

    @classmethod
    def of(cls, areas: np.ndarray, steps: np.ndarray, lags: np.ndarray) -> Self:
        """For rows sorted by area and step, and lags that rise by one."""
        latest, earliest = lag_index(areas, steps, lags[[0, -1]]).T
        whole = (earliest >= 0) & (latest - earliest == len(lags) - 1)
        return cls(np.where(whole, latest, -1), len(lags))

    def take(self, rows: np.ndarray | slice) -> Self:
        return replace(self, latest=self.latest[rows])

    @property
    def whole(self) -> np.ndarray:
        return self.latest >= 0

    def index(self) -> np.ndarray:
        """The panel's row at each lag of whole histories: rows × lags."""
        return self.latest[:, None] - np.arange(self.length)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The total over each history of the panel's counts; 0 where a history is not whole."""
        running = np.append(0, np.cumsum(values))
        return running[self.latest + 1] - running[(self.latest + 1 - self.length).clip(0)]

    def covered(self, rows: int) -> np.ndarray:
        """Which of the panel's rows lie in any of these histories, which must be whole."""
        changes = np.bincount(self.latest + 1 - self.length, minlength=rows + 1)
        changes -= np.bincount(self.latest + 1, minlength=rows + 1)
        return np.cumsum(changes[:-1]) > 0
