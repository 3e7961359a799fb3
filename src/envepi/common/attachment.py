"""Keeping a description with a PyMC model, and finding it again in a copy.

``model.copy()`` makes a new model without our attributes, but its variables keep their tags. So
the variables are tagged with the model that has the description.
"""

import weakref
from dataclasses import fields, is_dataclass, replace
from typing import Any

import pymc as pm
from pytensor.compile.ops import ViewOp
from pytensor.graph import Constant, Variable
from pytensor.scalar import Identity
from pytensor.tensor.random.type import RandomType

_ATTRIBUTE = "_envepi_spec"

type Counterparts = dict[Variable, Variable]


def attach(model: pm.Model, spec: Any) -> None:
    """Keep a description with a model."""
    vars(model)[_ATTRIBUTE] = spec


def tag_variables(model: pm.Model) -> None:
    """Mark a model's variables, so that `attached` finds its description from their copies."""
    for variable in model.basic_RVs:
        variable.tag.envepi_model = model


def attached(model: pm.Model) -> Any:
    """A model's description, or that of the model whose whole graph it copies; or else None."""
    if _ATTRIBUTE in vars(model):
        return vars(model)[_ATTRIBUTE]

    variables = vars(model).get("named_vars", {}).values()
    originals = {getattr(variable.tag, "envepi_model", None) for variable in variables} - {None}
    for original in originals:
        counterparts = _counterparts(original, model)
        if counterparts is not None:
            attach(model, attached(original).copied(lambda x, to=counterparts: _moved(x, to)))
            tag_variables(model)
            return attached(model)
    return None


def _counterparts(original: pm.Model, copy: pm.Model) -> Counterparts | None:
    """Each variable's counterpart, or None if the copy computes or observes anything otherwise."""
    if not original.named_vars.keys() <= copy.named_vars.keys():
        return None
    pending = [(variable, copy[name]) for name, variable in original.named_vars.items()]
    for variable in original.basic_RVs:
        twin = copy[variable.name]
        if twin not in (copy.free_RVs if variable in original.free_RVs else copy.observed_RVs):
            return None
        if variable in original.observed_RVs:
            pending.append((original.rvs_to_values[variable], copy.rvs_to_values[twin]))

    found: Counterparts = {}
    while pending:
        old, new = pending.pop()
        if old in found:
            if _unnamed(found[old]) is not _unnamed(new):
                return None
            continue
        found[old] = new
        old = _unnamed(old)
        new = _unnamed(new)
        if not _alike(old, new):
            return None
        found.setdefault(old, new)
        if old.owner is not None:
            pending += zip(old.owner.inputs, new.owner.inputs, strict=True)
    return found


def _unnamed(variable: Variable) -> Variable:
    """What a variable merely gives a name to, as a ``Deterministic`` does."""
    while variable.owner and _only_names(variable.owner.op):
        variable = variable.owner.inputs[0]
    return variable


def _only_names(op: Any) -> bool:
    return isinstance(op, ViewOp) or isinstance(getattr(op, "scalar_op", None), Identity)


def _alike(old: Variable, new: Variable) -> bool:
    if old.owner is not None and new.owner is not None:
        same_place = old.index == new.index and len(old.owner.inputs) == len(new.owner.inputs)
        return same_place and old.owner.op == new.owner.op
    if isinstance(old, Constant) or isinstance(new, Constant):
        return old is new or (isinstance(old, Constant) and old.equals(new))
    # What is left is shared: a random generator, a dimension's length, or the user's own data.
    return old.owner is new.owner and (isinstance(old.type, RandomType) or old.name == new.name)


def _moved(value: Any, counterparts: Counterparts) -> Any:
    """A tensor, or a record that holds tensors, in terms of the copy's graph."""
    if isinstance(value, Variable):
        return counterparts.get(value, value)
    if not is_dataclass(value) or isinstance(value, type):
        return value
    held = {field.name: getattr(value, field.name) for field in fields(value)}
    moved = {name: _moved(item, counterparts) for name, item in held.items()}
    changes = {name: item for name, item in moved.items() if item is not held[name]}
    return replace(value, **changes) if changes else value


class WeakReference(weakref.ref[Any]):
    """A weak reference that can be pickled, beside something else that holds its object."""

    def __reduce__(self) -> tuple[Any, ...]:
        return WeakReference, (self(),)
