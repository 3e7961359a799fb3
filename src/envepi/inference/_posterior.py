"""From the engines' flat draws to named variables, as PyMC would have returned them."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from envepi.components._description import description
from envepi.components._graph import shape_of
from envepi.inference._joint import Joint


def posterior(model: pm.Model, joint: Joint, hypers: np.ndarray, x: np.ndarray) -> xr.Dataset:
    """Label draws of the hyperparameters and of the latent vector, each chain × draw × flat."""
    return labelled(model, by_name(joint, hypers, x))


def by_name(joint: Joint, hypers: np.ndarray, x: np.ndarray) -> dict[str, np.ndarray]:
    """Each variable's part of those draws."""
    flat = {name: hypers[..., place] for name, place in joint.hypers.places.items()}
    return flat | {term.name: joint.coefficients(x, term) for term in joint.columns}


def labelled(model: pm.Model, flat: dict[str, np.ndarray]) -> xr.Dataset:
    """Shape and label draws of free variables, and add what is derived from them."""
    batch = next(iter(flat.values())).shape[:2]

    def dims(name: str) -> tuple[str, ...]:
        return tuple(model.named_vars_to_dims.get(name, ()))

    values: dict[str, Any] = {
        name: np.ascontiguousarray(draws).reshape(batch + shape_of(dims(name), model))
        for name, draws in flat.items()
    }
    derived = description(model).derived
    for name, function in derived.items():
        values[name] = np.broadcast_to(function(values), batch + shape_of(dims(name), model)).copy()

    order = [variable.name for variable in model.free_RVs if variable.name in flat] + list(derived)
    coords = {dim: list(model.coords[dim]) for name in order for dim in dims(name)}
    dataset = xr.Dataset(
        {name: (("chain", "draw", *dims(name)), values[name]) for name in order},
        {"chain": np.arange(batch[0]), "draw": np.arange(batch[1]), **coords},
    )
    if others := [v.name for v in model.deterministics if v.name not in derived]:
        dataset = pm.compute_deterministics(
            dataset, var_names=others, model=model, extend_dataset=True, progressbar=False
        )
    return dataset
