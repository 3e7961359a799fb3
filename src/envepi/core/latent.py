"""Reading a PyMC model as a latent Gaussian model, or saying why it is not one."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.scalar import Add
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.subtensor import AdvancedSubtensor

from envepi.common.messages import first_few
from envepi.core.hyperparameters import Hyper, Weight
from envepi.core.observations import Observations
from envepi.core.spec import Part, spec_of
from envepi.core.terms import AreaTerm, CommonTerm


class NotLatentGaussian(ValueError):
    """The model holds something that its components' descriptions do not cover."""


@dataclass(frozen=True, eq=False)
class LatentModel:
    """Everything that a model's density depends on. ``offset`` is for each of ``data.rows``."""

    data: Observations
    offset: np.ndarray
    common: tuple[CommonTerm, ...]
    by_area: tuple[AreaTerm, ...]
    dispersion: Weight
    hypers: tuple[Hyper, ...]

    @property
    def correlated(self) -> list[AreaTerm]:
        """The terms whose columns have a covariance of their own, which is not among ``hypers``."""
        return [term for term in self.by_area if term.wishart is not None]


def latent_model(model: pm.Model) -> LatentModel:
    """The model's terms, if they account for the whole of it."""
    described = spec_of(model)
    if model.potentials:
        raise NotLatentGaussian(f"it has potentials ({first_few(model.potentials)})")
    if len(described.outcomes) != 1:
        raise NotLatentGaussian("it does not have exactly one outcome from components.likelihood")
    outcome = described.outcomes[0]
    if others := [rv.name for rv in model.observed_RVs if rv.name != outcome.name]:
        raise NotLatentGaussian(f"it has other observed variables ({first_few(others)})")

    parts = list(_summands(outcome.predictor, described.parts, outcome.data))
    terms = [term for part in parts if part is not None for term in part.terms]
    weights = [*(weight for term in terms for weight in term.weights), outcome.dispersion]
    hypers = tuple(dict.fromkeys(power.hyper for weight in weights for power in weight.powers))
    known = {term.name for term in terms} | {hyper.name for hyper in hypers}
    priors = [term.wishart for term in terms if isinstance(term, AreaTerm)]
    known |= {name for prior in priors if prior is not None for name in prior.names}
    if unknown := [rv.name for rv in model.free_RVs if rv.name not in known]:
        raise NotLatentGaussian(
            f"it has variables that are not Gaussian terms of envepi's ({first_few(unknown)})"
        )
    if None in parts or len(set(terms)) < len(terms):
        raise NotLatentGaussian("its linear predictor is not a plain sum of components")
    for hyper in hypers:
        if hyper.prior._density() is None:
            raise NotLatentGaussian(
                f"the prior {hyper.prior} of {hyper.name} has no closed form here"
            )
    return LatentModel(
        outcome.data,
        outcome.data.offset + sum(part.fixed for part in parts if part is not None),
        tuple(term for term in terms if isinstance(term, CommonTerm)),
        tuple(term for term in terms if isinstance(term, AreaTerm)),
        outcome.dispersion,
        hypers,
    )


def _summands(
    tensor: TensorVariable, parts: list[Part], data: Observations
) -> Iterator[Part | None]:
    """The recorded parts that add up to a tensor, with None for anything else."""
    by_row = {part.tensor: part for part in parts if not part.per_area}
    by_area = {part.tensor: part for part in parts if part.per_area}
    op, inputs = (tensor.owner.op, tensor.owner.inputs) if tensor.owner else (None, [])
    if tensor in by_row:
        yield by_row[tensor]
    elif isinstance(op, Elemwise) and isinstance(op.scalar_op, Add):
        for summand in inputs:
            yield from _summands(summand, parts, data)
    elif isinstance(op, AdvancedSubtensor) and isinstance(inputs[1], Constant):
        yield by_area.get(inputs[0]) if np.array_equal(inputs[1].data, data.area_index) else None
    elif not (isinstance(op, DimShuffle) and _is_zero(inputs[0])):
        yield None


def _is_zero(tensor: TensorVariable) -> bool:
    """Python's ``sum`` starts from a zero, which adds nothing."""
    return isinstance(tensor, Constant) and not np.any(tensor.data)
