"""Sampling a plainly written PyMC model with nutpie's defaults, within a time limit."""

import time

import nutpie

import common

# NUTS draws can be anticorrelated, so ESS can exceed their number, though seldom twofold.
BEST_ESS_PER_DRAW = 2


def sample(model, risks, limit):
    """Figures for `risks(posterior)`, or a ceiling on ESS per second if time runs out.

    A run that is cut short, or has not converged, gives no estimate. It does show how many draws
    after warm-up a second can buy, and `ess_per_second` is then the most those could be worth.
    """
    compiled = nutpie.compile_pymc_model(model)
    progress, start = [], time.perf_counter()

    def note(chains):
        progress.append([(c.finished_draws, c.total_num_steps, c.latest_num_steps) for c in chains])

    sampler = nutpie.sample(
        compiled, chains=2, seed=1, progress_bar=False, blocking=False, progress_callback=note
    )
    try:
        idata = sampler.wait(timeout=float(limit))
    except TimeoutError:
        idata = None
        sampler.cancel()
    seconds = time.perf_counter() - start
    iterations, steps, latest = zip(*progress[-1], strict=True)
    result = {
        "seconds": round(seconds),
        "iterations": iterations,
        "gradients": sum(steps),
        "latest_steps": latest,
    }
    if idata is not None:
        result |= common.mixing(risks(idata["posterior"]))
        if common.mixed(result):
            return result | {"converged": True, "ess_per_second": result["ess"] / seconds}
    # Count every iteration so far as a draw, warm-up included.
    return result | {
        "converged": False,
        "ess_per_second": BEST_ESS_PER_DRAW * sum(iterations) / seconds,
    }
