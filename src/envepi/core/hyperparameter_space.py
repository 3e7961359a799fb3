"""Hyperparameters as one unconstrained vector, and the precision weights that it gives."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from envepi.core.hyperparameters import Parameter, Weight
from envepi.priors.densities import Density


class HyperPoint(NamedTuple):
    """The weights at ``u`` and their logs' Jacobian; the log prior of ``u`` and its gradient."""

    weights: np.ndarray
    jacobian: np.ndarray
    log_prior: float
    prior_slope: np.ndarray


def evaluate(
    u: np.ndarray,
    densities: np.ndarray,
    constants: np.ndarray,
    exponents: np.ndarray,
    orders: np.ndarray,
) -> HyperPoint:
    """The work of :meth:`HyperSpace.at`, as plain loops that NUTS compiles and Laplace does not."""
    weights = constants.copy()
    jacobian = np.zeros((len(constants), len(u)))
    total = 0.0
    slope = np.zeros(len(u))
    for i in range(len(u)):
        lower, upper, of_log, of_complement, precision, centre, link = densities[i, :7]
        rate, power, tail, scale, order = densities[i, 7:]
        e = np.exp(u[i])
        if upper == np.inf:
            x = lower + e
            dx = e
            rest = 1.0
            stretch = 1.0
        else:
            width = upper - lower
            x = lower + width * e / (1 + e)
            dx = width * e / (1 + e) ** 2
            stretch = (1 - e) / (1 + e)
            rest = 1 - upper + width / (1 + e) if upper <= 1 else 1.0
        g = x
        dg = 1.0
        if link > 0:
            g, dg = (np.log(x), 1 / x) if link == 1 else (np.log(x / rest), 1 / (x * rest))
        decay = rate * x**power
        ratio = (x / scale) ** order
        total += of_log * np.log(x) + of_complement * np.log(rest) + np.log(dx)
        total -= 0.5 * precision * (g - centre) ** 2 + decay + tail * np.log1p(ratio)
        by_log_x = of_log - power * decay - tail * order * ratio / (1 + ratio)
        slope[i] = (
            by_log_x / x - of_complement / rest - precision * (g - centre) * dg
        ) * dx + stretch
        for k in range(len(orders)):
            base = x
            by_x = 1.0
            if orders[k] and upper <= 1:
                base = -np.expm1(orders[k] * np.log1p(-rest)) if rest < 0.5 else 1 - x ** orders[k]
                by_x = -orders[k] * x ** (orders[k] - 1)
            for w in range(len(constants)):
                if exponents[i, k, w] != 0:
                    weights[w] *= base ** exponents[i, k, w]
                    jacobian[w, i] += exponents[i, k, w] * by_x / base * dx
    return HyperPoint(weights, jacobian, total, slope)


class HyperSpace:
    """Maps a real vector to hyperparameters (by log or logit, as PyMC does) and on to weights.

    ``weights`` pairs each weight with the number of columns it applies to; their values are
    joined into one vector in that order.
    """

    def __init__(self, hypers: Sequence[Parameter], weights: Sequence[tuple[Weight, int]]) -> None:
        edges = np.cumsum([0, *(hyper.size for hyper in hypers)])
        self.size = int(edges[-1])
        self.places = {
            h.name: slice(a, b) for h, a, b in zip(hypers, edges, edges[1:], strict=False)
        }
        self.labels = [hyper.name for hyper in hypers for _ in range(hyper.size)]
        densities = np.empty((self.size, len(Density._fields)))
        start = np.empty(self.size)
        for hyper in hypers:
            density = hyper.density
            place = self.places[hyper.name]
            assert density is not None
            densities[place] = np.column_stack(np.broadcast_arrays(*density))
            start[place] = hyper.start
        self._lower = densities[:, 0]
        self._upper = densities[:, 1]
        self._bounded = np.isfinite(self._upper)
        self._width = np.where(self._bounded, self._upper - self._lower, 1.0)
        inside = (start > self._lower) & (start < self._upper)
        self.start = self.unconstrain(np.where(inside, start, self._lower + self._width / 2))

        constants = np.concatenate([np.full(n, w.constant, dtype=float) for w, n in weights])
        # In each weight, the power of each value, and of one minus its powers of these orders.
        orders = sorted({power.complement for weight, _ in weights for power in weight.powers})
        exponents = np.zeros((self.size, len(orders), len(constants)))
        first = 0
        for weight, count in weights:
            for power in weight.powers:
                values = np.arange(self.size)[self.places[power.hyper.name]]
                if power.element is not None:
                    values = values[[power.element]]
                base = orders.index(power.complement)
                exponents[values, base, first + np.arange(count)] += power.exponent
            first += count
        self.tables = densities, constants, exponents, np.array(orders, dtype=float)

    def values(self, u: np.ndarray) -> np.ndarray:
        """The hyperparameters at real vectors, which lie along the last axis."""
        e = np.exp(u)
        return self._lower + self._width * e / (1 + self._bounded * e)

    def unconstrain(self, values: np.ndarray) -> np.ndarray:
        share = (values - self._lower) / self._width
        return np.where(self._bounded, special.logit(share * self._bounded), np.log(share))

    def at(self, u: np.ndarray) -> HyperPoint:
        """Evaluate at ``u``. The log prior is that of ``u``, so it includes the Jacobian."""
        return evaluate(u, *self.tables)
