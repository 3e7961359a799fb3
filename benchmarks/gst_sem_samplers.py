"""The GST-SEM's two samplers on a small simulated data set: do they agree, and which is faster?"""

import time

import arviz as az
import numpy as np

import envepi
from common import mixing, run
from envepi import effects, models, simulation

# Disagreement is measured in Monte Carlo standard errors of the difference.
MOST = 4


def compared(fit):
    """Draws of all that the two should agree on, as chain × draw × quantity."""
    posterior = fit.idata["posterior"]
    parts = {
        "inclusion": [posterior[name] for name in posterior if name.endswith("included")],
        "responses": [np.log(effects.impulse_response(fit, horizon=5))],
        "loadings": [effects.factor_loadings(fit, of=side) for side in ("pollutant", "outcome")],
        "scales": [
            posterior[name] for name in posterior if name.endswith(("sigma", "range", "rho"))
        ],
    }
    return {
        name: np.dstack([x.to_numpy().reshape(*x.shape[:2], -1) for x in arrays])
        for name, arrays in parts.items()
    }


def main():
    sizes = {"outcomes": 1, "pollutants": 1, "outcome_factors": 1, "pollutant_factors": 1}
    data = simulation.region(areas=20, sites=25, days=60, seed=1, **sizes)
    model = models.gst_sem(
        data.panel,
        data.monitors,
        outcomes="y1",
        pollutants="x1",
        family="negative_binomial",
        expected="expected",
        outcome_lags=1,
        pollutant_lags=2,
        effect_lags=2,
    )
    draws, targets = {}, {}
    for method, options in (
        ("gibbs", {"cores": 1}),
        ("nuts", {"target_accept": 0.98, "draws": 12_000}),
    ):
        start = time.process_time()
        fit = envepi.fit(model, method, seed=1, progressbar=False, **options)
        seconds, draws[method] = time.process_time() - start, compared(fit)
        print(
            fit.diagnostics,
            f"\n{seconds:.0f} processor seconds;",
            mixing(draws[method]["responses"]),
        )
        print(effects.inclusion(fit).round(3), flush=True)
        targets[f"{method} converged"] = fit.diagnostics.converged
    for name in draws["gibbs"]:
        one, other = draws["gibbs"][name], draws["nuts"][name]
        errors = [[az.mcse(x[..., k]) for k in range(x.shape[2])] for x in (one, other)]
        gaps = np.abs(one.mean(axis=(0, 1)) - other.mean(axis=(0, 1)))
        worst = (gaps / np.hypot(*errors).clip(1e-9)).max()
        print(f"{len(gaps)} {name}: means differ by at most {gaps.max():.3f}, {worst:.1f} errors")
        targets[f"{name} agree"] = worst < MOST
    return targets


if __name__ == "__main__":
    run(main)
