"""GST-SEM on simulated data: recovery and speed at the paper's two sizes.

python gst_sem.py [simulation|application|both] [seed ...]
python gst_sem.py recovery [data sets]
"""

import time

import numpy as np
import pandas as pd
from scipy import signal

import envepi
from common import contender, mixing, resumed, run
from envepi import effects, models, simulation

# The application's monitors of each pollutant, and its terms (the paper's equations 8 and 9).
MONITORS = {"x1": 94, "x2": 168, "x3": 96, "x4": 94}
TERMS = "weekend + holiday + ns(temp, df=3) + ns(hum, df=3) + ns(t, df=3)"


def simulation_model(seed=1):
    data = simulation.region(seed=seed)
    model = models.gst_sem(
        data.panel,
        data.monitors,
        outcomes=["y1", "y2"],
        pollutants=["x1", "x2"],
        expected="expected",
        outcome_factors=2,
        pollutant_factors=3,
    )
    return model, data


def application_model(seed=1):
    """452 pollutant series at 180 sites with 3% missing, 56 outcome series and 365 days.

    Weather and holidays have no effect in truth, but every series has coefficients for them.
    """
    sizes = {"pollutants": 4, "pollutant_factors": 4, "outcome_factors": 1}
    data, rng = simulation.region(sites=180, days=365, seed=seed, **sizes), np.random.default_rng(0)
    spells = signal.lfilter([1], [1, -0.7], rng.normal(size=(2, 365)))
    day = np.arange(365)
    shared = pd.DataFrame(
        {
            "temp": 13 - 10 * np.cos(2 * np.pi * (day - 15) / 365) + 2 * spells[0],
            "hum": 70 + 6 * spells[1],
            "weekend": (day % 7 < 2) * 1.0,
            "holiday": np.isin(day, rng.choice(365, 12)) * 1.0,
        }
    )
    readings = {}
    for name, count in MONITORS.items():
        kept = np.repeat(rng.permutation(180) < count, 365) & (rng.random(180 * 365) > 0.03)
        readings[name] = data.monitors.frame[name].where(kept)
    model = models.gst_sem(
        data.panel.assign(**{name: np.tile(x, 28) for name, x in shared.items()}),
        data.monitors.assign(**readings, **{name: np.tile(x, 180) for name, x in shared.items()}),
        outcomes=["y1", "y2"],
        pollutants=list(MONITORS),
        outcome_terms=f"{TERMS} + running_mean(temp, 2) + running_mean(hum, 2)",
        pollutant_terms=TERMS,
        expected="expected",
        pollutant_factors=4,
        pollutant_diagonal=True,
    )
    return model, data


def measured(size, seed):
    envepi.fit  # noqa: B018 (imported before the clock starts)
    start = time.perf_counter()
    model, data = {"simulation": simulation_model, "application": application_model}[size](
        int(seed)
    )
    fit = envepi.fit(model, seed=1, progressbar=False)
    seconds = time.perf_counter() - start
    truth = data.response(fit)
    draws = effects.impulse_response(fit, to="factor").sel(factor=truth["factor"])
    lower, upper = draws.quantile([0.025, 0.975], ["chain", "draw"]).to_numpy()
    mean = draws.mean(["chain", "draw"]).to_numpy()
    return {
        "seconds": round(seconds),
        "converged": fit.diagnostics.converged,
        "verdict": {name: round(x, 3) for name, x in fit.diagnostics.figures.items()},
        "thin": fit.idata.attrs["thin"],
        "coverage": float(np.mean((lower <= truth.values) & (truth.values <= upper))),
        "correlation": float(np.corrcoef(mean.ravel(), truth.values.ravel())[0, 1]),
        "workers_gb": round(workers_memory(), 2),
        **mixing(draws),
    }


def workers_memory():
    """The summed peaks of the chains' processes, which the parent's own peak leaves out."""
    from multiprocessing import active_children
    from pathlib import Path

    statuses = [Path(f"/proc/{child.pid}/status") for child in active_children()]
    lines = [line for path in statuses if path.exists() for line in path.read_text().splitlines()]
    return sum(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 2**20


def recovery(count=10):
    table = pd.DataFrame(
        resumed("gst", lambda seed: measured("simulation", seed), seed)
        for seed in range(1, int(count) + 1)
    )
    print(table.drop(columns="verdict").round(3).to_string())
    kept = table[table["converged"]]
    print(kept[["coverage", "correlation"]].agg(["mean", "sem", "min", "max"]).round(3))
    return {
        "all converged": table["converged"].all(),
        "coverage of 92%": kept["coverage"].mean() >= 0.92,
        "correlation above 0.95": kept["correlation"].mean() > 0.95,
    }


def main(size="both", *seeds):
    if size == "recovery":
        return recovery(*seeds)
    targets = {}
    for name, limit in (("simulation", 96), ("application", 2700)):
        for seed in (seeds or [1]) if size in (name, "both") else ():
            result, at = contender(__file__, "measured", name, seed), f"{name}, seed {seed}"
            targets[f"{at}: converged"] = result["converged"]
            targets[f"{at}: R-hat 1.05, ESS 200"] = result["rhat"] <= 1.05 and result["ess"] >= 200
            targets[f"{at}: within {limit} s"] = result["seconds"] <= limit
            if name == "simulation":
                targets[f"{at}: coverage of 85%"] = result["coverage"] >= 0.85
                targets[f"{at}: correlation above 0.95"] = result["correlation"] > 0.95
            else:
                targets[f"{at}: within 4 GB"] = result["peak_gb"] + result["workers_gb"] <= 4
    return targets


if __name__ == "__main__":
    run(main, measured)
