"""Values of a model's graph at draws of its free variables."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

type Draw = Mapping[str, np.ndarray]


def function_of_draw(
    model: pm.Model, outputs: Sequence[TensorVariable]
) -> Callable[[Draw], list[np.ndarray]]:
    """Tensors as a function of one draw. Observed variables have their values, and are not drawn.

    It runs in Python: for a few thousand calls, compiling would take longer.
    """
    reached = set(ancestors(outputs, model.basic_RVs))
    inputs = {rv: rv.type() for rv in model.free_RVs if rv in reached}
    observed = {rv: pt.cast(model.rvs_to_values[rv], rv.dtype) for rv in model.observed_RVs}
    graphs = replace_rvs_by_values(list(outputs), rvs_to_values=inputs | observed)
    # Even in this mode, PyTensor would compile the custom variables' inner graphs to C.
    with pytensor.config.change_flags(cxx=""):
        function = pytensor.function(
            list(inputs.values()), graphs, mode="FAST_COMPILE", on_unused_input="ignore"
        )

    def at(draw: Draw) -> list[np.ndarray]:
        with pytensor.config.change_flags(cxx=""):
            return list(function(*(np.asarray(draw[rv.name], rv.dtype) for rv in inputs)))

    return at


def log_densities(model: pm.Model) -> dict[str, TensorVariable]:
    """The log density of each variable and potential, on the variables' own scales."""
    terms = {rv.name: pm.logp(rv, rv, warn_rvs=False) for rv in model.basic_RVs}
    terms |= {potential.name: potential for potential in model.potentials}
    return {name: term.sum() for name, term in terms.items()}


def log_jacobian(model: pm.Model) -> TensorVariable:
    """What the samplers' coordinates add to the log density."""
    total = pt.zeros(())
    for rv in model.free_RVs:
        if (transform := model.rvs_to_transforms[rv]) is not None:
            inputs = rv.owner.inputs
            total += transform.log_jac_det(transform.forward(rv, *inputs), *inputs).sum()
    return total
