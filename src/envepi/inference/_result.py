"""What fitting returns."""

from collections.abc import Mapping
from dataclasses import dataclass

import pymc as pm
import xarray as xr

from envepi._messages import ConvergenceWarning, warn
from envepi.components import Observations
from envepi.components._description import description
from envepi.components._surface import Surface
from envepi.inference._diagnostics import Diagnostics


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. Made by :func:`envepi.fit`.

    ``idata`` holds the draws as ArviZ expects them, ``diagnostics`` the verdict, and ``seed`` the
    seed that repeats the result, also when none was given.
    """

    model: pm.Model
    idata: xr.DataTree
    diagnostics: Diagnostics
    seed: int

    @property
    def method(self) -> str:
        """``"laplace"`` or ``"nuts"``."""
        return self.diagnostics.method

    @property
    def observations(self) -> Observations:
        """The panel, the rows in use, and how many dropped out and why."""
        data = description(self.model).data
        if data is None:
            raise ValueError("This model was not built on components.observations(...).")
        return data

    @property
    def _surfaces(self) -> Mapping[str, Surface]:
        return description(self.model).surfaces

    def _vouch(self) -> bool:
        """Whether the fit converged, with a warning if not. Everything made from it asks."""
        if not self.diagnostics.converged:
            warn(str(self.diagnostics), ConvergenceWarning)
        return self.diagnostics.converged

    def __repr__(self) -> str:
        sizes, data = self.idata["posterior"].sizes, description(self.model).data
        drawn = f"{sizes['chain'] * sizes['draw']:,} draws, seed {self.seed}."
        return "\n".join([str(self.diagnostics), drawn if data is None else f"{data} {drawn}"])
