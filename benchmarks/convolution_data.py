"""The exposure model on real data: Apulia's held-out stations, and London's boroughs.

python convolution_data.py apulia [trimmed]
python convolution_data.py london [samples] [setting ...]
"""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.spatial.distance import cdist

from common import resumed, run
from convolution import converged
from envepi import datasets, effects, models
from envepi.priors import Prior

FOLDS = 5
TERMS = "C(site_type) + C(setting) + altitude"
POWER = Prior("Uniform", lower=0.5, upper=2)
SETTINGS = {"default": {}, "free powers": {"innovation.power": POWER, "level.power": POWER}}


def without_outliers(monitors):
    """Less the readings 3 robust sds from their day's and site's medians, on the log scale.

    This does outright what a heavy-tailed noise would do by degrees.
    """
    frame = monitors.frame
    rest = np.log(frame["pm10"].where(frame["pm10"] > 0))
    for column in ("date", "site"):
        rest -= rest.groupby(frame[column]).transform("median")
    return monitors.assign(pm10=frame["pm10"].mask(rest.abs() > 3 * 1.4826 * rest.abs().median()))


def held_out(fold, readings):
    """Every fifth station that measures PM10, predicted from the others."""
    monitors = datasets.apulia()
    frame = monitors.frame
    hidden = np.flatnonzero(~np.isnan(monitors.matrix("pm10")).all(axis=0))[fold::FOLDS]
    rest = monitors.assign(pm10=frame["pm10"].mask(frame["site"].isin(monitors.sites[hidden])))
    shown = without_outliers(rest) if readings == "trimmed" else rest
    model = models.convolution_exposure(shown, pollutants="pm10", log=True, pollutant_terms=TERMS)
    fit = converged(model, seed=fold, chains=2, draws=800, tune=80)
    sites = frame.drop_duplicates("site").iloc[hidden]
    draws = effects.interpolate(fit, sites, covariates=frame).isel(pollutant=0)
    low, median, high = draws.quantile([0.025, 0.5, 0.975], ("chain", "draw")).values
    truth, known = (m.matrix("pm10", draws.get_index("time")) for m in (monitors, rest))
    table = {"truth": truth[:, hidden], "low": low, "high": high, "median": median}
    table["mean"] = draws.mean(("chain", "draw")).values
    distances = cdist(monitors.coordinates, monitors.coordinates[hidden])
    for power in (1, 2):
        weights = np.where(distances > 0, distances, np.inf) ** -power
        total = pd.DataFrame(~np.isnan(known) @ weights)
        table[f"1/d^{power}"] = np.nan_to_num(known) @ weights / total.where(total > 0).to_numpy()
    # No method can know this: it bounds what the sites' covariates could add.
    offsets = np.nanmean(table["truth"] - table["1/d^1"], axis=0)
    table["1/d^1, told each site's mean"] = table["1/d^1"] + offsets
    return {name: values.ravel().tolist() for name, values in table.items()}


def apulia(readings="all"):
    folds = Parallel(-1)(delayed(resumed)("apulia", held_out, k, readings) for k in range(FOLDS))
    table = pd.concat(map(pd.DataFrame, folds)).dropna()
    errors = table.drop(columns=["truth", "low", "high"]).sub(table["truth"], axis=0)
    squares = errors**2
    scores = pd.DataFrame({"rmse": squares.mean() ** 0.5, "mae": errors.abs().mean()})
    scores["share of the worst 1%"] = squares[squares > squares.quantile(0.99)].sum()
    scores["share of the worst 1%"] /= squares.sum()
    rate = table["truth"].between(table["low"], table["high"]).mean()
    print(scores.round(3), f"{len(table):,} readings, coverage {rate:.3f}", sep="\n")
    ratio = scores["rmse"]["mean"] / scores["rmse"]["1/d^1"]
    return {
        "an RMSE 5% under that of 1 / distance": ratio <= 0.95,
        "coverage of 90 to 98%": 0.9 <= rate <= 0.98,
    }


def boroughs(seed, setting):
    panel, monitors = datasets.london_boroughs(cells=30, seed=seed)
    model = models.convolution_exposure(
        monitors, pollutants="tmean", areas=panel, priors=SETTINGS[setting]
    )
    try:
        fit = converged(model, seed=seed, draws=1000, attempts=1)
    except RuntimeError as error:
        print(setting, error, flush=True)
        return {"setting": setting, "seed": seed}
    draws = effects.area_exposure(fit)
    values = draws.values.reshape(-1, *draws.shape[-2:])
    truth = panel.frame.pivot(index="date", columns="borough", values="tmean").to_numpy()
    rank, rmse = (values < truth).mean(axis=0), np.sqrt(np.mean((values.mean(0) - truth) ** 2))
    rates = {f"in_{p}": (abs(rank - 0.5) < p / 200).mean() for p in (95, 80)}
    print(found := {"setting": setting, "seed": seed, "rmse": float(rmse), **rates}, flush=True)
    return found


def london(count=6, *settings):
    seeds = range(1, int(count) + 1)
    cases = [(seed, name) for name in settings or SETTINGS for seed in seeds]
    jobs = [delayed(resumed)("boroughs", boroughs, *case) for case in cases]
    by_setting = pd.DataFrame(Parallel(-1)(jobs)).drop(columns="seed").groupby("setting")
    print(by_setting.agg(["count", "mean", "min", "max"]).round(3).to_string())
    targets = {}
    for name, rates in by_setting["in_95"]:
        targets[f"{name}: all converged"] = rates.notna().all()
        targets[f"{name}: coverage of 92 to 98%"] = 0.92 <= rates.mean() <= 0.98
    return targets


def main(which="apulia", *arguments):
    return {"apulia": apulia, "london": london}[which](*arguments)


if __name__ == "__main__":
    run(main)
