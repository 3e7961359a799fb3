"""Compiled stages of the map from the sampler's noise ``z`` to the latent vector ``x``.

A forward function fills its part of ``x``. A backward one takes ``by_x``, the gradient of all
that comes after it, adds its own prior and log Jacobian, and passes the gradient on to ``by_z``,
to ``by_weight`` and to the earlier stages' part of ``by_x``. It returns what it added.
"""

from typing import NamedTuple

import numpy as np

from envepi.numerics.jit import compiled


class Shared(NamedTuple):
    """The shared coefficients, with prior precision ``fixed + Σ_j weights[slots[j]] matrices[j]``.

    ``smoothed`` lists the coefficients that the weights touch. With no weights, ``upper`` serves.
    """

    information: np.ndarray
    fixed: np.ndarray
    matrices: np.ndarray
    slots: np.ndarray
    smoothed: np.ndarray
    upper: np.ndarray
    prior_mean: np.ndarray
    linear: np.ndarray
    earlier: np.ndarray
    coupling: np.ndarray


class Plain(NamedTuple):
    """Each area's coefficients with fixed priors: ``centre + slopes @ [z, x[earlier]]``."""

    places: np.ndarray
    earlier: np.ndarray
    centre: np.ndarray
    slopes: np.ndarray
    precision: np.ndarray


@compiled
def _factorise(matrix: np.ndarray, upper: np.ndarray) -> float:
    """Overwrite ``matrix`` with its Cholesky factor ``L``, and write ``L⁻ᵀ`` to a zeroed ``upper``.

    Returns ``log |L|``.
    """
    total = 0.0
    for i in range(len(matrix)):
        for j in range(i + 1):
            entry = matrix[i, j]
            for c in range(j):
                entry -= matrix[i, c] * matrix[j, c]
            matrix[i, j] = np.sqrt(entry) if i == j else entry * upper[j, j]
        upper[i, i] = 1 / matrix[i, i]
        total += np.log(matrix[i, i])
        for j in range(i):
            entry = 0.0
            for c in range(np.uint64(j), np.uint64(i)):
                entry -= matrix[i, c] * upper[j, c]
            upper[j, i] = entry * upper[i, i]
    return total


@compiled
def _colour(
    upper: np.ndarray, linear: np.ndarray, z: np.ndarray, mean: np.ndarray, x: np.ndarray
) -> None:
    """``mean = U Uᵀ linear`` and ``x = mean + U z``."""
    for i in range(len(z)):
        mean[i] = 0.0
    for i in range(len(z)):
        for j in range(len(z)):
            mean[j] += upper[i, j] * linear[i]
    for i in range(len(z)):
        centre = 0.0
        spread = 0.0
        for j in range(i, len(z)):
            centre += upper[i, j] * mean[j]
            spread += upper[i, j] * z[j]
        mean[i], x[i] = centre, centre + spread


@compiled
def _uncolour(
    upper: np.ndarray,
    z: np.ndarray,
    by_x: np.ndarray,
    by_z: np.ndarray,
    by_linear: np.ndarray,
    left: np.ndarray,
) -> None:
    """Reverse :func:`_colour`, log Jacobian included.

    The gradient by the precision is ``−left Uᵀ − by_linear meanᵀ`` (Murray 2016, equation 10).
    """
    for i in range(len(z)):
        by_z[i] = 0.0
    for i in range(len(z)):
        for j in range(len(z)):
            by_z[j] += upper[i, j] * by_x[i]
    for i in range(len(z)):
        running = 0.0
        for j in range(i, len(z)):
            entry = upper[i, j]
            left[i, j] = z[j] * (running + 0.5 * entry * by_z[j]) + 0.5 * entry
            running += entry * by_z[j]
        by_linear[i] = running


type SharedState = tuple[np.ndarray, np.ndarray, np.ndarray, float]


