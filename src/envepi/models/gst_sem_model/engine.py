"""Running the samplers of a factor model, and judging their draws after alignment."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from envepi.common.arguments import whole
from envepi.common.messages import first_few
from envepi.components.factor_axes import Values
from envepi.core import nuts
from envepi.core.diagnostics import Diagnostics, judge_chains
from envepi.core.posterior import labelled
from envepi.models.gst_sem_model._spread import spread_notes
from envepi.models.gst_sem_model.alignment import Aligned, settled
from envepi.models.gst_sem_model.system import System
from envepi.numerics.chains import Runner, Settings
from envepi.priors import Prior

# The responses are judged up to this lag.
_HORIZON = 14
# Fewer sweeps than this, over all chains, are done before worker processes would have started.
_WORTH_PROCESSES = 4000
# Sweeps for each draw, stage by stage.
_THINNING = (1, 2, 4, 8, 16)
# Fewer draws than this could not pass, however long the chains ran.
_WORTH_THINNING = 1000


@dataclass(frozen=True, eq=False)
class FactorEngine:
    """The blocked Gibbs sampler, or NUTS on the graph. Both end by aligning the factors."""

    system: System
    methods = ("gibbs", "nuts")
    runs_on = ("gibbs",)

    def refusal(self, model: pm.Model, method: str) -> str | None:
        """Why the Gibbs sampler cannot honour the model's priors, if it cannot."""
        if method != "gibbs":
            return None
        system = self.system
        positive = [hyper for selection, _ in system.blocks() for hyper in selection.hypers]
        for side in system.sides:
            loadings = side.loadings
            regressions = [own for own in side.regressions if own is not None]
            terms = [*side.intercepts, *side.slopes]
            terms += [parameter for own in regressions for parameter in (own.mean, own.beta)]
            positive += [loadings.sigma, loadings.dependence, *side.noise]
            positive += [own.sigma for own in regressions]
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
        if method == "nuts":
            idata = _nuts(model, draws or 1000, seed, progress, **options)
            return idata, _align_and_judge(model, self.system, method, idata)

        for idata in gibbs_stages(self.system, draws or 1000, seed, progress, **options):
            verdict = _align_and_judge(model, self.system, method, idata)
            if verdict.converged:
                break
        return idata, verdict

    def judge(self, model: pm.Model, idata: xr.DataTree, method: str) -> Diagnostics:
        """Align another sampler's draws, in place, and give the verdict on them."""
        return _align_and_judge(model, self.system, method, idata)


def gibbs_stages(
    system: System,
    draws: int,
    seed: int,
    progress: bool,
    *,
    chains: int = 4,
    tune: int = 300,
    thin: int | None = None,
    cores: int | None = None,
    **unknown: Any,
) -> Iterator[xr.DataTree]:
    """Yield the Gibbs sampler's draws, as the chains made them.

    Unless ``thin`` is given, asking again runs the chains as long again, and keeps every second
    draw, in the same arrays.
    """
    # Imported here, so that other models do not wait for numba to load.
    from envepi.models.gst_sem_model._gibbs.chain import Chain

    if unknown:
        raise ValueError(
            f"method='gibbs' has no use for {first_few(unknown)}: it takes chains, tune, thin and "
            "cores. For NUTS, give method='nuts'."
        )
    settings = Settings(draws, chains, tune, cores)
    plan = _THINNING if chains > 1 and chains * draws >= _WORTH_THINNING else (1,)
    if thin is not None:
        plan = (whole(thin, "thin", 1),)

    if system.outcomes is not None:
        # The inputs are a variable of the graph, which must not travel to the workers.
        factors = replace(system.outcomes.factors, inputs=None)
        system = replace(system, outcomes=replace(system.outcomes, factors=factors))
    runner = Runner(partial(Chain, system), settings, seed, progress, processes=True)
    for thin in plan:
        brief = cores is None and chains * (tune + draws * thin) < _WORTH_PROCESSES
        idata = runner.run(thin, 1 if brief else settings.workers)
        idata.attrs["thin"] = thin
        yield idata
        if idata.attrs.get("interrupted"):
            return


def _align_and_judge(
    model: pm.Model, system: System, method: str, idata: xr.DataTree
) -> Diagnostics:
    """Replace the posterior by its relabelled draws, with their rotations, and judge those."""
    drawn = idata["posterior"].to_dataset()
    batch = drawn.sizes["chain"], drawn.sizes["draw"]

    def pooled(draws: xr.DataArray) -> np.ndarray:
        return draws.to_numpy().reshape(-1, *draws.shape[2:])

    def by_chain(values: Values) -> Values:
        return {name: x.reshape(*batch, *x.shape[1:]) for name, x in values.items()}

    values = settled(system, {rv.name: pooled(drawn[rv.name]) for rv in model.free_RVs})
    chains = by_chain(values)
    posterior = labelled(model, chains)
    for side in system.sides:
        name = side.factors.name
        dims = "chain", "draw", f"{name}.factor", f"{name}.aligned"
        posterior[f"{name}.rotation"] = dims, chains[f"{name}.rotation"]
        posterior.coords[f"{name}.aligned"] = posterior[f"{name}.factor"].to_numpy()
    idata["posterior"] = posterior

    values = {str(name): pooled(draws) for name, draws in posterior.items()}
    verdict = judge_chains(idata, [], method, also=by_chain(_identified(system, values)))
    notes = *verdict.notes, *spread_notes(system, values, batch), *system.notes
    return replace(verdict, notes=notes)


def _identified(system: System, values: Values) -> Values:
    """What the verdict judges: the aligned loadings, factors and responses, the terms, the noise.

    What belongs to one draw's own axes is left out. The dynamics' coefficients count only through
    the responses to the pollutants' shocks, though forecasts also run ``B`` on the outcomes' own.
    The loadings' hyperparameters do not count: `spread_notes` looks at those that kriging uses.
    """
    aligned = Aligned(system, values)
    found = {}
    responses = aligned.responses(_HORIZON)
    for k, side in enumerate(system.sides):
        found[side.loadings.name] = aligned.loadings(k)
        found[side.factors.name] = aligned.factors(k)[:, ~system.timeline.lead]
        for parameter in (*side.intercepts, *side.level_parameters, *side.slopes, *side.noise):
            if parameter.free:
                found[parameter.name] = values[parameter.name]
    # A response that the model's structure sets to 0 or 1 varies only by rounding.
    varies = np.ptp(responses, axis=0) > 1e-10
    found["the impulse responses"] = responses[:, varies]
    return {name: x for name, x in found.items() if x.size}


def _nuts(model: pm.Model, draws: int, seed: int, progress: bool, **options: Any) -> xr.DataTree:
    # The usual jitter, of 1 in any units, would throw loadings and coefficients far out.
    positive = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv] is not None]
    compiled = nuts.compile_graph(model, jitter_rvs=set(positive))
    # A factor's mean trades against all the intercepts, which no diagonal mass matrix can follow.
    settings = {"tune": 1500, "target_accept": 0.9, "adaptation": "low_rank"}
    settings |= {"draws": draws, "seed": seed, "progress_bar": progress}
    return nuts.sample(compiled, settings | options)
