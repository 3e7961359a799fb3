"""The first step of every component: noting the rows that it works on."""

from functools import partial

import pymc as pm

from envepi.core.model_summary import display
from envepi.core.observations import Observations
from envepi.core.spec import spec_of


def use(data: Observations) -> None:
    """Note the rows that the current model's components work on."""
    if not isinstance(data, Observations):
        raise TypeError(f"Expected the result of components.observations(...), not {data!r}.")
    if pm.modelcontext(None).name:
        raise ValueError("Components name their own variables: use a pm.Model without a name.")
    if spec_of().data is None:
        spec_of().data = data
        show_in_words(pm.modelcontext(None))


def show_in_words(model: pm.Model) -> None:
    """Have a notebook describe the model, where PyMC would list its inner coordinates."""
    vars(model)["_ipython_display_"] = partial(display, model)
