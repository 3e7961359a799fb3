"""A model with its draws and their verdict, and how an engine's flat draws get their names."""

import platform
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from envepi.common.messages import ConvergenceWarning, warn
from envepi.core.diagnostics import Diagnostics
from envepi.core.observations import Observations
from envepi.core.spec import shape_of, spec_of
from envepi.core.surface import Surface

# The attribute of a fit's ``idata`` that holds `streams.data_key`.
DATA_KEY = "data_key"
# Where variables with a value for each row are too large to keep at every draw, this group holds
# all the variables at some of the draws.
THINNED = "thinned_posterior"
# The groups in which a sampler returns draws of the variables.
_DRAWS = frozenset({"posterior", "warmup_posterior", "unfinished_posterior"})
_PACKAGES = "envepi", "arviz", "numba", "numpy", "nutpie", "pandas", "pymc", "pytensor", "scipy"


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}}


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """All that is read from a fit. `envepi.Fit` adds saving, which needs the builders."""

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

    @property
    def observations(self) -> Observations:
        """The panel, the rows in use, and how many dropped out and why."""
        data = spec_of(self.model).data
        if data is None:
            raise ValueError("This model was not built on components.observations(...).")
        return data

    @property
    def _surfaces(self) -> Mapping[str, Surface]:
        return spec_of(self.model).surfaces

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

    def _converged_or_warn(self) -> bool:
        """Whether the fit converged, with a warning if not. Everything made from it asks."""
        if not self.diagnostics.converged:
            warn(str(self.diagnostics), ConvergenceWarning)
        return self.diagnostics.converged


def whole_draws(idata: xr.DataTree) -> xr.Dataset:
    """The draws that hold every variable."""
    return idata[THINNED if THINNED in idata.children else "posterior"].to_dataset()


def labelled(model: pm.Model, flat: Mapping[Any, Any]) -> xr.Dataset:
    """Give draws the model's dimensions and coordinates, and add what is derived from them.

    Parameters
    ----------
    model
        The model that was sampled.
    flat
        Draws of its free variables by name, such as the ``posterior`` of
        :func:`envepi.numerics.run_chains`. The first axes are chain and draw. A variable with
        named dimensions may have the rest flattened, in C order. Other names are left out.

    Returns
    -------
    xarray.Dataset
        The group ``posterior`` of a fit, with those deterministics that the draws determine.
    """
    values = {
        rv.name: np.ascontiguousarray(flat[rv.name]) for rv in model.free_RVs if rv.name in flat
    }
    batch = next(iter(values.values())).shape[:2]
    derived = spec_of(model).derived
    dims = {name: tuple(model.named_vars_to_dims.get(name, ())) for name in (*values, *derived)}
    coords = {dim: list(model.coords[dim]) for own in dims.values() for dim in own}

    for name, draws in values.items():
        if dims[name] or model[name].ndim == 0:
            values[name] = draws.reshape(batch + shape_of(dims[name], model))
        else:
            dims[name] = tuple(f"{name}_dim_{axis}" for axis in range(draws.ndim - 2))
    for name, function in derived.items():
        values[name] = np.broadcast_to(function(values), batch + shape_of(dims[name], model)).copy()
    dataset = xr.Dataset(
        {name: (("chain", "draw", *dims[name]), draws) for name, draws in values.items()},
        {"chain": np.arange(batch[0]), "draw": np.arange(batch[1]), **coords},
    )

    absent = {rv for rv in model.free_RVs if rv.name not in values}
    others = [
        variable.name
        for variable in model.deterministics
        if variable.name not in derived and absent.isdisjoint(ancestors([variable], model.free_RVs))
    ]
    if others:
        dataset = pm.compute_deterministics(
            dataset, var_names=others, model=model, extend_dataset=True, progressbar=False
        )
    return dataset


def label_groups(
    model: pm.Model, idata: xr.DataTree, variables: Callable[[xr.Dataset], Mapping[Any, Any]]
) -> None:
    """Label every group of draws. ``variables`` finds the free variables in what was recorded."""
    for group in _DRAWS.intersection(idata.children):
        idata[group] = labelled(model, variables(idata[group].to_dataset()))
