"""Samplers that work from a builder's description of its whole model, and compile no graph.

An engine is a module with ``METHODS``, the best first, and a function
``sample(model, system, method, *, draws, seed, progress, **options)`` that returns the draws and
the verdict; ``draws`` is None for its own default. It may have ``refusal(system, method)``, which
says why a method cannot honour a model's priors, or is None. The default is the first method that
it does not refuse.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

import pymc as pm
import xarray as xr

from envepi.common.messages import first_few
from envepi.components._description import description
from envepi.inference._diagnostics import Diagnostics

# Where variables with a value for each row are too large to keep at every draw, this group holds
# all the variables at some of the draws.
THINNED = "thinned_posterior"


@dataclass(frozen=True)
class Engine:
    """A method, and the function that runs it on one model."""

    method: str
    sample: Callable[..., tuple[xr.DataTree, Diagnostics]]


def _module(model: pm.Model) -> Any:
    """The engine named ``x`` is ``envepi.inference._x``."""
    whole = description(model).whole
    return None if whole is None else import_module(f"envepi.inference._{whole.engine}")


def methods_of(model: pm.Model) -> str:
    """The methods for a model, in words."""
    methods = getattr(_module(model), "METHODS", ("laplace",))
    return " or ".join(map(repr, dict.fromkeys([*methods, "nuts"])))


def engine_for(model: pm.Model, method: str | None) -> Engine | None:
    """The engine that covers all of a model. Without one, NUTS can still sample the graph."""
    whole, module = description(model).whole, _module(model)
    if whole is None or (method is not None and method not in module.METHODS):
        return None
    refusal = getattr(module, "refusal", lambda *_: None)
    able = (own for own in module.METHODS if refusal(whole.system, own) is None)
    chosen = method or next(able, module.METHODS[0])
    if added := [name for name in model.named_vars if name not in whole.variables]:
        reason: str | None = f"it has gained {first_few(added)} since it was built"
    else:
        reason = refusal(whole.system, chosen)
    if reason is None:
        return Engine(chosen, partial(module.sample, model, whole.system, chosen))
    if method not in (None, "nuts"):
        raise ValueError(
            f"method={method!r} cannot fit this model, because {reason}. Use method='nuts'."
        )
    return None


def whole_draws(idata: xr.DataTree) -> xr.Dataset:
    """The draws that hold every variable."""
    return idata[THINNED if THINNED in idata.children else "posterior"].to_dataset()
