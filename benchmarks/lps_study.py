"""Coverage and error of the overall log risk: the study of Rutten et al., and other surfaces.

python lps_study.py [replicates of one series] [replicates of the areas] [method ...]

Each fit's scores are kept in results/lps_study/, so a run goes on from where the last one stopped.
Delete that folder after any change to the library.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import envepi
from common import run
from coverage_cells import HELD_OUT, PUBLISHED
from envepi import effects

RESULTS = Path(__file__).parent / "results" / "lps_study"
CELLS = PUBLISHED | HELD_OUT
# No choice of priors has seen these seeds.
FIRST_SEED = 1000
# The priors, and the method of fitting.
METHODS = {
    "default": ("default", None),
    "no ridge": ("default", None),
    "original": ("original", "laplace"),
    "paper": ("paper", None),
}
# The paper's RMSE, which is the mean of each exposure's own.
PAPER = dict(zip(PUBLISHED, [0.0716, 0.0163, 0.0407, 0.1906, 0.1086, 0.1011], strict=True))


def replicate(name, method, seed):
    path = RESULTS / f"{name}, {method}, {seed}.csv"
    if path.exists():
        return pd.read_csv(path)

    warnings.simplefilter("ignore", envepi.EnvepiWarning)
    cell, (priors, how) = CELLS[name], METHODS[method]
    model = cell.model(cell.simulate(seed), priors, ridge=method != "no ridge")
    fit = envepi.fit(model, how, draws=1000, seed=seed, progressbar=False)
    risks = effects.relative_risk(fit, at=cell.at, reference=cell.surface.reference)
    draws, truth = np.log(risks.values[0]), cell.surface.log_rr(cell.at).values
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)

    scores = {
        "square": (draws.mean(axis=0) - truth) ** 2,
        "covered": (low <= truth) & (truth <= high),
    }
    labels = {
        "at": cell.at,
        "seed": seed,
        "ran": fit.method,
        "converged": fit.diagnostics.converged,
    }
    table = pd.DataFrame(scores | labels)
    table.to_csv(path.with_suffix(".partial"), index=False)
    path.with_suffix(".partial").replace(path)
    return table


def summary(table):
    """The RMSE's standard error is the jackknife's, over replicates."""
    good = table[table["converged"]]
    squares = good.pivot(index="seed", columns="at", values="square").to_numpy()
    count = len(squares)
    without = np.sqrt((squares.sum(axis=0) - squares) / (count - 1)).mean(axis=1)
    return {
        "converged": count,
        "by nuts": good.loc[good["ran"] == "nuts", "seed"].nunique(),
        "coverage": good["covered"].mean(),
        "coverage se": good.groupby("seed")["covered"].mean().sem(),
        "rmse": np.sqrt(squares.mean(axis=0)).mean(),
        "rmse se": without.std() * np.sqrt(count - 1),
    }


def main(one=100, leroux=40, *methods):
    RESULTS.mkdir(parents=True, exist_ok=True)
    targets = {}
    for method in methods or METHODS:
        for name, cell in CELLS.items():
            count = int(leroux if cell.deaths is None else one)
            if not count or (method == "paper" and name not in PAPER):
                continue
            seeds = range(FIRST_SEED, FIRST_SEED + count)
            jobs = (delayed(replicate)(name, method, seed) for seed in seeds)
            found = summary(pd.concat(Parallel(-1)(jobs)))
            shown = ", ".join(f"{key} {value:.4g}" for key, value in found.items())
            print(f"{method}; {name}: {shown}", flush=True)

            targets[f"{method}; {name}: all converged"] = found["converged"] == count
            if method == "default":
                least = 0.93 if name in PAPER else 0.92
                targets[f"{name}: coverage of {least:.0%}"] = found["coverage"] >= least
            if method == "default" and name in PAPER:
                targets[f"{name}: RMSE within the paper's"] = found["rmse"] <= PAPER[name]
    return targets


if __name__ == "__main__":
    run(main)
