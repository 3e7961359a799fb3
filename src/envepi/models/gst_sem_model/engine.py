"""Running the samplers of a factor model, and judging their draws after alignment."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from envepi.core import nuts
from envepi.core.diagnostics import Diagnostics
from envepi.core.spec import spec_of
from envepi.models.gst_sem_model._spread import spread_notes
from envepi.models.gst_sem_model.alignment import Aligned, Values, settled
from envepi.models.gst_sem_model.system import System
from envepi.priors import Prior

# The responses are judged up to this lag.
_HORIZON = 14


@dataclass(frozen=True, eq=False)
class FactorEngine:
    """The blocked Gibbs sampler, or NUTS on the graph. Both end by aligning the factors."""

    system: System
    methods = ("gibbs", "nuts")

    def refusal(self, model: pm.Model, method: str) -> str | None:
        """Why the Gibbs sampler cannot honour the model's priors, if it cannot."""
        if method != "gibbs":
            return None
        system = self.system
        positive = [hyper for selection, _ in system.blocks() for hyper in selection.hypers]
        for side in system.sides:
            loadings, terms = side.loadings, (*side.intercepts, *side.slopes)
            positive += [loadings.sigma, loadings.dependence, *side.noise]
            for parameter in (*terms, loadings.regression):
                prior = parameter.setting
                if not isinstance(prior, Prior):
                    if parameter in terms and np.prod(parameter.shape):
                        return f"{parameter.name} is fixed, and it can only draw such coefficients"
                elif prior.distribution != "Normal" or prior._numbers() is None:
                    return f"it needs a Normal prior with given parameters for {parameter.name}"
        for parameter in positive:
            if isinstance(parameter.setting, Prior) and parameter.setting._density() is None:
                return f"the prior {parameter.setting} of {parameter.name} has no closed form here"
        return None

    def sample(
        self,
        model: pm.Model,
        method: str,
        *,
        draws: int | None,
        seed: int,
        progress: bool,
        **options: Any,
    ) -> tuple[xr.DataTree, Diagnostics]:
        """Draws in their common frame, and the verdict on what is identified."""
        system = self.system
        if method == "nuts":
            drawn = _nuts(model, draws or 1000, seed, progress, **options)
            return _judged(model, system, method, *drawn)
        # Imported here, so that other models do not wait for numba to load.
        from envepi.models.gst_sem_model._gibbs.running import stages

        for drawn in stages(system, draws or 1000, seed, progress, **options):
            idata, verdict = _judged(model, system, method, *drawn)
            if verdict.converged:
                break
        return idata, verdict


def _judged(
    model: pm.Model, system: System, method: str, values: Values, idata: xr.DataTree
) -> tuple[xr.DataTree, Diagnostics]:
    batch = values[system.pollutants.factors.name].shape[:2]
    values = {name: x.reshape(-1, *x.shape[2:]) for name, x in values.items()}
    values = settled(system, values)
    values |= {name: function(values) for name, function in spec_of(model).derived.items()}

    dims = {name: tuple(model.named_vars_to_dims.get(name, ())) for name in values}
    coords = {dim: pd.Index(model.coords[dim]) for own in dims.values() for dim in own}
    for side in system.sides:
        own, common = f"{side.factors.name}.factor", f"{side.factors.name}.aligned"
        dims[f"{side.factors.name}.rotation"], coords[common] = (own, common), coords[own]
    idata["posterior"] = xr.Dataset(
        {
            k: (("chain", "draw", *dims[k]), x.reshape(*batch, *x.shape[1:]))
            for k, x in values.items()
        },
        {"chain": np.arange(batch[0]), "draw": np.arange(batch[1]), **coords},
    )

    judged, identified = idata.copy(), _identified(system, values)
    judged["posterior"] = xr.Dataset(
        {k: (("chain", "draw", f"{k} cell"), x.reshape(*batch, -1)) for k, x in identified.items()}
    )
    verdict = nuts.judge(judged, list(identified), method)
    notes = *verdict.notes, *spread_notes(system, values, batch), *system.notes
    return idata, replace(verdict, notes=notes)


def _identified(system: System, values: Values) -> Values:
    """What the verdict judges: the aligned loadings, factors and responses, the terms, the noise.

    What belongs to one draw's own axes is left out. The dynamics' coefficients count only through
    the responses to the pollutants' shocks, though forecasts also run ``B`` on the outcomes' own.
    The loadings' hyperparameters do not count: `spread_notes` looks at those that kriging uses.
    """
    aligned, found = Aligned(system, values), {}
    responses = aligned.responses(_HORIZON)
    for k, side in enumerate(system.sides):
        found[side.loadings.name] = aligned.loadings(k)
        found[side.factors.name] = aligned.factors(k)[:, ~system.clock.lead]
        for parameter in (*side.intercepts, *side.slopes, *side.noise):
            if parameter.free:
                found[parameter.name] = values[parameter.name]
    # A response that the model's structure sets to 0 or 1 varies only by rounding.
    varies = np.ptp(responses, axis=0) > 1e-10
    found["the impulse responses"] = responses[:, varies]
    return {name: x for name, x in found.items() if x.size}


def _nuts(
    model: pm.Model, draws: int, seed: int, progress: bool, **options: Any
) -> tuple[Values, xr.DataTree]:
    # The usual jitter, of 1 in any units, would throw loadings and coefficients far out.
    positive = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv] is not None]
    compiled = nuts.compile_graph(model, jitter_rvs=set(positive))
    settings = {"tune": 1000, "target_accept": 0.9}
    settings |= {"draws": draws, "seed": seed, "progress_bar": progress}
    idata = nuts.sample(compiled, settings | options)
    return {rv.name: idata["posterior"][rv.name].to_numpy() for rv in model.free_RVs}, idata
