"""The Poisson-lognormal's score as one compiled pass; `components._lognormal` has the method."""

import numpy as np

from envepi.core import lognormal
from envepi.numerics.jit import compiled


@compiled
def _ends(xi: float, variance: float, nodes: np.ndarray, weights: np.ndarray) -> tuple[float, ...]:
    """``F`` and its first two derivatives."""
    level = max(xi + np.log(variance), -600.0)
    w = np.logaddexp(level, 0.0)
    for _ in range(4):
        w *= (1 + level - np.log(w)) / (1 + w)
    rate = np.exp(xi - w)
    scale = np.sqrt(variance / (1 + w))
    total = first = second = 0.0
    for k, node in enumerate(nodes):
        rise = rate * np.expm1(scale * node)
        mass = weights[k] * np.exp(w * (scale * node / variance + node**2 / (2 + 2 * w)) - rise)
        total = total + mass
        first = first + mass * rise
        second = second + mass * rise**2
    value = np.log(total) - rate - 0.5 * (w * w / variance + np.log1p(w))
    shift = first / total
    return value, -rate - shift, second / total - shift**2 - rate - shift


@compiled
def _scores(
    eta: np.ndarray,
    offset: np.ndarray,
    y: np.ndarray,
    variance: float,
    nodes: np.ndarray,
    weights: np.ndarray,
    hermite: np.ndarray,
    width: float,
) -> tuple[float, float]:
    """The value and its derivative by the variance, from a table in pieces of ``width``."""
    low = np.inf
    high = -np.inf
    for cell in range(len(eta)):
        xi = eta[cell] + offset[cell] + variance * y[cell]
        low, high = (min(low, xi), max(high, xi)) if y[cell] >= 0 else (low, high)
    if not 0 <= high - low < width * (len(eta) + 200):
        return np.nan, np.nan
    first = np.floor(low / width) * width
    scale = 1 / width
    table = np.empty((int((high - first) * scale) + 1, 6))
    ends = np.zeros(6)
    for k in range(len(table) + 1):
        f, slope, bend = _ends(first + k * width, variance, nodes, weights)
        ends[0], ends[1], ends[2] = ends[3], ends[4], ends[5]
        ends[3], ends[4], ends[5] = f, slope * width, bend * width**2
        for j in range(3 if k else 0):
            table[k - 1, j] = ends[j] / max(j, 1)
            table[k - 1, 3 + j] = 0.0
            for i in range(6):
                table[k - 1, 3 + j] += hermite[j, i] * ends[i]

    value = by_variance = 0.0
    for cell in range(len(eta)):
        count = y[cell]
        linear = eta[cell] + offset[cell]
        if count < 0:
            eta[cell] = 0.0
            continue
        s = (linear + variance * count - first) * scale
        k = min(max(int(s), 0), len(table) - 1)
        s -= k
        a = table[k, 1]
        b = table[k, 2]
        c = table[k, 3]
        d = table[k, 4]
        e = table[k, 5]
        value += table[k, 0] + s * (a + s * (b + s * (c + s * (d + s * e))))
        value += count * (linear + 0.5 * variance * count)
        score = count + scale * (a + s * (2 * b + s * (3 * c + s * (4 * d + s * 5 * e))))
        by_variance += score**2 + scale**2 * (2 * b + s * (6 * c + s * (12 * d + s * 20 * e)))
        eta[cell] = score
    return value, 0.5 * by_variance


def lognormal_scores(
    eta: np.ndarray, offset: np.ndarray, y: np.ndarray, phi: float
) -> tuple[float, float]:
    """Overwrite ``eta`` with the score; a negative count marks no outcome.

    Returns the log likelihood and its derivative by ``log(phi)``; or NaN, with ``eta`` untouched,
    where the table would be far longer than the data.
    """
    rule = *lognormal.rule_for(1 / phi), lognormal.HERMITE, lognormal.SPACING
    value, slope = _scores(eta, offset, y, 1 / phi, *rule)
    return value, -slope / phi
