"""What fitting returns."""

import os
import platform
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from envepi.common.display import card
from envepi.common.messages import ConvergenceWarning, warn
from envepi.components import Observations, _words
from envepi.components._description import description
from envepi.components._surface import Surface
from envepi.inference._diagnostics import Diagnostics
from envepi.inference._engines import whole_draws
from envepi.inference._streams import DATA_KEY

_PACKAGES = "envepi", "arviz", "numba", "numpy", "nutpie", "pandas", "pymc", "pytensor", "scipy"


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}}


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. Made by :func:`envepi.fit`.

    ``idata`` holds the draws as ArviZ expects them, ``diagnostics`` the verdict, and ``seed`` the
    seed that repeats the result, also when none was given. ``options`` are the other keywords of
    the fitting, and ``versions`` those of the packages that did it.
    """

    model: pm.Model
    idata: xr.DataTree
    diagnostics: Diagnostics
    seed: int
    options: Mapping[str, Any] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=lambda: dict(_versions()))

    @property
    def method(self) -> str:
        """How it was fitted, such as ``"laplace"`` or ``"nuts"``."""
        return self.diagnostics.method

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C stopped the sampler before it had made all the draws."""
        return bool(self.idata.attrs.get("interrupted", False))

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write one NetCDF file, which :func:`envepi.load` and ArviZ open. It holds your data.

        A file already at ``path`` is replaced, and only once the new one is whole.
        """
        from envepi.inference._saving import save

        return save(self, path)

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

    @property
    def _whole(self) -> xr.Dataset:
        """The draws that hold every variable."""
        return whole_draws(self.idata)

    def _generator(self, purpose: int, seed: int | None = None) -> np.random.Generator:
        """A stream apart from the chains', from other purposes', and from fits of other data."""
        entropy = [self.seed if seed is None else seed, int(self.idata.attrs.get(DATA_KEY, 0))]
        spawn_key = (2**31 + purpose,) if seed is None else ()
        return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=spawn_key))

    def _held(self, draws: np.ndarray) -> bool:
        """Whether draws (along the first axis) are only a mode: one for each fit, if pooled."""
        modes = self.options.get("imputations", 1)
        return self.method == "laplace" and len(np.unique(draws, axis=0)) <= modes

    def _vouch(self) -> bool:
        """Whether the fit converged, with a warning if not. Everything made from it asks."""
        if not self.diagnostics.converged:
            warn(str(self.diagnostics), ConvergenceWarning)
        return self.diagnostics.converged

    def __repr__(self) -> str:
        sizes, outcomes = self.idata["posterior"].sizes, _words.outcomes(self.model)
        rows = [f"{data.formula.outcome}: " * (len(outcomes) > 1) + str(data) for data in outcomes]
        drawn = f"{sizes['chain'] * sizes['draw']:,} draws, seed {self.seed}."
        between = " " if len(rows) == 1 else "\n"
        return f"{self.diagnostics}\n{between.join([*rows, drawn])}"

    def _repr_html_(self) -> str:
        verdict, *lines = str(self.diagnostics).split("\n- ")
        sizes = self.idata["posterior"].sizes
        facts = [
            *(("Note", line) for line in lines),
            ("Model", _words.title(self.model)),
            *(fact for fact in _words.facts(self.model) if fact[0] != "Settings"),
            ("Draws", f"{sizes['chain'] * sizes['draw']:,}, from seed {self.seed}"),
        ]
        return card(verdict, facts, alarm=not self.diagnostics.converged)
