"""The interaction given all else, as a function of standard normal noise.

The map is exact for a normal working likelihood with independent areas (types 2 and 5), and for
weights that are a product of an area's and a time's (types 3 and 4). Otherwise it is still a
change of coordinates, whose Jacobian is accounted for: only the sampler's speed depends on it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from envepi.core.terms import GaussianTerm
from envepi.core.walks import Walk
from envepi.models.sdglmc_model._hmc import kernels as kernels

# Overwrites the linear predictor with the score; gives the value and the dispersion's slope.
type Likelihood = Callable[[np.ndarray], tuple[float, float]]

# A column without data needs some weight, as a share of the mean, for its factor to exist.
_FLOOR = 1e-6


@dataclass(frozen=True, eq=False)
class Expansion:
    """An expansion of the likelihood, in columns that are areas or else ``maps`` of them."""

    maps: np.ndarray | None
    links: np.ndarray
    own: float
    cell_weights: np.ndarray
    weights: np.ndarray
    target: np.ndarray

    @classmethod
    def about(
        cls,
        term: GaussianTerm,
        base: np.ndarray,
        values: np.ndarray,
        score: np.ndarray,
        weights: np.ndarray,
    ) -> "Expansion":
        """Expand where the other terms add up to ``base`` and the interaction has ``values``."""
        links = np.zeros(len(base) + 1)
        maps = None
        own = weights
        pull = score + weights * base
        if isinstance(time := term.factors[0].structure, Walk):
            assert time.gaps is not None
            links[1:-1] = 1 / time.gaps
        if not term.structure.diagonal:
            # These make the prior the identity, and the data's mean precision diagonal.
            vectors, (spectrum,) = term.structure.spectrum
            white = vectors / np.sqrt(spectrum)
            maps = white @ scipy.linalg.eigh(white.T * weights.mean(axis=0) @ white)[1]
            own = weights @ maps**2
            pull = pull @ maps
            values = values @ (term.structure.matrices[0] @ maps)
        own = own + _FLOOR * own.mean()
        return cls(maps, links, float(not links.any()), weights, own, pull + own * values)


class Solver:
    """An expansion with its working arrays. Each chain has its own."""

    def __init__(self, field: Expansion) -> None:
        self.field = field
        self.shape = field.weights.shape
        self._work = np.zeros((6, *self.shape))
        self._by_column = np.empty(self.shape)
        self._cells = np.empty((2, *field.cell_weights.shape))
        self._back = None if field.maps is None else field.maps.T.copy()

    def _to_columns(self, cells: np.ndarray, out: np.ndarray) -> np.ndarray:
        return cells if self.field.maps is None else np.matmul(cells, self.field.maps, out=out)

    def _to_cells(self, columns: np.ndarray, out: np.ndarray) -> np.ndarray:
        return columns if self._back is None else np.matmul(columns, self._back, out=out)

    def values(self, kappa: np.ndarray, base: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The interaction, in storage that the next call reuses."""
        field = self.field
        linear = self._work[0]
        self._kappa = kappa * np.ones(self.shape[1])
        weighted = np.multiply(field.cell_weights, base, out=self._cells[0])
        np.subtract(field.target, self._to_columns(weighted, linear), out=linear)
        self._state = kernels.colour(
            self._kappa, field.links, field.own, field.weights, z, self._work
        )
        return self._to_cells(linear, self._cells[0])

    def latest(self, cells: np.ndarray | None = None) -> np.ndarray:
        """The interaction when last evaluated: all of it, or at some of the flattened cells."""
        if cells is None:
            return self._to_cells(self._work[0], self._cells[0])
        if self.field.maps is None:
            return self._work[0].take(cells)
        times, areas = np.divmod(cells, len(self.field.maps))
        return (self._work[0, times] * self.field.maps[areas]).sum(axis=1)

    def evaluate(
        self,
        kappa: np.ndarray,
        base: np.ndarray,
        z: np.ndarray,
        likelihood: Likelihood,
        by_z: np.ndarray,
    ) -> tuple[float, np.ndarray, float]:
        """The likelihood, the interaction's prior and the Jacobian, as one log density.

        ``base`` becomes its gradient and ``by_z`` that of the noise. Also returns the slopes by
        ``log(kappa)`` and by the dispersion.
        """
        field = self.field
        base += self.values(kappa, base, z)
        value, by_dispersion = likelihood(base)
        jacobian, slope, norm, spare = self._state
        g = self._by_column
        if field.maps is None:
            g[...] = base
        else:
            self._to_columns(base, g)
        squares, through = kernels.pull_back(
            self._kappa, field.links, field.own, self._work, norm, spare, g, by_z
        )
        base -= np.multiply(self._to_cells(g, self._cells[0]), field.cell_weights, self._cells[1])
        rank = self.shape[0] - (field.own == 0)
        value += jacobian + 0.5 * (rank * np.log(self._kappa) - squares).sum()
        slope += through + 0.5 * (rank - squares)
        return value, slope.reshape(len(kappa), -1).sum(axis=1), by_dispersion
