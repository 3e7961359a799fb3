"""The lag routine."""

from typing import Any

import numpy as np


def lag_index(areas: np.ndarray, steps: np.ndarray, lags: Any) -> np.ndarray:
    """For rows sorted by area and step, the row each lag before in the same area, or -1."""
    lags = np.atleast_1d(lags)
    if lags.ndim != 1 or lags.dtype.kind not in "iuf" or (lags % 1 != 0).any():
        raise ValueError(f"Lags must be a sequence of whole numbers of steps, not {lags}.")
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
