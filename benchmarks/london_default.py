"""London by default, beside Laplace's time and the posterior of a long run of NUTS.

python london_default.py [draws in each chain of NUTS] [seeds of the default]

The long run is kept in results/. Delete it after any change to the model.
"""

import time
from pathlib import Path

import numpy as np

import common
import envepi
from envepi import datasets, effects, models

RESULTS = Path(__file__).parent / "results"
HYPERPARAMETERS = [f"tmean.sigma_{key}" for key in ("exposure", "lag", "ridge")]
HYPERPARAMETERS += ["spatial.sigma", "spatial.rho"]


def moments(fit):
    """The mean and the standard deviation of each quantity that is compared."""
    posterior = fit.idata["posterior"]
    where = {"at": common.AT, "reference": common.REFERENCE}
    risks = [effects.relative_risk(fit, **where), effects.relative_risk(fit, lag="all", **where)]
    groups = {
        "risks": [np.log(risk) for risk in risks],
        "area effects": [posterior["spatial.effect"]],
        "hyperparameters": [posterior[name] for name in HYPERPARAMETERS],
    }
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    flat = {k: np.hstack([x.values.reshape(count, -1) for x in v]) for k, v in groups.items()}
    return {name: np.array([x.mean(axis=0), x.std(axis=0)]) for name, x in flat.items()}


def fitted(label, seed, method=None, draws=None):
    panel, fit_model = datasets.london(), envepi.fit
    start = time.perf_counter()
    model = models.lps_dlnm(panel, common.FORMULA, common.HEAT, spatial="leroux")
    fit = fit_model(model, method, draws=draws and int(draws), seed=int(seed), progressbar=False)
    seconds = round(time.perf_counter() - start, 2)
    if fit.diagnostics.converged:
        np.savez(RESULTS / f"london-{label}.npz", **moments(fit))
    verdict = {"method": fit.method, "converged": fit.diagnostics.converged}
    return {"seconds": seconds, **verdict, **fit.diagnostics.figures}


def main(draws=2500, seeds=3):
    RESULTS.mkdir(exist_ok=True)
    if not (RESULTS / "london-nuts.npz").exists():
        common.contender(__file__, "fitted", "nuts", 1, "nuts", draws)
    exact = np.load(RESULTS / "london-nuts.npz")

    targets, ratios = {}, []
    for seed in range(1, int(seeds) + 1):
        laplace = common.contender(__file__, "fitted", "laplace", seed, "laplace")
        default = common.contender(__file__, "fitted", "default", seed)
        ratios.append(default["seconds"] / laplace["seconds"])
        targets[f"seed {seed}: converged"] = default["converged"]
        for name, (mean, sd) in np.load(RESULTS / "london-default.npz").items():
            true_mean, true_sd = exact[name]
            shift, change = (
                np.abs((mean - true_mean) / true_sd).max(),
                np.abs(sd / true_sd - 1).max(),
            )
            targets[f"seed {seed}, {name}: means within {shift:.3f} sd (0.15)"] = shift <= 0.15
            targets[f"seed {seed}, {name}: sds within {change:.1%} (10%)"] = change <= 0.1
    ratio = np.median(ratios)
    return targets | {f"{ratio:.1f} times Laplace's time (5)": ratio <= 5}


if __name__ == "__main__":
    common.run(main, fitted)
