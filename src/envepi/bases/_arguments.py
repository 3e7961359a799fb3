"""Checks that turn what users pass into plain, hashable values."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from envepi.common.arguments import whole
from envepi.common.messages import first_few

type Floats = NDArray[np.float64]


def floats(values: Any, name: str) -> Floats:
    """An array of at least one dimension, with NaN for missing values and no infinity."""
    if getattr(getattr(values, "dtype", None), "kind", None) in ("M", "m"):
        raise TypeError(f"{name} must be numbers, not dates or durations: convert them to days.")
    try:
        if isinstance(values, pd.Series):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        array = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers ({error}).") from None
    if np.isinf(array).any():
        raise ValueError(f"{name} must be finite, but {np.isinf(array).sum():,} are infinite.")
    return array


def vector(values: Any, name: str = "The values") -> Floats:
    array = floats(values, name)
    if array.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, not of shape {array.shape}.")
    return array


def increasing(values: Any, name: str) -> tuple[float, ...]:
    """Distinct numbers, sorted."""
    array = np.sort(vector(values, name))
    if np.isnan(array).any():
        raise ValueError(f"{name} must not have missing values.")
    tied = array[1:][np.diff(array) == 0]
    if tied.size:
        raise ValueError(f"{name} are tied at {listed(np.unique(tied))}: give each once.")
    return tuple(array.tolist())


def lag_range(lag: Any) -> tuple[int, int]:
    """The first and last lag, from the last alone or from the pair."""
    if np.ndim(lag) == 0:
        return 0, whole(lag, "lag", 0)
    if len(lag) != 2:
        raise ValueError(f"lag must be the last lag or a pair (first, last), not {lag!r}.")
    first = whole(lag[0], "The first lag", 0)
    return first, whole(lag[1], "The last lag", first)


def listed(numbers: Any) -> str:
    return first_few(f"{number:g}" for number in numbers)
