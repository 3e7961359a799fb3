"""Sampling a plainly written PyMC model with nutpie's defaults, within a time limit."""

import time

import nutpie
from threadpoolctl import threadpool_limits

import common

# NUTS draws can be anticorrelated, so their ESS can exceed their number.
GENEROUS_ESS_PER_DRAW = 2


def sample(model, risks, limit):
    """ESS per second on `risks(posterior)` or, if the run does not converge, a ceiling on it.

    Compilation is not counted, and each chain has a core and one BLAS thread. An unconverged run
    gives no estimate. One that ends is credited with the ESS that convergence would have needed.
    One that time cuts short is credited with its pace over the last third, as if warm-up were free.
    """
    compiled = nutpie.compile_pymc_model(model)
    progress, start = [], time.perf_counter()

    def note(chains):
        counts = [(chain.finished_draws, chain.total_num_steps) for chain in chains]
        progress.append((time.perf_counter() - start, *map(sum, zip(*counts, strict=True))))

    with threadpool_limits(1, "blas"):
        sampler = nutpie.sample(
            compiled, chains=2, seed=1, progress_bar=False, blocking=False, progress_callback=note
        )
        try:
            idata = sampler.wait(timeout=float(limit))
        except TimeoutError:
            idata = None
            sampler.cancel()
    late = progress[2 * len(progress) // 3]
    seconds, iterations, gradients = (b - a for a, b in zip(late, progress[-1], strict=True))
    result = {
        "seconds": round(progress[-1][0]),
        "iterations": progress[-1][1],
        "late_steps_per_draw": round(gradients / max(iterations, 1)),
        "late_ms_per_gradient": round(2000 * seconds / gradients, 1),
    }
    if idata is None:
        pace = GENEROUS_ESS_PER_DRAW * max(iterations, 1) / seconds
        return result | {"converged": False, "ess_per_second": pace}
    result |= common.mixing(risks(idata["posterior"]))
    pace = max(result["ess"], 400) / result["seconds"]
    return result | {"converged": common.mixed(result), "ess_per_second": pace}
