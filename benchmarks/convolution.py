"""The convolution model's speed, on simulated data with 5% of the readings missing.

python convolution.py [one] [hundred] [dense]
"""

import time
import warnings

import numpy as np

import envepi
from common import contender, mixing, run
from envepi import effects, models, simulation

CASES = {
    "one": {"sites": 50, "pollutants": ["pm10"], "outcomes": ["admissions"]},
    "hundred": {"sites": 100, "pollutants": ["pm10"], "outcomes": ["admissions"]},
    "dense": {"sites": 300, "pollutants": ["pm10"], "outcomes": ["admissions"]},
}
MINUTES = {"one": 46 / 60, "hundred": 10, "dense": 10}
KERNEL = ["persistence", "kernel.scale", "kernel.stretch_east", "kernel.stretch_northeast"]


def model_of(made, **options):
    names = {f"{dim}s": list(made.log_rr[dim].values) for dim in ("outcome", "pollutant")}
    return models.convolution(made.panel, made.monitors, expected="expected", **names, **options)


def converged(model, method=None, *, seed, draws, attempts=3, **options):
    """A fit on one core that passes the verdict, with twice the draws each time that one fails."""
    for attempt in range(attempts):
        with warnings.catch_warnings(action="ignore", category=envepi.ConvergenceWarning):
            settings = {"draws": draws * 2**attempt, "cores": 1, "progressbar": False}
            fit = envepi.fit(model, method, seed=seed, **settings, **options)
        if fit.diagnostics.converged:
            return fit
    raise RuntimeError(f"Seed {seed}: {fit.diagnostics}")


def timed(case):
    made = simulation.network(seed=1, areas=28, days=365, **CASES[case])
    start = time.perf_counter()
    model = model_of(made, outcome_terms="C(dow) + ns(t, df=4)")
    fit = envepi.fit(model, seed=1, progressbar=False)
    seconds, posterior = time.perf_counter() - start, fit.idata["posterior"]
    kernel = [posterior[f"{p}.{name}"] for p in CASES[case]["pollutants"] for name in KERNEL]
    print(fit.diagnostics)
    return {
        "seconds": round(seconds),
        "draws": posterior.sizes["draw"],
        "converged": fit.diagnostics.converged,
        "all": dict(fit.diagnostics.figures),
        "lags": mixing(effects.lag_risk(fit)),
        "kernel": mixing(np.stack(kernel, axis=-1)),
    }


def main(*cases):
    targets = {}
    for case in cases or CASES:
        result, minutes = contender(__file__, "timed", case), MINUTES[case]
        parts = result["lags"], result["kernel"]
        mixed = all(part["rhat"] <= 1.05 and part["ess"] >= 200 for part in parts)
        targets[f"{case}: converged by the library's verdict"] = result["converged"]
        targets[f"{case}: R-hat ≤ 1.05 and ESS ≥ 200 for the lags and the kernel"] = mixed
        targets[f"{case}: within {60 * minutes:.0f} s"] = result["seconds"] <= 60 * minutes
        targets[f"{case}: within 4 GB"] = result["peak_gb"] <= 4
    return targets


if __name__ == "__main__":
    run(main, timed)
