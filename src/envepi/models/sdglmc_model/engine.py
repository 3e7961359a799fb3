"""The model's own sampler, which compiles no graph."""

from dataclasses import dataclass
from typing import Any

import pymc as pm
import xarray as xr

from envepi.core.diagnostics import Diagnostics
from envepi.models.sdglmc_model.lattice import Lattice


@dataclass(frozen=True, eq=False)
class LatticeEngine:
    """Hamiltonian Monte Carlo, or NUTS, in coordinates where the posterior is nearly normal."""

    lattice: Lattice
    methods = ("hmc", "nuts")

    def refusal(self, model: pm.Model, method: str) -> str | None:
        return None

    def sample(
        self, model: pm.Model, method: str, *, keep: int | str | None = None, **options: Any
    ) -> tuple[xr.DataTree, Diagnostics]:
        # Imported here, so that other models do not wait for numba to load.
        from envepi.models.sdglmc_model._hmc.sampler import sample

        return sample(model, self.lattice, method, keep=keep, **options)
