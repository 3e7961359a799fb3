"""SDGLMC's accuracy against its competitors, on simulated data whose truth is known.

python sdglmc_study.py [replicates]

Each part can be run alone: `example`, `scenario S1 3` and `second 3`.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import common
import envepi
from envepi import datasets, effects, models, simulation

COLUMNS = {"exposure": "pm25", "trend": "pm25_trend", "expected": "expected"}
COMPETITORS = ["Null", "GLMadj", "Dummy", "Periodic", "JDZ"]
TRUTH = Path(__file__).parents[1] / "tests" / "reference" / "lombardy_true_slope.json"


def converged(model, **options):
    """A fit that did not converge is run longer, and never counted."""
    for draws in (900, 2500):
        with warnings.catch_warnings(action="ignore", category=envepi.ConvergenceWarning):
            fit = envepi.fit(model, seed=1, draws=draws, progressbar=False, **options)
        print(f"{draws} draws: {fit.diagnostics}", file=sys.stderr, flush=True)
        if fit.diagnostics.converged:
            return fit
    raise SystemExit(str(fit))


def sdglmc(panel, **options):
    model = models.sdglmc(panel, "deaths ~ 1", **COLUMNS | options)
    return converged(model, chains=2, tune=100, keep=4)


def competitor(panel, kind, formula="deaths ~ 1"):
    return converged(models.hierarchical_glm(panel, formula, kind=kind, time_df=6, **COLUMNS))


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
    }


def averaged(replicates):
    tables = []
    for found in replicates:
        tables.append(pd.DataFrame(found).T)
        print(tables[-1].round(3), file=sys.stderr, flush=True)
    return pd.concat(tables).groupby(level=0, sort=False).mean().round(3).to_dict("index")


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
    return averaged([found])


def simulated(name, replicates, **options):
    panel = datasets.lombardy()
    sizes = panel.frame.groupby("area")["expected"].first()
    for seed in range(int(replicates)):
        yield simulation.districts(
            name,
            process="appendix",
            geography=panel.geography,
            expected=sizes,
            seed=seed,
            **options,
        )


def scenario(name, replicates):
    return averaged(
        {"SDGLMC": errors(sdglmc(made.panel), made.slope.values)}
        | {kind: errors(competitor(made.panel, kind), made.slope.values) for kind in COMPETITORS}
        for made in simulated(name, replicates)
    )


def second(replicates):
    return averaged(
        {
            "SDGLMC": errors(sdglmc(made.panel), made.slope.values),
            "SDGLMC_single": errors(sdglmc(made.panel, trend=None), made.slope.values),
        }
        for made in simulated("S1", replicates, study=2)
    )


def main(replicates=3):
    found = common.contender(__file__, "example")
    for name in ("S1", "S2", "S3"):
        common.contender(__file__, "scenario", name, replicates)
    common.contender(__file__, "second", replicates)
    best = min(found[kind]["overall"] for kind in [*COMPETITORS, "GLMint", "GLMint_smooth"])
    return {
        f"{name}: error at most 0.55 and below every competitor's, coverage at least 90%": (
            result["overall"] <= 0.55 and result["overall"] < best and result["coverage"] >= 0.9
        )
        for name, result in found.items()
        if name.startswith("SDGLMC")
    }


if __name__ == "__main__":
    common.run(main, example, scenario, second)
