"""The likelihood on the grid of times × areas, in which some cells have no outcome."""

import numpy as np

from envepi.core.families import PoissonLogNormal
from envepi.core.lognormal_kernels import lognormal_scores
from envepi.models.sdglmc_model.lattice import Lattice


class Cells:
    """Methods take the linear predictor before its offset."""

    def __init__(self, lattice: Lattice) -> None:
        data = lattice.latent.data
        self.shape = (len(data.times), len(data.panel.areas))
        self.family = data._family
        self._order = data._order
        self._places = (data.time_index * self.shape[1] + data.area_index)[data._order]
        self._offset = lattice.latent.offset[data._order]
        self._y = self._grid(self.family.y, -1.0).ravel()
        self._offsets = self._grid(self._offset).ravel()
        self._dispersed = bool(lattice.latent.dispersion.powers)

    def _grid(self, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        grid = np.full(self.shape, fill)
        grid.ravel()[self._places] = values
        return grid

    def of_rows(self, values: np.ndarray) -> np.ndarray:
        """Values for each of the model's rows, as cells: zero where there is no outcome."""
        return self._grid(values[self._order])

    def _rows(self, eta: np.ndarray) -> np.ndarray:
        return eta.take(self._places) + self._offset

    def weights(self, eta: np.ndarray, phi: float) -> np.ndarray:
        """The information in each cell."""
        return self._grid(self.family.curvature(self._rows(eta), phi)[0].clip(0))

    def score(self, eta: np.ndarray, phi: float) -> tuple[float, float]:
        """Overwrite ``eta`` with the score. Returns the value, and its slope by ``log(phi)``."""
        flat = eta.reshape(-1)
        if isinstance(self.family, PoissonLogNormal):
            value, slope = lognormal_scores(flat, self._offsets, self._y, phi)
            if not np.isnan(value):
                return value, slope
        rows = self._rows(eta)
        flat[:] = 0
        value, flat[self._places] = self.family.value_and_score(rows, phi)
        return value, self.family.dispersion_slope(rows, phi) if self._dispersed else 0.0
