"""The compiled first stage of the sampler's map: area terms with free hyperparameters.

It does for each of the map's modes what ``_stage_kernels`` does once for the shared coefficients.
Modes run along the last axis of every array, so that the processor takes several at a time.
"""

from typing import NamedTuple

import numpy as np

from envepi.numerics.jit import compiled

type FieldState = tuple[np.ndarray, np.ndarray, float]


class AreaStage(NamedTuple):
    """Columns × areas of coefficients, ``modes @ basis.T``.

    Column ``c`` of mode ``m`` has prior precision ``Σ_j spectra[j, c, m] weights[slots[j, c]]``,
    and the mode's columns have the information ``blocks[:, :, m]``. A mode that a constraint
    removes is not ``free``: it stays as a standard normal that nothing sees.
    """

    places: np.ndarray
    basis: np.ndarray
    spectra: np.ndarray
    slots: np.ndarray
    free: np.ndarray
    blocks: np.ndarray
    linear: np.ndarray


@compiled
def _inverse_roots(blocks: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """``U = L⁻ᵀ`` for each ``blocks + diag(diagonal) = L Lᵀ``. Only its upper triangle is set."""
    k, n = diagonal.shape
    lower = np.empty((k, k, n))
    upper = np.empty((k, k, n))
    total = np.empty(n)
    for i in range(k):
        for j in range(i + 1):
            for m in range(n):
                total[m] = blocks[i, j, m]
            for c in range(j):
                for m in range(n):
                    total[m] -= lower[i, c, m] * lower[j, c, m]
            if j < i:
                for m in range(n):
                    lower[i, j, m] = total[m] * upper[j, j, m]
        for m in range(n):
            upper[i, i, m] = 1 / np.sqrt(total[m] + diagonal[i, m])
        for j in range(i):
            for m in range(n):
                total[m] = 0.0
            for c in range(j, i):
                for m in range(n):
                    total[m] -= lower[i, c, m] * upper[j, c, m]
            for m in range(n):
                upper[j, i, m] = total[m] * upper[i, i, m]
    return upper


@compiled
def _times(upper: np.ndarray, right: np.ndarray, transposed: bool) -> np.ndarray:
    """``U right``, or ``Uᵀ right``, for each mode."""
    k, n = right.shape
    out = np.zeros((k, n))
    for i in range(k):
        for j in range(i, k):
            target, source = (j, i) if transposed else (i, j)
            for m in range(n):
                out[target, m] += upper[i, j, m] * right[source, m]
    return out


@compiled
def _rotate(rows: np.ndarray, basis: np.ndarray, back: bool) -> np.ndarray:
    """BLAS copies the basis for a product with one row, unless told that it is a vector."""
    if len(rows) > 1:
        return rows @ basis if back else rows @ basis.T
    return (rows[0] @ basis if back else basis @ rows[0]).reshape(rows.shape)


@compiled
def field_forward(
    field: AreaStage, weights: np.ndarray, z: np.ndarray, x: np.ndarray
) -> FieldState:
    places, basis, spectra, slots, free, blocks, linear = field
    k, n = places.shape
    saved = np.empty((4, k, n))
    density = 0.0
    noise = saved[0]
    precision = saved[1]
    mean = saved[2]
    modes = saved[3]
    for c in range(k):
        first = weights[slots[0, c]]
        second = weights[slots[1, c]]
        for m in range(n):
            noise[c, m] = z[places[c, m]]
            precision[c, m] = first * spectra[0, c, m] + second * spectra[1, c, m]
            precision[c, m] += 1 - free[c, m]
    upper = _inverse_roots(blocks, precision)
    centre = _times(upper, _times(upper, linear, True), False)
    seen = _times(upper, noise, False)
    for c in range(k):
        for m in range(n):
            mean[c, m], modes[c, m] = centre[c, m], centre[c, m] + seen[c, m]
            seen[c, m] = modes[c, m] * free[c, m]
            density += 0.5 * np.log(precision[c, m] * upper[c, c, m] ** 2)
            density -= 0.5 * precision[c, m] * modes[c, m] ** 2
    values = _rotate(seen, basis, False)
    for c in range(k):
        for m in range(n):
            x[places[c, m]] = values[c, m]
    return upper, saved, density


@compiled
def field_backward(
    field: AreaStage, state: FieldState, by_x: np.ndarray, by_z: np.ndarray, by_weight: np.ndarray
) -> float:
    (places, basis, spectra, slots, free, _, _) = field
    (upper, saved, density) = state
    k, n = places.shape
    noise = saved[0]
    precision = saved[1]
    mean = saved[2]
    modes = saved[3]
    by_values = np.empty((k, n))
    running = np.empty(n)
    slope = np.empty(n)
    for c in range(k):
        for m in range(n):
            by_values[c, m] = by_x[places[c, m]]
    by_modes = _rotate(by_values, basis, True)
    for c in range(k):
        for m in range(n):
            by_modes[c, m] = by_modes[c, m] * free[c, m] - precision[c, m] * modes[c, m]
    by_noise = _times(upper, by_modes, True)
    for c in range(k):
        for m in range(n):
            running[m], slope[m] = 0.0, 0.5 * (1 / precision[c, m] - modes[c, m] ** 2)
        for j in range(c, k):
            for m in range(n):
                entry = upper[c, j, m]
                step = upper[c, j, m] * by_noise[j, m]
                slope[m] -= entry * (noise[j, m] * (running[m] + 0.5 * step) + 0.5 * entry)
                running[m] += step
        first = second = 0.0
        for m in range(n):
            by_z[places[c, m]] = by_noise[c, m]
            by_precision = slope[m] - running[m] * mean[c, m]
            first += by_precision * spectra[0, c, m]
            second += by_precision * spectra[1, c, m]
        by_weight[slots[0, c]] += first
        by_weight[slots[1, c]] += second
    return density
