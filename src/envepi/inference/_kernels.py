"""The inner loops of the NUTS gradient. They release the interpreter, so chains run side by side."""

import numpy as np
from numba import njit

# No flag here lets the compiler assume that values are finite.
_compiled = njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
_BLOCK = 1024
LAG_GROUP = 4


@_compiled
def gather_add(out: np.ndarray, values: np.ndarray, index: np.ndarray) -> None:
    for row in range(len(out)):
        out[row] += values[index[row]]


@_compiled
def scatter(values: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
    out = np.zeros(size)
    for row in range(len(values)):
        out[index[row]] += values[row]
    return out


@_compiled
def convolve(series: np.ndarray, taps: np.ndarray, size: int) -> np.ndarray:
    """``out[c] = Σ_ij taps[i, j] series[i, c + j]``, with taps in whole groups of four."""
    out = np.zeros(size)
    for start in range(0, size, _BLOCK):
        part = out[start : start + _BLOCK]
        for i in range(len(series)):
            for j in range(0, taps.shape[1], LAG_GROUP):
                x = series[i, start + j :]
                a, b, c, d = taps[i, j], taps[i, j + 1], taps[i, j + 2], taps[i, j + 3]
                for k in range(len(part)):
                    part[k] += a * x[k] + b * x[k + 1] + c * x[k + 2] + d * x[k + 3]
    return out


@_compiled
def correlate(series: np.ndarray, weights: np.ndarray, width: int) -> np.ndarray:
    """The transpose of :func:`convolve`: the gradient by its taps."""
    taps = np.zeros((len(series), width))
    for start in range(0, len(weights), _BLOCK):
        part = weights[start : start + _BLOCK]
        for i in range(len(series)):
            for j in range(0, width, LAG_GROUP):
                x = series[i, start + j :]
                a = b = c = d = 0.0
                for k in range(len(part)):
                    a += part[k] * x[k]
                    b += part[k] * x[k + 1]
                    c += part[k] * x[k + 2]
                    d += part[k] * x[k + 3]
                taps[i, j] += a
                taps[i, j + 1] += b
                taps[i, j + 2] += c
                taps[i, j + 3] += d
    return taps


@_compiled
def area_dot_add(out: np.ndarray, columns: np.ndarray, edges: np.ndarray, own: np.ndarray) -> None:
    """Add each row's covariates times its area's coefficients; area ``a`` starts at ``edges[a]``."""
    for area in range(len(own)):
        part = out[edges[area] : edges[area + 1]]
        for c in range(len(columns)):
            x, coefficient = columns[c, edges[area] :], own[area, c]
            for k in range(len(part)):
                part[k] += coefficient * x[k]


@_compiled
def area_sums(weights: np.ndarray, columns: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The transpose of :func:`area_dot_add`."""
    sums = np.zeros((len(edges) - 1, len(columns)))
    for area in range(len(sums)):
        part = weights[edges[area] : edges[area + 1]]
        for c in range(len(columns)):
            x, total = columns[c, edges[area] :], 0.0
            for k in range(len(part)):
                total += part[k] * x[k]
            sums[area, c] = total
    return sums


@_compiled
def colour_blocks(
    blocks: np.ndarray, diagonal: np.ndarray, linear: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """For many small ``P = blocks + diag(diagonal) = L Lᵀ``: ``x = L⁻ᵀ (L⁻¹ linear + z)``.

    Also returns each ``L⁻ᵀ``, each ``P⁻¹ linear``, and the log Jacobian.
    """
    count, k = z.shape
    x, mean, uppers = np.zeros((count, k)), np.zeros((count, k)), np.zeros((count, k, k))
    lower, white, log_jacobian = np.zeros((k, k)), np.zeros(k), 0.0
    for m in range(count):
        for i in range(k):
            for j in range(i + 1):
                total = blocks[m, i, j] + (diagonal[m, i] if i == j else 0.0)
                for c in range(j):
                    total -= lower[i, c] * lower[j, c]
                lower[i, j] = np.sqrt(total) if i == j else total * uppers[m, j, j]
            uppers[m, i, i] = 1 / lower[i, i]
            log_jacobian -= np.log(lower[i, i])
            white[i] = uppers[m, i, i] * linear[m, i]
            for j in range(i):
                total = 0.0
                for c in range(j, i):
                    total -= lower[i, c] * uppers[m, j, c]
                uppers[m, j, i] = total * uppers[m, i, i]
                white[i] += uppers[m, j, i] * linear[m, j]
        for i in range(k):
            for j in range(i, k):
                mean[m, i] += uppers[m, i, j] * white[j]
                x[m, i] += uppers[m, i, j] * (white[j] + z[m, j])
    return x, uppers, mean, log_jacobian


@_compiled
def colour_blocks_back(
    uppers: np.ndarray, mean: np.ndarray, z: np.ndarray, by_x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients of ``f(x)`` plus the log Jacobian by ``z`` and by ``diagonal``."""
    count, k = z.shape
    by_z, by_diagonal = np.zeros((count, k)), np.zeros((count, k))
    for m in range(count):
        for i in range(k):
            for j in range(i, k):
                by_z[m, j] += uppers[m, i, j] * by_x[m, i]
        for i in range(k):
            running, total = 0.0, 0.0
            for j in range(i, k):
                entry = uppers[m, i, j]
                total += entry * (z[m, j] * (running + 0.5 * entry * by_z[m, j]) + 0.5 * entry)
                running += entry * by_z[m, j]
            by_diagonal[m, i] = -total - running * mean[m, i]
    return by_z, by_diagonal
