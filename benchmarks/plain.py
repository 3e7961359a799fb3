"""Sampling a plainly written PyMC model with nutpie's defaults, within a time limit."""

import time

import numpy as np
import nutpie
from threadpoolctl import threadpool_limits

import common

# nutpie's default run, and the chains that a machine with two cores runs at once.
DRAWS, CHAINS = 1000, 2


def sample(model, risks, limit, chains=CHAINS, draws=DRAWS, keep=None):
    """ESS per second on `risks(posterior)` for a default run of two chains side by side.

    Compilation is not counted, and each chain has a core and one BLAS thread. A shorter run is
    scaled up: its warm-up as it was, and its ESS and sampling time in proportion to the draws. A
    single chain is judged by its halves.

    An unconverged run gives no estimate, only a ceiling: it is credited with the ESS of 400 that
    it failed to reach. `keep` names the variables to store.
    """
    compiled = nutpie.compile_pymc_model(model, var_names=keep)
    chains, draws, start, warm, reached = int(chains), int(draws), time.perf_counter(), [], {}

    def note(progress):
        reached["warm_up_draws"] = [chain.finished_draws for chain in progress]
        reached["gradients"] = [chain.total_num_steps for chain in progress]
        if not any(chain.tuning or not chain.started for chain in progress):
            warm.append(time.perf_counter() - start)

    options = {"chains": chains, "draws": draws, "seed": 1, "progress_bar": False}
    options |= {"save_warmup": False} if keep else {}
    with threadpool_limits(1, "blas"):
        sampler = nutpie.sample(compiled, blocking=False, progress_callback=note, **options)
        try:
            idata = sampler.wait(timeout=float(limit))
        except TimeoutError:
            idata = sampler.abort()
    seconds = time.perf_counter() - start
    if not warm:
        ceiling = 400 * CHAINS / chains / seconds
        return {"seconds": round(seconds), **reached, "converged": False, "ess_per_second": ceiling}
    values = np.asarray(risks(idata["posterior"]))
    values = values[:, np.isfinite(values).reshape(*values.shape[:2], -1).all(axis=(0, 2))]
    kept = values.shape[1]
    halves = values if chains > 1 else np.stack(np.split(values[0, : kept // 2 * 2], 2))
    result = {"seconds": round(seconds), "warm_up": round(warm[0]), "draws": kept}
    result |= {"steps": idata["sample_stats"]["n_steps"].mean().item(), **common.mixing(halves)}
    if not common.mixed(result):
        ceiling = max(result["ess"], 400) * CHAINS / chains / seconds
        return result | {"converged": False, "ess_per_second": ceiling}
    ess = result["ess"] * CHAINS * DRAWS / (chains * kept)
    pace = ess / (warm[0] + (seconds - warm[0]) * DRAWS / kept)
    return result | {"converged": True, "ess_per_second": pace}
