"""The factors' banded precision, and triangular solves with many small matrices at once."""

import numpy as np

from envepi.numerics.banded_cholesky import factorise_band
from envepi.numerics.jit import compiled


def factorise(
    dynamics: np.ndarray, lead: np.ndarray, initial: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, float]:
    """The Cholesky band of the factors' precision given the data, and the log of its determinant.

    ``dynamics`` is equations × lags × sources, ``initial`` each factor's precision on the ``lead``
    steps, and ``information`` the data's at each step. The determinant is NaN if rounding has
    left the matrix indefinite.
    """
    size, lags, _ = dynamics.shape
    width = size * lags
    equations = -dynamics[:, ::-1].reshape(size, width)
    equations[:, -size:] += np.eye(size)

    # Each step's equations add the same window to the band of the steps that they span.
    window = np.zeros((width, width))
    for j, row in enumerate(equations.T @ equations):
        window[j, : width - j] = row[j:]
    has_equations = np.append(~lead, np.zeros(lags - 1))
    spanning = has_equations[np.arange(len(lead))[:, None] + np.arange(lags - 1, -1, -1)]
    band = (spanning @ window.reshape(lags, -1)).reshape(len(lead), size, width)

    for j in range(size):
        band[:, j, : size - j] += information[:, j:, j]
    band[lead, :, 0] += initial
    return factorise_band(band.reshape(-1, width))


@compiled
def solve_each(roots: np.ndarray, columns: np.ndarray, transposed: bool) -> None:
    """Divide by each of many lower triangles or by its transpose, in place."""
    count, size, width = columns.shape
    for s in range(count):
        for c in range(width):
            for n in range(size):
                i = size - 1 - n if transposed else n
                value = columns[s, i, c]
                if transposed:
                    for j in range(i + 1, size):
                        value -= roots[s, j, i] * columns[s, j, c]
                else:
                    for j in range(i):
                        value -= roots[s, i, j] * columns[s, j, c]
                columns[s, i, c] = value / roots[s, i, i]
