"""Sampling in the pilot's coordinates, and the verdict."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from tqdm import tqdm

from envepi.common.messages import first_few
from envepi.core import nuts
from envepi.core.diagnostics import Diagnostics
from envepi.core.posterior import THINNED
from envepi.models.sdglmc_model._hmc.pilot import pilot
from envepi.models.sdglmc_model._hmc.record import Recording, Store, named
from envepi.models.sdglmc_model.lattice import Lattice
from envepi.numerics.hamiltonian import Settings, hmc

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
    **options: Any,
) -> tuple[xr.DataTree, Diagnostics]:
    """Sample, and judge the chains on every free variable."""
    cells = len(lattice.data.times) * len(lattice.data.panel.areas)
    options = {"draws": draws or 1000, "cores": None if cells >= _WORTH_THREADS else 1} | options
    own = {field.name for field in fields(Settings)}
    if method == "hmc" and (others := options.keys() - own):
        raise ValueError(f"method='hmc' has no use for {first_few(others)}. Use method='nuts'.")
    settings = Settings(**{name: options[name] for name in own.intersection(options)})
    store = Store.keeping(keep, settings.chains, settings.draws, cells)
    with tqdm(desc="Pilot", unit=" rounds", disable=not progress, leave=False) as bar:
        coordinates, quantile_map = pilot(lattice, np.random.default_rng(seed), bar.update)
    make = partial(Recording, coordinates, quantile_map, store)
    if method == "hmc":
        idata = hmc(make, settings, seed, progress)
    else:
        idata = _nuts(make, vars(settings) | {"seed": seed, "progress_bar": progress} | options)

    raw = idata["posterior"].to_dataset()
    for group in nuts.DRAWS.intersection(idata.children):
        idata[group] = named(model, coordinates.modes, idata[group].dataset["flat"].to_numpy())
    names = [variable.name for variable in model.free_RVs]
    if lattice.interaction is None:
        return idata, nuts.judge(idata, names, method)

    name, small = lattice.interaction.name, idata["posterior"].to_dataset()
    idata["posterior"] = small.assign({name: (raw["watched"].dims, raw["watched"].to_numpy())})
    verdict = nuts.judge(idata, names, method)
    kept, values = store.take(raw["key"].to_numpy()[..., 0])
    whole = small.isel(draw=kept).assign({name: (("chain", "draw", "area", "time"), values)})
    idata["posterior"] = small
    idata["posterior" if len(kept) == small.sizes["draw"] else THINNED] = whole
    return idata, verdict


def _nuts(make: Callable[[], Recording], settings: dict[str, Any]) -> xr.DataTree:
    from nutpie.compiled_pyfunc import from_pyfunc

    size = (first := make()).size
    example = first.draw(np.zeros(size))
    compiled = from_pyfunc(
        size,
        make,
        lambda *_: make().record,
        [value.dtype for value in example.values()],
        [value.shape for value in example.values()],
        list(example),
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, size),
    )
    return nuts.sample(compiled, nuts.NEARLY_NORMAL | settings)
