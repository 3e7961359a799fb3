"""What is judged and noted of any draws, whichever sampler made them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from envepi.components.common_surface import may_oversmooth
from envepi.core.diagnostics import Diagnostics, judge_chains
from envepi.core.posterior import Posterior
from envepi.core.spec import refusal_of, spec_of
from envepi.data.times import Step, tick_of
from envepi.inference._factors import align_factors
from envepi.inference._misfit import misfit_notes

_SMOOTHING = (
    "These priors set no limit to the smoothing of the surface. Weak data can flatten it, with "
    "intervals that are too narrow: compare with priors='default'."
)
_COARSE = (
    "The exposure has one value for each {step}. If that is a mean of days, it hides their peaks, "
    "and can miss much of the risk and burden of short spells such as heat. With daily exposures, "
    "give them to models.dlnm as fine=."
)


def _is_coarse(step: Step) -> bool:
    tick, size = tick_of(step)
    return tick in ("W", "M") or (tick == "D" and size >= 7)


def judge_draws(model: pm.Model, idata: xr.DataTree, method: str) -> Diagnostics:
    """Judge chains of all of a model's free variables, once any factors are aligned in place."""
    own: Any = spec_of(model).engine
    if hasattr(own, "judge") and refusal_of(own, model, "nuts") is None:
        return own.judge(model, idata, method)

    alignment = align_factors(model, idata)
    names = [rv.name for rv in model.free_RVs if rv.name not in alignment.left_out]
    verdict = judge_chains(idata, names, method, also=alignment.instead)
    return replace(verdict, notes=(*verdict.notes, *alignment.notes))


def with_notes[P: Posterior](fit: P, own: tuple[str, ...] = ()) -> P:
    """A fit whose verdict has these notes too, and those on its residuals and its smoothing."""
    notes = (*fit.diagnostics.notes, *own, *misfit_notes(fit))
    if may_oversmooth(fit.model):
        notes += (_SMOOTHING,)
    spec = spec_of(fit.model)
    if spec.basis_surfaces and spec.data is not None and _is_coarse(spec.data.panel.step):
        notes += (_COARSE.format(step=spec.data.panel.step),)
    return replace(fit, diagnostics=replace(fit.diagnostics, notes=notes))


def observed_data(model: pm.Model) -> xr.Dataset:
    """That group of a fit. A parameter that ``pm.observe`` has set is in the posterior."""
    found = pm.backends.arviz.find_observations(model)
    observed = {name: y for name, y in found.items() if name not in spec_of(model).imposed}
    dims = {
        name: model.named_vars_to_dims.get(name) or [f"{name}_dim_{k}" for k in range(np.ndim(y))]
        for name, y in observed.items()
    }
    used = {dim for names in dims.values() for dim in names}
    coords = {d: np.asarray(c) for d, c in model.coords.items() if d in used and c is not None}
    return xr.Dataset({name: (tuple(dims[name]), y) for name, y in observed.items()}, coords)
