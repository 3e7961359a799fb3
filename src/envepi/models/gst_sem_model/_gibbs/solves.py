"""Triangular solves: with the factors' banded precision, and with many small matrices at once.

A band holds row ``i`` of a lower triangle as its last ``width`` entries, the diagonal last.
"""

import numpy as np

from envepi.numerics.jit import compiled


@compiled
def factorise(
    dynamics: np.ndarray, lead: np.ndarray, initial: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, float]:
    """The Cholesky band of the factors' precision given the data, and the log of its determinant.

    ``dynamics`` is equations × lags × sources, ``initial`` each factor's precision on the ``lead``
    steps, and ``information`` the data's at each step. The determinant is NaN if rounding has
    left the matrix indefinite.
    """
    size, lags = dynamics.shape[0], dynamics.shape[1]
    width, row = size * lags, np.empty(size * lags)
    window, band = np.zeros((width, width)), np.zeros((len(lead) * size, width))
    for k in range(size):
        for lag in range(lags):
            for j in range(size):
                row[(lags - 1 - lag) * size + j] = -dynamics[k, lag, j]
        row[width - size + k] += 1
        for i in range(width):
            for j in range(i + 1):
                window[i, width - 1 - i + j] += row[i] * row[j]
    flat, piece = band.ravel(), window.ravel()
    for t in range(len(lead)):
        for k in range(size):
            for j in range(k + 1):
                band[t * size + k, width - 1 - k + j] += information[t, k, j]
            if lead[t]:
                band[t * size + k, width - 1] += initial[k]
        if not lead[t]:
            part = flat[(t + 1 - lags) * size * width :]
            for i in range(len(piece)):
                part[i] += piece[i]

    total = 0.0
    for i in range(len(band)):
        own = band[i]
        for c in range(max(0, width - 1 - i), width):
            other = band[i - width + 1 + c, width - 1 - c :]
            value = own[c]
            for j in range(c):
                value -= own[j] * other[j]
            if c < width - 1:
                own[c] = value / other[c]
            elif value > 0:
                own[c] = np.sqrt(value)
                total += np.log(own[c])
            else:
                return band, np.nan
    return band, total


@compiled
def band_solve(band: np.ndarray, columns: np.ndarray, transposed: bool) -> None:
    """Divide by the band or by its transpose, in place."""
    count, width = band.shape
    for n in range(count):
        i = count - 1 - n if transposed else n
        own = columns[i]
        for gap in range(1, min(n + 1, width)):
            j = i + gap if transposed else i - gap
            weight, other = band[max(i, j), width - 1 - gap], columns[j]
            for c in range(len(own)):
                own[c] -= weight * other[c]
        scale = 1 / band[i, width - 1]
        for c in range(len(own)):
            own[c] *= scale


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
