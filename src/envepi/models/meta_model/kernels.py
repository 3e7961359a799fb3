"""The marginal likelihood of a meta-regression's covariances, as REML has it, and its gradient.

Area ``i`` has the estimate ``y[i]`` with covariance ``S[i]``. Its mean is the sum over ``j`` of
``values[i, j]`` times the block ``blocks[i, j]`` of the coefficients. ``weights`` holds the k
standard deviations between areas, the partial correlations mapped to 0 to 1, and any groups' k
precisions. The groups' blocks come first, and ``prior`` is the precision of the rest.
"""

from typing import NamedTuple

import numpy as np

from envepi.numerics.jit import compiled


class Areas(NamedTuple):
    y: np.ndarray
    S: np.ndarray
    blocks: np.ndarray
    values: np.ndarray
    groups: int
    prior: np.ndarray


@compiled
def _invert(matrix: np.ndarray) -> float:
    """Invert a positive definite matrix in place, by sweeping, and return its log determinant.

    It skips zeros, so blocks that are linked only through the last ones cost little.
    """
    size = len(matrix)
    total = 0.0
    for p in range(size):
        pivot = matrix[p, p]
        total += np.log(pivot)
        matrix[p, p] = 1.0
        for j in range(size):
            matrix[p, j] /= pivot
        for i in range(size):
            factor = matrix[i, p]
            if i != p and factor != 0.0:
                matrix[i, p] = 0.0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[p, j]
    return total


@compiled
def _correlation_root(weights: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The correlations' Cholesky factor, and the length that each row has left at each column."""
    root = np.zeros((k, k))
    left = np.ones((k, k))
    place = k
    for i in range(k):
        for j in range(i):
            partial = 2 * weights[place] - 1
            root[i, j] = partial * left[i, j]
            left[i, j + 1] = left[i, j] * np.sqrt(1 - partial**2)
            place += 1
        root[i, i] = left[i, i]
    return root, left


@compiled
def normal_equations(
    weights: np.ndarray, areas: Areas
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The coefficients' precision and its product with their mean; each area's marginal precision;
    and the log likelihood at coefficients of zero.
    """
    count, k = areas.y.shape
    root = _correlation_root(weights, k)[0]
    between = np.zeros((k, k))
    for a in range(k):
        for b in range(k):
            for c in range(k):
                between[a, b] += weights[a] * weights[b] * root[a, c] * root[b, c]

    first = areas.groups * k
    size = first + len(areas.prior)
    precision = np.zeros((size, size))
    for a in range(size):
        if a < first:
            precision[a, a] = weights[len(weights) - k + a % k]
        else:
            for b in range(first, size):
                precision[a, b] = areas.prior[a - first, b - first]

    pull = np.zeros(size)
    inverses = np.empty((count, k, k))
    value = 0.0
    for i in range(count):
        inverse = inverses[i]
        for a in range(k):
            for b in range(k):
                inverse[a, b] = areas.S[i, a, b] + between[a, b]
        value -= 0.5 * _invert(inverse)
        for a in range(k):
            weighted = 0.0
            for b in range(k):
                weighted += inverse[a, b] * areas.y[i, b]
            value -= 0.5 * weighted * areas.y[i, a]
            for j in range(areas.blocks.shape[1]):
                row = areas.blocks[i, j] * k + a
                pull[row] += areas.values[i, j] * weighted
                for m in range(areas.blocks.shape[1]):
                    product = areas.values[i, j] * areas.values[i, m]
                    for b in range(k):
                        precision[row, areas.blocks[i, m] * k + b] += product * inverse[a, b]
    return precision, pull, inverses, value


@compiled
def _by_between(
    areas: Areas, inverses: np.ndarray, mean: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """Twice the gradient by the covariance between areas: ``Σ W (E[e eᵀ] − W⁻¹) W``."""
    count, k = areas.y.shape
    total = np.zeros((k, k))
    error = np.empty(k)
    square = np.empty((k, k))
    for i in range(count):
        for a in range(k):
            error[a] = areas.y[i, a]
            for j in range(areas.blocks.shape[1]):
                error[a] -= areas.values[i, j] * mean[areas.blocks[i, j] * k + a]
        for a in range(k):
            for b in range(k):
                square[a, b] = error[a] * error[b]
            for j in range(areas.blocks.shape[1]):
                row = areas.blocks[i, j] * k + a
                for m in range(areas.blocks.shape[1]):
                    product = areas.values[i, j] * areas.values[i, m]
                    for b in range(k):
                        square[a, b] += product * covariance[row, areas.blocks[i, m] * k + b]

        inverse = inverses[i]
        for a in range(k):
            for c in range(k):
                half = -1.0 if a == c else 0.0
                for b in range(k):
                    half += inverse[a, b] * square[b, c]
                for b in range(k):
                    total[a, b] += half * inverse[c, b]
    return total


@compiled
def log_marginal(weights: np.ndarray, areas: Areas) -> tuple[float, np.ndarray]:
    """Up to a constant, with its gradient by the log of each weight."""
    k = areas.y.shape[1]
    covariance, pull, inverses, value = normal_equations(weights, areas)
    value -= 0.5 * _invert(covariance)
    mean = np.zeros(len(pull))
    for a in range(len(pull)):
        for b in range(len(pull)):
            mean[a] += covariance[a, b] * pull[b]
        value += 0.5 * mean[a] * pull[a]

    slopes = np.zeros(len(weights))
    for a in range(areas.groups * k):
        place = len(weights) - k + a % k
        value += 0.5 * np.log(weights[place])
        slopes[place] += 0.5 - 0.5 * weights[place] * (mean[a] ** 2 + covariance[a, a])

    by_between = _by_between(areas, inverses, mean, covariance)
    root, left = _correlation_root(weights, k)
    for i in range(k):
        # A partial correlation sets one entry of its row, and shortens all those after it.
        after = 0.0
        for j in range(i, -1, -1):
            by_entry = 0.0
            for b in range(k):
                by_entry += weights[i] * by_between[i, b] * weights[b] * root[b, j]
            if j < i:
                place = k + i * (i - 1) // 2 + j
                partial = 2 * weights[place] - 1
                by_partial = by_entry * left[i, j] - after * partial / (1 - partial**2)
                slopes[place] = 2 * weights[place] * by_partial
            after += by_entry * root[i, j]
        slopes[i] = after
    return value, slopes
