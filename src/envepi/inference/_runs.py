"""Running an engine until its verdict passes, and going on to another method where it cannot."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from envepi.core.diagnostics import Diagnostics, diverged_too_often, mixed_too_slowly
from envepi.core.latent import latent_model
from envepi.core.protocols import Engine
from envepi.core.spec import spec_of
from envepi.inference.engines import (
    WITHOUT_CHAINS,
    LatentGaussianEngine,
    choose_engine,
    fallback_notes,
)

type Result = tuple[xr.DataTree, Diagnostics]

# Each is above every sampler's default.
_HIGHER_ACCEPTANCE = (0.98, 0.997)
# The budget of chains that run again for longer: draws in each, and bytes for all their draws.
_MOST_DRAWS = 4000
_MOST_BYTES = 4 * 2**30
# Beyond this R-hat, or below this effective size, twice the length would not be enough.
_FAR_RHAT = 1.03
_FAR_ESS = 200
# With many coefficients a draw is dear and nearly independent of the last, so chains start short.
_MANY_COEFFICIENTS = 500
_SHORT_DRAWS = 600
_SHORT_TUNE = 100
_CHAINS = 4


@dataclass(frozen=True, eq=False)
class Run:
    """One call of an engine. Without ``draws``, it starts with ``first_draws``, or its own."""

    model: pm.Model
    engine: Engine
    method: str
    draws: int | None
    seed: int
    progress: bool
    options: Mapping[str, Any]
    first_draws: int | None = None

    def sample(self) -> Result:
        settings = {"seed": self.seed, "progress": self.progress, **self.options}
        draws = self.draws or self.first_draws
        return self.engine.sample(self.model, self.method, draws=draws, **settings)

    def announce(self, note: str) -> str:
        if self.progress:
            print(note)
        return note


def run_until_passed(run: Run, by_default: bool = False) -> Result:
    """Sample, and start again with smaller steps or longer chains for as long as that may help."""
    notes: list[str] = []
    while True:
        idata, verdict = run.sample()
        # A store on disk already holds the first run.
        final = idata.attrs.get("interrupted") or "zarr_store" in run.options
        again = None if final else _with_smaller_steps(run, verdict) or _longer(run, idata, verdict)
        if again is None:
            break
        run, note = again
        notes.append(run.announce(note))
        del idata

    notes += fallback_notes(run.model, run.engine, run.method, by_default)
    return idata, replace(verdict, notes=(*verdict.notes, *notes))


def _with_smaller_steps(run: Run, verdict: Diagnostics) -> tuple[Run, str] | None:
    higher = [t for t in _HIGHER_ACCEPTANCE if t > (run.options.get("target_accept") or 0)]
    if not (higher and diverged_too_often(verdict)):
        return None
    note = (
        f"A run had {verdict.figures['divergences']:,.0f} divergent draws, so the sampler "
        f"started again with smaller steps (target_accept={higher[0]})."
    )
    return replace(run, options={**run.options, "target_accept": higher[0]}), note


def _longer(run: Run, idata: xr.DataTree, verdict: Diagnostics) -> tuple[Run, str] | None:
    runs_on = run.method in getattr(run.engine, "runs_on", ())
    # Longer chains would diverge as often.
    if run.draws or runs_on or diverged_too_often(verdict) or not mixed_too_slowly(verdict):
        return None

    posterior = idata["posterior"].to_dataset()
    length = posterior.sizes["draw"]
    most = min(_MOST_DRAWS, length * _MOST_BYTES // posterior.nbytes)
    far = verdict.figures["max_rhat"] > _FAR_RHAT or verdict.figures["min_ess"] < _FAR_ESS
    longer = min(length * (4 if far else 2), most)
    # An engine may keep fewer draws than it was asked for.
    if longer < 1.2 * max(length, run.first_draws or 0):
        return None
    note = (
        f"Chains of {length:,} draws had not mixed, so the sampler started again with {longer:,}."
    )
    return replace(run, first_draws=longer), note


def run_by_default(run: Run) -> Result:
    """The method that was chosen for the user; and NUTS, if importance sampling fails."""
    if run.method == "importance":
        idata, verdict = run.sample()
        if verdict.converged:
            return idata, verdict
        del idata
        return _after_importance(run, verdict)

    in_all = spec_of(run.model).best_method in WITHOUT_CHAINS and not run.options
    return _nuts_with_total(run) if in_all and run.method == "nuts" else _starting_short(run)


def _after_importance(run: Run, failed: Diagnostics) -> Result:
    note = run.announce(f"{failed.problems[0]} So NUTS sampled the posterior.")
    engine, method = choose_engine(run.model, "nuts", None, {})
    idata, verdict = _nuts_with_total(replace(run, engine=engine, method=method))
    figures = {**verdict.figures, "pareto_k": failed.figures["pareto_k"]}
    return idata, replace(verdict, notes=(note, *verdict.notes), figures=figures)


def _starting_short(run: Run) -> Result:
    fast = isinstance(run.engine, LatentGaussianEngine) and run.method == "nuts"
    left_to_us = run.draws is None and run.options.keys() <= {"cores"}
    if fast and left_to_us and latent_model(run.model).size >= _MANY_COEFFICIENTS:
        run = replace(run, first_draws=_SHORT_DRAWS, options={**run.options, "tune": _SHORT_TUNE})
    return run_until_passed(run, by_default=True)


def _nuts_with_total(run: Run) -> Result:
    """NUTS for a model whose ``draws`` are a total. They are taken evenly from judged chains."""
    total = run.draws
    if total is None:
        return _starting_short(run)
    if total <= _CHAINS * _SHORT_DRAWS:
        idata, verdict = _starting_short(replace(run, draws=None))
    else:
        first = max(math.ceil(total / _CHAINS), 1000)
        idata, verdict = run_until_passed(replace(run, draws=None, first_draws=first), True)
    if idata.attrs.get("interrupted"):
        return idata, verdict

    posterior = idata["posterior"].to_dataset()
    length = posterior.sizes["draw"]
    kept = np.linspace(0, posterior.sizes["chain"] * length, total, endpoint=False).astype(int)
    chain, draw = (xr.DataArray(index, dims="kept") for index in np.divmod(kept, length))
    posterior = posterior.drop_vars(["chain", "draw"]).isel(chain=chain, draw=draw)
    posterior = posterior.rename_dims(kept="draw").expand_dims(chain=[0])
    posterior = posterior.assign_coords(draw=np.arange(total)).transpose("chain", "draw", ...)
    return xr.DataTree.from_dict({"posterior": posterior}), verdict
