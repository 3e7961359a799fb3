"""What ``model.copy()``, ``pm.do`` and ``pm.observe`` changed, found by comparing two graphs."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import rvs_in_graph
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph import Constant, Variable
from pytensor.scalar import Identity
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import SpecifyShape


class CannotFollow(Exception):
    """A change that a description cannot be brought in line with. Its text ends a sentence."""


@dataclass(frozen=True, eq=False)
class ModelCopy:
    """A model that computes what its ``original`` does, but for the differences listed.

    ``imposed`` says which of ``"pm.do"`` and ``"pm.observe"`` has newly set each of some variables,
    and ``outcomes`` has the new values of variables that both models observe.
    """

    original: pm.Model
    model: pm.Model
    counterparts: dict[Variable, Variable]
    imposed: dict[str, str]
    outcomes: dict[str, np.ndarray]

    @property
    def pruned(self) -> list[str]:
        """The original's variables that the copy lacks."""
        return [name for name in self.original.named_vars if name not in self.model.named_vars]

    def moved(self, record: Any) -> Any:
        """A record that holds tensors, in terms of the copy's graph."""
        return rewritten(record, Variable, lambda tensor: self.counterparts.get(tensor, tensor))


def compare(original: pm.Model, model: pm.Model, set_before: Collection[str]) -> ModelCopy:
    """Match the graphs down to what was set. ``set_before`` names what the original had set."""
    imposed = {}
    outcomes = {}
    pairs = []
    cuts = {}
    for name, old in original.named_vars.items():
        new = model.named_vars.get(name)
        if old in original.observed_RVs and name not in set_before:
            if new not in model.observed_RVs:
                raise CannotFollow(f"it does not observe {name}")
            values = [m.rvs_to_values[rv] for m, rv in ((original, old), (model, new))]
            if not _alike(*map(unnamed, values)):
                outcomes[name] = _constant(name, unnamed(values[1]))
        elif new is None:
            continue
        elif new in model.observed_RVs:
            if old not in original.basic_RVs:
                raise CannotFollow(f"it observes {name}, which is no random variable")
            if name not in set_before or not _same_value(original, model, name):
                imposed[name] = "pm.observe"
        elif _is_replaced(original, model, name, name in set_before):
            cuts[old] = new
            same = old not in original.observed_RVs and _same_value(original, model, name)
            if not (name in set_before and same):
                imposed[name] = "pm.do"
            continue
        pairs.append((old, new))
    return ModelCopy(original, model, _counterparts(pairs, cuts), imposed, outcomes)


def value_of(model: pm.Model, name: str) -> np.ndarray | None:
    """What a variable is now set or observed to be; None if that depends on random variables."""
    variable = model[name]
    if variable in model.observed_RVs:
        variable = model.rvs_to_values[variable]
    if isinstance(variable, SharedVariable):
        return variable.get_value(borrow=True)
    if isinstance(variable, Constant):
        return variable.data
    return None if rvs_in_graph([variable]) else np.asarray(variable.eval(mode="FAST_COMPILE"))


def unnamed(variable: Variable) -> Any:
    """What a variable merely gives a name to, as a ``Deterministic`` does, or a shape."""
    while variable.owner and _only_names(variable.owner.op):
        variable = variable.owner.inputs[0]
    return variable


def rewritten(value: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    """Dataclasses and tuples with each ``kind`` in them changed. What has none stays as it is."""
    if isinstance(value, kind):
        return change(value)
    if type(value) is tuple:
        items = tuple(rewritten(item, kind, change) for item in value)
        return value if all(new is old for new, old in zip(items, value, strict=True)) else items
    if not is_dataclass(value) or isinstance(value, type):
        return value
    held = {field.name: getattr(value, field.name) for field in fields(value) if field.init}
    changed = {name: rewritten(item, kind, change) for name, item in held.items()}
    changes = {name: item for name, item in changed.items() if item is not held[name]}
    return replace(value, **changes) if changes else value


def _constant(name: str, value: Variable) -> np.ndarray:
    if not isinstance(value, Constant):
        raise CannotFollow(f"its new values of {name} are a tensor, and not an array")
    return value.data


def _is_replaced(original: pm.Model, model: pm.Model, name: str, set_before: bool) -> bool:
    """Whether ``pm.do`` has put something in a variable's place."""
    if original[name] in original.free_RVs:
        return model[name] not in model.free_RVs
    if model[name] not in model.data_vars:
        # An expression that is set is compared as any other, unless it was a value before.
        return set_before and original[name] not in original.deterministics
    return set_before or original[name] in original.deterministics


def _same_value(original: pm.Model, model: pm.Model, name: str) -> bool:
    before = value_of(original, name)
    now = value_of(model, name)
    return before is not None and now is not None and np.array_equal(before, now)


def _counterparts(
    pending: list[tuple[Variable, Variable]], cuts: dict[Variable, Variable]
) -> dict[Variable, Variable]:
    found = dict(cuts)
    while pending:
        old, new = pending.pop()
        if old in found:
            if unnamed(found[old]) is not unnamed(new):
                raise CannotFollow(f"{old.name or 'part of its graph'} is replaced by another")
            continue
        found[old] = new
        if old.owner and _only_names(old.owner.op):
            pending.append((old.owner.inputs[0], new))
            continue
        new = unnamed(new)
        if not _alike(old, new):
            raise CannotFollow(f"it computes {old.name or 'part of its graph'} otherwise")
        if old.owner is not None:
            pending += zip(old.owner.inputs, new.owner.inputs, strict=True)
    return found


def _only_names(op: Any) -> bool:
    scalar_op = getattr(op, "scalar_op", None)
    return isinstance(op, ViewOp | SpecifyShape) or isinstance(scalar_op, Identity)


def _alike(old: Variable, new: Variable) -> bool:
    if old.owner is not None and new.owner is not None:
        same_place = old.index == new.index and len(old.owner.inputs) == len(new.owner.inputs)
        return same_place and old.owner.op == new.owner.op
    if isinstance(old, Constant) or isinstance(new, Constant):
        return old is new or (isinstance(old, Constant) and old.equals(new))
    # What is left is shared: a random generator, a dimension's length, or the user's own data.
    return old.owner is new.owner and (isinstance(old.type, RandomType) or old.name == new.name)
