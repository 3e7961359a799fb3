"""A model with its draws and their verdict, and how an engine's flat draws get their names."""

import platform
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.metadata import version
from typing import Any, Self

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from envepi.common.messages import ConvergenceWarning, warn
from envepi.core.diagnostics import Diagnostics
from envepi.core.graph_values import function_of_draw
from envepi.core.imposed import imposed_values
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
    def _link(self) -> str:
        return spec_of(self.model).link or self.observations.link

    @property
    def _surfaces(self) -> Mapping[str, Surface]:
        return spec_of(self.model).surfaces

    @property
    def _whole(self) -> xr.Dataset:
        """The draws that hold every variable."""
        return whole_draws(self.idata)

    def _on_whole_draws(self) -> Self:
        """The fit with only the draws that hold every variable."""
        idata = xr.DataTree.from_dict({"posterior": self._whole})
        idata.attrs = self.idata.attrs
        return replace(self, idata=idata)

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
    variables = {}
    for name, draws in values.items():
        dims = model.named_vars_to_dims.get(name)
        if model[name].ndim == 0 or (
            dims and all(model.coords.get(dim) is not None for dim in dims)
        ):
            draws = draws.reshape(batch + shape_of(tuple(dims or ()), model))
        variables[name] = draws
    dataset = xr.Dataset(coords={"chain": np.arange(batch[0]), "draw": np.arange(batch[1])})
    return completed(model, _with_draws(model, dataset, variables))


def completed(model: pm.Model, posterior: xr.Dataset) -> xr.Dataset:
    """A posterior with what it lacks of the values that were set, and of the deterministics."""
    spec = spec_of(model)
    batch = posterior.sizes["chain"], posterior.sizes["draw"]
    values = {
        str(name): draws.transpose("chain", "draw", ...).to_numpy()
        for name, draws in posterior.items()
        if name in model.named_vars
    }
    added = {name: np.tile(x, (*batch, *[1] * x.ndim)) for name, x in imposed_values(model).items()}
    absent = {rv for rv in model.free_RVs if rv.name not in values}
    # In a copy of a model, two names may share one tensor.
    own = [
        name
        for name, variable in model.named_vars.items()
        if variable in model.deterministics
        and name not in values.keys() | spec.derived.keys()
        and absent.isdisjoint(ancestors([variable], model.basic_RVs))
    ]
    if own:
        added |= _at_each_draw(model, own, values, batch)

    values |= added
    for name, function in spec.derived.items():
        if name not in values:
            shape = batch + shape_of(_dims(model, name), model)
            values[name] = added[name] = np.broadcast_to(function(values), shape).copy()
    return _with_draws(model, posterior, added)


def _at_each_draw(
    model: pm.Model, names: list[str], values: Mapping[str, np.ndarray], batch: tuple[int, int]
) -> dict[str, np.ndarray]:
    function = function_of_draw(model, [model[name] for name in names])
    found: dict[str, np.ndarray] = {}
    for place in np.ndindex(batch):
        results = function({name: draws[place] for name, draws in values.items()})
        for name, result in zip(names, results, strict=True):
            if name not in found:
                found[name] = np.empty(batch + result.shape, result.dtype)
            found[name][place] = result
    return found


def _dims(model: pm.Model, name: str) -> tuple[str, ...]:
    return tuple(model.named_vars_to_dims.get(name) or spec_of(model).pruned_dims.get(name, ()))


def _with_draws(model: pm.Model, dataset: xr.Dataset, draws: Mapping[str, Any]) -> xr.Dataset:
    variables = {}
    coords: dict[str, list[Any]] = {}
    for name, values in draws.items():
        named = _dims(model, name) or [None] * (values.ndim - 2)
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named)]
        variables[name] = ("chain", "draw", *dims), values
        new = [
            dim for dim in dims if dim not in dataset.coords and model.coords.get(dim) is not None
        ]
        coords |= {dim: list(model.coords[dim]) for dim in new}
    return dataset.assign(variables).assign_coords(coords)


def label_groups(
    model: pm.Model, idata: xr.DataTree, variables: Callable[[xr.Dataset], Mapping[Any, Any]]
) -> None:
    """Label every group of draws. ``variables`` finds the free variables in what was recorded."""
    for group in _DRAWS.intersection(idata.children):
        idata[group] = labelled(model, variables(idata[group].to_dataset()))
