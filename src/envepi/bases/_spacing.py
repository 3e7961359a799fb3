"""Knots at regular intervals, for the ``knots=`` of a basis."""

import numpy as np
from numpy.typing import ArrayLike

from envepi.bases._arguments import Floats, lag_range, vector
from envepi.common.arguments import whole


def log_knots(lag: int | tuple[int, int], n: int) -> Floats:
    """``n`` knots evenly spaced in log lag, as dlnm's ``logknots(lag, nk=n)``.

    The knots crowd at short lags, where effects change fastest.

    Parameters
    ----------
    lag
        The last lag, or a pair (first, last).
    n
        The number of knots.

    Returns
    -------
    The knots in increasing order, for the ``knots=`` of a lag basis.

    Examples
    --------
    >>> from envepi import bases
    >>> bases.log_knots(21, 3).round(2).tolist()
    [1.01, 2.78, 7.64]
    """
    first, last = lag_range(lag)
    if first == last:
        raise ValueError(f"There is no room for knots on the single lag {first}.")
    return first + np.geomspace(np.exp(-1), last - first, whole(n, "n", 1) + 2)[1:-1]


def equal_knots(x: ArrayLike, n: int) -> Floats:
    """``n`` knots evenly spaced inside the range of ``x``, as dlnm's ``equalknots(x, nk=n)``.

    Parameters
    ----------
    x
        The values of the variable. A single number is read as the last lag, so the range starts at
        0.
    n
        The number of knots.

    Returns
    -------
    The knots in increasing order, for the ``knots=`` of a basis.
    """
    values = vector(lag_range(x) if np.ndim(x) == 0 else x)
    values = values[~np.isnan(values)]
    if values.size == 0 or values.min() == values.max():
        raise ValueError("There is no room for knots: x needs at least two distinct values.")
    return np.linspace(values.min(), values.max(), whole(n, "n", 1) + 2)[1:-1]
