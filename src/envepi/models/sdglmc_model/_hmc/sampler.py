"""Sampling in the pilot's coordinates, and the verdict."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from tqdm import tqdm

from envepi.common.messages import first_few
from envepi.core import nuts
from envepi.core.diagnostics import Diagnostics, judge_chains
from envepi.core.posterior import label_groups
from envepi.core.short_runs import lengths_of, run_on
from envepi.models.sdglmc_model._hmc.pilot import pilot
from envepi.models.sdglmc_model._hmc.record import Recording, by_name, interaction_store
from envepi.models.sdglmc_model.lattice import Lattice
from envepi.numerics.chains import Runner, Settings
from envepi.numerics.hamiltonian import HamiltonianChain

# With fewer cells than this, chains in threads only fight for the interpreter.
_WORTH_THREADS = 15_000


def sample(
    model: pm.Model,
    lattice: Lattice,
    method: str,
    *,
    draws: int | None,
    seed: int,
    progress: bool,
    keep: int | str | None = None,
    chains: int = 4,
    tune: int | None = None,
    target_accept: float = 0.9,
    **options: Any,
) -> tuple[xr.DataTree, Diagnostics]:
    """Sample, and judge the chains on every free variable."""
    cells = len(lattice.latent.data.times) * len(lattice.latent.data.panel.areas)
    cores = options.pop("cores", None if cells >= _WORTH_THREADS else 1)
    if method == "hmc" and options:
        raise ValueError(f"method='hmc' has no use for {first_few(options)}. Use method='nuts'.")
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must be between 0 and 1, not {target_accept!r}.")
    lengths = lengths_of(draws, method == "hmc" and cells >= _WORTH_THREADS)
    usual_tune = 150 if len(lengths) == 1 else 80
    settings = Settings(lengths[-1], chains, usual_tune if tune is None else tune, cores)
    store = interaction_store(keep, settings.chains, lengths, cells)

    with tqdm(desc="Pilot", unit=" rounds", disable=not progress, leave=False) as bar:
        coordinates, quantile_map = pilot(lattice, np.random.default_rng(seed), bar.update)
    interaction = "" if lattice.interaction is None else lattice.interaction.name
    make = partial(Recording, coordinates, quantile_map, store, interaction)

    def start(rng: np.random.Generator) -> HamiltonianChain:
        return HamiltonianChain(make(), rng, settings.tune, target_accept)

    def judge(idata: xr.DataTree) -> Diagnostics:
        recorded = idata["posterior"].to_dataset()
        label_groups(model, idata, partial(by_name, coordinates.modes))
        names = [variable.name for variable in model.free_RVs if variable.name != interaction]
        keys.append(recorded["key"].to_numpy()[..., 0])
        watched = {interaction: recorded["watched"].to_numpy()} if interaction else {}
        return judge_chains(idata, names, method, also=watched)

    keys: list[np.ndarray] = []
    if method == "hmc":
        runner = Runner(start, settings, seed, progress)
        idata, verdict = run_on(runner, settings.workers, lengths, judge)
    else:
        given = {"seed": seed, "progress_bar": progress, "target_accept": target_accept}
        idata = _nuts(make, asdict(settings) | given | options)
        verdict = judge(idata)
    if interaction:
        store.add_to(idata, model, keys[-1])
    return idata, verdict


def _nuts(make: Callable[[], Recording], settings: dict[str, Any]) -> xr.DataTree:
    first = make()
    example = first.draw(np.zeros(first.size))

    def start(seed: int) -> np.ndarray:
        return np.random.default_rng(seed).uniform(-2, 2, first.size)

    return nuts.sample_density(make, lambda: make().record, example, start, settings)
