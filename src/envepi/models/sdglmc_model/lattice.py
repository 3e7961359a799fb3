"""Models whose coefficients are sums of effects over areas, over times and over both."""

from dataclasses import dataclass

import numpy as np

from envepi.core.latent import LatentModel
from envepi.core.terms import AREA_AND_TIME, GaussianTerm


@dataclass(frozen=True, eq=False)
class Lattice:
    """A latent Gaussian model on the grid of times × areas.

    Its margins are maps and first-order walks, on the level or, where they have a design, on the
    slope. That design is ``exposure``, which has a value for each of the model's rows.
    """

    latent: LatentModel
    exposure: np.ndarray

    @property
    def interaction(self) -> GaussianTerm | None:
        return next(iter(self.latent.indexed_by(AREA_AND_TIME)), None)
