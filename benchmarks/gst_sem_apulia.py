"""GST-SEM on real data: gaps in Apulia's readings."""

import time

import numpy as np

import envepi
from common import contender, run
from envepi import datasets, effects, models

POLLUTANTS = ["no2", "pm10", "pm25"]


def timed(model):
    start = time.perf_counter()
    fit = envepi.fit(model, seed=1, progressbar=False)
    verdict = {name: round(x, 3) for name, x in fit.diagnostics.figures.items()}
    found = {"seconds": round(time.perf_counter() - start), "thin": fit.idata.attrs["thin"]}
    return fit, found | {"converged": fit.diagnostics.converged, "verdict": verdict}


def two_way(values):
    """Each site's mean plus each day's, by least squares on the readings that there are."""
    days = np.zeros((len(values), 1))
    for _ in range(50):
        sites = np.nanmean(values - days, axis=0)
        days = np.nanmean(values - sites, axis=1, keepdims=True)
    return sites + days


def apulia():
    """A tenth of the readings, chosen at random, are hidden and predicted."""
    monitors, rng = datasets.apulia(), np.random.default_rng(1)
    truth = monitors.frame.set_index(["site", "date"])[POLLUTANTS]
    truth = truth.where(truth > 0)
    hidden = truth.notna() & (rng.random(truth.shape) < 0.1)
    shown = truth.mask(hidden)
    model = models.gst_sem(
        None,
        monitors.assign(**{name: shown[name].to_numpy() for name in POLLUTANTS}),
        pollutants=POLLUTANTS,
        log=True,
        pollutant_terms="C(dow) + ns(t, df=4)",
        pollutant_factors=4,
    )
    fit, found = timed(model)
    table = envepi.summarize(effects.impute(fit, seed=1))
    for name in POLLUTANTS:
        held = truth[name][hidden[name]]
        ours, wide = (
            table.loc[name].loc[held.index],
            shown[name].unstack("site").dropna(axis=1, how="all"),
        )
        guesses = {"sem": ours["median"].to_numpy()}
        for scale, fitted in (
            ("means", two_way(wide.values)),
            ("log means", np.exp(two_way(np.log(wide.values)))),
        ):
            guesses[scale] = (wide.fillna(0) * 0 + fitted).unstack().loc[held.index].to_numpy()
        found[name] = {
            k: round(float(np.sqrt(np.mean((x - held.values) ** 2))), 2) for k, x in guesses.items()
        }
        inside = (ours["lower"].values <= held.values) & (held.values <= ours["upper"].values)
        found[name] |= {"coverage": round(float(inside.mean()), 3), "readings": len(held)}
    return found


def main():
    gaps = contender(__file__, "apulia")
    targets = {"converged": gaps["converged"]}
    for name in POLLUTANTS:
        own = gaps[name]
        targets[f"{name} beats the means"] = own["sem"] < min(own["means"], own["log means"])
        targets[f"{name} coverage of 90 to 98%"] = 0.9 <= own["coverage"] <= 0.98
    return targets


if __name__ == "__main__":
    run(main, apulia)
