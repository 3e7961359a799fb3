"""Keeping a description with a PyMC model, and finding it again in a copy.

``model.copy()``, ``pm.do`` and ``pm.observe`` make a new model without our attributes, but its
variables keep their tags. So the variables are tagged with the model that has the description.
"""

import weakref
from typing import Any

import pymc as pm

from envepi.common.messages import warn
from envepi.common.model_copies import CannotFollow, compare

_ATTRIBUTE = "_envepi_spec"


def attach(model: pm.Model, spec: Any) -> None:
    """Keep a description with a model."""
    vars(model)[_ATTRIBUTE] = spec


def tag_variables(model: pm.Model) -> None:
    """Mark a model's variables, so that `attached` finds its description from their copies."""
    for variable in model.basic_RVs:
        variable.tag.envepi_model = model


def attached(model: pm.Model) -> Any:
    """A model's description, or that of the model which it was made from; or else None."""
    if _ATTRIBUTE not in vars(model):
        _inherit(model)
    spec = vars(model).get(_ATTRIBUTE)
    if spec is not None:
        spec.refresh(model)
    return spec


def _inherit(model: pm.Model) -> None:
    variables = vars(model).get("named_vars", {}).values()
    originals = dict.fromkeys(getattr(variable.tag, "envepi_model", None) for variable in variables)
    reasons = []
    for original in filter(None, originals):
        try:
            spec = attached(original).copied(compare(original, model, attached(original).imposed))
        except CannotFollow as reason:
            reasons.append(reason)
        else:
            attach(model, spec)
            tag_variables(model)
            return

    if reasons:
        attach(model, None)
        warn(
            f"This model was made from one that envepi describes, but {reasons[0]}. So it counts "
            "as a plain PyMC model: it is sampled on its graph, and has no effects and no table of "
            "priors. Build it from the changed data or priors instead."
        )


class WeakReference(weakref.ref[Any]):
    """A weak reference that can be pickled, beside something else that holds its object."""

    def __reduce__(self) -> tuple[Any, ...]:
        return WeakReference, (self(),)
