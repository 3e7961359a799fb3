"""Running Gibbs chains side by side, for as long as they need."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from envepi.common.arguments import whole
from envepi.common.cores import allowed_cores
from envepi.common.messages import first_few
from envepi.common.processes import process_map
from envepi.models.gst_sem_model._gibbs.chain import Chain
from envepi.models.gst_sem_model.alignment import Values
from envepi.models.gst_sem_model.system import System

# Chains report back after this many sweeps, for the progress bar and for Ctrl-C.
_SEGMENT = 500
# Fewer sweeps than this, over all chains, are done before worker processes would have started.
_WORTH_PROCESSES = 4000
# Sweeps for each draw, stage by stage. Fewer draws than this could not pass however long they ran.
_THINNING, _WORTH_THINNING = (1, 2, 4, 8, 16), 1000


def _advance(chain: Chain, sweeps: int, thin: int) -> tuple[Chain, Values]:
    """Run a chain on, keeping every ``thin``-th sweep after its warm-up."""
    kept: dict[str, list[np.ndarray]] = {}
    with threadpool_limits(1, "blas"):
        for _ in range(sweeps):
            chain.sweep()
            if chain.sweeps > chain.tune and (chain.sweeps - chain.tune) % thin == 0:
                for name, value in chain.variables().items():
                    kept.setdefault(name, []).append(np.array(value))
    return chain, {name: np.array(values) for name, values in kept.items()}


def stages(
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
) -> Iterator[tuple[Values, xr.DataTree]]:
    """Yield the draws (chains × draws × ...), with a tree of attributes to hold them.

    Unless ``thin`` is given, asking again runs the chains as long again, and keeps every second
    draw, in the same arrays.
    """
    if unknown:
        raise ValueError(
            f"method='gibbs' has no use for {first_few(unknown)}: it takes chains, tune, thin and "
            "cores. For NUTS, give method='nuts'."
        )
    chains, tune = whole(chains, "chains", 1), whole(tune, "tune", 0)
    plan = _THINNING if chains > 1 and chains * draws >= _WORTH_THINNING else (1,)
    plan = plan if thin is None else (whole(thin, "thin", 1),)
    most = min(chains, allowed_cores() if cores is None else whole(cores, "cores", 1))

    running = [Chain(system, rng, tune) for rng in np.random.default_rng(seed).spawn(chains)]
    shapes = {name: np.shape(value) for name, value in running[0].variables().items()}
    values = {name: np.empty((chains, draws, *shape)) for name, shape in shapes.items()}
    made = 0
    for thin in plan:
        total, made, idata = tune + draws * thin, made // 2, xr.DataTree()
        for x in values.values():
            x[:, :made] = x[:, 1 : 2 * made : 2].copy()
        workers = 1 if cores is None and chains * total < _WORTH_PROCESSES else most
        options = {"total": total, "initial": running[0].sweeps, "desc": "Sweeps", "leave": False}
        idata.attrs = {"thin": thin}
        try:
            with tqdm(disable=not progress, **options) as bar, process_map(workers) as spread:
                while (done := running[0].sweeps) < total:
                    # The first sweep is made here, so that the kernels are compiled once.
                    sweeps = min(_SEGMENT, total - done) if done else 1
                    advance = partial(_advance, sweeps=sweeps, thin=thin)
                    results = list(spread(advance, running) if done else map(advance, running))
                    running, reached = [r[0] for r in results], max(done + sweeps - tune, 0) // thin
                    for k, (_, kept) in enumerate(results):
                        for name, part in kept.items():
                            values[name][k, made:reached] = part
                    made = reached
                    bar.update(sweeps)
        except KeyboardInterrupt:
            if not made:
                raise KeyboardInterrupt("No chain had left warm-up: there are no draws.") from None
            asked = {"chains_asked": chains, "draws_asked": draws}
            idata.attrs |= {"interrupted": 1, "divergences_left_out": 0, **asked}
            yield {name: x[:, :made] for name, x in values.items()}, idata
            return
        yield values, idata
