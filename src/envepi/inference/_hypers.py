"""Hyperparameters as one unconstrained vector, and the precision weights that it gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from envepi.components._weights import Hyper, Weight

_STEP = 1e-30


@dataclass(frozen=True)
class HyperPoint:
    """The weights at a point, the log prior there, and what the chain rule needs."""

    weights: np.ndarray
    log_prior: float
    prior_slope: np.ndarray
    log_slopes: np.ndarray


class HyperSpace:
    """Maps a real vector to hyperparameters (by log or logit, as PyMC does) and on to weights.

    ``weights`` pairs each weight with the number of columns it applies to; their values are
    joined into one vector in that order.
    """

    def __init__(self, hypers: Sequence[Hyper], weights: Sequence[tuple[Weight, int]]) -> None:
        edges = np.cumsum([0, *(hyper.size for hyper in hypers)])
        self.size = int(edges[-1])
        self.places = {
            h.name: slice(a, b) for h, a, b in zip(hypers, edges, edges[1:], strict=False)
        }
        self.labels = [hyper.name for hyper in hypers for _ in range(hyper.size)]
        self._kernels = []
        self._lower, self._upper, start = np.empty((3, self.size))
        for hyper in hypers:
            density, place = hyper.prior._density(), self.places[hyper.name]
            assert density is not None
            self._kernels.append((place, density.kernel))
            self._lower[place], self._upper[place] = density.lower, density.upper
            start[place] = hyper.start
        self._bounded = np.isfinite(self._upper)
        self._width = np.where(self._bounded, self._upper - self._lower, 1.0)
        inside = (start > self._lower) & (start < self._upper)
        self.start = self.unconstrain(np.where(inside, start, self._lower + self._width / 2))

        # Log weights are linear in the logs of the values and of one minus the values.
        self._constants = np.concatenate([np.broadcast_to(w.constant, n) for w, n in weights])
        self._exponents = np.zeros((len(self._constants), 2, self.size))
        row = 0
        for weight, count in weights:
            for power in weight.powers:
                columns = np.arange(self.size)[self.places[power.hyper.name]]
                rows = np.arange(row, row + count)
                self._exponents[rows, int(power.complement), columns] += power.exponent
            row += count
        self._complemented = self._exponents[:, 1].any(axis=0)
        self._exponents = self._exponents.reshape(row, -1)

    def values(self, u: np.ndarray) -> np.ndarray:
        """The hyperparameters at real vectors, which lie along the last axis."""
        e = np.exp(u)
        return self._lower + self._width * e / (1 + self._bounded * e)

    def unconstrain(self, values: np.ndarray) -> np.ndarray:
        share = (values - self._lower) / self._width
        return np.where(self._bounded, special.logit(share * self._bounded), np.log(share))

    def read(self, named: Mapping[str, np.ndarray]) -> np.ndarray:
        """The real vector for hyperparameters given by name."""
        return self.unconstrain(np.array([x for n in self.places for x in np.ravel(named[n])]))

    def at(self, u: np.ndarray) -> HyperPoint:
        """Evaluate at ``u``. The log prior is that of ``u``, so it includes the Jacobian."""
        # All of this is elementwise, so one complex step gives every derivative exactly.
        v = u + _STEP * 1j
        x = self.values(v)
        prior = v - 2 * np.log(1 + self._bounded * np.exp(v))
        for place, kernel in self._kernels:
            prior[place] += kernel(x[place])
        logs = np.log(np.concatenate([x, 1 - self._complemented * x]))
        weights = self._constants * np.exp(self._exponents @ logs.real)
        return HyperPoint(weights, prior.real.sum(), prior.imag / _STEP, logs.imag / _STEP)

    def slope(self, point: HyperPoint, by_log_weight: np.ndarray) -> np.ndarray:
        """The gradient by ``u`` of the log prior plus a function of the weights."""
        chained = (by_log_weight @ self._exponents) * point.log_slopes
        return point.prior_slope + chained[: self.size] + chained[self.size :]
