"""SDGLMC's accuracy against its competitors, on simulated data whose truth is known.

python sdglmc_study.py [replicates] [study ...]
python sdglmc_study.py example
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import common
import envepi
from envepi import datasets, effects, models, simulation

COLUMNS = {"exposure": "pm25", "trend": "pm25_trend", "expected": "expected"}
COMPETITORS = ["Null", "GLMadj", "Dummy", "Periodic", "JDZ"]
# The competitors are fitted to this many of the replicates.
COMPARED = 2
TRUTH = Path(__file__).parents[1] / "tests" / "reference" / "lombardy_true_slope.json"
# For each study: the simulator's arguments, and the paper's error where it has one.
STUDIES = {
    "S1": ({"scenario": "S1"}, 0.669),
    "S2": ({"scenario": "S2"}, 5.617),
    "S3": ({"scenario": "S3"}, 0.857),
    "cubic": ({"study": 2}, 1.381),
    "S1, uncorrelated": ({"correlation": 0}, None),
    "cubic, uncorrelated": ({"study": 2, "correlation": 0}, None),
}


def converged(model, lengths=(900, 2500), **options):
    """A fit that did not converge is run longer, and never counted."""
    for draws in lengths:
        with warnings.catch_warnings(action="ignore", category=envepi.EnvepiWarning):
            fit = envepi.fit(model, seed=1, draws=draws, progressbar=False, **options)
        if fit.diagnostics.converged:
            return fit
    raise RuntimeError(str(fit))


def sdglmc(panel, cores=None, chains=2, **options):
    model = models.sdglmc(panel, "deaths ~ 1", **COLUMNS | options)
    return converged(model, (None, 2500), chains=chains, keep=4, cores=cores)


def competitor(panel, kind, formula="deaths ~ 1"):
    model = models.hierarchical_glm(panel, formula, kind=kind, time_df=6, **COLUMNS)
    return converged(model, method="laplace")


def errors(fit, slope, per=10):
    """The paper's mean squared errors of percent change, and the 95% intervals' coverage."""
    draws = effects.percent_change(fit, per=per, draws=600).to_numpy().reshape(-1, *slope.shape)
    truth, (low, high) = 100 * np.expm1(10 * slope), np.quantile(draws, [0.025, 0.975], axis=0)

    def parts(slopes):
        whole = slopes.mean()
        pieces = whole, slopes.mean(axis=1) - whole, slopes.mean(axis=0) - whole
        return [100 * np.expm1(10 * piece) for piece in pieces]

    estimated = parts(np.log1p(draws / 100).mean(axis=0, dtype=float) / 10)
    squares = [np.mean((a - b) ** 2) for a, b in zip(estimated, parts(slope), strict=True)]
    return {
        "overall": np.mean((draws.mean(axis=0, dtype=float) - truth) ** 2),
        **dict(zip(["global", "temporal", "spatial"], squares, strict=True)),
        "coverage": np.mean((low <= truth) & (truth <= high)),
        "bias": estimated[0] - parts(slope)[0],
    }


def true_slope():
    truth = json.loads(TRUTH.read_text())
    return truth["global"] + np.add.outer(truth["by_day"], truth["by_area"])


def example():
    panel, slope, frame = datasets.lombardy(), true_slope(), datasets.lombardy().frame
    milligrams = panel.assign(pm25=frame["pm25"] / 1000, pm25_trend=frame["pm25_trend"] / 1000)
    found = {
        "SDGLMC": errors(sdglmc(panel), slope),
        "SDGLMC, our trend": errors(sdglmc(panel, trend="auto"), slope),
        "SDGLMC, mg/m3": errors(sdglmc(milligrams), slope, per=0.01),
        **{kind: errors(competitor(panel, kind), slope) for kind in COMPETITORS},
    }
    # The example has no measured confounder, so these two get a yearly wave to interact with.
    seasons = panel.assign(season=np.cos(2 * np.pi * panel.step_index / 365))
    for kind in ("GLMint", "GLMint_smooth"):
        found[kind] = errors(competitor(seasons, kind, "deaths ~ season"), slope)
    return found


def replicate(study, seed):
    """The appendix's process on Lombardy's map."""
    lombardy = datasets.lombardy()
    sizes = lombardy.frame.groupby("area")["expected"].first()
    options = {"geography": lombardy.geography, "expected": sizes, **STUDIES[study][0]}
    made = simulation.districts(process="appendix", seed=seed, **options)
    # In S2 the areas' slopes mix more slowly, and two chains would often have to start again.
    fit = sdglmc(made.panel, cores=1, chains=4 if study == "S2" else 2, priors="paper")
    found = errors(fit, made.slope.values)
    if study.startswith("S") and seed < COMPARED:
        for kind in COMPETITORS:
            found[kind] = errors(competitor(made.panel, kind), made.slope.values)["overall"]

    # No method that is not shown the confounder can tell its rough part from an effect. This is
    # the bias from that part, and the most that it could be at a correlation of 1.
    x = made.panel.frame["pm25"].to_numpy().reshape(made.slope.T.shape)
    x, z = (np.diff(cells - cells.mean(axis=0)) for cells in (x, made.confounder.values.T))
    found["bias of the rough part"] = 1000 * np.vdot(x, z) / np.vdot(x, x)
    found["its limit"] = 1000 * z.std() / x.std()
    return found


def main(replicates=20, *studies):
    targets = {}
    for study in studies or STUDIES:
        paper = STUDIES[study][1]
        count = int(replicates) if paper else min(int(replicates), 6)
        jobs = (delayed(common.resumed)("sdglmc", replicate, study, k) for k in range(count))
        table = pd.DataFrame(Parallel(-1)(jobs))
        print(study, table.agg(["count", "mean", "sem"]).T.round(3), sep="\n", flush=True)
        if paper:
            targets[f"{study}: an error of at most {paper}"] = table["overall"].mean() <= paper
        if study != "S2":
            targets[f"{study}: coverage of 92%"] = table["coverage"].mean() >= 0.92
    if not studies:
        found = common.contender(__file__, "example")
        best = min(found[kind]["overall"] for kind in [*COMPETITORS, "GLMint", "GLMint_smooth"])
        for name, result in found.items():
            if name.startswith("SDGLMC"):
                good = result["overall"] <= min(best, 0.55) and result["coverage"] >= 0.9
                targets[f"{name}: error under 0.55 and the competitors', coverage of 90%"] = good
    return targets


if __name__ == "__main__":
    common.run(main, example)
