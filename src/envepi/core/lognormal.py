"""A Poisson count whose log rate carries normal noise, with the noise integrated out.

With variance ``v``, tilting the normal turns the probability into a function of one argument::

    log P(y | η) = y η + v y² / 2 + F(η + v y) − log y!,   F(ξ) = log E exp(−exp(ξ + √v Z))

``F`` comes from Gauss-Hermite quadrature about the integrand's mode, and for many rows with one
variance from a table of that.
"""

from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from envepi.priors.distribution import Distribution

# Quintic pieces this wide hold F to 1e-12 of the rate.
SPACING = 1 / 16
_NODES = 24
_CHUNK = 4096
# From value, slope and curvature at both ends of a unit interval to the powers 3, 4 and 5.
HERMITE = np.array(
    [[-10, -6, -1.5, 10, -4, 0.5], [15, 8, 1.5, -15, 7, -1], [-6, -3, -0.5, 6, -3, 0.5]]
)


@cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def rule_for(variance: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights that give derivatives too."""
    return _rule(_NODES // 2 if variance < 0.02 else _NODES if variance < 1 else 2 * _NODES)


def _quadrature(xi: Any, variance: Any, count: int, xp: Any = np) -> tuple[Any, Any, Any]:
    """``F``; and, along a new first axis, each node's rate and its weight up to a factor."""
    nodes, weights = (a.reshape(-1, *[1] * xi.ndim) for a in _rule(count))
    # The mode is at −w, with w exp(w) = v exp(ξ): Winitzki's approximation, then Newton's steps.
    level = xp.maximum(xi + xp.log(variance), -600)
    soft = xp.maximum(level, 0) + xp.log1p(xp.exp(-xp.abs(level)))
    w = soft * (1 - xp.log1p(soft) / (2 + soft))
    for _ in range(2):
        w = w * (1 + level - xp.log(w)) / (1 + w)
    rate = xp.exp(xi - w)
    moves = xp.sqrt(variance / (1 + w)) * nodes
    rises = rate * xp.expm1(moves)
    mass = weights * xp.exp(moves * (w / variance) - rises + nodes**2 / 2 * (w / (1 + w)))
    value = xp.log(mass.sum(axis=0)) - rate - 0.5 * (w * w / variance + xp.log1p(w))
    return value, rate + rises, mass


def derivatives(xi: np.ndarray, variance: float) -> np.ndarray:
    """``F`` and its first three derivatives, which are sums of the rate's cumulants."""
    value, rates, mass = _quadrature(xi, variance, len(rule_for(variance)[0]))
    mass /= mass.sum(axis=0)
    mean = (mass * rates).sum(axis=0)
    rates -= mean
    squares = mass * rates * rates
    second = squares.sum(axis=0)
    third = (squares * rates).sum(axis=0)
    return np.array([value, -mean, second - mean, 3 * second - third - mean])


def _table(first: int, count: int, variance: float) -> np.ndarray:
    """``F`` from ``first × SPACING`` on: pieces × the six powers of the share of a piece."""
    ends = derivatives((first + np.arange(count + 1)) * SPACING, variance)[:3].T
    ends = ends * SPACING ** np.arange(3)
    return np.hstack([ends[:-1] * [1, 1, 0.5], np.hstack([ends[:-1], ends[1:]]) @ HERMITE.T])


def transform(xi: np.ndarray, variance: float, orders: tuple[int, ...]) -> list[np.ndarray]:
    """Derivatives of ``F`` of some orders, from 0 to 3, by the cheaper route."""
    span = (xi.max() - xi.min()) / SPACING
    if not span < len(xi) / 4:
        parts = [derivatives(xi[k : k + _CHUNK], variance) for k in range(0, len(xi), _CHUNK)]
        return list(np.hstack(parts)[list(orders)])
    share = xi / SPACING
    piece = np.floor(share).astype(np.intp)
    share -= piece
    first = int(piece.min())
    piece -= first
    powers = _table(first, int(piece.max()) + 1, variance).T
    found = []
    for order in orders:
        *lower, top = np.polynomial.polynomial.polyder(powers, order, 1 / SPACING)
        total = top.take(piece)
        for row in reversed(lower):
            total *= share
            total += row.take(piece)
        found.append(total)
    return found


def log_probability(y: np.ndarray, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """For a column of counts, and rows × draws of ``eta``; less noise needs fewer nodes."""
    count = (5, 10, _NODES, 2 * _NODES)[np.searchsorted([0.005, 0.06, 1], np.max(variance))]
    variance = np.broadcast_to(variance, eta.shape)
    value = y * eta + 0.5 * y * y * variance - special.gammaln(y + 1)
    step = max(1, _CHUNK // eta.shape[1])
    for k in range(0, len(y), step):
        rows = slice(k, k + step)
        value[rows] += _quadrature(eta[rows] + variance[rows] * y[rows], variance[rows], count)[0]
    return value


def cumulative(y: np.ndarray, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """``P(Y ≤ y)``: the chance that a Gamma(y + 1) variable exceeds the rate.

    The quadrature runs over whichever of the two has the narrower logarithm.
    """
    y, eta, sigma = np.broadcast_arrays(y, eta, np.sqrt(variance))
    wide = sigma**2 * (y + 1) > 1
    result = np.zeros(y.shape)
    reach = np.minimum(sigma**2 * (y + 1), 1).max(initial=0)
    counts, which = np.unique(y[wide], return_inverse=True)
    for node, weight in zip(*_rule(4 if reach < 0.05 else 16), strict=True):
        result[~wide] += weight * special.pdtr(y[~wide], np.exp(eta[~wide] + sigma[~wide] * node))
        level = np.log(special.gammaincinv(counts + 1, special.ndtr(node)))[which]
        result[wide] += weight * special.ndtr((level - eta[wide]) / sigma[wide])
    return result


def variable(name: str, eta: Any, sigma: Any, **kwargs: Any) -> Any:
    """The distribution as a PyMC variable."""

    def draw(eta: Any, sigma: Any, size: Any) -> Any:
        return pm.Poisson.dist(pt.exp(pm.Normal.dist(eta, sigma, size=size)), size=size)

    def logp(y: Any, eta: Any, sigma: Any) -> Any:
        variance = sigma**2
        y = pt.cast(y, "float64")
        value = _quadrature(eta + variance * y, variance, _NODES // 2 + 4, pt)[0]
        return value + y * eta + 0.5 * variance * y * y - pt.gammaln(y + 1)

    distribution = Distribution("PoissonLogNormal", "(),()->()", draw, logp)
    return distribution.create(name, eta, sigma, **kwargs)
