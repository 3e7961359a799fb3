"""Reading a PyMC model as a latent Gaussian model, or saying why it is not one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Add
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.subtensor import AdvancedSubtensor

from envepi.common.memory import require_memory
from envepi.common.messages import first_few
from envepi.common.model_copies import CannotFollow, unnamed
from envepi.core.hyperparameters import Parameter, Weight, hypers_of
from envepi.core.imposed import given_values, imposed_values, part_given
from envepi.core.observations import Observations
from envepi.core.spec import Outcome, Part, spec_of
from envepi.core.terms import AREA, SHARED, Axis, GaussianTerm, Grouping, Index


class NotLatentGaussian(ValueError):
    """The model holds something that its components' descriptions do not cover."""


@dataclass(frozen=True, eq=False)
class LatentModel:
    """Everything that a model's density depends on. ``offset`` is for each of ``data.rows``."""

    data: Observations
    offset: np.ndarray
    terms: tuple[GaussianTerm, ...]
    family_parameters: tuple[Weight, ...]
    hypers: tuple[Parameter, ...]

    @property
    def dispersion(self) -> Weight:
        return self.family_parameters[0]

    def indexed_by(self, *indices: Index) -> tuple[GaussianTerm, ...]:
        return tuple(term for term in self.terms if term.index in indices)

    @property
    def by_level(self) -> tuple[GaussianTerm, ...]:
        """The terms that are neither shared nor indexed by area alone."""
        return tuple(term for term in self.terms if term.index not in (SHARED, AREA))

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return sum(math.prod(term.levels) * term.width for term in self.terms)

    @property
    def correlated(self) -> list[GaussianTerm]:
        """The terms whose columns have a covariance of their own, which is not among ``hypers``."""
        return [term for term in self.terms if term.wishart is not None]


def require_room_for_draws(latent: LatentModel, draws: int) -> None:
    """Refuse draws that would not fit in memory beside their labelled copy."""
    what = f"{draws:,} draws of {latent.size:,} coefficients"
    require_memory(2 * 8 * draws * latent.size, what, "Ask for fewer draws=.")


def levels_of(data: Observations, index: Index) -> tuple[np.ndarray, ...]:
    """Each row's place along each axis of an index."""

    def places(axis: Axis) -> np.ndarray:
        if isinstance(axis, Grouping):
            return axis.codes
        return data.area_index if axis == "area" else data.time_index

    return tuple(map(places, index))


def latent_model(model: pm.Model) -> LatentModel:
    """The model's terms, if they account for the whole of it."""
    spec = spec_of(model)
    if model.potentials:
        raise NotLatentGaussian(f"it has potentials ({first_few(model.potentials)})")
    if len(spec.outcomes) != 1:
        raise NotLatentGaussian("it does not have exactly one outcome from components.likelihood")
    outcome = spec.outcomes[0]
    described = {outcome.name, *spec.imposed}
    if others := [rv.name for rv in model.observed_RVs if rv.name not in described]:
        raise NotLatentGaussian(f"it has other observed variables ({first_few(others)})")

    outcome, summands = _as_set(model, outcome)
    parts = [part for part in summands if part is not None]
    terms = tuple(term for part in parts for term in part.terms)
    hypers = hypers_of(
        [*(w for term in terms for w in term.kronecker_weights), *outcome.parameters]
    )

    known = {term.name for term in terms} | {hyper.name for hyper in hypers}
    known |= {name for term in terms if term.wishart for name in term.wishart.names}
    if unknown := [rv.name for rv in model.free_RVs if rv.name not in known]:
        used = set(ancestors(model.observed_RVs))
        if spec.imposed and not any(model[name] in used for name in unknown):
            raise NotLatentGaussian(
                f"nothing depends on {first_few(unknown)} any more (pm.do removes such variables "
                "with prune_vars=True)"
            )
        raise NotLatentGaussian(
            f"it has variables that are not Gaussian terms of envepi's ({first_few(unknown)})"
        )
    if None in summands or len(set(terms)) < len(terms):
        raise NotLatentGaussian("its linear predictor is not a plain sum of components")
    for hyper in hypers:
        if hyper.prior._density() is None:
            raise NotLatentGaussian(
                f"the prior {hyper.prior} of {hyper.name} has no closed form here"
            )

    fixed = sum(part.fixed for part in parts)
    offset = outcome.predicted.offset + fixed if np.any(fixed) else outcome.predicted.offset
    return LatentModel(outcome.predicted, offset, terms, outcome.parameters, tuple(hypers))


def _summands(
    tensor: TensorVariable, parts: list[Part], data: Observations
) -> Iterator[Part | None]:
    """The recorded parts that add up to a tensor, with None for anything else."""
    recorded = {unnamed(part.tensor): part for part in parts}
    tensor = unnamed(tensor)
    op = tensor.owner.op if tensor.owner else None
    inputs = tensor.owner.inputs if tensor.owner else []

    if tensor in recorded and not recorded[tensor].index:
        yield recorded[tensor]
    elif isinstance(op, Elemwise) and isinstance(op.scalar_op, Add):
        for summand in inputs:
            yield from _summands(summand, parts, data)
    elif isinstance(op, AdvancedSubtensor) and unnamed(inputs[0]) in recorded:
        part = recorded[unnamed(inputs[0])]
        yield part if _are(inputs[1:], levels_of(data, part.index)) else None
    elif not (isinstance(op, DimShuffle) and _is_zero(inputs[0])):
        yield None


def _as_set(model: pm.Model, outcome: Outcome) -> tuple[Outcome, list[Part | None]]:
    """An outcome and its summands, given what ``pm.do`` and ``pm.observe`` have set."""
    spec = spec_of(model)
    summands = list(_summands(outcome.predictor, spec.parts, outcome.predicted))
    if not spec.imposed:
        return outcome, summands
    values = imposed_values(model)
    if random := [name for name in spec.imposed if name not in values]:
        raise NotLatentGaussian(f"{first_few(random)} is set to a function of random variables")

    def by_row(part: Part) -> Part:
        given = part_given(model, part, values)
        if given.fixed is part.fixed or not part.index:
            return given
        return replace(
            given, fixed=np.asarray(given.fixed)[levels_of(outcome.predicted, part.index)]
        )

    try:
        summands = [part and by_row(part) for part in summands]
        dispersion, inflation = given_values((outcome.dispersion, outcome.inflation), values)
    except CannotFollow as reason:
        raise NotLatentGaussian(str(reason)) from None
    if None not in summands and not any(part.terms for part in summands if part is not None):
        raise NotLatentGaussian("all its coefficients are set")
    return replace(outcome, dispersion=dispersion, inflation=inflation), summands


def _are(tensors: list[TensorVariable], arrays: tuple[np.ndarray, ...]) -> bool:
    return len(tensors) == len(arrays) and all(
        isinstance(tensor, Constant) and np.array_equal(tensor.data, array)
        for tensor, array in zip(tensors, arrays, strict=True)
    )


def _is_zero(tensor: TensorVariable) -> bool:
    """Python's ``sum`` starts from a zero, which adds nothing."""
    return isinstance(tensor, Constant) and not np.any(tensor.data)
