"""Running the samplers of a factor model, and judging their draws after alignment."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import joblib
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from envepi._messages import first_few
from envepi.components._description import description
from envepi.components._factor._parameters import whole
from envepi.components._factor._system import System
from envepi.inference import _sampling
from envepi.inference._diagnostics import Diagnostics
from envepi.inference._factor._alignment import Aligned, Values, settled
from envepi.priors import Prior

if TYPE_CHECKING:
    from envepi.inference._factor._chain import Chain

METHODS = ("gibbs", "nuts")

# The responses are judged up to this lag.
_HORIZON = 14
# Chains report back after this many sweeps, for the progress bar and for Ctrl-C.
_SEGMENT = 300
# Fewer sweeps than this, over all chains, are done before worker processes would have started.
_WORTH_PROCESSES = 4000


def refusal(system: System, method: str) -> str | None:
    """Why the Gibbs sampler cannot honour the model's priors, if it cannot."""
    if method != "gibbs":
        return None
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
    model: pm.Model,
    system: System,
    method: str,
    *,
    draws: int | None,
    seed: int,
    progress: bool,
    **options: Any,
) -> tuple[xr.DataTree, Diagnostics]:
    """Draws in their common frame, and the verdict on what is identified."""
    run = _gibbs if method == "gibbs" else _nuts
    values, idata = run(model, system, draws or 1000, seed, progress, **options)
    batch = values[system.pollutants.factors.name].shape[:2]
    values = {name: x.reshape(-1, *x.shape[2:]) for name, x in values.items()}
    values = settled(system, values)
    values |= {name: function(values) for name, function in description(model).derived.items()}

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
    verdict = _sampling.judge(judged, list(identified), method)
    return idata, replace(verdict, notes=(*verdict.notes, *system.notes))


def _identified(system: System, values: Values) -> Values:
    """All that the effects are made of. What belongs to one draw's own axes is left out."""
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


def _advance(chain: "Chain", sweeps: int, thin: int) -> tuple["Chain", Values]:
    """Run a chain on, keeping every ``thin``-th sweep after its warm-up."""
    kept: dict[str, list[np.ndarray]] = {}
    with threadpool_limits(1, "blas"):
        for _ in range(sweeps):
            chain.sweep()
            if chain.sweeps > chain.tune and (chain.sweeps - chain.tune) % thin == 0:
                for name, value in chain.variables().items():
                    kept.setdefault(name, []).append(np.array(value))
    return chain, {name: np.array(values) for name, values in kept.items()}


def _gibbs(
    model: pm.Model,
    system: System,
    draws: int,
    seed: int,
    progress: bool,
    *,
    chains: int = 4,
    tune: int = 500,
    thin: int = 3,
    cores: int | None = None,
    **unknown: Any,
) -> tuple[Values, xr.DataTree]:
    # Imported here, so that other models do not wait for numba to load.
    from envepi.inference._factor._chain import Chain

    if unknown:
        raise ValueError(
            f"method='gibbs' has no use for {first_few(unknown)}: it takes chains, tune, thin and "
            "cores."
        )
    chains, thin, tune = whole("chains", chains, 1), whole("thin", thin, 1), whole("tune", tune, 0)
    total = tune + draws * thin
    if cores is None:
        cores = _sampling.core_limit.get() or os.cpu_count() or 1
        cores = cores if chains * total >= _WORTH_PROCESSES else 1
    running = [Chain(system, rng, tune) for rng in np.random.default_rng(seed).spawn(chains)]
    shapes = {name: np.shape(value) for name, value in running[0].variables().items()}
    values = {name: np.empty((chains, draws, *shape)) for name, shape in shapes.items()}
    # The first sweep is made here, so that the kernels are compiled once.
    sizes = np.diff([0, *range(1, total, _SEGMENT), total])
    workers, made, idata = min(whole("cores", cores, 1), chains), 0, xr.DataTree()
    try:
        with tqdm(total=total, disable=not progress, desc="Sweeps", leave=False) as bar:
            for sweeps in sizes:
                done = joblib.Parallel(workers if sweeps > 1 else 1, max_nbytes=None)(
                    joblib.delayed(_advance)(chain, sweeps, thin) for chain in running
                )
                running = [chain for chain, _ in done]
                reached = max(running[0].sweeps - tune, 0) // thin
                for k, (_, kept) in enumerate(done):
                    for name, part in kept.items():
                        values[name][k, made:reached] = part
                made = reached
                bar.update(sweeps)
    except KeyboardInterrupt:
        if not made:
            raise KeyboardInterrupt("No chain had left warm-up: there are no draws.") from None
        asked = {"chains_asked": chains, "draws_asked": draws}
        idata.attrs = {"interrupted": 1, "divergences_left_out": 0, **asked}
    return {name: x[:, :made] for name, x in values.items()}, idata


def _nuts(
    model: pm.Model, system: System, draws: int, seed: int, progress: bool, **options: Any
) -> tuple[Values, xr.DataTree]:
    import nutpie

    # The usual jitter, of 1 in any units, would throw loadings and coefficients far out.
    positive = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv] is not None]
    compiled = nutpie.compile_pymc_model(model, jitter_rvs=set(positive))
    settings = {"chains": 4, "tune": 1000, "target_accept": 0.9, "save_warmup": False}
    settings |= {"draws": draws, "seed": seed, "progress_bar": progress}
    idata = _sampling.sample(compiled, settings | options)
    return {rv.name: idata["posterior"][rv.name].to_numpy() for rv in model.free_RVs}, idata
