"""The exact posterior, in coordinates where it is close to a standard normal.

A position holds the hyperparameters, noise for the modes, and noise for the interaction. A mode
with prior precision ``p`` of which the data say ``pull`` with precision ``h`` is
``pull / (p + h) + noise / √(p + h)``, so it follows the hyperparameters as the posterior does.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from envepi.core.hyperparameter_kernels import evaluate_hypers
from envepi.models.sdglmc_model._hmc.cells import Cells
from envepi.models.sdglmc_model._hmc.interaction import Expansion, Solver
from envepi.models.sdglmc_model._hmc.modes import Modes
from envepi.models.sdglmc_model._hmc.quantile_map import QuantileMap


@dataclass(frozen=True, eq=False)
class Coordinates:
    """``mix`` gives the ``chosen`` modes, those that the data speak of, their correlations."""

    cells: Cells
    modes: Modes
    field: Expansion | None
    information: np.ndarray
    pull: np.ndarray
    chosen: np.ndarray
    mix: np.ndarray


class Density:
    """The log density and its gradient. With no map, hyperparameters are logs or logits."""

    def __init__(self, coordinates: Coordinates, quantile_map: QuantileMap | None = None) -> None:
        self._at = coordinates
        self._quantile_map = quantile_map
        modes = coordinates.modes
        self._solver = None if coordinates.field is None else Solver(coordinates.field)
        self._base = np.empty(coordinates.cells.shape)
        self._hypers = slice(modes.hypers.size)
        self._modes = slice(modes.hypers.size, modes.hypers.size + modes.size)
        self._rest = slice(self._modes.stop, None)
        self._kappa = slice(len(modes.spectra), -1)
        self.adapted = self._modes.stop
        self.size = self._modes.stop + (coordinates.field.weights.size if coordinates.field else 0)

    def latest(self) -> tuple[np.ndarray, np.ndarray, Solver | None]:
        """At the last position evaluated: the hyperparameters, the modes and the interaction."""
        return self._at.modes.hypers.values(self._u), self._x, self._solver

    @np.errstate(all="ignore")
    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        at = self._at
        modes = self._at.modes
        gradient = np.empty(self.size)
        u = position[self._hypers]
        stretch = np.ones(1)
        bend = np.zeros(1)
        if self._quantile_map is not None:
            u, stretch, bend = self._quantile_map(u)
        weights, jacobian, value, slope = evaluate_hypers(u, *modes.hypers.tables)
        if not (weights.min() > 0 and weights.max() < np.inf):
            return -np.inf, np.zeros(self.size)
        noise = position[self._modes].copy()
        precisions = modes.precisions(weights)
        noise[at.chosen] = at.mix @ noise[at.chosen]
        variances = 1 / (precisions + at.information)
        scales = np.sqrt(variances)
        self._u = u
        self._x = (x := at.pull * variances + scales * noise)

        base = modes.times(x, self._base)
        by_log_weight = np.empty(len(weights))
        likelihood = partial(at.cells.score, phi=weights[-1])
        if self._solver is None:
            fit, by_log_weight[-1] = likelihood(base)
        else:
            z, by_z = (a[self._rest].reshape(self._solver.shape) for a in (position, gradient))
            fit, by_log_weight[self._kappa], by_log_weight[-1] = self._solver.evaluate(
                weights[self._kappa], base, z, likelihood, by_z
            )
        prior, by_x = modes.prior(precisions, x)
        by_x += modes.transposed(base)

        own = slice(modes.shared, None)
        value += fit + prior + 0.5 * np.log(precisions[own] * variances[own]).sum()
        by_precision = 1 / precisions - x * x - variances * (1 + by_x * (x + at.pull * variances))
        by_weight = 0.5 * modes.spectra[:, own] @ by_precision[own]
        by_log_weight[: len(by_weight)] = by_weight * weights[: len(by_weight)]
        by_x *= scales
        by_x[at.chosen] = by_x[at.chosen] @ at.mix
        gradient[self._modes] = by_x
        gradient[self._hypers] = (slope + by_log_weight @ jacobian) * stretch + bend / stretch
        value += np.log(stretch).sum()
        if not np.isfinite(value + gradient[: self._modes.stop].sum()):
            return -np.inf, np.zeros(self.size)
        return float(value), gradient
