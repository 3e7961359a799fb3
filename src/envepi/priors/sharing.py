"""Finding the variable of the open model that several parameters share."""

import numpy as np
import pymc as pm
from pytensor.compile import Mode
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

_BY_VARIABLE = ("rvs_to_values", "rvs_to_transforms", "rvs_to_initial_values")


def existing(name: str) -> TensorVariable | None:
    """The open model's variable of that name, if it has one.

    A builder that is called within another model's block makes a model nested in that one, which
    PyMC keeps from seeing the outer variables. It is given those that it needs.
    """
    model = pm.modelcontext(None)
    if name in model.named_vars or name not in model.root.named_vars:
        return model.named_vars.get(name)

    outer = model.root
    needed = set(ancestors([outer[name]]))
    for key, variable in outer.named_vars.items():
        if variable not in needed or key in model.named_vars:
            continue
        if variable not in outer.free_RVs or variable.ndim:
            raise ValueError(
                f"{key} belongs to the enclosing model, and a builder can share only single free "
                "variables with that. Compose the model from envepi.components instead."
            )
        # The containers' own methods would add the variable to the outer model again.
        list.append(model.free_RVs, variable)
        dict.__setitem__(model.named_vars, key, variable)
        dict.__setitem__(model.values_to_rvs, outer.rvs_to_values[variable], variable)
        for table in _BY_VARIABLE:
            dict.__setitem__(getattr(model, table), variable, getattr(outer, table)[variable])
    return model[name]


def range_of_draws(variable: TensorVariable) -> tuple[float, float] | None:
    """The least and greatest of some prior draws, or None if a flat prior allows no draws."""
    try:
        draws = pm.draw(variable, 200, random_seed=0, mode=Mode("py", "None"))
    except NotImplementedError:
        return None
    return float(np.min(draws)), float(np.max(draws))
