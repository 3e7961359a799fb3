"""The convolution model's sampler against ``pm.sample`` on its graph, on a small simulated case."""

import numpy as np
import pandas as pd
import pymc as pm

from common import run
from convolution import converged, model_of
from envepi import simulation
from envepi.core.diagnostics import judge_chains
from envepi.priors import Prior

# These keep the scales from zero, where the graph's centred fields would defeat NUTS.
TYPICAL = {"pm10.noise": 5, "pm10.level": 3, "admissions.innovation": 0.25}


def main():
    sizes = {"areas": 4, "sites": 6, "days": 25, "events_per_day": 30}
    made = simulation.network(
        seed=1, log_rr=[0.015, 0.005], noise_sigma=5, health_sigma=0.25, **sizes
    )
    priors = {
        f"{k}.sigma": Prior("LogNormal", mu=np.log(v), sigma=0.25) for k, v in TYPICAL.items()
    }
    model = model_of(made, lag=1, priors=priors)
    ours = converged(model, seed=1, draws=8000).idata["posterior"]
    idata = pm.sample(1500, tune=600, chains=2, model=model, random_seed=1, progressbar=False)
    names = [rv.name for rv in model.free_RVs if ours[rv.name][0, 0].size <= 6]
    print(verdict := judge_chains(idata, names))
    rows = {}
    for name in names:
        one, other = (
            np.reshape(d[name].values, (-1, d[name][0, 0].size)) for d in (ours, idata["posterior"])
        )
        quartiles = [np.quantile(x, [0.25, 0.5, 0.75], axis=0) for x in (one, other)]
        rows[name] = np.abs(np.subtract(*quartiles) / one.std(axis=0)).max()
    print(pd.Series(rows, name="largest gap between quartiles, in posterior sd").round(3))
    return {
        "NUTS converged": verdict.converged,
        "quartiles within 0.2 sd": max(rows.values()) < 0.2,
    }


if __name__ == "__main__":
    run(main)