@compiled
def shared_forward(
    shared: Shared, weights: np.ndarray, z: np.ndarray, x: np.ndarray
) -> SharedState:
    p = len(shared.linear)
    prior = shared.fixed
    upper = shared.upper
    density = 0.0
    if len(shared.slots):
        prior = prior.copy()
        upper = np.zeros((p, p))
        work = np.empty((p, p))
        for i in range(p):
            for j in range(len(shared.slots)):
                weight = weights[shared.slots[j]]
                for c in range(p):
                    prior[i, c] += weight * shared.matrices[j, i, c]
            for c in range(p):
                work[i, c] = prior[i, c] + shared.information[i, c]
        density = -_factorise(work, upper)
    linear = shared.linear.copy()
    mean = np.empty(p)
    for row in range(len(shared.earlier)):
        value = x[shared.earlier[row]]
        for c in range(p):
            linear[c] -= value * shared.coupling[row, c]
    _colour(upper, linear, z[:p], mean, x[:p])
    return prior, upper, mean, density


@compiled
def shared_backward(
    shared: Shared,
    state: SharedState,
    z: np.ndarray,
    x: np.ndarray,
    by_x: np.ndarray,
    by_z: np.ndarray,
    by_weight: np.ndarray,
) -> float:
    (prior, upper, mean, density) = state
    p = len(shared.linear)
    deviation = np.empty(p)
    by_linear = np.empty(p)
    left = np.zeros((p, p))
    for i in range(p):
        deviation[i] = x[i] - shared.prior_mean[i]
    for i in range(p):
        pull = 0.0
        for c in range(p):
            pull += prior[i, c] * deviation[c]
        by_x[i] -= pull
        density -= 0.5 * pull * deviation[i]
    _uncolour(upper, z[:p], by_x[:p], by_z[:p], by_linear, left)
    for row in range(len(shared.earlier)):
        pull = 0.0
        for c in range(p):
            pull += shared.coupling[row, c] * by_linear[c]
        by_x[shared.earlier[row]] -= pull
    if not len(shared.slots):
        return density

    index = shared.smoothed
    size = len(shared.smoothed)
    work = np.empty((size, size))
    prior_upper = np.zeros((size, size))
    falls = left @ upper.T
    for i in range(size):
        for c in range(size):
            work[i, c] = prior[index[i], index[c]]
    density += _factorise(work, prior_upper)
    covariance = prior_upper @ prior_upper.T
    for i in range(size):
        for c in range(size):
            falls[index[i], index[c]] -= 0.5 * covariance[i, c]
    for j in range(len(shared.slots)):
        total = 0.0
        for i in range(p):
            for c in range(p):
                fall = falls[i, c] + by_linear[i] * mean[c] + 0.5 * deviation[i] * deviation[c]
                total -= shared.matrices[j, i, c] * fall
        by_weight[shared.slots[j]] = total
    return density


@compiled
def plain_forward(plain: Plain, z: np.ndarray, x: np.ndarray) -> None:
    count, k, width = plain.slopes.shape
    inputs = np.empty(width)
    for area in range(count):
        for c in range(width):
            inputs[c] = z[plain.places[area, c]] if c < k else x[plain.earlier[area, c - k]]
        for i in range(k):
            total = plain.centre[area, i]
            for c in range(width):
                total += plain.slopes[area, i, c] * inputs[c]
            x[plain.places[area, i]] = total


@compiled
def plain_backward(plain: Plain, x: np.ndarray, by_x: np.ndarray, by_z: np.ndarray) -> float:
    (count, k, width) = plain.slopes.shape
    density = 0.0
    for area in range(count):
        by_inputs = np.zeros(width)
        for i in range(k):
            place = plain.places[area, i]
            pull = plain.precision[area, i] * x[place]
            density -= 0.5 * pull * x[place]
            slope = by_x[place] - pull
            for c in range(width):
                by_inputs[c] += plain.slopes[area, i, c] * slope
        for c in range(k):
            by_z[plain.places[area, c]] = by_inputs[c]
        for c in range(k, width):
            by_x[plain.earlier[area, c - k]] += by_inputs[c]
    return density
