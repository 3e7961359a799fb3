"""The compiled stage of a term with another index than the area; see `stage_kernels`."""

from typing import NamedTuple

import numpy as np

from envepi.numerics.jit import compiled

# The most axes that a term has: areas, times, copies and columns.
AXES = 4


class Entries(NamedTuple):
    """A sparse matrix from the latent vector to one term's coefficients."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class LevelStage(NamedTuple):
    """The coefficients from ``start`` to ``stop``: the Kronecker product of ``vectors``, on modes.

    An axis whose matrix is empty has the identity, of its size in ``sizes``. A mode's precision is
    ``information + Σ_j weights[slots[j]] diagonals[j]``. That times its mean is ``linear``, less
    what the shared coefficients take through ``slopes``, and other earlier ones through
    ``coupling``. If the modes are not independent in the prior, ``prior`` states that exactly.
    """

    start: int
    stop: int
    sizes: np.ndarray
    vectors: tuple[np.ndarray, ...]
    transposes: tuple[np.ndarray, ...]
    slots: np.ndarray
    diagonals: np.ndarray
    pivots: np.ndarray
    information: np.ndarray
    linear: np.ndarray
    slopes: np.ndarray
    coupling: Entries
    prior: Entries
    prior_slots: np.ndarray


# For each mode: the prior's precision, the conditional's scale and mean, and the value.
type LevelState = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@compiled
def along_axes(matrices: tuple[np.ndarray, ...], sizes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A Kronecker product times a vector. An empty matrix stands for an identity of that size."""
    before = 1
    for axis in range(len(matrices)):
        matrix = matrices[axis]
        rows, columns = matrix.shape
        if rows == 0:
            before *= sizes[axis]
            continue

        after = len(x) // (before * columns)
        result = np.empty(before * rows * after)
        if after == 1:
            np.dot(x.reshape(before, columns), matrix.T, result.reshape(before, rows))
        else:
            blocks = x.reshape(before, columns, after)
            products = result.reshape(before, rows, after)
            for k in range(before):
                np.dot(matrix, blocks[k], products[k])
        x = result
        before *= rows
    return x


@compiled
def _weighted(weights: np.ndarray, slots: np.ndarray, diagonals: np.ndarray) -> np.ndarray:
    total = np.zeros(slots.shape[1])
    for j in range(len(slots)):
        for i in range(len(total)):
            total[i] += weights[slots[j, i]] * diagonals[j, i]
    return total


@compiled
def _add_by_slot(
    by_weight: np.ndarray, slots: np.ndarray, diagonals: np.ndarray, by_sum: np.ndarray
) -> None:
    """Pass a gradient back through `_weighted`."""
    for j in range(len(slots)):
        for i in range(len(by_sum)):
            by_weight[slots[j, i]] += diagonals[j, i] * by_sum[i]


@compiled
def level_forward(
    stage: LevelStage, weights: np.ndarray, z: np.ndarray, x: np.ndarray
) -> LevelState:
    count = len(stage.linear)
    mean = stage.linear.copy()
    for c in range(len(stage.slopes)):
        value = x[c]
        slopes = stage.slopes[c]
        for i in range(count):
            mean[i] -= value * slopes[i]
    rows, columns, values = stage.coupling
    if len(values):
        pull = np.zeros(stage.stop - stage.start)
        for e in range(len(values)):
            pull[rows[e]] += values[e] * x[columns[e]]
        pull = along_axes(stage.transposes, stage.sizes, pull)
        for i in range(count):
            mean[i] -= pull[i]

    prior = _weighted(weights, stage.slots, stage.diagonals)
    noise = z[stage.start :]
    scale = np.empty(count)
    modes = np.empty(count)
    for i in range(count):
        variance = 1 / (prior[i] + stage.information[i])
        scale[i] = np.sqrt(variance)
        mean[i] *= variance
        modes[i] = mean[i] + scale[i] * noise[i]

    own = x[stage.start : stage.stop]
    levels = along_axes(stage.vectors, stage.sizes, modes)
    for i in range(len(own)):
        own[i] = levels[i]
    return prior, scale, mean, modes


@compiled
def level_backward(
    stage: LevelStage,
    state: LevelState,
    weights: np.ndarray,
    z: np.ndarray,
    x: np.ndarray,
    by_x: np.ndarray,
    by_z: np.ndarray,
    by_weight: np.ndarray,
) -> float:
    prior, scale, mean, modes = state
    count = len(modes)
    by_own = by_x[stage.start : stage.stop]
    squares = 0.0
    rows, columns, values = stage.prior
    for e in range(len(values)):
        pull = values[e] * x[columns[e]]
        half = 0.5 * pull * x[stage.start + rows[e]]
        by_own[rows[e]] -= weights[stage.prior_slots[e]] * pull
        by_weight[stage.prior_slots[e]] -= half
        squares += 2 * weights[stage.prior_slots[e]] * half

    independent = 1.0 * (len(values) == 0)
    pivots = prior if independent else _weighted(weights, stage.slots, stage.pivots)
    by_modes = along_axes(stage.transposes, stage.sizes, by_own)
    by_noise = by_z[stage.start : stage.stop]
    by_linear = np.empty(count)
    by_prior = np.empty(count)
    for i in range(count):
        pull = independent * prior[i] * modes[i]
        squares += pull * modes[i]
        by_noise[i] = (by_modes[i] - pull) * scale[i]
        by_linear[i] = by_noise[i] * scale[i]
        by_prior[i] = independent * (1 / pivots[i] - modes[i] ** 2) - scale[i] ** 2
        by_prior[i] = 0.5 * (by_prior[i] - by_linear[i] * (mean[i] + modes[i]))
    _add_by_slot(by_weight, stage.slots, stage.diagonals, by_prior)
    if not independent:
        _add_by_slot(by_weight, stage.slots, stage.pivots, 0.5 / pivots)

    # The noise for which a constraint leaves no mode moves nothing, and is standard normal.
    for i in range(count, len(by_noise)):
        by_noise[i] = -z[stage.start + i]
        squares += by_noise[i] ** 2

    for c in range(len(stage.slopes)):
        slopes = stage.slopes[c]
        total = 0.0
        for i in range(count):
            total += by_linear[i] * slopes[i]
        by_x[c] -= total
    rows, columns, values = stage.coupling
    if len(values):
        by_pull = along_axes(stage.vectors, stage.sizes, by_linear)
        for e in range(len(values)):
            by_x[columns[e]] -= values[e] * by_pull[rows[e]]
    return 0.5 * (_log_determinants(pivots, scale) - squares)


@compiled
def _log_determinants(pivots: np.ndarray, scale: np.ndarray) -> float:
    """That of the prior's precision plus twice the Jacobian's. Logs cost more than products."""
    total = 0.0
    product = 1.0
    for i in range(len(scale)):
        product *= pivots[i] * scale[i] ** 2
        if not 1e-100 < product < 1e100:
            total += np.log(product)
            product = 1.0
    return total + np.log(product)
