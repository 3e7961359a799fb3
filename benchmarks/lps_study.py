"""The simulation study of Rutten et al.: three known surfaces, in one series and in Leroux areas.

python lps_study.py [replicates of one series] [replicates of the areas] [method ...]
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import envepi
from common import run
from envepi import bases, datasets, effects, models, simulation
from envepi.priors import Prior

GRID = np.linspace(0, 10, 41)
BASIS = bases.CrossBasis("x", lag=40, exposure_basis=bases.ps(df=9), lag_basis=bases.ps(df=10))
BASELINES = {"plane": 15, "temp": 150, "complex": 15}
# The default priors' means, with no density at infinite smoothing.
GAMMA = {
    f"x.sigma_{penalty}": Prior("Gamma", alpha=3, beta=3 / mean)
    for penalty, mean in {"exposure": 0.1, "lag": 0.1, "ridge": 0.25}.items()
}
# The priors, and whether to integrate over the hyperparameters.
METHODS = {
    "plug-in": ("default", False),
    "integrated": ("default", True),
    "paper": ("paper", False),
    "gamma": (GAMMA, False),
    "gamma-integrated": (GAMMA, True),
}
# The paper's RMSE of the overall log risk.
PUBLISHED = {
    "one": {"plane": 0.0716, "temp": 0.0163, "complex": 0.0407},
    "leroux": {"plane": 0.1906, "temp": 0.1086, "complex": 0.1011},
}


def weather(design):
    panel, name = (datasets.chicago(), "temp") if design == "one" else (datasets.london(), "tmean")
    return panel.assign(x=simulation.standardize(panel.numeric(name)))


def simulated(design, surface, seed):
    panel, rng = weather(design), np.random.default_rng(seed)
    if design == "one":
        return simulation.counts(panel, "x", surface, baseline=BASELINES[surface], seed=rng), {}
    people = np.ceil(rng.gamma(1, 20, len(panel.areas)))[panel.area_index]
    panel = panel.assign(expected=0.01 * people)
    options = {"baseline": "expected", "area_effect": simulation.leroux(panel.geography, seed=rng)}
    return simulation.counts(panel, "x", surface, seed=rng, **options), {"expected": "expected"}


def replicate(design, surface, seed, methods):
    warnings.simplefilter("ignore", envepi.EnvepiWarning)
    (panel, options), true = simulated(design, surface, seed), getattr(simulation, surface)
    # At the reference the estimate is the truth by definition.
    at, tables = GRID[true.reference != GRID], []
    for method in methods:
        priors, integrate = METHODS[method]
        model = models.lps_dlnm(panel, "deaths ~ 1", BASIS, priors=priors, **options)
        fit = envepi.fit(model, integrate=integrate, draws=1000, seed=seed, progressbar=False)
        draws = np.log(effects.relative_risk(fit, at=at, reference=true.reference).values[0])
        truth, (low, high) = true.log_rr(at).values, np.quantile(draws, [0.025, 0.975], axis=0)
        found = {"square": (draws.mean(axis=0) - truth) ** 2, "at": at}
        found["covered"] = (low <= truth) & (truth <= high)
        labels = {"method": method, "seed": seed, "converged": fit.diagnostics.converged}
        tables.append(pd.DataFrame(found | labels))
    return pd.concat(tables)


def summary(table):
    """`rmse` pools the grid; `pointwise` is the mean over the grid of each point's own."""
    good = table[table["converged"]]
    return pd.Series(
        {
            "converged": good["seed"].nunique(),
            "rmse": good["square"].mean() ** 0.5,
            "pointwise": (good.groupby("at")["square"].mean() ** 0.5).mean(),
            "coverage": good["covered"].mean(),
            "its error": good.groupby("seed")["covered"].mean().sem(),
        }
    )


def main(one=100, leroux=20, *methods):
    targets = {}
    for design, count in {"one": int(one), "leroux": int(leroux)}.items():
        for surface, published in PUBLISHED[design].items() if count else ():
            jobs = [(design, surface, seed, methods or list(METHODS)) for seed in range(count)]
            table = pd.concat(Parallel(-1)(delayed(replicate)(*job) for job in jobs))
            found = table.groupby("method", sort=False).apply(summary)
            print(f"{design}, {surface}\n{found.round(4).to_string()}", flush=True)
            for method, row in found.iterrows():
                cell = f"{design}, {surface}, {method}"
                targets[f"{cell}: all converged"] = row["converged"] == count
                targets[f"{cell}: RMSE within the paper's {published}"] = row["rmse"] <= published
                targets[f"{cell}: coverage of 93%"] = row["coverage"] >= 0.93
    return targets


if __name__ == "__main__":
    run(main)
