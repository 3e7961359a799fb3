"""What ``model.str_repr()`` and PyMC's graphs call the variables of Gaussian terms."""

import numpy as np
from pytensor.tensor import TensorVariable

from envepi.core.terms import GaussianTerm
from envepi.core.walks import FirstOrderAutoregression
from envepi.priors import Prior
from envepi.priors.distribution import print_as
from envepi.priors.table import Entry


def name_variable(variable: TensorVariable, term: GaussianTerm, entry: Entry | None) -> None:
    """Print a term's prior. Its inputs are a precision's weights, whose numbers would mislead."""
    prior = None if entry is None or term.index else entry.setting
    varies = any(weight.powers for weight in term.kronecker_weights)
    if isinstance(prior, Prior) and len(term.weights) == 1 and not varies:
        numbers = dict(prior._numbers() or {})
        if prior.distribution == "Normal":
            sigma = numbers.get("sigma", np.power(numbers.get("tau", 1.0), -0.5))
            numbers = {"mu": numbers.get("mu", 0.0), "sigma": sigma}
        print_as(variable, prior.distribution, [*numbers.values()])
    else:
        print_as(variable, _kind(term), None if varies else [])


def _kind(term: GaussianTerm) -> str:
    if not term.index:
        return "PenalisedNormal"
    kinds = []
    for axis, prior in zip(term.index, term.axes, strict=True):
        structure = prior.structure
        if isinstance(structure, FirstOrderAutoregression):
            kinds.append("AR1")
        elif structure.diagonal:
            kinds.append("IID")
        elif axis == "area":
            is_intrinsic = len(structure.matrices) == 1
            kinds.append("ICAR" if is_intrinsic else "CAR")
        else:
            kinds.append("RandomWalk")
    return "×".join(kinds)
